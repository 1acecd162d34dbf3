"""The flags of a run's options, made from their declaration in `pipeline/options.py`."""

from typing import Any

import click

from tircal_stream.cli.common import parse_pairs


class RunCommand(click.Command):
    """A command that also has a flag for each of the `options` named, or by default for all.

    They are made when they are first needed, which `tircal --help` is spared.
    """

    def __init__(self, *arguments: Any, options: str = "", **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._names: list[str] | None = options.split()

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        if self._names is not None:
            from tircal_stream.pipeline.options import DECLARED

            names = self._names or [name for name, each in DECLARED.items() if each.help]
            own = sum(isinstance(each, click.Argument) for each in self.params)
            self.params[own:own], self._names = map(_flag, names), None
        return super().get_params(ctx)


def _flag(name: str) -> click.Option:
    from tircal_stream.pipeline.options import DECLARED, DEFAULTS

    option, default = DECLARED[name], getattr(DEFAULTS, name)
    flag, settings = f"--{name.replace('_', '-')}", dict[str, Any]()
    if isinstance(default, bool):
        settings = {"is_flag": True}
    elif option.choices:
        kind = click.Choice([*map(str, option.choices)], case_sensitive=False)
        settings = {"type": kind, "default": default and str(default), "show_default": True}
    elif option.metavar == "N":
        settings = {"type": int}
    elif option.metavar == "KEY=VALUE":  # one to each flag, which may be repeated
        flag, settings = flag.removesuffix("s"), {"multiple": True, "callback": parse_pairs}
    return click.Option([flag, name], metavar=option.metavar, help=option.help, **settings)

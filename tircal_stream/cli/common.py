"""Options and output that several commands share."""

import json
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

EXIT_VERDICT = 3
EXIT_INTERRUPTED = 130


def parse_pairs(_: Any, parameter: Any, pairs: Sequence[str]) -> dict[str, Any] | None:
    """KEY=VALUE flags. A value that is a JSON object, list or truth value is read as one."""
    parsed: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        try:
            if not equals:
                raise ValueError
            structured = value.startswith(("{", "[")) or value.lower() in ("true", "false")
            parsed[key.strip()] = (
                json.loads(value if value[:1] in "{[" else value.lower()) if structured else value
            )
        except ValueError:
            # Without the value, which may be a secret.
            raise click.BadParameter(
                "expected KEY=VALUE, with any {...} as JSON.", param=parameter
            ) from None
    return parsed or None


json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
instrument_option = click.option(
    "--instrument", metavar="NAME|FILE", help="A preset's name or an instrument file."
)
blackbody_option = click.option(
    "--blackbody", metavar="L1A_BB", help="The blackbody file, if it is not beside the pixel file."
)
memory_option = click.option(
    "--max-memory",
    metavar="SIZE",
    default="1GB",
    show_default=True,
    help="Cap on the process's peak memory.",
)
planck_option = click.option(
    "--planck",
    type=click.Choice(["band", "center"], case_sensitive=False),
    default="band",
    show_default=True,
    help="Integrate over each band, or use its centre wavelength.",
)
storage_option = click.option(
    "--storage-option",
    "storage_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=parse_pairs,
    help="An fsspec option for URLs, such as endpoint_url=... Repeat for more.",
)


def echo_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2))


class WarningHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)

    def emit(self, record: logging.LogRecord) -> None:
        # On a terminal, first wipe the line that a progress bar may be on.
        click.echo("\r\x1b[K" * sys.stderr.isatty() + f"Warning: {record.getMessage()}", err=True)


@contextmanager
def progress_bar(unit: str, quiet: bool = False) -> Iterator[Callable[[int, int], None] | None]:
    """A callback that draws a bar, on a terminal only."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    with tqdm(unit=unit, unit_scale=unit == "pixel", leave=False, delay=0.2) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance

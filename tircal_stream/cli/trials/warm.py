"""tircal warm"""

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import counted


@click.command()
@common.instrument_option
@click.option("--dtype", default="uint16", show_default=True, help="The type of the counts.")
@common.json_flag
def warm(instrument: str | None, dtype: str, as_json: bool) -> None:
    """Compile the kernels now, as when building a container image.

    Without --instrument, it compiles those of every preset.
    """
    result = tc.warm(instrument, dtype=dtype)
    if as_json:
        common.echo_json(result.to_dict())
    elif result.compiled:
        kernels = counted(result.compiled, "kernel")
        click.echo(f"Compiled {kernels} into {result.folder}, in {result.seconds:.0f} s.")
    else:
        click.echo(f"Every kernel is in {result.folder} already.")

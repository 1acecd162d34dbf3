"""tircal lst"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common


@click.command()
@click.argument("source", metavar="INPUT")
@click.argument("out")
@click.option("--coefficients", required=True, metavar="FILE", help="The split window's, in TOML.")
@click.option("--emissivity", required=True, metavar="E1,E2|RASTER", help="The surface's.")
@click.option(
    "--water-vapour", "--water-vapor", required=True, metavar="W|RASTER", help="In g/cm²."
)
@click.option("--bands", metavar="A,B", help="The two bands, in the coefficients' order.")
@click.option("--emissivity-uncertainty", type=float, default=0.01, show_default=True, metavar="E")
@click.option("--water-vapour-uncertainty", type=float, default=0.5, show_default=True, metavar="W")
@common.storage_option
@common.overwrite_flag
def lst(source: str, out: str, **options: Any) -> None:
    """Work out land surface temperature from a map, or from a registered product."""
    with common.progress_bar("tile") as progress:
        click.echo(f"Wrote {tc.lst(source, out, progress=progress, **options)}")

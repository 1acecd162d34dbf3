"""tircal quicklook, tircal report and tircal export"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common


@click.command()
@click.argument("product")
@click.argument("out", metavar="OUT.png")
@click.option("--bands", "--band", metavar="A,B", help="Only these bands.")
@common.storage_option
@common.overwrite_flag
def quicklook(product: str, out: str, **options: Any) -> None:
    """Draw each band of PRODUCT; for a camera, four frames of each."""
    tc.quicklook(product, out, **options)
    click.echo(out)


@click.command()
@click.argument("store", metavar="PRODUCT")
@click.argument("out", metavar="OUT.html")
@common.storage_option
@common.overwrite_flag
def report(store: str, out: str, **options: Any) -> None:
    """Write a self-contained page on the health of a product, or of a calibration."""
    tc.report(store, out, **options)
    click.echo(out)


@click.command()
@click.argument("product")
@click.argument("out")
@click.option(
    "--format",
    type=click.Choice(["netcdf", "tiff", "ecostress-gain", "ecostress-rad"], case_sensitive=False),
    help="It may be left out if OUT ends in .nc or .tif.",
)
@click.option("--reverse-lines", is_flag=True, help="For ecostress-rad: reverse each scan's lines.")
@common.storage_option
@common.overwrite_flag
def export(product: str, out: str, **options: Any) -> None:
    """Write PRODUCT as CF NetCDF, as a TIFF of kelvin, or in a layout of the ECOSTRESS mission."""
    tc.export(product, out, **options)
    click.echo(out)


COMMANDS = [quicklook, report, export]

"""tircal quicklook"""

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

"""tircal report"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common


@click.command()
@click.argument("store", metavar="PRODUCT")
@click.argument("out", metavar="OUT.html")
@common.storage_option
@common.overwrite_flag
def report(store: str, out: str, **options: Any) -> None:
    """Write a self-contained page on the health of a product, or of a calibration."""
    tc.report(store, out, **options)
    click.echo(out)

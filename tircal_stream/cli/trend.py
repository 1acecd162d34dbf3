"""tircal trend"""

from typing import TYPE_CHECKING, Any

import click

import tircal_stream as tc
from tircal_stream.cli import common

if TYPE_CHECKING:
    pass


@click.command()
@click.argument("products", metavar="PRODUCT...", nargs=-1, required=True)
@click.option("--out", metavar="PAGE.html", required=True, help="The page to write.")
@click.option("--csv", metavar="FILE", help="Also write the table, for a spreadsheet.")
@common.storage_option
@common.overwrite_flag
def trend(products: tuple[str, ...], out: str, csv: str | None, **options: Any) -> None:
    """Plot gain, offset, noise and health across products, or folders of them."""
    tc.trend(products, out, csv=csv, **options)
    click.echo("\n".join(filter(None, (out, csv))))

"""tircal export"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.product.exports import EXPORTS

# Click does not rewrap a paragraph that starts with \b.
_FORMATS = "\b\nFormats, with the suffixes that choose them:\n" + "\n".join(
    f"  {name:<16}{each.description}. {' '.join(each.suffixes)}" for name, each in EXPORTS.items()
)
_FLAGS = [
    click.Option([f"--{flag.replace('_', '-')}"], is_flag=True, help=f"For {name}: {text}.")
    for name, each in EXPORTS.items()
    for flag, text in each.flags.items()
]


@click.command(params=[*_FLAGS], epilog=_FORMATS)
@click.argument("product")
@click.argument("out")
@click.option(
    "--format",
    type=click.Choice(list(EXPORTS), case_sensitive=False),
    help="It may be left out if the suffix of OUT tells.",
)
@common.storage_option
@common.overwrite_flag
def export(product: str, out: str, **options: Any) -> None:
    """Write PRODUCT in another format, such as CF NetCDF or TIFF."""
    tc.export(product, out, **options)
    click.echo(out)

"""tircal verify"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import counted


@click.command()
@click.argument("product")
@common.storage_option
@common.json_flag
def verify(product: str, storage_options: Any, as_json: bool) -> int:
    """Check every chunk of PRODUCT, or of a calibration.

    The exit code is 0 only if it is complete and undamaged.
    """
    result = tc.verify(product, storage_options=storage_options)
    if as_json:
        common.echo_json(result.to_dict())
        return 0 if result.ok else 1
    for key, fault in sorted(result.faults.items()):
        click.echo(f"{fault}: {key}")
    if result.ok:
        checksums = counted(result.checked, "checksum")
        click.echo(f"{result.store} is complete and undamaged: {checksums} tested.")
        return 0
    remedy = "Run the same calibrate command with --resume to mend it."
    if result.kind == "calibration":
        remedy = "Copy it again, or make it again with `tircal lab fit`."
    click.echo(f"{result.store} is {'damaged' if result.complete else 'unfinished'}. {remedy}")
    return 1

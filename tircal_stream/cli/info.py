"""tircal info"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={_plain(item).replace(', ', ',')}" for key, item in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


@click.command()
@click.argument("store")
@common.instrument_option
@common.blackbody_option
@common.storage_option
@common.json_flag
def info(
    store: str, instrument: str | None, blackbody: str | None, storage_options: Any, as_json: bool
) -> None:
    """Describe a raw granule, a product or a calibration."""
    from tircal_stream.product.reports import wording

    found = tc.info(
        store, instrument=instrument, blackbody=blackbody, storage_options=storage_options
    )
    facts = found.to_dict()
    if as_json:
        common.echo_json(facts)
        return
    arrays = facts.pop("arrays", {})
    facts.pop("findings", None)
    if concerns := [each.text for each in found.findings or () if each.level != "healthy"]:
        facts["verdict"] += f". {' '.join(concerns)}"
    for key, value in facts.items():
        if value is not None:
            click.echo(f"{key.replace('_', ' ') + ':':<13}{_plain(value)}")
    header = ("array", "dimensions", "shape", "chunks", "dtype")
    if rows := [
        [name, *(_plain(array[key] or "-") for key in header[1:])] for name, array in arrays.items()
    ]:
        click.echo(f"\n{wording.table(header, rows)}")

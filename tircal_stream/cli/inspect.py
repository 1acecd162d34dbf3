"""tircal info, tircal verify and tircal instrument"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import counted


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


@click.command()
@click.argument("name", metavar="PRESET|FILE")
def instrument(name: str) -> None:
    """Print a PRESET's instrument file, to save and edit; or check your own FILE."""
    from tircal_stream.instrument import preset_names
    from tircal_stream.product.reports import wording

    if name.strip().lower() in preset_names():
        click.echo(tc.preset_text(name.strip()), nl=False)
    else:
        click.echo(f"{name} is valid. {wording.instrument_summary(tc.load_instrument(name))}")


COMMANDS = [info, verify, instrument]

"""tircal info, tircal verify and tircal instrument"""

from typing import Any

import click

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
    from tircal_stream.reports import describe, wording

    facts = describe.describe(store, instrument, blackbody, storage_options)
    if as_json:
        common.echo_json(facts)
        return
    arrays = facts.pop("arrays", {})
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
    """Check every chunk of PRODUCT. Exit 0 only if it is complete and undamaged."""
    from tircal_stream.product import reader
    from tircal_stream.storage.locations import open_store

    store = open_store(product, storage_options)
    verdict = reader.verify(store)
    if as_json:
        common.echo_json(
            {
                "ok": verdict.ok,
                "complete": verdict.complete,
                "checked": verdict.checked,
                "faults": verdict.faults,
            }
        )
        return int(not verdict.ok)
    for key, fault in sorted(verdict.faults.items()):
        click.echo(f"{fault}: {key}")
    if not verdict.complete:
        click.echo(f"{store.label} {reader.UNFINISHED}")
    elif verdict.faults:
        click.echo(
            f"{store.label} is damaged. Run the same calibrate command with --resume to mend it."
        )
    else:
        click.echo(f"{store.label} is complete and undamaged: {verdict.checked} checksums hold.")
    return int(not verdict.ok)


@click.command()
@click.argument("preset")
def instrument(preset: str) -> None:
    """Print a preset's instrument file, to save and edit."""
    from tircal_stream.instrument.loading import preset_text

    click.echo(preset_text(preset), nl=False)


COMMANDS = [info, verify, instrument]

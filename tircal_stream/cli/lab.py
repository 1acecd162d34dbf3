"""tircal lab"""

import logging
from pathlib import Path
from typing import Any

import click

from tircal_stream.cli import common
from tircal_stream.errors import InputError, counted

_log = logging.getLogger("tircal_stream")


@click.group()
def lab() -> None:
    """Make and renew laboratory calibrations."""


def _checked_output(out: str, inputs: list[Path | None], overwrite: bool, options: Any) -> Any:
    from tircal_stream.calibration import store as calibration_store
    from tircal_stream.storage import outputs

    store = outputs.open_output(out, options)
    outputs.refuse_overlap(store.path, filter(None, inputs))
    calibration_store.check_output(store, overwrite)
    return store


@lab.command()
@click.argument("series")
@click.argument("out")
@common.instrument_option
@click.option(
    "--map-temperatures",
    type=(float, float),
    default=(278.15, 313.15),
    show_default=True,
    metavar="K K",
    help="A camera's maps come from the set points nearest these.",
)
@common.planck_option
@common.memory_option
@common.storage_option
@common.overwrite_flag
@common.json_flag
def fit(
    series: str,
    out: str,
    instrument: str | None,
    map_temperatures: tuple[float, float],
    planck: Any,
    max_memory: str,
    storage_options: Any,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Fit the calibration OUT to a SERIES of blackbody set points."""
    from tircal_stream.calibration import store as calibration_store
    from tircal_stream.lab.fitting import fit_series
    from tircal_stream.pipeline.options import parse_size
    from tircal_stream.reports import wording
    from tircal_stream.sources.opening import open_series

    if not 70 < map_temperatures[0] < map_temperatures[1]:
        raise InputError("--map-temperatures takes a lower and a higher temperature, in kelvin.")
    opened = open_series(series, instrument, storage_options)
    with opened.source as source:
        store = _checked_output(out, [*source.paths], overwrite, storage_options)
        calibration = fit_series(
            opened, planck, parse_size(max_memory), map_temperatures, common.step_progress
        )
    calibration_store.save(calibration, store, overwrite)
    for warning in calibration.assessment["left_out"] + calibration.assessment["warnings"]:
        _log.warning("%s", warning)
    if as_json:
        common.echo_json(
            {"output": store.label, "instrument": source.instrument.name, **calibration.assessment}
        )
        return
    for name, band in calibration.assessment["bands"].items():
        click.echo(f"{name}. {wording.band_remarks(band)}")
        if source.instrument.band(name).thermal:
            click.echo(wording.table(wording.SETPOINT_HEADER, wording.setpoint_rows(band)))
        click.echo()
    click.echo(f"FPN is fixed-pattern noise. Wrote {store.label}")


@lab.command()
@click.argument("calibration")
@click.argument("cold")
@click.argument("warm")
@click.argument("out")
@common.storage_option
@common.overwrite_flag
@common.json_flag
def renew(
    calibration: str,
    cold: str,
    warm: str,
    out: str,
    storage_options: Any,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Renew a camera's maps from raw frames of two uniform scenes, such as ocean and desert."""
    from tircal_stream.calibration import store as calibration_store
    from tircal_stream.lab.renewal import renew_maps
    from tircal_stream.sources import open_source

    old = calibration_store.load(calibration, storage_options)
    with (
        open_source(cold, old.instrument, options=storage_options) as first,
        open_source(warm, old.instrument, options=storage_options) as second,
    ):
        store = _checked_output(
            out, [old.path, *first.paths, *second.paths], overwrite, storage_options
        )
        renewed, bands = renew_maps(old, (first, second))
    calibration_store.save(renewed, store, overwrite)
    if as_json:
        common.echo_json({"output": store.label, "bands": bands})
        return
    for name, found in bands.items():
        scenes = zip(found["fixed_pattern_removed"], found["scene_temperatures"], strict=True)
        removed = " and ".join(f"{pattern:.3f} K at {kelvin:.1f} K" for pattern, kelvin in scenes)
        click.echo(
            f"{name}: removed a fixed pattern of {removed}; "
            + counted(found["new_bad_pixels"], "new bad pixel")
        )
    click.echo(f"Wrote {store.label}")


@lab.command()
@click.argument("product")
@click.argument("reference")
@click.option("--bands", "--band", metavar="A,B", help="Only these bands.")
@click.option("--variable", metavar="NAME", help="The reference's array, in a Zarr group.")
@click.option("--celsius", is_flag=True, help="A reference that states no units is in Celsius.")
@click.option("--output", metavar="STORE", help="For a camera: write the updated calibration here.")
@click.option(
    "--calibration",
    metavar="STORE",
    help="The calibration that PRODUCT was made with, if it has moved.",
)
@common.storage_option
@common.overwrite_flag
@common.json_flag
def crosscal(
    product: str,
    reference: str,
    bands: str | None,
    variable: str | None,
    celsius: bool,
    output: str | None,
    calibration: str | None,
    storage_options: Any,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Fit PRODUCT to a co-registered REFERENCE temperature image (.npy or Zarr).

    The reference covers the same ground, and may be coarser and have gaps or cloud.
    """
    from dataclasses import asdict

    from tircal_stream.calibration import store as calibration_store
    from tircal_stream.lab import crosscal as fitting
    from tircal_stream.lab.reference import open_reference
    from tircal_stream.product.reader import Product

    opened = Product.open(product, storage_options)
    image = open_reference(reference, variable, celsius, storage_options)
    if output:
        old = fitting.calibration_of(opened, calibration, storage_options)
        store = _checked_output(
            output, [old.path, *opened.paths, Path(reference)], overwrite, storage_options
        )
    fits = fitting.fit_product(opened, image, bands.split(",") if bands else None)
    if output:
        calibration_store.save(
            fitting.updated_calibration(old, fits, image.label), store, overwrite
        )
    if as_json:
        common.echo_json(
            {
                "output": output and store.label,
                "bands": {band.name: asdict(f) for band, f in fits.items()},
            }
        )
        return
    for band, found in fits.items():
        low, high = found.temperature_range
        click.echo(
            f"{band.name}: {found.cells:,} cells from {low:.0f} to {high:.0f} K, "
            f"{found.outliers:,} rejected"
        )
        click.echo(f"  before: bias {found.bias_before:+z.3f} K, rms {found.rms_before:.3f} K")
        click.echo(f"  after:  bias {found.bias_after:+z.3f} K, rms {found.rms_after:.3f} K")
        if not output:
            click.echo(
                "  radiance_correction = "
                f"[{', '.join(f'{term:.7g}' for term in found.radiance_correction)}]"
            )
    click.echo(
        f"Wrote {store.label}"
        if output
        else "Put each line in its band of the instrument file, in place of any such line there."
    )


@lab.command("fit-response")
@click.argument("tables", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--nodes", type=click.IntRange(2, 24), default=10, show_default=True)
@click.option("--band", metavar="NAME", default="", help="The band, if a table holds several.")
def fit_response(tables: tuple[Path, ...], nodes: int, band: str) -> None:
    """Condense measured spectral responses to the `quadrature` key of an instrument file."""
    from tircal_stream.instrument.responses import read_response
    from tircal_stream.spectral.model import condense_response

    for path in tables:
        pairs, error = condense_response(*read_response(path, band), nodes)
        click.echo(
            f"# {path.name}: within {error * 1000:.3f} mK of the whole response, 150 to 1400 K"
        )
        click.echo(
            "quadrature = [\n"
            + "".join(f"    [{w:.3f}, {weight:.9f}],\n" for w, weight in pairs)
            + "]"
        )


COMMANDS = [lab]

"""tircal lab"""

from pathlib import Path
from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.cli.lab import characterise
from tircal_stream.errors import counted


@click.group()
def lab() -> None:
    """Make and renew laboratory calibrations, and characterise an instrument."""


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
@click.option(
    "--emissivity", type=float, default=1.0, metavar="E", help="The source's.  [default: 1]"
)
@click.option(
    "--surround", type=float, metavar="K", help="What the source reflects, if it is grey."
)
@click.option(
    "--source-uncertainty", type=float, metavar="K", help="The standard error of the source."
)
@common.planck_option
@common.memory_option
@common.storage_option
@common.overwrite_flag
@common.json_flag
def fit(series: str, out: str, as_json: bool, **options: Any) -> None:
    """Fit the calibration OUT to a SERIES of blackbody set points."""
    from tircal_stream.product.reports import wording

    with common.progress_bar("set point") as progress:
        fitted = tc.lab.fit(series, out, progress=progress, **options)
    result = fitted.to_dict()
    if as_json:
        common.echo_json(result)
        return
    for name, band in result["bands"].items():
        click.echo(f"{name}. {wording.band_remarks(band)}")
        if any(point["accuracy"] is not None for point in band["setpoints"]):
            click.echo(wording.table(wording.setpoint_header(band), wording.setpoint_rows(band)))
        click.echo()
    for check in fitted.requirements:
        click.echo(check)
    click.echo(f"FPN is fixed-pattern noise. Wrote {result['output']}")


@lab.command()
@click.argument("calibration")
@click.argument("cold")
@click.argument("warm")
@click.argument("out")
@common.storage_option
@common.overwrite_flag
@common.json_flag
def renew(calibration: str, cold: str, warm: str, out: str, as_json: bool, **options: Any) -> None:
    """Renew a camera's maps from raw frames of two uniform scenes, such as ocean and desert."""
    result = tc.lab.renew(calibration, cold, warm, out, **options)
    if as_json:
        common.echo_json(result.to_dict())
        return
    for name, band in result.bands.items():
        scenes = zip(band.fixed_pattern_removed, band.scene_temperatures, strict=True)
        removed = " and ".join(f"{pattern:.3f} K at {kelvin:.1f} K" for pattern, kelvin in scenes)
        bad = counted(band.new_bad_pixels, "new bad pixel")
        click.echo(f"{name}: removed a fixed pattern of {removed}; {bad}")
    click.echo(f"Wrote {result.output}")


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
def crosscal(product: str, reference: str, as_json: bool, **options: Any) -> None:
    """Fit PRODUCT to a co-registered REFERENCE temperature image (.npy, TIFF or Zarr).

    The reference covers the same ground, and may be coarser and have gaps or cloud.
    """
    result = tc.lab.crosscal(product, reference, **options)
    if as_json:
        common.echo_json(result.to_dict())
        return
    for name, line in result.bands.items():
        low, high = line.temperature_range
        click.echo(
            f"{name}: {line.cells:,} cells from {low:.0f} to {high:.0f} K, "
            f"{line.outliers:,} rejected"
        )
        click.echo(f"  before: bias {line.bias_before:+z.3f} K, rms {line.rms_before:.3f} K")
        click.echo(f"  after:  bias {line.bias_after:+z.3f} K, rms {line.rms_after:.3f} K")
        click.echo(f"  the line's error is {line.bias_error:.3f} K, besides the reference's own")
        if result.output is None:
            terms = ", ".join(f"{term:.7g}" for term in line.radiance_correction)
            click.echo(f"  radiance_correction = [{terms}]")
    if result.output is None:
        click.echo("Put each line in its band of the instrument file, in place of any such line.")
    else:
        click.echo(f"Wrote {result.output}")


@lab.command("fit-response")
@click.argument("tables", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--nodes", type=click.IntRange(2, 24), default=10, show_default=True)
@click.option("--band", metavar="NAME", default="", help="The band, if a table holds several.")
def fit_response(tables: tuple[Path, ...], nodes: int, band: str) -> None:
    """Condense measured spectral responses to the `quadrature` key of an instrument file."""
    for path in tables:
        result = tc.lab.fit_response(path, band=band, nodes=nodes)
        click.echo(
            f"# {path.name}: within {result.error * 1000:.3f} mK of the whole response, "
            "150 to 1400 K"
        )
        rows = "".join(f"    [{microns:.3f}, {weight:.9f}],\n" for microns, weight in result.pairs)
        click.echo(f"quadrature = [\n{rows}]")


for _command in characterise.COMMANDS:
    lab.add_command(_command)

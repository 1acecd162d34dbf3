"""tircal synth"""

from pathlib import Path
from typing import Any, Literal

import click

import tircal_stream as tc
from tircal_stream.cli import common

_LAYOUTS = ("scan", "image", "series", "ecostress-raw", "ecostress-pix", "otter-raw")


def _settings(context: Any, parameter: Any, pairs: tuple[str, ...]) -> dict[str, Any]:
    """KEY=VALUE flags, with numbers read as numbers."""
    from tircal_stream.io.tables.numbers import parse_number

    def typed(value: Any) -> Any:
        number = parse_number(value) if isinstance(value, str) and "," not in value else None
        if number is None or number.unit or number.is_grouped:
            return value
        return int(value) if value.isdecimal() else number.value

    return {
        key: typed(value)
        for key, value in (common.parse_pairs(context, parameter, pairs) or {}).items()
    }


@click.command()
@click.argument("out")
@common.instrument_option
@click.option("--scans", "--frames", type=int, metavar="N", help="[default: a full granule]")
@click.option("--columns", type=int, metavar="N", help="[default: the full swath]")
@click.option("--bands", metavar="A,B", help="Only these bands.")
@click.option(
    "--seed", type=int, metavar="N", help="Of the scene, the noise and the faults.  [default: 0]"
)
@click.option(
    "--tdi", type=int, metavar="STAGES", help="Keep the TDI reads, on an axis of their own."
)
@click.option(
    "--temperature", type=float, metavar="K", help="A uniform scene in place of the landscape."
)
@click.option(
    "--nonlinearity", type=float, metavar="SHARE", help="The detectors' shortfall at full scale."
)
@click.option(
    "--scenario",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A TOML file of settings and faults.",
)
@click.option(
    "--set",
    "settings",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_settings,
    help="Any other scenario key.",
)
@click.option(
    "--fault",
    "faults",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_settings,
    help="A fault, such as cosmic_rays=20.",
)
@click.option(
    "--layout",
    type=click.Choice(_LAYOUTS),
    default="scan",
    show_default=True,
    help=(
        "Zarr by scan, Zarr in image order, a laboratory series, or mission HDF5 files in "
        "the folder OUT."
    ),
)
@click.option(
    "--pad-to",
    type=click.IntRange(0, 1000),
    default=0,
    metavar="SCANS",
    help="Pad mission files with scans of fill.",
)
@click.option("--truth", is_flag=True, help="Also store true_temperature in a Zarr granule.")
@click.option("--zarr-format", type=click.Choice(["2", "3"]), default="3", show_default=True)
@common.overwrite_flag
def synth(out: str, zarr_format: str, **options: Any) -> None:
    """Simulate a raw granule or a laboratory series."""
    with common.progress_bar("block") as progress:
        version: Literal[2, 3] = 2 if zarr_format == "2" else 3
        written = tc.synth(out, zarr_format=version, progress=progress, **options)
    click.echo("\n".join(map(str, written)))

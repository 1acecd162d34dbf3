"""tircal synth"""

from pathlib import Path
from typing import Any, Literal

import click

from tircal_stream.cli import common
from tircal_stream.errors import InputError

_LAYOUTS = ("scan", "image", "series", "ecostress-raw", "ecostress-pix", "otter-raw")


def _settings(context: Any, parameter: Any, pairs: tuple[str, ...]) -> dict[str, Any]:
    """KEY=VALUE flags, with numbers read as numbers."""
    from tircal_stream.text.tables import parse_number

    def typed(value: Any) -> Any:
        number = parse_number(value) if isinstance(value, str) and "," not in value else None
        return value if number is None else int(value) if value.isdecimal() else number

    return {
        key: typed(value)
        for key, value in (common.parse_pairs(context, parameter, pairs) or {}).items()
    }


@click.command()
@click.argument("out", type=click.Path(path_type=Path))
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
def synth(
    out: Path,
    scenario: Path | None,
    settings: dict[str, Any],
    faults: dict[str, Any],
    layout: str,
    pad_to: int,
    truth: bool,
    zarr_format: str,
    overwrite: bool,
    **changes: Any,
) -> None:
    """Simulate a raw granule or a laboratory series."""
    from tircal_stream import simulate
    from tircal_stream.simulate import hdf5_output, zarr_output
    from tircal_stream.simulate.scenario import load_scenario

    if "://" in str(out) or ":/" in str(out)[2:]:
        raise InputError("synth writes to a local folder, not a URL.")
    mission = hdf5_output.LAYOUTS.get(layout)
    if (truth and layout not in ("scan", "image")) or (pad_to and not mission):
        raise InputError("--truth goes with a Zarr granule, and --pad-to with mission files.")
    changes["bands"] = changes["bands"] and changes["bands"].split(",")
    if mission and not scenario:
        changes["instrument"] = changes["instrument"] or mission.preset
    if isinstance(faults.get("empty_bands"), str):
        faults["empty_bands"] = faults["empty_bands"].split(",")
    settings |= {key: value for key, value in changes.items() if value is not None}
    model = simulate.build(load_scenario(scenario, faults, **settings))
    version: Literal[2, 3] = 2 if zarr_format == "2" else 3
    written = [out]
    if mission:
        if not isinstance(model, simulate.Scanner):
            raise InputError(f"The layout {layout} is for scanners.")
        written = hdf5_output.write_mission(
            model, out, mission, pad_to, overwrite, common.step_progress
        )
    elif layout == "series":
        zarr_output.write_series(model, out, version, overwrite, common.step_progress)
    else:
        zarr_output.write_granule(
            model, out, layout == "image", truth, version, overwrite, common.step_progress
        )
    click.echo("\n".join(map(str, written)))


COMMANDS = [synth]

"""Simulated input."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, get_args

from tircal_stream import simulate
from tircal_stream.calling import Progress, reporting_to, suggests_keywords
from tircal_stream.errors import InputError, suggestion
from tircal_stream.instrument import Instrument, InstrumentLike
from tircal_stream.pipeline.options import Names, parse_names
from tircal_stream.simulate import hdf5_output, zarr_output
from tircal_stream.simulate.scenario import load_scenario

Layout = Literal["scan", "image", "series", "ecostress-raw", "ecostress-pix", "otter-raw"]


@suggests_keywords
def synth(
    out: str | os.PathLike[str],
    *,
    instrument: InstrumentLike | None = None,
    scans: int | None = None,
    columns: int | None = None,
    bands: Names | None = None,
    seed: int | None = None,
    tdi: int | None = None,
    temperature: float | None = None,
    nonlinearity: float | None = None,
    scenario: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    faults: Mapping[str, Any] | None = None,
    layout: Layout = "scan",
    pad_to: int = 0,
    truth: bool = False,
    zarr_format: Literal[2, 3] = 3,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[Path]:
    """Simulate a raw granule or a laboratory series. This is `tircal synth`.

    Args:
        out: The local folder to write.
        instrument: A preset's name, an instrument file or an `Instrument`. The default is
            "ecostress", or the mission of the `layout`.
        scans: The number of scans or frames. The default is a full granule's.
        columns: The number of columns. The default is the full swath.
        bands: The bands to simulate. The default is all.
        seed: The seed of the scene, the noise and the faults. The default is 0.
        tdi: Keep so many TDI reads, on an axis of their own.
        temperature: A uniform scene at so many K, in place of the landscape.
        nonlinearity: The detectors' shortfall at full scale, as a share.
        scenario: A TOML file of settings and faults, which the other arguments override.
        settings: Any other keys of a scenario, such as `{"nedt": 0.2}`.
        faults: Faults to place at random, such as `{"cosmic_rays": 20}`.
        layout: "scan" or "image" for a Zarr granule in that order, "series" for a laboratory
            series, or "ecostress-raw", "ecostress-pix" or "otter-raw" for a mission's files.
        pad_to: Pad a mission's files to so many scans with fill.
        truth: Also store `true_temperature`, in K, in a Zarr granule.
        zarr_format: 3 or 2.
        overwrite: Replace an earlier simulation at `out`.
        progress: A function to call with the blocks done and their total.

    Returns:
        What was written: the Zarr store, or a mission's files with the pixel file first.
    """
    if ":/" in str(out)[2:]:
        raise InputError("synth writes to a local folder, not a URL.")
    if layout not in get_args(Layout):
        raise InputError(f"Unknown layout '{layout}'. {suggestion(str(layout), get_args(Layout))}")
    if zarr_format not in (2, 3):
        raise InputError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
    folder, mission = Path(out).expanduser(), hdf5_output.LAYOUTS.get(layout)
    if (truth and layout not in ("scan", "image")) or (pad_to and not mission):
        raise InputError("--truth goes with a Zarr granule, and --pad-to with mission files.")
    if instrument is None and mission and not scenario:
        instrument = mission.preset
    given = instrument if isinstance(instrument, Instrument) else None
    changes = {
        "instrument": instrument.name
        if isinstance(instrument, Instrument)
        else instrument and str(instrument),
        "scans": scans,
        "columns": columns,
        "bands": parse_names(bands, "bands") if bands else None,
        "seed": seed,
        "tdi": tdi,
        "temperature": temperature,
        "nonlinearity": nonlinearity,
    }
    changes = {**(settings or {}), **{k: v for k, v in changes.items() if v is not None}}
    faults = dict(faults or {})
    if isinstance(faults.get("empty_bands"), str):
        faults["empty_bands"] = parse_names(faults["empty_bands"], "empty_bands")
    path = None if scenario is None else Path(scenario).expanduser()
    model = simulate.build(load_scenario(path, faults, **changes), given)

    steps = reporting_to(progress)
    if mission:
        if not isinstance(model, simulate.Scanner):
            raise InputError(f"The layout {layout} is for scanners.")
        return hdf5_output.write_mission(model, folder, mission, pad_to, overwrite, steps)
    if layout == "series":
        zarr_output.write_series(model, folder, zarr_format, overwrite, steps)
    else:
        zarr_output.write_granule(
            model, folder, layout == "image", truth, zarr_format, overwrite, steps
        )
    return [folder]

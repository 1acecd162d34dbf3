"""Write simulated granules in the missions' HDF5 layouts."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.io import outputs, ownership
from tircal_stream.io.arrays.hdf5_output import new_hdf5
from tircal_stream.readers import mission_layouts as layouts
from tircal_stream.simulate.physics import FILL
from tircal_stream.simulate.scanner import Scanner
from tircal_stream.simulate.zarr_output import Progress

LAYOUTS = {
    "ecostress-raw": layouts.NUMBERED_PAIR,
    "ecostress-pix": layouts.ARCHIVED,
    "otter-raw": layouts.WAVELENGTH_PAIR,
}

_ORBIT, _START = 1, "2024-01-01T00:00:00"
_START_J2000 = 757_339_269.184
_NO_VALUE = -9999


def write_mission(
    model: Scanner,
    folder: Path,
    layout: layouts.Layout,
    pad_to: int = 0,
    overwrite: bool = False,
    progress: Progress = iter,
) -> list[Path]:
    """The files written into `folder`, the pixel file first. Scans past the model's are fill."""
    require("h5py", "hdf5", "Writing mission files")
    if model.scenario.volts_per_count:
        raise InputError("Mission files hold counts, not volts. Leave out volts_per_count.")
    if model.scenario.tdi:
        raise InputError("Mission files hold summed counts. Leave out --tdi.")
    scene = model.scenario.seed % 999 + 1
    stamp = f"{_ORBIT:05}_{scene:03}_{_START.replace('-', '').replace(':', '')}_01"
    products = ("L1A_RAW_PIX", "L1A_BB") if layout.thermometer_times else ("L1A_PIX",)
    paths = [
        folder / f"SIMULATED_{name}_{stamp}.{'h5' if layout.band_specification else 'nc'}"
        for name in products
    ]
    with ExitStack() as stack:
        partials = stack.enter_context(outputs.new_files(paths, ownership.SIMULATION, overwrite))
        files = [stack.enter_context(new_hdf5(path)) for path in partials]
        date, time = _START.split("T")
        metadata = {
            "RangeBeginningDate": date,
            "RangeBeginningTime": time,
            "StartOrbitNumber": f"{_ORBIT:05}",
            "SceneID": f"{scene:03}",
        }
        for file in files:
            for key, value in {
                **metadata,
                "ProcessingEnvironment": "simulated, not measured",
            }.items():
                file[f"{layouts.STANDARD_METADATA}/{key}"] = value
        lines = max(model.scans, pad_to) * model.instrument.detectors
        _write_housekeeping(model, layout, files, lines)
        _write_counts(model, layout, files, lines, progress)
    return paths


def _write_housekeeping(
    model: Scanner, layout: layouts.Layout, files: list[Any], lines: int
) -> None:
    def by_line(values: Any, missing: float) -> Any:
        values = np.where(np.isin(np.arange(model.scans), model.faults.lost_scans), missing, values)
        repeated = np.repeat(values, model.instrument.detectors)
        return np.pad(repeated, (0, lines - len(repeated)), constant_values=missing)

    files[0][layouts.LINE_TIMES] = by_line(_START_J2000 + model.scan_times, 0)
    if layout.band_specification:
        empty = [model.instrument.band(name) for name in model.scenario.faults.empty_bands]
        wavelengths = [
            0 if band in empty else int(band.wavelength * 10) / 10 for band in model.bands
        ]
        files[0][layout.band_specification] = np.array(wavelengths, np.float32)
    for which, name in enumerate(layout.thermometers):
        if layout.thermometer_times:
            kelvin = model.thermometers(which, model.reading_times)
            files[1][name] = np.where(kelvin > 0, kelvin, _NO_VALUE).astype(np.float32)
        else:
            kelvin = np.median(np.nan_to_num(model.thermometers(which, model.scan_times)), axis=1)
            files[0][name] = by_line(kelvin, _NO_VALUE)[:, None].astype(np.float32)
    if layout.thermometer_times:
        files[1][layout.thermometer_times] = _START_J2000 + model.reading_times


def _write_counts(
    model: Scanner, layout: layouts.Layout, files: list[Any], lines: int, progress: Progress
) -> None:
    detectors, archived = model.instrument.detectors, layout.thermometer_times is None
    tags = [
        str(n) if layout.band_specification else f"{round(b.wavelength * 1000):05}"
        for n, b in enumerate(model.bands, 1)
    ]

    def datasets(file: Any, pattern: str, width: int, dtype: str, gzip: bool) -> list[Any]:
        settings = {"compression": "gzip", "compression_opts": 1} if gzip else {}
        return [
            file.create_dataset(
                pattern.format(tag), (lines, width), dtype, chunks=(detectors, width), **settings
            )
            for tag in tags
        ]

    images = datasets(files[0], layout.counts, model.columns, "i2" if archived else "u2", archived)
    views = [
        datasets(files[-1], name, *((1, "f4") if archived else (model.views, "u2")), True)
        for name in layout.views
    ]
    for scan in progress(range(lines // detectors)):
        for which, members in enumerate((*views, images)):
            reads = np.full((len(tags), 1, 1), FILL)
            if scan < model.scans:
                reads = (model.earth(scan) if members is images else model.blackbody(which, scan))[
                    :, 0
                ]
            if archived:
                valid: Any = np.ma.masked_equal(reads, FILL).astype(np.float32)
                reads = (valid if members is images else valid.mean(axis=-1, keepdims=True)).filled(
                    _NO_VALUE
                )
            for dataset, values in zip(members, reads, strict=True):
                dataset[scan * detectors : (scan + 1) * detectors] = np.broadcast_to(
                    values, dataset.chunks
                ).astype(dataset.dtype)

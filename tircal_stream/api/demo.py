"""A first run for a newcomer: simulate, calibrate, and compare with the truth."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.instrument import load_instrument
from tircal_stream.io import outputs, ownership
from tircal_stream.pipeline import run
from tircal_stream.pipeline.options import Options
from tircal_stream.pipeline.summary import Summary
from tircal_stream.product.reader import Product
from tircal_stream.product.reports import figures
from tircal_stream.simulate import Scanner, physics, zarr_output
from tircal_stream.simulate.scenario import Scenario

SCANS = 4

_SCENARIO = Scenario(scans=SCANS, seed=7)
_RAW, _PRODUCT, _PICTURE = "raw.zarr", "calibrated.zarr", "demo.png"
_SHOWN_BAND, _SHOWN_COLUMNS = "tir2", slice(0, 1400)


@dataclass(frozen=True)
class Demo:
    """The result of `demo`.

    Attributes:
        summary: The calibration's `Summary`.
        errors: For each band, in K and over its good pixels: the "bias" and the "rms" error
            against the simulator's truth, and the rms "noise" that the simulator put in.
        thermometer_errors: By how many K the simulated "cold" and "hot" thermometers read too
            high. No calibration can see that, and so it becomes the bias.
        picture: The path of a picture, or None without the `plot` extra.
    """

    summary: Summary
    errors: dict[str, dict[str, float]]
    thermometer_errors: dict[str, float]
    picture: Path | None


def demo(folder: str | os.PathLike[str] = "tircal-demo") -> Demo:
    """Simulate four ECOSTRESS scans, calibrate them and judge the result. This is `tircal demo`.

    Args:
        folder: Where the granule, the product and the picture go.

    Returns:
        The errors against the simulator's truth.
    """
    folder, options = Path(folder).expanduser(), Options(overwrite=True)
    model = Scanner(load_instrument(_SCENARIO.instrument), _SCENARIO)
    zarr_output.write_granule(model, folder / _RAW, overwrite=True)
    # One scan first, so that the time shown is not the compiler's.
    with tempfile.TemporaryDirectory() as scratch:
        run.calibrate(folder / _RAW, scratch, replace(options, scans=(0, 1)))
    summary = run.calibrate(folder / _RAW, folder / _PRODUCT, options)
    product = Product.open(folder / _PRODUCT)
    thermometers = {"cold": model.thermometer_bias(0), "hot": model.thermometer_bias(1)}
    truths = [model.truth(scan) for scan in range(SCANS)]
    errors = {name: _errors(model, truths, product, name) for name in product.names()}
    return Demo(summary, errors, thermometers, _draw(model, product, folder / _PICTURE))


def _errors(
    model: Scanner, truth_by_scan: list[NDArray[Any]], product: Product, name: str
) -> dict[str, float]:
    band, detectors = model.instrument.band(name), model.instrument.detectors
    simulated, stored = model.bands.index(band), product.names().index(name)
    errors, noises = [], []
    for scan, truths in enumerate(truth_by_scan):
        region = range(stored, stored + 1), range(scan * detectors, (scan + 1) * detectors)
        good = product.read("quality", *region)[0] == 0
        truth = truths[simulated][good]
        errors.append(product.read("brightness_temperature", *region)[0][good] - truth)
        per_kelvin = physics.glow(band, truth + 0.5) - physics.glow(band, truth - 0.5)
        noises.append(model.noise(simulated)[np.nonzero(good)[0]] / per_kelvin)
    error, noise = np.concatenate(errors, dtype=float), np.concatenate(noises, dtype=float)
    return {
        "bias": float(error.mean()),
        "rms": float(np.sqrt(np.mean(error**2))),
        "noise": float(np.sqrt(np.mean(noise**2))),
    }


def _draw(model: Scanner, product: Product, path: Path) -> Path | None:
    try:
        require("matplotlib", "plot", "Drawing")
    except InputError:
        return None
    figure, (left, right) = figures.panels(2, 6.2, 4.4)
    stored, calibrated = (
        model.bands.index(model.instrument.band(_SHOWN_BAND)),
        product.names().index(_SHOWN_BAND),
    )
    counts = np.vstack([model.earth(scan)[stored, 0, :, _SHOWN_COLUMNS] for scan in range(SCANS)])
    kelvin = product.read("brightness_temperature", range(calibrated, calibrated + 1))[
        0, :, _SHOWN_COLUMNS
    ]
    figures.show_image(
        left, counts, "Raw counts: each detector has its own gain and offset", "counts"
    )
    figures.show_image(
        right, kelvin, "Calibrated brightness temperature", "brightness temperature (K)"
    )
    for panel in (left, right):
        panel.set(xlabel="column", ylabel="line")
    figure.suptitle(f"{SCANS} simulated ECOSTRESS scans, band {_SHOWN_BAND}")
    with outputs.new_file(path, ownership.PICTURE, overwrite=False) as partial:
        figures.save(figure, partial)
    return path

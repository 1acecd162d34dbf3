"""The steps of `tircal demo`."""

from pathlib import Path

import numpy as np

from tircal_stream import api
from tircal_stream.instrument import load_instrument
from tircal_stream.pipeline.summary import Summary
from tircal_stream.product.reader import Product
from tircal_stream.reports import figures
from tircal_stream.simulate import Scanner, physics, zarr_output
from tircal_stream.simulate.scenario import Scenario
from tircal_stream.storage import outputs

SCANS = 4

_SCENARIO = Scenario(scans=SCANS, seed=7)
_RAW, _PRODUCT, _PICTURE = "raw.zarr", "calibrated.zarr", "demo.png"
_SHOWN_BAND, _SHOWN_COLUMNS = "tir2", slice(0, 1400)


def simulate_granule(folder: Path) -> Scanner:
    model = Scanner(load_instrument(_SCENARIO.instrument), _SCENARIO)
    zarr_output.write_granule(model, folder / _RAW, overwrite=True)
    return model


def calibrate_granule(folder: Path) -> Summary:
    # One scan first, so that the throughput shown is not the compiler's.
    api.calibrate(folder / _RAW, folder / _PRODUCT, scans="0:1", overwrite=True)
    return api.calibrate(folder / _RAW, folder / _PRODUCT, overwrite=True)


def errors(model: Scanner, folder: Path) -> dict[str, tuple[float, float, float]]:
    """For each band, in K: the bias, the rms error, and the rms noise that the simulator put in."""
    product, detectors = Product.open(folder / _PRODUCT), model.instrument.detectors
    names = product.names()
    sums = np.zeros((len(names), 4))
    for scan in range(SCANS):
        region = range(len(names)), range(scan * detectors, (scan + 1) * detectors)
        truth = model.truth(scan)
        images = zip(
            names,
            sums,
            product.read("brightness_temperature", *region),
            product.read("quality", *region),
            strict=True,
        )
        for name, total, kelvin, quality in images:
            index = model.bands.index(band := model.instrument.band(name))
            true = truth[index][quality == 0]
            error = kelvin[quality == 0] - true
            per_kelvin = physics.glow(band, true + 0.5) - physics.glow(band, true - 0.5)
            noise = model.noise(index)[np.nonzero(quality == 0)[0]] / per_kelvin
            total += (
                error.size,
                error.sum(dtype=float),
                np.square(error, dtype=float).sum(),
                (noise**2).sum(),
            )
    return {
        name: (s[1] / s[0], np.sqrt(s[2] / s[0]), np.sqrt(s[3] / s[0]))
        for name, s in zip(names, sums, strict=True)
    }


def draw(model: Scanner, folder: Path) -> Path:
    figure, (left, right) = figures.panels(2, 6.2, 4.1)
    product = Product.open(folder / _PRODUCT)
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
    figures.show_image(right, kelvin, "Calibrated brightness temperature", "K")
    for panel in (left, right):
        panel.set(xticks=[], yticks=[])
    figure.supxlabel(f"{SCANS} simulated ECOSTRESS scans, band {_SHOWN_BAND}", fontsize=9)
    with outputs.new_file(folder / _PICTURE, "ours") as path:
        figures.save(figure, path)
    return folder / _PICTURE

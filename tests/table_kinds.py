"""Every kind of table that the product reads: how to make one, and the numbers read from it.

The tests and the benchmarks take each of `KINDS` through the same trials.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import tircal_stream as tc
from tircal_stream.instrument.detector_tables import read_flat_field, read_nonlinearity
from tircal_stream.instrument.responses import read_response
from tircal_stream.lab.vicarious.split_window_fit import fit_coefficients
from tircal_stream.readers.opening import open_series, open_source

_CAMERA = 'name = "c"\nkind = "frame"\ndetectors = 8\n[[bands]]\nname = "b"\nwavelength = 10.5\n'


class Kind(NamedTuple):
    make: Callable  # a number of rows, to the header and each column
    read: Callable  # a path, to numbers that depend on every row
    usual_rows: int

    def cells(self, rows):
        header, *columns = self.make(rows)
        texts = [[f"{c:.4f}" if isinstance(c, float) else str(c) for c in each] for each in columns]
        return [header.split(","), *map(list, zip(*texts, strict=True))]


def _uniform(rows, *ranges):
    return np.random.default_rng(0).uniform(*np.transpose(ranges), (rows, len(ranges))).T


def _response(rows):
    microns = np.linspace(8, 13, rows)
    return "wavelength,response", microns, np.exp(-(((microns - 10.8) / 1.2) ** 2))


def _bands(rows):
    _, microns, response = _response(rows)
    return "wavelength,B1,B2", microns, response[::-1], response


def _flat_field(rows):
    return "detector,flat", range(rows), *_uniform(rows, (0.9, 1.1))


def _raw_flat_field(rows):
    return "FF,DC,UF", *_uniform(rows, (1900, 2100), (90, 110), (1950, 2050))


def _nonlinearity(rows):
    return "nonlinearity", [f"{each:.3e}" for each in _uniform(rows, (-2e-8, 2e-8))[0]]


def _series(rows):
    files = [f"f{row % 3}.npy" for row in range(rows)]
    return "path,temperature,exposure_us", files, *_uniform(rows, (270, 330), (1500, 2500))


def _flight(rows):
    files = [f"f{row % 3}.npy" for row in range(rows)]
    return "file,latitude,housing_temperature", files, *_uniform(rows, (46, 47), (290, 300))


def _camera_beside(path):
    if not (path.parent / "camera.toml").exists():
        (path.parent / "camera.toml").write_text(_CAMERA)
        for number in range(3):
            np.save(path.parent / f"f{number}.npy", np.full((number + 1, 8, 8), 3000, "u2"))
    return path.parent / "camera.toml"


def _read_series(path):
    series = open_series(path, _camera_beside(path))
    return [series.kelvin, series.frames, series.source.telemetry.integration_times]


def _read_flight(path):
    return open_source(path, _camera_beside(path)).telemetry.housing_temperatures


def _matchups(rows):
    skin, passed, up, noise = _uniform(rows, (275, 305), (0.8, 0.95), (0.5, 1.5), (-0.01, 0.01))
    seen = passed * tc.load_instrument("ecostress").band("tir4").radiance(skin) + up + noise
    header = "band,radiance,skin_temperature,emissivity,transmittance,upwelling,downwelling"
    times = np.datetime64("2020-01-13") + np.arange(rows) * 37 % 1500
    columns = ["tir4"] * rows, seen, skin, [1] * rows, passed, up, 2 * up, times
    return f"{header},time,site", *columns, [f"Lake {'AB'[row % 2]}" for row in range(rows)]


def _read_matchups(path):
    fit = tc.lab.matchups(path, instrument="ecostress").bands["tir4"]
    return [fit.matchups, fit.gain, fit.offset, fit.drift]


def _skin(rows):
    inner, noise = _uniform(rows, (280, 330), (-0.02, 0.02))
    return "thermometer,radiometer", inner, 0.996 * inner + 1.1 + noise


def _split_window(rows):
    t1, gap, *others, noise = _uniform(rows, (270, 320), (0, 4), *[(0.9, 1)] * 2, (1, 5), (0, 1))
    header = "t1,t2,emissivity1,emissivity2,water_vapour,lst"
    return header, t1, t1 - gap, *others, t1 + 2 * gap + noise


def _scores(rows):
    names = [f"Part {row}" for row in range(rows)]
    return "parameter,weight,score", names, *_uniform(rows, (0.1, 1), (0, 5))


KINDS = {
    "response": Kind(_response, read_response, 600),
    "responses side by side": Kind(_bands, lambda path: read_response(path, "B2"), 600),
    "flat field": Kind(_flat_field, read_flat_field, 256),
    "raw flat field": Kind(_raw_flat_field, read_flat_field, 256),
    "non-linearity": Kind(_nonlinearity, read_nonlinearity, 256),
    "series": Kind(_series, _read_series, 30),
    "frames": Kind(_flight, _read_flight, 1000),
    "match-ups": Kind(_matchups, _read_matchups, 1000),
    "skin": Kind(_skin, lambda path: tc.lab.skin(path).temperature_correction, 3000),
    "split window": Kind(_split_window, lambda path: fit_coefficients(path, "").coefficients, 5000),
    "score": Kind(_scores, lambda path: tc.lab.score(path).score, 30),
}

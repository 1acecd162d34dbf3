"""An uncooled camera with habits that the fit does not assume, and a laboratory around it.

Its flicker is a sum of slow and fast wanderings, its pixels' noise has heavy tails and differs
from pixel to pixel, its response bends, and its source is off at every set point.
"""

import numpy as np
import xarray as xr
from scipy import signal

import tircal_stream as tc
from tircal_stream.instrument.loading import from_definition

ROWS, COLUMNS = 24, 32
MICRONS = 11.0
CAMERA = from_definition(
    {
        "name": "bolometer",
        "kind": "frame",
        "detectors": ROWS,
        "valid_counts": [0, 16383],
        "bands": [{"name": "b", "wavelength": MICRONS, "rows": [0, ROWS]}],
    }
)
BAND = CAMERA.bands[0]
GAIN = 420  # counts for a unit of radiance, which makes about 60 for a kelvin


def planck(kelvin):
    return 1.191042e8 / MICRONS**5 / np.expm1(14387.752 / MICRONS / kelvin)


class Bolometer:
    """Noises are in counts, and `source` is the standard error of the source in K."""

    def __init__(self, seed, pixel=3, stripes=2, flicker=5, source=0.1, bend=5e-4, housing=0.0):
        self.random = random = np.random.default_rng(seed)
        self.gain = random.normal(GAIN, 8, (ROWS, COLUMNS))
        self.offset = random.normal(2000, 40, (ROWS, COLUMNS))
        self.pixel = pixel * random.lognormal(0, 0.1, (ROWS, COLUMNS))
        self.stripes, self.flicker, self.source = stripes, flicker, source
        self.bend, self.housing = bend, housing

    def frames(self, kelvin, count, housing=295.0):
        random, seen = self.random, planck(kelvin)
        seen = seen + self.housing * (planck(housing) - planck(295.0))
        counts = self.offset + self.gain * (seen - self.bend * (seen - 9) ** 2)
        counts = counts + self.pixel * random.standard_t(12, (count, ROWS, COLUMNS)) / 1.2**0.5
        for shape in ((count, ROWS, 1), (count, 1, COLUMNS)):
            counts += random.normal(0, self.stripes / 2**0.5, shape)
        for memory in (0.0, 0.6, 0.9):
            steps = random.normal(0, self.flicker * ((1 - memory**2) / 3) ** 0.5, count + 50)
            counts += signal.lfilter([1], [1, -memory], steps)[50:, None, None]
        return counts.round().astype("u2")

    def fit(self, out, kelvin, frames=30, housing=None, **options):
        off = {each: self.random.normal(0, self.source) for each in sorted(set(kelvin))}
        at = housing or [295.0] * len(kelvin)
        counts = [self.frames(k + off[k], frames, h) for k, h in zip(kelvin, at, strict=True)]
        series = xr.Dataset(
            {
                "counts": (("setpoint", "frame", "y", "x"), np.array(counts)),
                "temperature": ("setpoint", np.array(kelvin, float)),
            }
        )
        if housing:
            series["housing_temperature"] = "setpoint", np.array(housing, float)
        return tc.lab.fit(series, out, instrument=CAMERA, overwrite=True, **options)

    def granule(self, kelvin, frames=1, housing=None):
        counts = [self.frames(each, frames, housing or 295.0) for each in kelvin]
        raw = xr.Dataset({"counts": (("frame", "y", "x"), np.concatenate(counts))})
        return raw.assign(housing_temperature=housing) if housing else raw

    def look(self, calibration, kelvin, housing=None):
        """(frame, y, x) errors of radiance, NaN if flagged, and the stated ones by their part."""
        raw = self.granule(kelvin, 1, housing)
        scans = list(tc.iter_scans(raw, calibration=calibration, products="uncertainty-parts"))

        def stacked(name):
            return np.array([getattr(scan, name)[0] for scan in scans], float)

        errors = stacked("radiance") - planck(np.array(kelvin))[:, None, None]
        parts = ("independent", "structured", "common")
        stated = {part: stacked(f"radiance_uncertainty_{part}") for part in parts}
        stated["total"] = stacked("radiance_uncertainty")
        return np.where(stacked("quality"), np.nan, errors), stated


def coverage(work, habits, series, housing=None, cameras=25):
    """The share of good pixels within one stated error, in scenes of 285 to 310 K."""
    within = []
    for seed in range(cameras):
        camera = Bolometer(seed, **habits)
        camera.fit(work / "cal", **series)
        errors, stated = camera.look(work / "cal", [285, 295, 303, 310], housing)
        within.append(np.mean((np.abs(errors) < stated["total"])[np.isfinite(errors)]))
    return np.mean(within)

"""Granules and calibrations whose levels, scatter and response are known exactly."""

import json

import numpy as np
import zarr

import tircal_stream as tc
from tests import granules, twins
from tircal_stream.product.calibrations.store import Calibration, Facts

COLD, HOT = 293.0, 319.0
SCENE = np.array([250.0, COLD, 305.0, HOT, 360.0])
DARK, RESPONSIVITY, NOISE, VIEWS = 1000.0, 800.0, 2.0, 16
UNLIT = {"name": "sun", "wavelength": 1.6, "kind": "reflective"}


def glow(instrument, kelvin):
    """(..., band) radiance; none in a reflective band."""
    kelvin = np.asarray(kelvin, float)
    values = [twins.radiance(b, kelvin) if b.thermal else 0 * kelvin for b in instrument.bands]
    return np.stack(values, axis=-1)


def slope(band, kelvin):
    return (twins.radiance(band, kelvin + 0.001) - twins.radiance(band, kelvin - 0.001)) / 0.002


def scatter(views=VIEWS):
    """(view, 1, 1) values with a mean of 0 and a sample standard deviation of 1."""
    return (-1.0) ** np.arange(views)[:, None, None] * np.sqrt((views - 1) / views)


def by_scan(values):
    return np.asarray(values, float).reshape(-1, 1, 1, 1)


def members(instrument, scans=3, gain=1.0, dark=DARK, noise=NOISE, views=VIEWS, hot=HOT):
    """Float counts of SCENE: dark + gain * RESPONSIVITY * radiance.

    `gain`, `dark` and `noise` broadcast to (scan, 1, detector, band); `hot` may go by scan.
    """
    lines = np.ones((scans, 1, instrument.detectors, len(instrument.bands)))
    hot = hot + np.zeros(scans)

    def counts(radiance):
        return dark + lines * gain * RESPONSIVITY * radiance

    ripple = noise * scatter(views)
    return {
        "counts": counts(glow(instrument, SCENE)[:, None]),
        "cold_counts": counts(glow(instrument, COLD)) + ripple,
        "hot_counts": counts(glow(instrument, hot)[:, None, None]) + ripple,
        "cold_temperature": np.full((scans, 1), COLD),
        "hot_temperature": hot[:, None],
    }


def contrast(instrument):
    """(band,) hot less cold counts."""
    return RESPONSIVITY * (glow(instrument, HOT) - glow(instrument, COLD))


def store(folder, arrays, **others):
    granules.write(folder / "raw", arrays, **others)
    return folder / "raw"


def images(raw, instrument, name="quality", **options):
    """One of the images, as (scan, band, detector, column)."""
    return np.array([getattr(scan, name) for scan in tc.iter_scans(raw, instrument, **options)])


def flags_by_scan(raw, instrument, **options):
    """Every flag that occurs in each scan's thermal bands."""
    return np.bitwise_or.reduce(images(raw, instrument, **options), axis=(1, 2, 3)).tolist()


def write_calibration(path, instrument, arrays, **facts):
    facts = {"planck": "band"} | facts
    arrays = {name: np.asarray(values) for name, values in arrays.items()}
    attributes = {
        "tircal_calibration": 1,
        "complete": True,
        "instrument_definition": json.dumps(instrument.definition()),
        "members": list(arrays),
        "checksum": Calibration(instrument, Facts(**facts), arrays).checksum,
        "assessment": "{}",
    }
    group = zarr.open_group(path, mode="w", attributes=attributes | facts)
    for name, values in arrays.items():
        granules.put(group, name, values, config={"write_empty_chunks": True})
    return path


def write_tables(path, instrument, **facts):
    """A scanner's calibration with the very response of `members`."""
    radiance = glow(instrument, np.array([250.0, 290, 330, 400, 500])).T
    counts = DARK + RESPONSIVITY * radiance[..., None] * np.ones(instrument.detectors)
    arrays = {"band": [b.name for b in instrument.bands], "radiance": radiance, "counts": counts}
    return write_calibration(path, instrument, arrays, **facts)

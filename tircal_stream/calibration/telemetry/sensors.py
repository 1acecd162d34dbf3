"""Combine a blackbody's thermometers into one temperature for each reading.

Arrays are (reading, sensor) in order of time, with NaN where a sensor gave nothing valid. Sensors
may be read all at once, or in turn as on AVHRR.
"""

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Mask, finite_median, run_lengths
from tircal_stream.calibration.telemetry.neighbours import (
    SMALLEST_FAULT,
    Bounds,
    compare_with_neighbours,
)
from tircal_stream.instrument.spectral.model import Floats

_LONGEST_SPIKE = 3  # readings of one sensor
_SPARSE_SCANS = 2.0  # between one sensor's readings
_LEAST_FROZEN = 4  # identical readings
_LEAST_CHANGES = 5  # that show how a sensor usually behaves
_USUALLY_CHANGING = 0.8  # the share of a sensor's values that last for one reading only


class Combined(Struct, frozen=True):
    kelvin: Floats  # NaN where no sensor is known
    fresh: Mask  # a sensor was read then, and is not frozen
    dropped: int  # valid readings that disagreed with the rest


def combine_sensors(kelvin: Floats, scan: Floats, tolerance: float) -> Combined:
    """`scan` says when each reading was taken, counted in scans."""
    read = np.isfinite(kelvin)
    spikes, frozen = np.zeros((2, *kelvin.shape), bool)
    for sensor, own in enumerate(read.T):
        spikes[own, sensor] = _spikes(kelvin[own, sensor], scan[own], tolerance)
        frozen[own, sensor] = _frozen(kelvin[own, sensor])
    kelvin = np.where(spikes, np.nan, kelvin)
    # A frozen reading is better than none, but only where no other sensor is alive.
    alive = np.isfinite(_between_turns(np.where(frozen, np.nan, kelvin), scan))
    kelvin[frozen & alive.any(axis=1, keepdims=True)] = np.nan

    outliers = _outliers(kelvin, scan, tolerance)
    kelvin[outliers] = np.nan
    fresh = (np.isfinite(kelvin) & ~frozen).any(axis=1)
    dropped = int(spikes.sum() + outliers.sum())
    return Combined(_mean(_between_turns(kelvin, scan)), np.asarray(fresh), dropped)


def _spikes(kelvin: Floats, scan: Floats, tolerance: float) -> Mask:
    """Wild readings of one sensor that is seldom read.

    Interpolation would spread such a spike over so many scans that it would pass for drift. A
    sensor that is read with every scan is left to the test of the gain.
    """
    if len(kelvin) < 2 or finite_median(np.diff(scan), 0) <= _SPARSE_SCANS:
        return np.zeros(len(kelvin), bool)
    # The end values are repeated, so that a warm-up that is still going on is not cut off.
    padded = np.pad(kelvin, _LONGEST_SPIKE, mode="edge")
    compared = compare_with_neighbours(
        padded,
        noise=np.full(len(padded), np.nan),
        bounds=Bounds.unbroken(len(padded), reach=2 * _LONGEST_SPIKE),
        scale=tolerance / SMALLEST_FAULT,
        longest_fault=_LONGEST_SPIKE,
    )
    return compared.faulty[_LONGEST_SPIKE:-_LONGEST_SPIKE]


def _frozen(kelvin: Floats) -> Mask:
    """Runs of one value from a sensor that otherwise changes at almost every reading.

    A coarsely quantised sensor repeats itself all the time, which proves nothing.
    """
    lengths = run_lengths(kelvin)
    if len(lengths) < _LEAST_CHANGES or np.mean(lengths == 1) < _USUALLY_CHANGING:
        return np.zeros(len(kelvin), bool)
    return np.repeat(lengths >= _LEAST_FROZEN, lengths)


def _between_turns(kelvin: Floats, scan: Floats) -> Floats:
    """Each sensor interpolated between its own readings, except across a turn that it missed."""
    turns = [np.flatnonzero(np.isfinite(own)) for own in kelvin.T]
    waits = np.concatenate([np.diff(own) for own in turns])
    longest_wait = 1.5 * finite_median(waits, 0) if waits.size else 0
    filled = kelvin.copy()
    for sensor, own in enumerate(turns):
        if len(own) < 2:
            continue
        missing = np.flatnonzero(np.isnan(kelvin[own[0] : own[-1], sensor])) + own[0]
        following = np.searchsorted(own, missing)
        waiting = missing[own[following] - own[following - 1] <= longest_wait]
        filled[waiting, sensor] = np.interp(scan[waiting], scan[own], kelvin[own, sensor])
    return filled


def _outliers(kelvin: Floats, scan: Floats, tolerance: float) -> Mask:
    """Readings too far from the median of the sensors.

    A sensor that is read alone is allowed twice as far: healthy ones that AVHRR reads in turn lie
    up to 0.8 K apart, and the median that it meets is only interpolated.
    """
    alone = np.isfinite(kelvin).sum(axis=1, keepdims=True) == 1
    median = finite_median(_between_turns(kelvin, scan), 1)[:, None]
    return np.asarray(np.abs(kelvin - median) > np.where(alone, 2 * tolerance, tolerance))


def _mean(kelvin: Floats) -> Floats:
    """The mean of the sensors. One that is absent keeps its usual distance from the others, so
    that the mean does not jump as it comes and goes."""
    kelvin = kelvin[:, np.isfinite(kelvin).any(axis=0)]
    present = np.isfinite(kelvin)
    complete = np.asarray(present.all(axis=1))
    if kelvin.size and complete.any() and not complete.all():
        together = kelvin[complete]
        usual_offset = finite_median(together - together.mean(axis=1, keepdims=True), 0)
        kelvin = np.where(complete[:, None], kelvin, kelvin - (usual_offset - usual_offset.mean()))
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(present, kelvin, 0).sum(axis=1) / present.sum(axis=1))

"""Judge each value of a slowly changing series by its neighbours in time.

Time is the first axis of every array, and NaN marks a value that is not known. The same test
serves for one detector's gain, for a whole band's, and for a thermometer.
"""

from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray

from tircal_stream.arraymath import Indices, Mask
from tircal_stream.calibration.kernels.medians import running_middles
from tircal_stream.instrument.spectral.model import Floats

LONGEST_FAULT = 12  # scans; a change that lasts longer is real
SMALLEST_FAULT = 0.005  # a share of the gain; nothing smaller is called a fault
FAULT_SIGMAS = 6.0  # nor is anything within so many times the scatter
REACH = 3 * LONGEST_FAULT  # scans either side in which to look for neighbours

_MEDIAN_STEP_PER_SIGMA = 0.954  # for the difference of two Gaussian values
MEDIAN_ERROR = 1.25  # the standard error of a median, over that of a mean
_SHOULDER = 2 / 3  # of the tolerance
_FASTEST_DRIFT = 0.001  # a share, from one value to the next
# A few wild values can pass for scatter, so beyond this share the views' own noise must explain it.
_MOST_UNEXPLAINED_SCATTER = 0.02


class Bounds(NamedTuple):
    """For each time, the first of the times that count as its neighbours, and the one past them."""

    first: Indices
    stop: Indices

    @classmethod
    def of(cls, stretch: NDArray[np.integer], reach: int = REACH) -> "Bounds":
        """Within `reach`, and in the same stretch. `stretch` numbers them in ascending order."""
        times = np.arange(len(stretch))
        return cls(
            np.maximum(np.searchsorted(stretch, stretch, "left"), times - reach),
            np.minimum(np.searchsorted(stretch, stretch, "right"), times + reach + 1),
        )

    @classmethod
    def unbroken(cls, length: int, reach: int = REACH) -> "Bounds":
        return cls.of(np.zeros(length, int), reach)


class _Middles(NamedTuple):
    lower: Floats
    upper: Floats
    size: Floats


def _middles(values: Floats, either_side: int, bounds: Bounds) -> _Middles:
    length = len(values)
    series = np.ascontiguousarray(values.reshape(length, -1).T, np.float64)
    result = np.empty((3, *series.shape))
    window, known = np.empty(2 * either_side + 1), np.empty(length)
    known_before = np.empty(length + 1, np.int64)
    running_middles(series, bounds.first, bounds.stop, window, known, known_before, result)
    return _Middles(*(part.T.reshape(values.shape) for part in result))


def running_median(values: Floats, either_side: int, bounds: Bounds) -> Floats:
    """The median of so many known values either side. At an end the window slides inward.

    It ignores a run of up to `either_side` wrong values, yet keeps a step that lasts.
    """
    lower, upper, _ = _middles(values, either_side, bounds)
    return (lower + upper) / 2


def steps(values: Floats) -> Floats:
    """Each value less the one before it."""
    return np.diff(values, axis=0, prepend=np.nan)


def typical_step(changes: Floats, bounds: Bounds) -> Floats:
    """The usual size of `changes` nearby, as a standard deviation."""
    # The lower of two middle values, since one fault among five values spoils half of the steps.
    lower = _middles(np.abs(changes), REACH // 2, bounds).lower
    return np.asarray(lower * np.sqrt(2) / _MEDIAN_STEP_PER_SIGMA)


def overall_scatter(values: Floats, lag: int = 1) -> float:
    """One standard deviation for a whole series, which no steady drift inflates; 0 if unknown."""
    known = values[np.isfinite(values)]
    changes = known[lag:] - known[:-lag]
    bends = np.abs(changes[lag:] - changes[:-lag])
    if not bends.size:
        return 0.0
    return float(np.sort(bends)[(len(bends) - 1) // 2] / (np.sqrt(3) * _MEDIAN_STEP_PER_SIGMA))


class Comparison(Struct, frozen=True):
    """A series beside what its neighbours lead one to expect."""

    expected: Floats
    expected_error: Floats
    noise: Floats  # the usual standard error of a value; `scatter` if the values state none
    scatter: Floats  # of one healthy value, as a standard deviation
    tolerance: Floats
    departure: Floats  # the value less `expected`

    @property
    def faulty(self) -> Mask:
        """Values beyond the tolerance, and their shoulders: a fault may fade in and out."""
        distance = np.abs(self.departure)
        beyond = distance > self.tolerance
        beside = np.zeros_like(beyond)
        beside[1:] |= beyond[:-1]
        beside[:-1] |= beyond[1:]
        return np.asarray(beyond | (beside & (distance > _SHOULDER * self.tolerance)))


def compare_with_neighbours(
    values: Floats,
    noise: Floats,
    bounds: Bounds,
    scale: ArrayLike | None = None,
    longest_fault: int = LONGEST_FAULT,
    least_scatter: float = 0.0,
) -> Comparison:
    """`noise` is each value's own standard error, or NaN.

    Shares, such as `least_scatter`, are of `scale`, which by default is the expected value.
    """
    lower, upper, neighbours = _middles(values, longest_fault, bounds)
    expected = (lower + upper) / 2
    size = np.abs(expected if scale is None else scale)

    changes = steps(values)
    usual_noise = running_median(noise, longest_fault, bounds)
    most_scatter = np.maximum(3 * usual_noise, _MOST_UNEXPLAINED_SCATTER * size)
    scatter = np.minimum(
        typical_step(changes, bounds) / np.sqrt(2), np.nan_to_num(most_scatter, nan=np.inf)
    )
    scatter = np.fmax(np.fmax(scatter, usual_noise), np.nan_to_num(least_scatter * size))

    # At an end the window is off centre, so its median trails a steady drift.
    drift = np.minimum(np.abs(running_median(changes, REACH // 2, bounds)), _FASTEST_DRIFT * size)
    tolerance = np.fmax(SMALLEST_FAULT * size, FAULT_SIGMAS * scatter)
    tolerance = np.fmax(tolerance, (longest_fault + 1) * drift)
    expected_error = MEDIAN_ERROR * scatter / np.sqrt(np.maximum(neighbours, 1))
    usual_noise = np.where(np.isnan(usual_noise), scatter, usual_noise)
    return Comparison(expected, expected_error, usual_noise, scatter, tolerance, values - expected)

"""Reduce each detector's row of blackbody views to a level and its scatter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import inline, kernel

ROBUST, MEAN, MEDIAN = range(3)
OUTLIER_SIGMAS = 8.0
_SIGMA_PER_MAD = 1.4826
_LARGEST_EXACT, _MOST_SQUARES = 2.0**22, 2.0**28  # so that doubled, float32 and int32 hold them
_COARSEST_STEP = 1 / 1024  # of the level: a wider gap between float counts is no converter's step


@inline
def _median(row: NDArray[Any], start: int, stop: int) -> float:
    return float(np.float64(row[(start + stop - 1) // 2]) + row[(start + stop) // 2]) / 2


@inline
def _kth_deviation(row: NDArray[Any], count: int, median: float, rank: int) -> float:
    """The rank-th least distance from the median.

    The nearest rank + 1 values of a sorted row are adjacent, so bisect for where they start.
    """
    low, high = 0, count - rank - 1
    while low < high:
        middle = (low + high) // 2
        later = median - row[middle] > row[middle + rank + 1] - median
        low, high = (middle + 1 if later else low), (high if later else middle)
    return float(max(median - row[low], row[low + rank] - median))


@inline
def _robust_sigma(row: NDArray[Any], count: int, median: float) -> float:
    below = _kth_deviation(row, count, median, (count - 1) // 2)
    return _SIGMA_PER_MAD * (below + _kth_deviation(row, count, median, count // 2)) / 2


@inline
def _least_sigma(row: NDArray[Any], count: int, median: float) -> float:
    """A lower bound on that, which clears most rows: under half lie between the quartiles."""
    lower = count // 4
    upper = min(lower + (count + 1) // 2, count - 1)
    return float(_SIGMA_PER_MAD * min(median - row[lower], row[upper] - median))


@inline
def _smallest_gap(row: NDArray[Any], count: int) -> float:
    """Between unequal values; infinite if all are equal."""
    smallest = np.inf
    for view in range(1, count):
        gap = np.float64(row[view]) - row[view - 1]
        if 0 < gap < smallest:
            smallest = gap
    return float(smallest)


@inline
def _moments(row: NDArray[Any], centre: float) -> tuple[float, float]:
    """The sum of the deviations and that of their squares. Two halves keep the adders busy."""
    half = row.size // 2
    low_total = high_total = low_squares = high_squares = 0.0
    for view in range(half):
        low, high = row[view] - centre, row[half + view] - centre
        low_total, high_total = low_total + low, high_total + high
        low_squares, high_squares = low_squares + low * low, high_squares + high * high
    odd = row[row.size - 1] - centre if row.size % 2 else 0.0
    return low_total + high_total + odd, low_squares + high_squares + odd * odd


@inline
def _whole_moments(row: NDArray[Any], centre: float) -> tuple[float, float]:
    """The same for whole counts close to a median of them. Sums of integers vectorise."""
    twice_centre, total, squares = np.float32(2 * centre), np.int32(0), np.int32(0)
    for view in range(row.size):
        twice = np.int32(np.float32(row[view] + row[view]) - twice_centre)
        total, squares = np.int32(total + twice), np.int32(squares + twice * twice)
    return float(total / 2), float(squares / 4)


@kernel
def reduce_views(
    views: NDArray[Any], statistic: int, whole_counts: bool, result: NDArray[np.float64]
) -> None:
    """Fill `result` (4, row) with the level, the variance, the views used and the counts' step.

    Rows are sorted, with NaN for unusable views at the end. With under a quarter of its views
    left, a row has no level. Float counts may be in any unit, so their step is taken from the row.
    """
    for index in range(views.shape[0]):
        row = views[index]
        stop = row.size
        while stop > 0 and np.isnan(row[stop - 1]):
            stop -= 1
        start, median = 0, _median(row, 0, stop) if stop > 0 else np.nan
        valid = stop
        step = least_sigma = 1.0
        if not whole_counts:
            step = _smallest_gap(row, stop)
            least_sigma = min(step, _COARSEST_STEP * abs(median))
        # The median shrugs off a hit, so its scatter must too.
        if stop > 0 and statistic != MEAN:
            reach = OUTLIER_SIGMAS * max(_least_sigma(row, stop, median), least_sigma)
            if max(median - row[0], row[stop - 1] - median) > reach:
                reach = OUTLIER_SIGMAS * max(_robust_sigma(row, stop, median), least_sigma)
            while median - row[start] > reach:
                start += 1
            while row[stop - 1] - median > reach:
                stop -= 1
        used = stop - start
        is_small = whole_counts and used > 0 and abs(median) < _LARGEST_EXACT
        if is_small and used * (np.float64(row[stop - 1]) - row[start]) ** 2 < _MOST_SQUARES:
            total, squares = _whole_moments(row[start:stop], median)
        else:
            total, squares = _moments(row[start:stop], median)
        enough = 4 * (valid if statistic == MEDIAN else used) >= row.size
        level = median if statistic == MEDIAN else median + total / used
        result[0, index] = level if enough else np.nan
        result[1, index] = max(squares - total * total / used, 0.0) / (used - 1) if used > 1 else 0
        result[2, index] = used if enough else 0
        result[3, index] = step

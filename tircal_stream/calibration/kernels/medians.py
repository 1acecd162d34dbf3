"""Running medians along a series that has gaps."""

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import inline, kernel

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


@inline
def _insert(window: Floats, size: int, value: float) -> None:
    place = size
    while place > 0 and window[place - 1] > value:
        window[place] = window[place - 1]
        place -= 1
    window[place] = value


@inline
def _remove(window: Floats, size: int, value: float) -> None:
    for place in range(size - 1):
        window[place] = window[place + 1] if window[place] >= value else window[place]


@kernel
def running_middles(
    values: Floats,
    first: Indices,
    stop: Indices,
    window: Floats,
    known: Floats,
    known_before: Indices,
    result: Floats,
) -> None:
    """Fill `result` (3, series, time) with each window's two middle values and its size.

    A window holds the `window.size` finite values centred on its time, out of those at times
    `first` to `stop`; where one side has too few, it slides to the other. Neither bound may ever
    decrease. `known` (time) and `known_before` (time + 1) are room to work in.
    """
    width = window.size
    for series in range(values.shape[0]):
        count = 0
        for time in range(values.shape[1]):
            known_before[time] = count
            if np.isfinite(values[series, time]):
                known[count] = values[series, time]
                count += 1
        known_before[values.shape[1]] = count

        low = high = 0  # `window` holds known[low:high], sorted
        for time in range(values.shape[1]):
            earliest, latest = known_before[first[time]], known_before[stop[time]]
            start = max(min(known_before[time] - width // 2, latest - width), earliest)
            while low < min(start, high):
                _remove(window, high - low, known[low])
                low += 1
            low, high = start, max(start, high)
            while high < min(start + width, latest):
                _insert(window, high - low, known[high])
                high += 1
            size = high - low
            result[0, series, time] = window[(size - 1) // 2] if size else np.nan
            result[1, series, time] = window[size // 2] if size else np.nan
            result[2, series, time] = size

"""Array operations that several layers share."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]


def finite_median(values: NDArray[Any], axis: int) -> NDArray[np.float64]:
    """The median of the values that are not NaN; NaN, with no warning, where there are none.

    Unlike `np.median`, it does not import `numpy.ma`, which costs a run 20 ms.
    """
    ordered = np.sort(values, axis=axis)
    count = np.sum(~np.isnan(ordered), axis=axis, keepdims=True)
    low, high = (
        np.take_along_axis(ordered, place, axis) for place in ((count - 1) // 2, count // 2)
    )
    return np.asarray((low + high) / 2, np.float64).squeeze(axis)


def run_lengths(values: NDArray[Any]) -> Indices:
    """The length of each run of equal values, in order."""
    starts = np.ones(len(values), bool)
    starts[1:] = values[1:] != values[:-1]
    return np.diff(np.flatnonzero(starts), append=len(values))


def runs(values: NDArray[Any]) -> list[slice]:
    """Each run of equal values, in order."""
    stops = np.cumsum(run_lengths(values)).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *stops])]


def quadratic_range(terms: Iterable[float], lowest: float, highest: float) -> tuple[float, float]:
    """The least and the greatest value of c0 + c1 x + c2 x² for x between these."""
    c0, c1, c2 = terms
    vertex = min(max(-c1 / (2 * c2), lowest), highest) if c2 else lowest
    values = [float(c0 + (c1 + c2 * x) * x) for x in (lowest, vertex, highest)]
    return min(values), max(values)

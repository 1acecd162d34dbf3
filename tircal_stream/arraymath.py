"""Array operations that several layers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def finite_median(values: NDArray[Any], axis: int) -> NDArray[np.float64]:
    """The median of the values that are not NaN; NaN, with no warning, where there are none."""
    ordered = np.sort(values, axis=axis)
    count = np.sum(~np.isnan(ordered), axis=axis, keepdims=True)
    low, high = (
        np.take_along_axis(ordered, place, axis) for place in ((count - 1) // 2, count // 2)
    )
    return np.asarray((low + high) / 2, np.float64).squeeze(axis)

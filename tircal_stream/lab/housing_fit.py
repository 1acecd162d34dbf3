"""What a series taken at several housing temperatures says of the housing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.spectral.model import Floats

_LEAST_SPREAD_KELVIN = 1.0  # rms, of the part that does not follow the source


def is_separable(source_kelvin: Floats, housing_kelvin: Floats) -> bool:
    """Whether the housing varied apart from the source. One that only warms as the source is
    turned up cannot be told from the camera's own response."""
    degree = min(len(np.unique(source_kelvin)) - 1, 2)
    trend = np.polynomial.Polynomial.fit(source_kelvin, housing_kelvin, degree)
    return bool(np.std(housing_kelvin - trend(source_kelvin)) >= _LEAST_SPREAD_KELVIN)


def housing_pattern(levels: NDArray[Any], excess: Floats) -> Floats:
    """Each pixel's counts for a unit of the housing's radiance, beyond those of the median pixel.

    `levels` are (setpoint, y, x), NaN where they are of no use. Such a pixel gets 0.
    """
    typical = np.nanmedian(levels, axis=(1, 2)).astype(np.float64)
    terms = np.column_stack(
        [np.ones(len(levels)), (typical - typical.mean()) / typical.std(), excess]
    )
    return np.asarray(np.nan_to_num(np.tensordot(np.linalg.pinv(terms)[-1], levels, 1)))

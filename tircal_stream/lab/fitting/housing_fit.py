"""What a series taken at several housing temperatures says of the housing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.instrument.spectral.model import Floats


def housing_pattern(levels: NDArray[Any], excess: Floats) -> Floats:
    """Each pixel's counts for a unit of the housing's radiance, beyond those of the median pixel.

    `levels` are (setpoint, y, x), NaN where they are of no use. Such a pixel gets 0.
    """
    typical = np.nanmedian(levels, axis=(1, 2)).astype(np.float64)
    terms = np.column_stack(
        [np.ones(len(levels)), (typical - typical.mean()) / typical.std(), excess]
    )
    return np.asarray(np.nan_to_num(np.tensordot(np.linalg.pinv(terms)[-1], levels, 1)))

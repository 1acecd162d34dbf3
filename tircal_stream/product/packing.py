"""Choose 16-bit encodings that hold every value that the chain can give."""

import math

import numpy as np
from msgspec import Struct

from tircal_stream.calibration.chain.step import ValueRange
from tircal_stream.calibration.kernels.output import PACKED_FILL

_STEP_PER_NOISE = 0.19  # rounding errs by half a step: within a tenth of the noise
_KELVIN_STEPS = (1 / 64, 5 / 256)  # exact in binary, and within 0.01 K
_PREFERRED_STEP = 0.6  # of the coarsest: finer only stores noise, and quiet detectors need this
_CODES = PACKED_FILL - 3  # a spare code at either end absorbs float32 rounding
_NO_SCATTER = 0.3  # counts: no more than rounding explains


class Packing(Struct, frozen=True):
    """value = offset + step * code"""

    step: float
    offset: float


class BandRange(Struct):
    """The least and greatest radiance of a band over a whole run, and the coarsest step for it."""

    lowest: float = math.inf
    highest: float = -math.inf
    coarsest_step: float = math.inf

    def include(self, values: ValueRange) -> None:
        step = _STEP_PER_NOISE * values.noise
        if not values.noise > _NO_SCATTER * values.count_size:
            step = values.count_size  # data without noise can ask for no more than its counts hold
        self.lowest, self.highest = (
            min(self.lowest, values.lowest),
            max(self.highest, values.highest),
        )
        self.coarsest_step = min(self.coarsest_step, step)


def pack_range(bands: list[BandRange]) -> Packing | None:
    """One encoding for all of a variable's bands, or None if 16 bits are too few."""
    lowest = min((band.lowest for band in bands), default=math.inf)
    highest = max((band.highest for band in bands), default=-math.inf)
    if lowest > highest:
        return Packing(1.0, 0.0)
    step = (highest - lowest) / _CODES
    coarsest = min(band.coarsest_step for band in bands)
    if not 0 < step <= coarsest:
        return None
    step = max(step, _PREFERRED_STEP * coarsest)
    return Packing(float(np.float32(step)), float(np.float32(lowest - step)))


def pack_temperature(hottest: float) -> Packing | None:
    return next((Packing(s, 0.0) for s in _KELVIN_STEPS if hottest <= s * _CODES), None)

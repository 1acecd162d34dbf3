"""Which counts are valid, and the TDI sum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.flags import Quality
from tircal_stream.instrument import Instrument
from tircal_stream.kernels.counts import sum_stages
from tircal_stream.kernels.pixels import Limits
from tircal_stream.scratch import Scratch


@dataclass(frozen=True)
class Range:
    """What one count may be. The defaults admit anything finite."""

    lowest: float = -1e30
    highest: float = 1e30
    saturation: float = math.inf
    fill: float = math.nan

    def limits(self, dtype: np.dtype[Any]) -> Limits:
        number = np.promote_types(dtype, np.float32).type
        with np.errstate(over="ignore"):
            return (
                number(self.lowest),
                number(self.highest),
                number(self.saturation),
                number(self.fill),
            )


@dataclass(frozen=True)
class CountRules:
    read: Range  # each TDI stage; without a tdi axis, the count itself
    total: Range
    lag: int = 0

    @classmethod
    def of(
        cls, instrument: Instrument, has_tdi: bool, fill: float = math.nan, clip: float = math.inf
    ) -> "CountRules":
        """`fill` is the store's fill value, and `clip` a saturation level found in a laboratory."""
        lowest, highest = instrument.valid_counts or (Range.lowest, Range.highest)
        stated = instrument.saturation_count
        saturation = min(clip, math.inf if stated is None else stated)
        if not has_tdi:
            return cls(Range(lowest, highest, saturation, fill), Range())
        if instrument.adc_bits is None:
            return cls(Range(fill=fill), Range(lowest, highest, saturation), instrument.tdi_lag)
        top = 2.0**instrument.adc_bits - 1
        return cls(Range(0, top, top, fill), Range(saturation=clip), instrument.tdi_lag)

    def extremes(self, dtype: np.dtype[Any], stages: int) -> tuple[float, float]:
        """The least and the greatest summed count that can get a value."""
        low, high = self.read.lowest, self.read.highest
        if dtype.kind in "iu":
            low, high = max(low, np.iinfo(dtype).min), min(high, np.iinfo(dtype).max)
        return max(low * stages, self.total.lowest), min(high * stages, self.total.highest)


def sum_counts(
    reads: NDArray[Any], absent: NDArray[np.bool_] | None, rules: CountRules, scratch: Scratch
) -> tuple[NDArray[Any], NDArray[np.uint8]]:
    """Summed counts of (stage, ..., column) reads, and their missing and saturated marks."""
    stages, *_, columns = reads.shape
    sums = scratch.array("sums", reads.shape[1:], np.promote_types(reads.dtype, np.float32))
    marks = scratch.array("marks", reads.shape[1:], np.uint8)
    sum_stages(
        reads.reshape(stages, -1, columns),
        rules.lag,
        rules.read.limits(reads.dtype),
        rules.total.limits(reads.dtype),
        sums.reshape(-1, columns),
        marks.reshape(-1, columns),
    )
    for stage in range(stages if absent is not None else 0):
        assert absent is not None
        # What wraps round lands on edge columns, which are missing already.
        lost = np.roll(absent[stage], -stage * rules.lag, axis=-1)
        np.copyto(marks, np.uint8(Quality.MISSING), where=lost)
    return sums, marks

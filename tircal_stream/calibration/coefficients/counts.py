"""Which counts are valid, and the TDI sum."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.calibration.kernels.counts import sum_stages
from tircal_stream.calibration.kernels.validity import Limits
from tircal_stream.flags import Quality
from tircal_stream.instrument import Instrument
from tircal_stream.scratch import Scratch


class Clips(NamedTuple):
    """The counts at which a detector's range ends; infinite where that is not known.

    A count at or beyond either is only a bound. Which end is the bright one depends on the sign
    of the gain.
    """

    floor: float = -math.inf
    ceiling: float = math.inf

    @classmethod
    def of_type(cls, dtype: np.dtype[Any]) -> "Clips":
        if dtype.kind == "f":
            return cls()
        return cls(float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))

    @classmethod
    def of_instrument(cls, instrument: Instrument) -> "Clips":
        """The ends of `valid_counts`, with `saturation_count` in place of one of them."""
        ends = cls(*instrument.valid_counts or ())
        saturation = instrument.saturation_count
        if saturation is None:
            return ends
        if instrument.saturates_at_low_counts:
            return ends.within(cls(floor=saturation))
        return ends.within(cls(ceiling=saturation))

    def within(self, other: "Clips") -> "Clips":
        return Clips(max(self.floor, other.floor), min(self.ceiling, other.ceiling))


UNKNOWN_CLIPS = Clips()
_ANY_COUNT = 1e30  # beyond all, and finite in float32


class Range(Struct, frozen=True):
    """What one count may be. The defaults admit anything finite."""

    lowest: float = -_ANY_COUNT
    highest: float = _ANY_COUNT
    clips: Clips = UNKNOWN_CLIPS
    fill: float = math.nan

    @property
    def is_bounded(self) -> bool:
        return (self.lowest, self.highest, self.clips) != (-_ANY_COUNT, _ANY_COUNT, UNKNOWN_CLIPS)

    def limits(self, dtype: np.dtype[Any]) -> Limits:
        return _limits(self, dtype)


@lru_cache(maxsize=1024)  # every block asks again, with the GIL held
def _limits(valid: Range, dtype: np.dtype[Any]) -> Limits:
    number = np.promote_types(dtype, np.float32).type
    with np.errstate(over="ignore"):
        return Limits(
            number(valid.lowest),
            number(valid.highest),
            number(valid.clips.floor),
            number(valid.clips.ceiling),
            number(valid.fill),
        )


class CountRules(Struct, frozen=True):
    read: Range  # each TDI stage; without a tdi axis, the count itself
    total: Range
    lag: int = 0

    @classmethod
    def of(
        cls,
        instrument: Instrument,
        dtype: np.dtype[Any],
        has_tdi: bool,
        fill: float = math.nan,
        measured: Clips = UNKNOWN_CLIPS,
    ) -> "CountRules":
        """`fill` is the store's fill value, and `measured` where a laboratory saw sums clip."""
        lowest, highest = instrument.valid_counts or (-_ANY_COUNT, _ANY_COUNT)
        of_sums = Clips.of_instrument(instrument).within(measured)
        of_reads = Clips.of_type(dtype)
        if not has_tdi:
            return cls(Range(lowest, highest, of_sums.within(of_reads), fill), Range())
        if instrument.adc_bits is None:
            read = Range(clips=of_reads, fill=fill)
            return cls(read, Range(lowest, highest, of_sums), instrument.tdi_lag)
        top = 2.0**instrument.adc_bits - 1
        return cls(Range(0, top, Clips(0, top), fill), Range(clips=measured), instrument.tdi_lag)

    def summed_clips(self, stages: int) -> Clips:
        """Where the sum of so many stages clips."""
        of_reads = Clips(stages * self.read.clips.floor, stages * self.read.clips.ceiling)
        return of_reads.within(self.total.clips)

    def keeping_clipped(self) -> "CountRules":
        """The same rules, but with no count marked as saturated."""
        return replace(
            self,
            read=replace(self.read, clips=UNKNOWN_CLIPS),
            total=replace(self.total, clips=UNKNOWN_CLIPS),
        )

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
    if absent is not None:
        for stage in range(stages):
            # What wraps round lands on edge columns, which are missing already.
            lost = np.roll(absent[stage], -stage * rules.lag, axis=-1)
            np.copyto(marks, np.uint8(Quality.MISSING), where=lost)
    return sums, marks

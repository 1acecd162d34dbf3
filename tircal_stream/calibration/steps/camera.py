"""A camera's steps from counts to linear radiance, by the maps that a laboratory measured."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from tircal_stream.arraymath import quadratic_range, runs
from tircal_stream.calibration.chain.step import BlockShape, Needs, Step, ValueRange, Work
from tircal_stream.calibration.coefficients.frames import (
    EARLIER_FRAMES,
    SAMPLE_BLOCKS,
    judge_frames,
)
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Exposure
from tircal_stream.calibration.kernels.counts import apply_maps, subtract_pattern
from tircal_stream.flags import Quality

_JUDGED_PIXEL_BYTES = 64  # temporaries, for each frame's sample


def _exposures(maps: CameraBand, work: Work) -> Iterator[tuple[slice, Exposure]]:
    """List each run of frames that share an integration time, with the maps for that time."""
    assert work.coefficients.integration_time is not None
    # A frame without a time is flagged already, so any time will do for it.
    seconds = np.nan_to_num(work.coefficients.integration_time, nan=maps.times[0])
    return ((frames, maps.at(seconds[frames.start])) for frames in runs(seconds))


class FlagSpoiltFrames(Step, frozen=True):
    """Flag the frames that are blank, repeated, or of another fixed pattern."""

    maps: CameraBand

    def needs(self) -> Needs:
        return Needs(earlier_scans=EARLIER_FRAMES)

    def run(self, work: Work) -> None:
        reads = work.reads
        absent = None if reads.absent is None else reads.absent[0]
        faults = judge_frames(
            reads.values[0], absent, reads.earlier, reads.rules.read, self.maps, work.coefficients
        )
        work.spoilt_frames.update(
            blank=faults.blank, repeated=faults.repeated, mismatched=faults.mismatched
        )
        work.coefficients = faults.applied_to(work.coefficients)

    def scratch_bytes(self, shape: BlockShape) -> int:
        sampled = min(shape.lines * shape.columns, 4 * SAMPLE_BLOCKS)
        return shape.scans * sampled * _JUDGED_PIXEL_BYTES


class RemoveHousingPattern(Step, frozen=True):
    """Subtract what some pixels see of the housing beyond the rest, which is in the offset."""

    maps: CameraBand

    def run(self, work: Work) -> None:
        counts, excess = work.counts().values, work.coefficients.housing_excess
        assert excess is not None
        for frames, exposure in _exposures(self.maps, work):
            pattern = np.nan_to_num(exposure.housing_pattern)
            subtract_pattern(
                counts[frames].reshape(-1, self.maps.bad.size),
                np.broadcast_to(pattern, self.maps.bad.shape).astype(np.float32).ravel(),
                excess[frames].astype(np.float32),
            )

    def value_range(self, before: ValueRange) -> ValueRange:
        assert before.coefficients.housing_excess is not None
        strongest = max(np.nanmax(np.abs(each.housing_pattern)) for each in self.maps.exposures)
        reach = float(strongest * np.abs(before.coefficients.housing_excess).max())
        return replace(before, lowest=before.lowest - reach, highest=before.highest + reach)


class ApplyMaps(Step, frozen=True):
    """Turn counts into linear radiance, by each pixel's line at each frame's integration time."""

    maps: CameraBand

    def run(self, work: Work) -> None:
        bad, (counts, quality) = self.maps.bad, work.counts()
        work.linear_radiance = work.scratch.array("linear", counts.shape, np.float32)
        signal, linear = counts.reshape(-1, bad.size), work.linear_radiance.reshape(-1, bad.size)
        for frames, exposure in _exposures(self.maps, work):
            gain = np.where(bad, 0, exposure.gain).astype(np.float32).ravel()
            offset = np.where(bad, 0, exposure.offset).astype(np.float32).ravel()
            c0, c1, c2 = exposure.curve.astype(np.float32)
            apply_maps(signal[frames], gain, offset, (c0, c1, c2), linear[frames])
        quality |= bad * np.uint8(Quality.BAD_DETECTOR)

    def value_range(self, before: ValueRange) -> ValueRange:
        seconds = before.coefficients.integration_time
        assert seconds is not None
        shortest, longest = np.nanmin(seconds), np.nanmax(seconds)
        extremes: list[float] = []
        # Gain changes monotonically between the laboratory's times.
        for time in np.unique(np.clip([shortest, *self.maps.times, longest], shortest, longest)):
            exposure = self.maps.at(time)
            ends = [exposure.offset + exposure.gain * c for c in (before.lowest, before.highest)]
            extremes += quadratic_range(exposure.curve, np.nanmin(ends), np.nanmax(ends))
        count_size = before.count_size * float(np.nanmedian(np.abs(exposure.gain)))
        return replace(before, lowest=min(extremes), highest=max(extremes), count_size=count_size)

    def scratch_bytes(self, shape: BlockShape) -> int:
        return 4 * shape.pixels

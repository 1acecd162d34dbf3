"""A camera's maps of gain and offset."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import quadratic_range, runs
from tircal_stream.calibration.chain.step import BlockShape, Step, ValueRange, Work
from tircal_stream.calibration.coefficients.laboratory import CameraBand
from tircal_stream.calibration.kernels.counts import apply_maps
from tircal_stream.flags import Quality


class ApplyMaps(Step, Struct, frozen=True):
    """Turn counts into linear radiance, by each pixel's line at each frame's integration time."""

    maps: CameraBand

    def run(self, work: Work) -> None:
        maps, (counts, quality) = self.maps, work.counts()
        assert work.coefficients.integration_time is not None
        # A frame without a time is flagged already, so any time will do for it.
        seconds = np.nan_to_num(work.coefficients.integration_time, nan=maps.times[0])
        linear = work.scratch.array("linear", counts.shape, np.float32)
        for frames in runs(seconds):
            exposure = maps.at(seconds[frames.start])
            gain = np.where(maps.bad, 0, exposure.gain).astype(np.float32).ravel()
            offset = np.where(maps.bad, 0, exposure.offset).astype(np.float32).ravel()
            c0, c1, c2 = exposure.curve.astype(np.float32)
            flat = (-1, maps.bad.size)
            apply_maps(
                counts[frames].reshape(flat),
                gain,
                offset,
                (c0, c1, c2),
                linear[frames].reshape(flat),
            )
        quality |= maps.bad * np.uint8(Quality.BAD_DETECTOR)
        work.linear_radiance = linear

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

"""Some of a camera's pixels see more of its housing than others."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import runs
from tircal_stream.calibration.chain.step import Step, ValueRange, Work
from tircal_stream.calibration.coefficients.laboratory import CameraBand
from tircal_stream.calibration.kernels.counts import subtract_pattern


class RemoveHousingPattern(Step, Struct, frozen=True):
    """Subtract the pattern from the counts. What all pixels see alike is in the frame's offset."""

    maps: CameraBand

    def run(self, work: Work) -> None:
        counts, lines = work.counts().values, work.coefficients
        assert lines.integration_time is not None
        assert lines.housing_excess is not None
        seconds = np.nan_to_num(lines.integration_time, nan=self.maps.times[0])
        for frames in runs(seconds):
            pattern = np.nan_to_num(self.maps.at(seconds[frames.start]).housing_pattern)
            subtract_pattern(
                counts[frames].reshape(-1, self.maps.bad.size),
                np.broadcast_to(pattern, self.maps.bad.shape).astype(np.float32).ravel(),
                lines.housing_excess[frames].astype(np.float32),
            )

    def value_range(self, before: ValueRange) -> ValueRange:
        assert before.coefficients.housing_excess is not None
        strongest = max(np.nanmax(np.abs(each.housing_pattern)) for each in self.maps.exposures)
        reach = float(strongest * np.abs(before.coefficients.housing_excess).max())
        return replace(before, lowest=before.lowest - reach, highest=before.highest + reach)

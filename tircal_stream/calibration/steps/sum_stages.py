"""The sum of the TDI stages."""

import numpy as np
from msgspec import Struct

from tircal_stream.calibration.chain.step import BlockShape, Step, Work


class SumStages(Step, Struct, frozen=True):
    """One missing read makes the sum missing, and one saturated read makes it saturated."""

    def run(self, work: Work) -> None:
        # A lone read that the store holds goes to the fused kernel as it is, which saves a pass.
        if len(work.reads) > 1 or work.rules.total.is_bounded or work.absent is not None:
            work.counts()

    def scratch_bytes(self, shape: BlockShape) -> int:
        sums, marks = np.promote_types(shape.dtype, np.float32).itemsize, 1
        return shape.pixels * (sums + marks)

"""The sum of the TDI stages."""

from msgspec import Struct

from tircal_stream.calibration.chain.step import BlockShape, Step, Work


class SumStages(Step, Struct, frozen=True):
    """Sum the reads. If one of them is missing or saturated, so is the sum."""

    def run(self, work: Work) -> None:
        # A lone read that the store holds goes to the fused kernel as it is, which saves a pass.
        reads = work.reads
        if len(reads.values) > 1 or reads.rules.total.is_bounded or reads.absent is not None:
            work.counts()

    def scratch_bytes(self, shape: BlockShape) -> int:
        return shape.counts_bytes

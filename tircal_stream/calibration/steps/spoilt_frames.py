"""Flags for a camera's frames that are blank, repeated, or of another fixed pattern."""

from msgspec import Struct

from tircal_stream.calibration.chain.step import BlockShape, Needs, Step, Work
from tircal_stream.calibration.coefficients.frames import (
    EARLIER_FRAMES,
    SAMPLE_BLOCKS,
    judge_frames,
)
from tircal_stream.calibration.coefficients.laboratory import CameraBand

_JUDGED_PIXEL_BYTES = 64  # temporaries, for each frame's sample


class FlagSpoiltFrames(Step, Struct, frozen=True):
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

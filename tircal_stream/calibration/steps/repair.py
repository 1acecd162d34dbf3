"""The steps of `--repair`, which estimate radiance where there is none."""

import math
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tircal_stream.calibration.chain.step import BlockShape, Flags, Plane, Step, Work, by_line
from tircal_stream.calibration.kernels import repair
from tircal_stream.calibration.kernels.error_parts import split_repaired
from tircal_stream.calibration.kernels.guided_repair import (
    MARGIN_LINES,
    Room,
    Scan,
    fill_from_guides,
)
from tircal_stream.calibration.kernels.resampling import shift_image
from tircal_stream.calibration.registration.offsets import Shift
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument.spectral.inverse import InverseFit

ANY_RADIANCE = (-math.inf, math.inf)


class _Repair(Step, Struct, frozen=True):
    comes_after_guides: ClassVar[bool] = True


class FillShortGaps(_Repair, frozen=True):
    """Interpolate between the detectors either side of a gap of a few lines."""

    def run(self, work: Work) -> None:
        images = work.images
        errors = None if images.errors is None else images.errors.radiance
        repair.fill_gaps(images.values, errors, images.quality, repair.SHORT_GAP)


class FillAlongRows(_Repair, frozen=True):
    """A camera's dead column has no neighbours above or below, but has them to either side."""

    def run(self, work: Work) -> None:
        images, flags = work.images, work.images.quality
        has_no_value = flags & np.uint8(NO_VALUE) != 0
        if not (has_no_value & (flags & np.uint8(Quality.REPAIRED) == 0)).any():
            return

        def turned(image: NDArray[Any]) -> NDArray[Any]:
            return image.swapaxes(1, 2)

        radiance, quality = turned(images.values).copy(), turned(flags).copy()
        errors = None if images.errors is None else turned(images.errors.radiance).copy()
        repair.fill_gaps(radiance, errors, quality, repair.SHORT_GAP)
        images.values[...], flags[...] = turned(radiance), turned(quality)
        if images.errors is not None and errors is not None:
            images.errors.radiance[...] = turned(errors)

    def scratch_bytes(self, shape: BlockShape) -> int:
        return 10 * shape.pixels


class FillFromGuides(_Repair, frozen=True):
    """Predict a wide gap from the other thermal bands, at the same ground. Where they do not
    help, interpolate across it."""

    shifts: tuple[tuple[int, Shift], ...]  # each guide's place among them all, and its shift

    def run(self, work: Work) -> None:
        images, shape = work.images, work.images.quality.shape
        errors = None if images.errors is None else images.errors.radiance
        holes = np.ones(shape[:2], np.uint8)
        repair.find_holes(images.quality, holes)
        if not holes.any():
            return
        if self.shifts:
            values, flags = self._guides_around(holes, work)
            noise, room = (
                work.coefficients.noise.astype(np.float32, "C"),
                Room.for_guides(len(self.shifts)),
            )
            for scan in np.flatnonzero(holes.any(axis=1)):
                own = Scan(images.values[scan], images.quality[scan], values[scan], flags[scan])
                fill_from_guides(own, None if errors is None else errors[scan], noise[scan], room)
        repair.fill_gaps(images.values, errors, images.quality, repair.LONGEST_GAP)

    def _guides_around(self, holes: Flags, work: Work) -> tuple[Plane, Flags]:
        """(scan, guide, detector, column), of which only the lines near `holes` are filled in."""
        guides, (scans, lines, columns) = work.guides(), work.images.quality.shape
        shape = (scans, len(self.shifts), lines, columns)
        values = work.scratch.array("aligned guides", shape, np.float32)
        flags = work.scratch.array("aligned guide quality", shape, np.uint8)
        for scan in np.flatnonzero(holes.any(axis=1)):
            nearby = np.convolve(holes[scan], np.ones(2 * MARGIN_LINES + 1))[
                MARGIN_LINES:-MARGIN_LINES
            ]
            wanted = (nearby > 0).astype(np.uint8)[None]
            for slot, (guide, shift) in enumerate(self.shifts):
                shift_image(
                    guides.radiance[guide, scan, None],
                    guides.quality[guide, scan, None],
                    shift.lines(lines),
                    float(shift.columns),
                    wanted,
                    values[scan, slot, None],
                    flags[scan, slot, None],
                )
        return values, flags

    def scratch_bytes(self, shape: BlockShape) -> int:
        """The guides as they are, and as they are aligned."""
        return (10 * len(self.shifts) + 9) * shape.pixels


class FinishRepairs(_Repair, frozen=True):
    """Give the estimates their temperature, and withdraw any that packing could not hold."""

    inverse: InverseFit | None
    bounds: tuple[float, float]  # of radiance

    def run(self, work: Work) -> None:
        images = work.images
        repair.finish_repairs(*images.for_kernels(), self.inverse, self.bounds)
        if self.inverse and images.errors and (parts := images.parts_by_line):
            split_repaired(by_line(images.errors.radiance), by_line(images.quality), parts)

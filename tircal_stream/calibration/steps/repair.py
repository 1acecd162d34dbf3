"""The steps of `--repair`, which estimate radiance where there is none."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tircal_stream.calibration.chain.step import (
    BlockShape,
    Flags,
    Needs,
    Plane,
    Step,
    Work,
    by_line,
)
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


class FillShortGaps(Step, Struct, frozen=True):
    """Interpolate between the detectors either side of a gap of a few lines."""

    def run(self, work: Work) -> None:
        images = work.images
        errors = None if images.errors is None else images.errors.radiance
        repair.fill_gaps(images.values, errors, images.quality, repair.SHORT_GAP)


class FillAlongRows(Step, Struct, frozen=True):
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


class FillFromPredictors(Step, Struct, frozen=True):
    """Predict a wide gap from the other thermal bands, at the same ground. Where they do not
    help, interpolate across it."""

    band: str
    predictors: Mapping[str, Shift]  # against `band`, which is passed over if it is among them

    def needs(self) -> Needs:
        return Needs(radiance=tuple(self.predictors), ground_offsets=bool(self._others))

    def findings(self) -> str:
        shifts = tuple((list(self.predictors).index(name), shift) for name, shift in self._others)
        return f"FillFromGuides(shifts={shifts})"

    @property
    def _others(self) -> list[tuple[str, Shift]]:
        return [(name, shift) for name, shift in self.predictors.items() if name != self.band]

    def run(self, work: Work) -> None:
        images, shape = work.images, work.images.quality.shape
        errors = None if images.errors is None else images.errors.radiance
        holes = np.ones(shape[:2], np.uint8)
        repair.find_holes(images.quality, holes)
        if not holes.any():
            return
        if self._others:
            values, flags = self._predictors_around(holes, work)
            noise = work.coefficients.noise.astype(np.float32, "C")
            room = Room.for_guides(len(self._others))
            for scan in np.flatnonzero(holes.any(axis=1)):
                own = Scan(images.values[scan], images.quality[scan], values[scan], flags[scan])
                fill_from_guides(own, None if errors is None else errors[scan], noise[scan], room)
        repair.fill_gaps(images.values, errors, images.quality, repair.LONGEST_GAP)

    def _predictors_around(self, holes: Flags, work: Work) -> tuple[Plane, Flags]:
        """Shift the predictors' radiance and flags to this band's ground, as (scan, predictor,
        detector, column). Only the lines near `holes`, which is (scan, detector), are filled in."""
        scans, lines, columns = work.images.quality.shape
        shape = (scans, len(self._others), lines, columns)
        values = work.scratch.array("predictors", shape, np.float32)
        flags = work.scratch.array("predictor quality", shape, np.uint8)
        for scan in np.flatnonzero(holes.any(axis=1)):
            nearby = np.convolve(holes[scan], np.ones(2 * MARGIN_LINES + 1))
            wanted = (nearby[None, MARGIN_LINES:-MARGIN_LINES] > 0).astype(np.uint8)
            for slot, (name, shift) in enumerate(self._others):
                other = work.other_bands.radiance(name)
                shift_image(
                    other.values[scan, None],
                    other.quality[scan, None],
                    shift.lines(lines),
                    float(shift.columns),
                    wanted,
                    values[scan, slot, None],
                    flags[scan, slot, None],
                )
        return values, flags

    def scratch_bytes(self, shape: BlockShape) -> int:
        return 5 * len(self._others) * shape.pixels


class FinishRepairs(Step, Struct, frozen=True):
    """Give the estimates their temperature, and withdraw any that packing could not hold."""

    inverse: InverseFit | None
    bounds: tuple[float, float] = (-math.inf, math.inf)  # of radiance

    def run(self, work: Work) -> None:
        images = work.images
        repair.finish_repairs(*images.for_kernels(), self.inverse, self.bounds)
        if self.inverse and images.errors and (parts := images.parts_by_line):
            split_repaired(by_line(images.errors.radiance), by_line(images.quality), parts)

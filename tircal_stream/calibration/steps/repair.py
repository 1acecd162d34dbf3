"""The steps of `--repair`, which estimate radiance where there is none."""

import math
from collections.abc import Mapping

import numpy as np

from tircal_stream.calibration.chain.step import (
    BlockShape,
    Flags,
    Needs,
    Plane,
    Step,
    Work,
    by_line,
)
from tircal_stream.calibration.kernels import prediction, repair
from tircal_stream.calibration.kernels.error_parts import split_repaired
from tircal_stream.calibration.kernels.resampling import shift_image
from tircal_stream.calibration.registration.offsets import Shift
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument.spectral.inverse import InverseFit


class FillShortGaps(Step, frozen=True):
    """Interpolate between the detectors either side of a gap of a few lines."""

    def run(self, work: Work) -> None:
        images = work.images
        errors = None if images.errors is None else images.errors.radiance
        repair.fill_gaps(images.values, errors, images.quality, repair.SHORT_GAP)


class FillAlongRows(Step, frozen=True):
    """Interpolate across a camera's dead column, which has neighbours only to either side."""

    def run(self, work: Work) -> None:
        images, flags = work.images, work.images.quality
        has_no_value = flags & np.uint8(NO_VALUE) != 0
        if not (has_no_value & (flags & np.uint8(Quality.REPAIRED) == 0)).any():
            return
        radiance, quality = images.values.swapaxes(1, 2).copy(), flags.swapaxes(1, 2).copy()
        errors = None if images.errors is None else images.errors.radiance.swapaxes(1, 2).copy()
        repair.fill_gaps(radiance, errors, quality, repair.SHORT_GAP)
        images.values[...], flags[...] = radiance.swapaxes(1, 2), quality.swapaxes(1, 2)
        if images.errors is not None and errors is not None:
            images.errors.radiance[...] = errors.swapaxes(1, 2)

    def scratch_bytes(self, shape: BlockShape) -> int:
        return 10 * shape.pixels


class FillFromPredictors(Step, frozen=True):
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
            room = prediction.Room.for_predictors(len(self._others))
            for scan in np.flatnonzero(holes.any(axis=1)):
                own = images[scan]
                planes = prediction.Scan(own.values, own.quality, values[scan], flags[scan])
                errors_of_scan = None if errors is None else errors[scan]
                prediction.fill_from_predictors(planes, errors_of_scan, noise[scan], room)
        repair.fill_gaps(images.values, errors, images.quality, repair.LONGEST_GAP)

    def _predictors_around(self, holes: Flags, work: Work) -> tuple[Plane, Flags]:
        """Shift the predictors' radiance and flags to this band's ground, as (scan, predictor,
        detector, column). Only the lines near `holes`, which is (scan, detector), are filled in."""
        (scans, lines, columns), margin = work.images.quality.shape, prediction.MARGIN_LINES
        shape = (scans, len(self._others), lines, columns)
        values = work.scratch.array("predictors", shape, np.float32)
        flags = work.scratch.array("predictor quality", shape, np.uint8)
        for scan in np.flatnonzero(holes.any(axis=1)):
            nearby = np.convolve(holes[scan], np.ones(2 * margin + 1))
            wanted = (nearby[None, margin:-margin] > 0).astype(np.uint8)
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


class FinishRepairs(Step, frozen=True):
    """Give the estimates their temperature, and withdraw any that packing could not hold."""

    inverse: InverseFit | None
    bounds: tuple[float, float] = (-math.inf, math.inf)  # of radiance

    def run(self, work: Work) -> None:
        images = work.images
        repair.finish_repairs(*images.for_kernels(), self.inverse, self.bounds)
        if self.inverse and images.errors and (parts := images.parts_by_line):
            split_repaired(by_line(images.errors.radiance), by_line(images.quality), parts)

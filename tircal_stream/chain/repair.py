"""The steps of `--repair`, which estimate radiance where there is none."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from tircal_stream.chain.step import BlockShape, Step, Work, by_line
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.kernels import repair
from tircal_stream.kernels.error_parts import split_repaired
from tircal_stream.spectral.inverse import InverseFit

ANY_RADIANCE = (-math.inf, math.inf)


class _Repair(Step):
    repairs: ClassVar[bool] = True


@dataclass(frozen=True)
class FillShortGaps(_Repair):
    """Interpolate between the detectors either side of a gap of a few lines."""

    def run(self, work: Work) -> None:
        images = work.images
        errors = None if images.errors is None else images.errors.radiance
        repair.fill_short_gaps(images.radiance, errors, images.quality)


@dataclass(frozen=True)
class FillAlongRows(_Repair):
    """A camera's dead column has no neighbours above or below, but has them to either side."""

    def run(self, work: Work) -> None:
        images, flags = work.images, work.images.quality
        has_no_value = flags & np.uint8(NO_VALUE) != 0
        if not (has_no_value & (flags & np.uint8(Quality.REPAIRED) == 0)).any():
            return

        def turned(image: NDArray[Any]) -> NDArray[Any]:
            return image.swapaxes(1, 2)

        radiance, quality = turned(images.radiance).copy(), turned(flags).copy()
        errors = None if images.errors is None else turned(images.errors.radiance).copy()
        repair.fill_short_gaps(radiance, errors, quality)
        images.radiance[...], flags[...] = turned(radiance), turned(quality)
        if images.errors is not None and errors is not None:
            images.errors.radiance[...] = turned(errors)

    def scratch_bytes(self, shape: BlockShape) -> int:
        return 10 * shape.pixels


@dataclass(frozen=True)
class FillFromGuides(_Repair):
    """Predict a wide gap from the other thermal bands."""

    guide_count: int

    def run(self, work: Work) -> None:
        images, guides = work.images, work.guides()
        errors = None
        if images.errors is not None:
            errors = images.errors.radiance, work.coefficients.noise.astype(np.float32, "C")
        room = np.empty((len(guides.radiance) + 3, len(guides.radiance) + 2))
        repair.fill_from_guides(
            images.radiance, errors, images.quality, guides.radiance, guides.quality, room
        )

    def scratch_bytes(self, shape: BlockShape) -> int:
        return (5 * self.guide_count + 4) * shape.pixels


@dataclass(frozen=True)
class FinishRepairs(_Repair):
    """Give the estimates their temperature, and withdraw any that packing could not hold."""

    inverse: InverseFit | None
    bounds: tuple[float, float]  # of radiance

    def run(self, work: Work) -> None:
        images = work.images
        repair.finish_repairs(*images.for_kernels(), self.inverse, self.bounds)
        if self.inverse and images.errors and (parts := images.parts_by_line):
            split_repaired(by_line(images.errors.radiance), by_line(images.quality), parts)

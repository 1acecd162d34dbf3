"""The steps of `--register` and `--average-lines`, which resample radiance within each scan."""

from typing import ClassVar

import numpy as np
from msgspec.structs import replace

from tircal_stream.calibration._jit.strips import Stage, run_in_strips
from tircal_stream.calibration.chain.step import (
    BlockShape,
    Errors,
    Images,
    Needs,
    Step,
    Strips,
    Work,
    by_line,
)
from tircal_stream.calibration.kernels import resampling
from tircal_stream.calibration.registration.offsets import Shift
from tircal_stream.instrument.spectral.inverse import InverseFit


class _Resampling(Step, frozen=True):
    with_errors: bool

    @property
    def _image_bytes(self) -> int:
        """For each pixel: radiance and flags, and the error's three parts."""
        return 5 + 12 * self.with_errors

    def _room(self, work: Work, name: str, shape: tuple[int, ...]) -> Images:
        """Take room for values, flags and the error's parts. `FinishResampling` gives the rest."""
        scratch, unused, errors = work.scratch, np.empty(0, np.float32), None
        if self.with_errors:
            a, b, c = scratch.array(f"{name} parts", (3, *shape), np.float32)
            errors = Errors(unused, unused, (a, b, c))
        values = scratch.array(f"{name} values", shape, np.float32)
        return Images(values, unused, scratch.array(f"{name} quality", shape, np.uint8), errors)


class RegisterBand(_Resampling, frozen=True):
    """Move the band to the reference band's ground. A `shift` of None is not known."""

    shift: Shift | None

    def needs(self) -> Needs:
        return Needs(ground_offsets=True)

    def findings(self) -> str:
        return f"RegisterBand(with_errors={self.with_errors}, shift={self.shift})"

    def run(self, work: Work) -> None:
        before, shape = work.images, work.images.quality.shape
        if self.shift == Shift():
            return
        after = work.images = self._room(work, "registered", shape)
        lines = self.shift.lines(shape[1]) if self.shift else np.full(shape[1], np.nan)
        columns = float(self.shift.columns if self.shift else 0)
        every = np.ones(shape[:2], np.uint8)
        resampling.shift_image(
            before.values, before.quality, lines, columns, every, after.values, after.quality
        )
        if before.parts and after.parts and after.errors:
            covariance = work.scratch.array("line covariance", shape, np.float32)
            resampling.shift_errors(before.parts, lines, columns, after.parts, covariance)
            work.images = replace(after, errors=after.errors._replace(line_covariance=covariance))

    def scratch_bytes(self, shape: BlockShape) -> int:
        return shape.pixels * (self._image_bytes + 4 * self.with_errors)


class AverageLines(_Resampling, frozen=True):
    """Average each `count` lines of a scan, leaving out the pixels that have no value."""

    count: int

    def run(self, work: Work) -> None:
        before, (scans, lines, columns) = work.images, work.images.quality.shape
        after = work.images = self._room(work, "averaged", (scans, lines // self.count, columns))
        used = work.scratch.array("averaged count", by_line(after.quality).shape, np.float32)
        grouped = (-1, self.count, columns)
        values, quality = before.values.reshape(grouped), before.quality.reshape(grouped)
        resampling.average_image(
            values, quality, by_line(after.values), by_line(after.quality), used
        )
        if (errors := before.errors) and errors.parts and (results := after.parts_by_line):
            a, b, c = (part.reshape(grouped) for part in errors.parts)
            shared = errors.line_covariance
            shared = None if shared is None else shared.reshape(grouped)
            resampling.average_errors(values, (a, b, c), shared, used, results)

    def scratch_bytes(self, shape: BlockShape) -> int:
        return shape.pixels // self.count * (self._image_bytes + 4)


class FinishResampling(_Resampling, frozen=True):
    """Work out the temperature and the whole error from the resampled radiance."""

    inverse: InverseFit | None

    fills_strips: ClassVar[bool] = True

    def run(self, work: Work) -> None:
        resampled, values = work.images, by_line(work.images.values)
        radiance, temperature, errors, quality = work.output.for_kernels()
        call = resampling.finish_resampling.on_strips(
            values, by_line(resampled.quality), self.inverse, radiance, temperature, quality
        )
        stages = [Stage("kernel", call)]
        if errors and self.inverse:
            call = resampling.finish_errors.on_strips(
                values, resampled.parts_by_line, self.inverse, errors, work.output.parts_by_line
            )
            stages.append(Stage("kernel", call))
        strips = work.output.strips or Strips(len(values), [])
        run_in_strips([*stages, *strips.stages], len(values), strips.lines, work.scratch)

    def scratch_bytes(self, shape: BlockShape) -> int:
        """Count the band's images as they were before resampling."""
        return shape.pixels * (self._image_bytes + 4 + 8 * self.with_errors)

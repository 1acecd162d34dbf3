"""The step from counts to radiance and temperature, which runs the fused kernel."""

from functools import lru_cache
from typing import ClassVar

import numpy as np
from msgspec.structs import replace

from tircal_stream.calibration._jit.strips import Stage, run_in_strips
from tircal_stream.calibration.chain.step import (
    BlockShape,
    Plane,
    Step,
    Strips,
    ValueRange,
    Work,
    by_line,
)
from tircal_stream.calibration.chain.transfer import Transfer
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.counts import Range
from tircal_stream.calibration.kernels.curves import (
    add_nonlinearity,
    set_mirror_radiance,
    tabulate_curves,
)
from tircal_stream.calibration.kernels.error_parts import split_errors, tabulate_parts
from tircal_stream.calibration.kernels.pixels import Optics, calibrate_pixels
from tircal_stream.instrument.spectral.inverse import InverseFit
from tircal_stream.instrument.spectral.model import Floats


class CalibratePixels(Step, frozen=True):
    """Apply each line's gain and offset, then the `transfer`, then the inverse of Planck's law.

    One kernel, `calibrate_pixels`, does all three, and gives the uncertainty and the flags.
    """

    transfer: Transfer
    inverse: InverseFit | None  # None for a reflective band, which has no temperature

    fills_strips: ClassVar[bool] = True

    def run(self, work: Work) -> None:
        reads = work.reads
        is_one_read = len(reads.values) == 1 and reads.absent is None
        if work.summed is None and is_one_read and not reads.rules.total.is_bounded:
            # There is nothing to sum, and the kernel raises the flags itself, which saves a pass.
            signal, flags, valid = reads.values[0], None, reads.rules.read
        else:
            signal, flags, valid = work.counts().values, by_line(work.counts().quality), Range()
        if work.linear_radiance is not None:  # for which the coefficients have a gain of 1
            signal = work.linear_radiance
        lines, images = work.coefficients, work.images
        curves, column_offsets, optics = self._terms(lines, signal.shape[-1])
        signal, results = by_line(signal), images.for_kernels()
        call = calibrate_pixels.on_strips(
            signal,
            flags,
            valid.limits(signal.dtype),
            curves,
            lines.flags.ravel(),
            column_offsets,
            optics,
            self.inverse,
            *results,
            images.tiles,
        )
        stages, errors = [Stage("kernel", call)], results[2]
        if errors and lines.parts is not None and (parts := images.parts_by_line):
            variances = tabulate_parts(lines.gain, lines.offset, lines.parts)
            stages.append(
                Stage("kernel", split_errors.on_strips(signal, variances, errors[0], parts))
            )
        # Summed counts are in scratch memory, which the next band will use.
        if images.queue is not None and work.summed is None:
            images.queue.extend(stages)
        else:
            strips = images.strips or Strips(len(signal), [])
            run_in_strips([*stages, *strips.stages], len(signal), strips.lines, work.scratch)

    def _terms(
        self, lines: Coefficients, columns: int
    ) -> tuple[Plane, Plane | None, Optics | None]:
        """Return the arguments of the cheapest of the kernel's three forms that will do."""
        transfer = self.transfer
        variance = lines.least_variance, lines.variance_growth, lines.surest_radiance
        if lines.nonlinearity is None and not transfer.response:
            curves = tabulate_curves(lines.gain, lines.offset, variance, transfer.curve)
            if transfer.is_plain_line:
                return curves, None, None
            return curves, _column_offsets(transfer, columns), None
        curves = tabulate_curves(lines.gain, lines.offset, variance, Transfer().curve)
        if lines.nonlinearity is not None:
            add_nonlinearity(curves, by_line(lines.nonlinearity))
        if lines.mirror_radiance is not None:
            set_mirror_radiance(curves, np.repeat(lines.mirror_radiance, lines.gain.shape[1]))
        return curves, None, _optics(transfer, columns)

    def value_range(self, before: ValueRange) -> ValueRange:
        lines, slope = before.coefficients, self.transfer.curve[1]
        ends = _linear_extremes(lines, before.lowest, before.highest)
        lowest, highest = self.transfer.value_range(
            float(np.nanmin(ends)), float(np.nanmax(ends)), before.columns, lines.mirror_radiance
        )
        return replace(
            before,
            lowest=lowest,
            highest=highest,
            count_size=before.count_size * slope * float(np.nanmedian(np.abs(lines.gain))),
            noise=slope * float(np.median(np.nan_to_num(lines.noise[lines.working]))),
        )

    def scratch_bytes(self, shape: BlockShape) -> int:
        return shape.counts_bytes


@lru_cache(maxsize=64)
def _column_offsets(transfer: Transfer, columns: int) -> Plane:
    return transfer.column_offsets(columns).astype(np.float32)


@lru_cache(maxsize=64)
def _optics(transfer: Transfer, columns: int) -> Optics:
    scale = 1 / transfer.responses(columns)
    by_column = np.array([scale, 1 - scale, transfer.column_offsets(columns)], np.float32)
    c0, c1, c2 = np.array(transfer.curve, np.float32)
    return Optics(by_column[0], by_column[1], by_column[2], (c0, c1, c2))


def _linear_extremes(lines: Coefficients, lowest: float, highest: float) -> list[Floats]:
    """Find each line's linear radiance at both ends of the counts, and at any turn between."""
    if lines.nonlinearity is None:
        return [lines.offset + lines.gain * count for count in (lowest, highest)]
    bend, cold, hot = np.moveaxis(lines.nonlinearity, -1, 0)
    with np.errstate(all="ignore"):
        turn = np.clip((cold + hot - lines.gain / bend) / 2, lowest, highest)
    return [
        lines.offset + lines.gain * count + bend * (count - cold) * (count - hot)
        for count in (lowest, turn, highest)
    ]

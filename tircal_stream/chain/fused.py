"""The step that runs the fused kernel."""

from dataclasses import dataclass, replace

import numpy as np

from tircal_stream.chain.step import Step, Strips, ValueRange, Work, by_line
from tircal_stream.chain.transfer import Transfer
from tircal_stream.kernels.curves import tabulate_curves
from tircal_stream.kernels.pixels import calibrate_pixels
from tircal_stream.kernels.strips import Stage, run_in_strips
from tircal_stream.radiometry.counts import Range
from tircal_stream.spectral.inverse import InverseFit


@dataclass(frozen=True)
class CalibratePixels(Step):
    """Each line's gain and offset, the corrections, inverse Planck, uncertainty and flags."""

    transfer: Transfer
    inverse: InverseFit | None  # None for a reflective band, which has no temperature

    def run(self, work: Work) -> None:
        signal, valid = work.signal, Range()
        if signal is None:
            signal, valid = work.reads[0], work.rules.read
        lines, column_offsets = work.coefficients, None
        if not self.transfer.is_plain_line:
            column_offsets = self.transfer.column_offsets(signal.shape[-1]).astype(np.float32)
        variance = lines.least_variance, lines.variance_growth, lines.surest_radiance
        call = calibrate_pixels.on_strips(
            by_line(signal),
            None if work.marks is None else by_line(work.marks),
            valid.limits(signal.dtype),
            tabulate_curves(lines.gain, lines.offset, variance, self.transfer.curve),
            lines.flags.ravel(),
            column_offsets,
            self.inverse,
            *work.images.for_kernels(),
        )
        height = len(by_line(signal))
        strips = work.images.strips or Strips(height, [])
        run_in_strips([Stage("kernel", call), *strips.stages], height, strips.lines, work.scratch)

    def value_range(self, before: ValueRange) -> ValueRange:
        lines, slope = before.coefficients, self.transfer.slope_at_zero
        ends = [lines.offset + lines.gain * signal for signal in (before.lowest, before.highest)]
        lowest, highest = self.transfer.value_range(
            float(np.nanmin(ends)), float(np.nanmax(ends)), before.columns
        )
        return replace(
            before,
            lowest=lowest,
            highest=highest,
            count_size=before.count_size * slope * float(np.nanmedian(np.abs(lines.gain))),
            noise=slope * float(np.median(np.nan_to_num(lines.noise[lines.working]))),
        )

"""A scanner's laboratory table, in place of its two-point line."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from tircal_stream.calibration.chain.step import BlockShape, Plane, Step, ValueRange, Work
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.calibration.kernels.counts import apply_table
from tircal_stream.instrument.spectral.model import Floats


class LookUpTable(Step, frozen=True):
    """Turn counts into linear radiance, by the table as each line's views have re-anchored it."""

    table: Table

    def run(self, work: Work) -> None:
        table, counts = self.table, work.counts().values
        falling = (table.counts[:, -1] < table.counts[:, 0])[:, None]
        knots = np.where(falling, table.counts[:, ::-1], table.counts)
        radiance = np.where(falling, table.radiance[:, ::-1], table.radiance)
        slopes, first = _single(np.diff(radiance) / np.diff(knots)), _single(radiance[:, 0])
        shifts, scales = map(_single, _anchoring(work.coefficients))
        work.linear_radiance = work.scratch.array("linear", counts.shape, np.float32)
        apply_table(counts, _single(knots), slopes, first, shifts, scales, work.linear_radiance)
        work.coefficients = work.coefficients.for_linear_radiance()

    def value_range(self, before: ValueRange) -> ValueRange:
        coefficients = before.coefficients
        shift, scale = _anchoring(coefficients)
        shift = np.where(coefficients.working, shift, np.nan)
        ends = [
            self.table.radiance_at((count - shift) / scale)
            for count in (before.lowest, before.highest)
        ]
        return replace(
            before,
            lowest=float(np.nanmin(ends)),
            highest=float(np.nanmax(ends)),
            count_size=before.count_size * float(np.nanmedian(np.abs(coefficients.gain))),
            coefficients=coefficients.for_linear_radiance(),
        )

    def scratch_bytes(self, shape: BlockShape) -> int:
        return 4 * shape.pixels


def _anchoring(coefficients: Coefficients) -> tuple[Floats, Floats]:
    assert coefficients.table_shift is not None
    assert coefficients.table_scale is not None
    return coefficients.table_shift, coefficients.table_scale


def _single(values: Any) -> Plane:
    return np.asarray(np.nan_to_num(values), np.float32, order="C")

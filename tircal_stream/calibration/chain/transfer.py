"""The corrections of a band's radiance, folded into the one form that the fused kernel evaluates.

Whatever else needs their algebra, such as packing or the export of gains, asks a `Transfer`.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import quadratic_range
from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats

Quadratic = tuple[float, float, float]  # constant term first


class Transfer(Struct, frozen=True):
    """radiance = c0 + c1 x + c2 x², where x = (L - M) / r + M + start + per_column * column.

    L is the linear radiance, M the mirror's own, and r the mirror's response at that column.
    """

    start: float = 0.0
    per_column: float = 0.0
    curve: Quadratic = (0.0, 1.0, 0.0)
    response: tuple[float, ...] | None = None  # a polynomial in the scan position; None is 1

    def plus(self, start: float, per_column: float = 0.0) -> "Transfer":
        """Add start + per_column * column to the result, in units of radiance."""
        c0, c1, c2 = self.curve
        if c2 and per_column:
            raise InputError("An offset that varies along the line cannot follow a quadratic.")
        if c2:
            return replace(self, curve=(c0 + start, c1, c2))
        return replace(
            self, start=self.start + start / c1, per_column=self.per_column + per_column / c1
        )

    def followed_by(self, curve: Quadratic) -> "Transfer":
        """Apply a polynomial to the result."""
        (a0, a1, a2), (c0, c1, c2) = curve, self.curve
        if a2 and c2:
            raise InputError("A band can have only one quadratic correction.")
        constant = a0 + (a1 + a2 * c0) * c0
        return replace(self, curve=(constant, (a1 + 2 * a2 * c0) * c1, a1 * c2 + a2 * c1 * c1))

    @property
    def is_linear(self) -> bool:
        """Whether each pixel's result is a fixed straight line of its linear radiance."""
        return not (self.curve[2] or self.response)

    @property
    def is_plain_line(self) -> bool:
        """Whether it is one straight line for every column, which gain and offset can take in."""
        return self.is_linear and not (self.start or self.per_column)

    def slope_at(self, radiance: float) -> float:
        """Find the radiance for each unit of linear radiance, where the result is `radiance`."""
        c0, c1, c2 = self.curve
        return float(np.sqrt(max(c1 * c1 + 4 * c2 * (radiance - c0), 0)))

    def column_offsets(self, columns: int) -> Floats:
        return self.start + self.per_column * np.arange(columns, dtype=np.float64)

    def responses(self, columns: int) -> Floats:
        positions = np.linspace(-1, 1, columns) if columns > 1 else np.zeros(1)
        return np.asarray(np.polynomial.polynomial.polyval(positions, self.response or (1.0,)))

    def value_range(
        self, lowest: float, highest: float, columns: int, mirror: Floats | None = None
    ) -> tuple[float, float]:
        """Find the least and the greatest result of any linear radiance between these."""
        if self.response:
            emitted = np.zeros(1) if mirror is None else np.array([mirror.min(), mirror.max()])
            ends = np.subtract.outer([lowest, highest], emitted)
            seen = np.divide.outer(ends, self.responses(columns)) + emitted[:, None]
            lowest, highest = float(seen.min()), float(seen.max())
        offsets = self.column_offsets(columns)
        return quadratic_range(self.curve, lowest + offsets.min(), highest + offsets.max())

    def folded_line(self, gain: Floats, offset: Floats, columns: int) -> tuple[Floats, Floats]:
        """Turn each line's gain and offset into (line, column) ones that include all this."""
        assert self.is_linear
        c0, c1, _ = self.curve
        folded_offset = c0 + c1 * (offset[:, None] + self.column_offsets(columns))
        return np.broadcast_to(c1 * gain[:, None], folded_offset.shape), folded_offset

    def moved_before(self, offset: float, gain: float) -> tuple[float, float]:
        """Find the offset and gain that, applied before this, do what these would do after it."""
        assert self.is_plain_line
        c0, c1, _ = self.curve
        return (offset + (gain - 1) * c0) / c1, gain

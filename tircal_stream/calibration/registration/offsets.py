"""A band's place on the ground against another's."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tircal_stream.instrument.spectral.model import Floats


class Shift(NamedTuple):
    """What the other band sees at (d, c), this one sees at (d + lines(d), c + columns)."""

    columns: float = 0.0
    first_line: float = 0.0  # at the first detector
    last_line: float = 0.0

    def __repr__(self) -> str:
        """Spelt out, since it is part of `Step.findings`."""
        return "Shift(columns={!r}, first_line={!r}, last_line={!r})".format(*self)

    def lines(self, detectors: int) -> Floats:
        """Return d + lines(d) for each detector d."""
        return np.arange(detectors) + np.linspace(self.first_line, self.last_line, detectors)

    def against(self, other: "Shift", detectors: int) -> "Shift":
        """Find this band's shift against `other`, from their shifts against a third."""
        if other == Shift():
            return self
        last = max(detectors - 1, 1)
        # The third band's lines that the other's first and last detectors see.
        stretch = 1 + (other.last_line - other.first_line) / last
        seen = (np.array([0, last]) - other.first_line) / stretch
        ours = self.first_line + (self.last_line - self.first_line) * seen / last
        theirs = other.first_line + (other.last_line - other.first_line) * seen / last
        return Shift(self.columns - other.columns, *(ours - theirs).tolist())


@dataclass(frozen=True)
class GroundOffset:
    """Where a band sees the ground that the reference band sees.

    Attributes:
        origin: "reference", "stated" in the instrument file, "measured", "unknown" if it could not
            be measured, or "no data" for a band that is all fill.
        offset: Columns, lines at the first detector and lines at the last, as the key
            `ground_offset` has them. They are 0 if they are not known.
        error: The standard error of each, if they were measured.
    """

    origin: Literal["reference", "stated", "measured", "unknown", "no data"]
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)
    error: tuple[float, float, float] | None = None

    @property
    def shift(self) -> Shift:
        return Shift(*self.offset)

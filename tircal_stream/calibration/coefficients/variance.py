"""A variance that depends on the radiance."""

from typing import NamedTuple

import numpy as np

from tircal_stream.instrument.spectral.model import Floats


class Variance(NamedTuple):
    """least + growth * (radiance - centre)^2"""

    least: Floats
    growth: Floats
    centre: Floats

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Variance":
        return cls(*np.zeros((3, *shape)))

    @classmethod
    def of_line(cls, of_offset: Floats, covariance: Floats, of_gain: Floats) -> "Variance":
        """That of offset + gain * radiance."""
        centre = -covariance / np.where(of_gain > 0, of_gain, np.inf)
        return cls(np.maximum(of_offset + covariance * centre, 0), np.maximum(of_gain, 0), centre)

    def plus(self, other: "Variance") -> "Variance":
        growth = self.growth + other.growth
        share = other.growth / np.where(growth > 0, growth, np.inf)
        apart = other.centre - self.centre
        least = self.least + other.least + share * self.growth * apart**2
        return Variance(least, growth, self.centre + share * apart)

    @classmethod
    def between(cls, at_cold: Floats, at_hot: Floats, cold: Floats, span: Floats) -> "Variance":
        """(1 - f)^2 at_cold + f^2 at_hot at the fraction f of the span."""
        share = np.fmax(at_cold / (at_cold + at_hot), 0)
        return cls(share * at_hot, (at_cold + at_hot) / span**2, cold + share * span)

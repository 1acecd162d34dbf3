"""A camera also sees its own housing, whose radiance a laboratory series can separate."""

from typing import NamedTuple

import numpy as np

from tircal_stream.arraymath import Mask
from tircal_stream.instrument.spectral.model import BandModel, Floats

_LEAST_MARGIN = 2.0  # K beyond the series' range that is still taken for part of it
_UNKNOWN_KELVIN = 10.0  # how far off a housing may be whose temperature is not known


class HousingRange(NamedTuple):
    """The housing temperatures of a series, in K."""

    lowest: float
    highest: float

    @property
    def middle(self) -> float:
        return (self.lowest + self.highest) / 2

    @property
    def half_width(self) -> float:
        return max((self.highest - self.lowest) / 2, _LEAST_MARGIN)

    def excess(self, kelvin: Floats, model: BandModel) -> Floats:
        """The housing's radiance less that in the middle of the range; 0 where it is not known."""
        return np.asarray(np.nan_to_num(model.radiance(kelvin) - model.radiance(self.middle)))

    def beyond(self, kelvin: Floats) -> Floats:
        """How far outside the range, in half its width; 0 inside, or where it is not known."""
        outside = np.fmax(np.fmax(self.lowest - kelvin, kelvin - self.highest), 0)
        return np.asarray(outside / self.half_width)

    def is_far(self, kelvin: Floats) -> Mask:
        return self.beyond(kelvin) > 1

    def unknown_error(self, model: BandModel) -> float:
        """The standard error of taking the middle for the housing's radiance."""
        return float(model.slope(self.middle) * max(self.half_width, _UNKNOWN_KELVIN))

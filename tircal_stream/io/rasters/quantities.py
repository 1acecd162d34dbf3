"""A raster's values as a physical quantity: in our unit, and only where they can be true."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.io import units
from tircal_stream.io.rasters.planes import WHOLE, Plane, Raster, Window

_log = logging.getLogger("tircal_stream")

_USUAL_FILLS = (0, -1, -9, 99, 255, 999, 9999)  # which say nothing of a raster's unit
_ROUNDING = 1e-6


class Quantity(NamedTuple):
    """What a raster is said to hold. Without `conversions`, any unit will do."""

    conversions: units.Conversions | None = None
    least: float = -math.inf
    most: float = math.inf
    remedy: str = ""  # for values in another unit
    # Values between these are a sign of another unit, if more than this share of all have them.
    # The share is small where that unit's other values would pass for ours.
    other_unit: tuple[float, float] = (0.0, 0.0)
    tolerated_share: float = 0.5

    def allows(self, values: Any) -> Any:
        return (values >= self.least) & (values <= self.most + _ROUNDING)

    def refusal(self, subject: str) -> InputError:
        limits = f"{self.least:g} and {self.most:g}"
        return InputError(f"{subject} is not between {limits}. {self.remedy}")


_STATE_IT = "or state the unit in the file"
ANYTHING = Quantity()
KELVIN = Quantity(
    units.KELVIN, 150, 500, f"If it is in Celsius, give it in kelvin, {_STATE_IT}.", (-90, 150)
)
KELVIN_ERROR = Quantity(units.KELVIN_DIFFERENCE, 0, 1000, "Give it in kelvin.")
EMISSIVITY = Quantity(units.SHARE, 0.5, 1, "Give it as a share, such as 0.97.", (50, 1e4))
WATER_VAPOUR = Quantity(
    units.GRAMS_PER_CM2, 0, 10, "Give it in g/cm², which is a tenth of mm.", (10, 100), 0.02
)
HEIGHT = Quantity(units.METRES, -480, 9000, f"Give it in metres, {_STATE_IT}.", (9000, 3e4), 0.02)


class Field:
    """A raster of one quantity. `usual_unit` goes for the planes that state none."""

    def __init__(
        self, raster: Raster, quantity: Quantity, subject: str, usual_unit: str = ""
    ) -> None:
        self.raster, self.subject, self._quantity = raster, subject, quantity
        self.path, self.shape = raster.planes[0].path, raster.planes[0].shape
        self._conversions = {
            unit: self._conversion(unit or usual_unit) for unit in {p.unit for p in raster.planes}
        }
        self._believed = self._disbelieved = self._in_other_unit = 0  # values that were read

    def _conversion(self, unit: str) -> tuple[float, float]:
        if (known := self._quantity.conversions) is None:
            return 1, 0
        if units.spelling(unit) not in known:
            choices = ", ".join(filter(None, known))
            raise InputError(f"{self.subject} states its unit as '{unit}'. Use one of: {choices}.")
        return known[units.spelling(unit)]

    def read(self, index: int = 0, window: Window = WHOLE) -> NDArray[Any]:
        """Floats of one plane, with NaN where there is no value or none that can be true."""
        plane, quantity = self.raster.planes[index], self._quantity
        masked, (scale, shift) = plane.masked(window), self._conversions[plane.unit]
        values = plane.scaled(masked)
        with np.errstate(over="ignore"):
            values *= scale
            values += shift
        is_believed = quantity.allows(values) & ~_is_end_of_type(plane, masked.data)
        is_wrong = ~is_believed & ~np.isnan(values)
        wrong, (low, high) = values[is_wrong], quantity.other_unit
        self._believed += int(np.count_nonzero(is_believed))
        self._disbelieved += wrong.size
        is_in_other_unit = (wrong > low) & (wrong < high) & ~np.isin(wrong, _USUAL_FILLS)
        self._in_other_unit += int(is_in_other_unit.sum())
        values[is_wrong] = np.nan
        return values

    def check_unit(self) -> None:
        """Refuse the raster if what has been read of it looks like another unit or quantity."""
        share = self._in_other_unit / max(self._believed + self._in_other_unit, 1)
        if self._disbelieved and not self._believed:
            raise self._quantity.refusal(self.subject)
        if share > self._quantity.tolerated_share:
            raise self._quantity.refusal(f"{self.subject}, in {share:.0%} of its pixels,")

    def account(self) -> None:
        """Once it has been read: refuse it as `check_unit` does, or say what was left out."""
        self.check_unit()
        if self._disbelieved and self._quantity.conversions:
            _log.warning(
                "%s has values that cannot be true in %.2g%% of the pixels used, which count as "
                "having no data. A true one lies between %g and %g.",
                self.subject,
                100 * self._disbelieved / (self._disbelieved + self._believed),
                self._quantity.least,
                self._quantity.most,
            )


def _is_end_of_type(plane: Plane, stored: NDArray[Any]) -> Any:
    """Such a value is a code for no data, whether or not the file says so. 0 may be a true one."""
    if plane.dtype.itemsize == 1:
        return np.False_
    if plane.dtype.kind == "f":
        return np.abs(stored) > np.finfo(plane.dtype).max / 4
    ends = np.iinfo(plane.dtype)
    return (stored == ends.max) | (stored == (ends.min or ends.max))

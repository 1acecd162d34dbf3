"""The emissivity and the water vapour that a split window needs: numbers, or rasters."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.geo.grids import Grid
from tircal_stream.geo.resampling import GriddedField
from tircal_stream.io.rasters.quantities import Quantity

Given = float | Sequence[float] | str | os.PathLike[str]


def _numbers(given: Given) -> list[float] | None:
    if isinstance(given, os.PathLike):
        return None
    try:
        parts = re.split(r"[,;\s]+", given.strip()) if isinstance(given, str) else np.ravel(given)
        return [float(part) for part in parts]
    except ValueError:
        return None


class Condition:
    """One value serves for each of `count` bands, and so does a raster's only band."""

    def __init__(
        self, what: str, quantity: Quantity, given: Given, count: int, grid: Grid, stack: ExitStack
    ) -> None:
        numbers = _numbers(given)
        self._grid, self._numbers, self.field = grid, numbers or [], None
        if numbers is None:
            self.field = GriddedField.open(str(given), what, quantity, stack)
            self._check_grid(self.field)
        self._stated = len(self.field.raster.planes if self.field else self._numbers)
        if self._stated not in (1, count):
            raise InputError(
                f"The {what} takes {' or '.join(map(str, {1, count}))} values or bands, and not "
                f"{self._stated}. {'' if self.field else 'Write decimals with a point.'}".strip()
            )
        self._repeats = count // self._stated
        for number in self._numbers:
            if not quantity.allows(number):
                raise quantity.refusal(f"The {what} of {number:g}")

    def _check_grid(self, field: GriddedField) -> None:
        ours = self._grid.height, self._grid.width
        if self._grid.crs is not None:
            field.require_place()
        elif ours != field.shape:
            raise InputError(
                f"{field.subject} has {field.shape} pixels, and must have the {ours} here."
            )

    def _one(self, index: int, window: Any) -> Any:
        if self.field is None:
            return np.float64(self._numbers[index])
        if self._grid.crs is None:
            return self.field.read(index, window.toslices())
        return self.field.on(self._grid.part(window), index)

    def at(self, window: Any) -> list[Any]:
        """For each band, with NaN where it is not known."""
        return [self._one(index, window) for index in range(self._stated)] * self._repeats

    def check_cover(self, windows: Sequence[Any]) -> None:
        """Refuse a raster that is of no use anywhere."""
        if self.field and not any(np.isfinite(self.at(each)).any() for each in windows):
            self.field.check_unit()
            raise InputError(f"{self.field.subject} does not overlap the image.")

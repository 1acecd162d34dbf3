"""The emissivity and the water vapour that a split window needs: numbers, or rasters."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.ground import split_window
from tircal_stream.ground.grids import Grid
from tircal_stream.ground.rasters import Raster

Given = float | Sequence[float] | str | os.PathLike[str]

_LIMITS = {
    "emissivity": (split_window.EMISSIVITIES, "Give it as a share, such as 0.97."),
    "water vapour": (split_window.WATER_VAPOUR, "Give it in g/cm², which is a tenth of mm."),
}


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

    def __init__(self, what: str, given: Given, count: int, grid: Grid, stack: ExitStack) -> None:
        self._what, self._count, self._grid = what, count, grid
        self._numbers, self.raster = _numbers(given), None
        if self._numbers is None:
            self.raster = Raster(str(given), what, stack)
            self._check_raster(self.raster)
        stated = self.raster.file.count if self.raster else len(self._numbers or ())
        if stated not in (1, count):
            raise InputError(
                f"The {what} takes {' or '.join(map(str, {1, count}))} values or bands, and not "
                f"{stated}. Write decimals with a point."
            )
        self._places = np.resize(range(stated), count).tolist()
        for number in self._numbers or ():
            if np.isnan(self._believed(number)):
                raise self._implausible(f"The {what} of {number:g}")

    def _check_raster(self, raster: Raster) -> None:
        ours, theirs = ((each.height, each.width) for each in (self._grid, raster.grid))
        if self._grid.crs is not None:
            raster.require_place()
        elif ours != theirs:
            raise InputError(
                f"{raster.subject} has {theirs} pixels, and must have the {ours} here."
            )

    def _implausible(self, subject: str) -> InputError:
        (least, most), remedy = _LIMITS[self._what]
        return InputError(f"{subject} is not between {least:g} and {most:g}. {remedy}")

    def _believed(self, values: Any) -> Any:
        least, most = _LIMITS[self._what][0]
        return np.where((values >= least) & (values <= most + 1e-6), values, np.nan)

    def _stated(self, window: Any) -> list[Any]:
        if (raster := self.raster) is None:
            return [np.float64((self._numbers or ())[place]) for place in self._places]
        if self._grid.crs is None:
            return [raster.read(window, place) for place in self._places]
        return [raster.on(self._grid.part(window), place) for place in self._places]

    def at(self, window: Any) -> list[Any]:
        """For each band, with NaN where it is not known."""
        return [self._believed(values) for values in self._stated(window)]

    def check_cover(self, windows: Sequence[Any]) -> None:
        """Refuse a raster that is of no use anywhere."""
        if self.raster is None or any(np.isfinite(self.at(each)).any() for each in windows):
            return
        if any(np.isfinite(self._stated(each)).any() for each in windows):
            raise self._implausible(self.raster.subject)
        raise InputError(f"{self.raster.subject} does not overlap the image.")

"""The height of the ground: that of a DEM, or else the ellipsoid's."""

import logging

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.ground import earth
from tircal_stream.ground.grids import Grid, Ground
from tircal_stream.ground.rasters import Raster
from tircal_stream.ground.rendering import MOST_ZENITH
from tircal_stream.ground.views import View
from tircal_stream.spectral.model import Floats

_log = logging.getLogger("tircal_stream")

_LOWEST, _HIGHEST = -600.0, 9000.0  # metres; anything else is a code for no data
_POINTS_TO_A_SIDE = 4


class Terrain:
    def __init__(self, dem: Raster | None) -> None:
        self._dem, self._has_heights, self._has_holes = dem, False, False

    def outline(self, view: View) -> Floats:
        """Points that enclose all the ground that the frame may show."""
        altitude = (np.linalg.norm(view.position / earth.SEMI_AXES) - 1) * earth.SEMI_AXES[2]
        heights = (_LOWEST, min(_HIGHEST, 0.9 * altitude)) if self._dem else (0.0,)
        return np.vstack([view.outline(_POINTS_TO_A_SIDE, MOST_ZENITH, h)[0] for h in heights])

    def ground(self, grid: Grid) -> Ground:
        if self._dem is None:
            return Ground.of(grid, None)
        heights = self._dem.on(grid)
        known = (heights >= _LOWEST) & (heights <= _HIGHEST)
        self._has_heights |= bool(known.any())
        self._has_holes |= not known.all()
        return Ground.of(grid, np.where(known, heights, 0))

    def check_cover(self) -> None:
        """Once the map is made."""
        if self._dem and not self._has_heights:
            raise InputError(f"{self._dem.subject} does not overlap the frames.")
        if self._dem and self._has_holes:
            _log.warning("%s has no height for some of the map, so 0 stood in.", self._dem.subject)

"""A digital elevation model, as heights in metres above the ellipsoid."""

import logging
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyproj
from scipy import ndimage

from tircal_stream.calling import File
from tircal_stream.errors import InputError
from tircal_stream.geo.geolocation import earth
from tircal_stream.geo.grids import Grid
from tircal_stream.geo.layers import Image
from tircal_stream.geo.resampling import GriddedField, open_for_ground
from tircal_stream.io.rasters.quantities import HEIGHT

_log = logging.getLogger("tircal_stream")

_GEOID_NODES = 17  # along each side of a grid


class Dem:
    """Its unit is its band's, or else that of its CRS's vertical axis, or else the metre."""

    def __init__(self, location: File, stack: ExitStack) -> None:
        raster, subject = open_for_ground(location, "DEM", stack)
        crs = pyproj.CRS(raster.grid.crs or 4326)
        vertical = crs.axis_info[2] if len(crs.axis_info) > 2 else None
        if vertical and vertical.direction == "down":
            raise InputError(f"{subject} holds depths, and not heights.")
        self.field = GriddedField(raster, HEIGHT, subject, vertical.unit_name if vertical else "")
        self.field.require_place()
        self.field.warn_of_other_planes()
        if not (vertical or raster.planes[0].unit) and "foot" in crs.axis_info[0].unit_name:
            _log.warning("%s has a CRS in feet and no unit of height. Metres are assumed.", subject)
        self._to_ellipsoid = self._geoid_model(crs)

    def _geoid_model(self, crs: Any) -> Any:
        """What raises its heights to the ellipsoid's, if they need that and PROJ can do it."""
        name = crs.sub_crs_list[-1].name if crs.is_compound else "ellipsoidal"
        if any(word in name.lower() for word in ("ellipsoid", "unknown")):
            return None
        height, width = self.field.shape
        middle = self.field.grid.transform @ (width / 2, height / 2)
        try:
            model = pyproj.Transformer.from_crs(crs, 4979, always_xy=True, allow_ballpark=False)
            model.transform(*middle, 0, errcheck=True)
        except pyproj.exceptions.ProjError:
            _log.warning(
                "%s holds %s, and PROJ has no grid to convert that to the ellipsoid. It is used as "
                "it is, and may be up to 106 m off. `pyproj sync` fetches such grids.",
                *(self.field.subject, name),
            )
            return None
        return model

    def on(self, grid: Grid) -> Image:
        """NaN where it has no height."""
        heights = self.field.on(grid)
        if self._to_ellipsoid is None:
            return heights
        nodes = (np.linspace(0.5, size - 0.5, _GEOID_NODES) for size in (grid.width, grid.height))
        places = grid.transform @ np.meshgrid(*nodes)
        x, y = earth.transformer(grid.crs, self.field.grid.crs).transform(*places)
        geoid = self._to_ellipsoid.transform(x, y, np.zeros_like(x))[2]
        geoid[np.isinf(geoid)] = np.nan
        zoom = np.divide(heights.shape, _GEOID_NODES)
        return np.asarray(heights + ndimage.zoom(geoid, zoom, order=1, mode="nearest"), np.float32)

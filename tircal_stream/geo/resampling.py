"""A user's raster, on one of our grids."""

import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rasterio
from rasterio import warp
from rasterio.enums import Resampling
from rasterio.windows import Window

from tircal_stream import limits
from tircal_stream.calling import File
from tircal_stream.errors import InputError
from tircal_stream.geo import grids
from tircal_stream.geo.geolocation import earth
from tircal_stream.geo.grids import Grid
from tircal_stream.geo.layers import Image
from tircal_stream.io.rasters.opening import open_raster
from tircal_stream.io.rasters.planes import Raster
from tircal_stream.io.rasters.quantities import Field, Quantity
from tircal_stream.io.stores.locations import portable

_log = logging.getLogger("tircal_stream")

_MOST_READ = 4_000_000  # pixels at once, if the grid can be split
_LATTICE = 32  # steps each way, between the points by which a grid is found in the raster


def open_for_ground(location: File, what: str, stack: ExitStack) -> tuple[Raster, str]:
    """The raster, and how messages name it."""
    subject = f"The {what} {location}"
    return open_raster(Path(portable(location)), subject, stack), subject


class GriddedField(Field):
    """Values that cannot be true are removed before it is resampled, so they touch no others."""

    def __init__(
        self, raster: Raster, quantity: Quantity, subject: str, usual_unit: str = ""
    ) -> None:
        super().__init__(raster, quantity, subject, usual_unit)
        crs = raster.grid.crs and grids.parse_crs(raster.grid.crs)
        self.grid = Grid(crs, rasterio.Affine(*raster.grid.transform), *self.shape)

    @classmethod
    def open(
        cls, location: File, what: str, quantity: Quantity, stack: ExitStack
    ) -> "GriddedField":
        raster, subject = open_for_ground(location, what, stack)
        return cls(raster, quantity, subject)

    def require_place(self) -> None:
        if self.grid.crs is None:
            raise InputError(f"{self.subject} is not georeferenced: it has no CRS.")
        if self.grid.transform.is_identity or self.grid.transform.is_degenerate:
            raise InputError(
                f"{self.subject} is not georeferenced: it has no pixel size or corner."
            )

    def warn_of_other_planes(self) -> None:
        if (count := len(self.raster.planes)) > 1:
            _log.warning("%s has %d bands, and only the first is used.", self.subject, count)

    @property
    def pixel_metres(self) -> float:
        """The longer side of the middle pixel."""
        rows, columns = np.add([[0, 1, 0], [0, 0, 1]], np.reshape(self.shape, (2, 1)) // 2)
        places = self.grid.transform @ (columns, rows)
        longitude, latitude = earth.transformer(self.grid.crs, 4326).transform(*places)
        points = earth.points_at(longitude, latitude, 0)
        return float(np.linalg.norm(points[1:] - points[0], axis=1).max())

    def on(self, grid: Grid, index: int = 0) -> Image:
        """One plane, resampled bilinearly."""
        values = np.full((grid.height, grid.width), np.nan, np.float32)
        if (window := self._window_under(grid)) is None:
            return values
        size = window.height * window.width
        if size > _MOST_READ and values.size > 1:
            for half in grid.halves():
                values[half.toslices()] = self.on(grid.part(half), index)
            return values
        limits.check_limit(f"The part of {self.path} under one pixel", size, limits.FRAME)
        warp.reproject(
            self.read(index, window.toslices()).astype(np.float32, copy=False),
            values,
            src_crs=self.grid.crs.to_wkt(),
            src_transform=self.grid.part(window).transform,
            src_nodata=np.nan,
            dst_crs=grid.crs.to_wkt(),
            dst_transform=grid.transform,
            dst_nodata=np.nan,
            resampling=Resampling.bilinear,
        )
        return values

    def _window_under(self, grid: Grid) -> Window | None:
        """The raster's pixels that resampling to this grid can use, if there are any."""
        steps = (
            np.linspace(0, size, min(size, _LATTICE) + 1) for size in (grid.width, grid.height)
        )
        places = grid.transform @ np.meshgrid(*steps)
        x, y = earth.transformer(grid.crs, self.grid.crs).transform(*places)
        if not (is_placed := np.isfinite(x) & np.isfinite(y)).any():
            return None
        x, y = np.where(is_placed, x, np.nan), np.where(is_placed, y, np.nan)
        if self.grid.crs.is_geographic:  # its longitudes may run from 0 to 360
            middle, _ = self.grid.transform @ (self.grid.width / 2, self.grid.height / 2)
            x = (x - middle + 180) % 360 + middle - 180
        spans = []
        for pixels, size in zip((~self.grid.transform @ (x, y))[::-1], self.shape, strict=True):
            # A step covers what lies between the points, and the reach of the resampling.
            margin = 2 + max(np.nan_to_num(np.abs(np.diff(pixels, axis=a))).max() for a in (0, 1))
            ends = np.nanmin(pixels) - margin, np.nanmax(pixels) + margin + 1
            spans.append(np.clip(ends, 0, size).astype(int).tolist())
        return Window.from_slices(*spans) if all(start < stop for start, stop in spans) else None

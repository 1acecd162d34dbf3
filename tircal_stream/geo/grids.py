"""A map's grid of pixels, and where each of them lies on the Earth."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pyproj
import rasterio
from rasterio.windows import Window

from tircal_stream.errors import InputError
from tircal_stream.geo.geolocation import earth
from tircal_stream.geo.layers import Image
from tircal_stream.instrument.spectral.model import Floats

TILE = 512
_MOST_STRETCH = 30  # which Mercator's reaches at 88 degrees
_NODE_PIXELS = 16  # between the points that are projected exactly


@dataclass(frozen=True)
class Grid:
    crs: Any  # None for an image that has no place
    transform: Any
    height: int
    width: int

    def part(self, window: Any) -> "Grid":
        moved = self.transform @ rasterio.Affine.translation(window.col_off, window.row_off)
        return replace(self, transform=moved, height=window.height, width=window.width)

    def tiles(self) -> Iterator[Any]:
        for top in range(0, self.height, TILE):
            for left in range(0, self.width, TILE):
                yield Window(left, top, min(TILE, self.width - left), min(TILE, self.height - top))

    def halves(self) -> tuple[Any, Any]:
        """Two windows, which part across the longer side."""
        height, width = self.height, self.width
        if height > width:
            return Window(0, 0, width, cut := height // 2), Window(0, cut, width, height - cut)
        return Window(0, 0, cut := width // 2, height), Window(cut, 0, width - cut, height)

    def box_around(self, x: Floats, y: Floats) -> tuple[int, int, int, int]:
        """The top, bottom, left and right of the pixels that hold these places."""
        columns, rows = ~self.transform @ (x, y)
        top, left = int(np.floor(rows.min())), int(np.floor(columns.min()))
        return top, int(rows.max()) + 1, left, int(columns.max()) + 1


@cache
def utm(zone: int) -> Any:
    """The CRS with this EPSG code, as `earth.utm_zone` gives it."""
    return pyproj.CRS.from_epsg(zone)


def parse_crs(crs: Any) -> Any:
    try:
        parsed = pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"'{crs}' is no known CRS. Give one such as EPSG:32611.") from error
    if not (parsed.is_projected or parsed.is_geographic):
        raise InputError(f"The CRS '{crs}' is not that of a map.")
    return parsed


def project(points: Floats, crs: Any) -> tuple[Floats, Floats]:
    """In degrees, they run on past 180 from the first."""
    x, y = earth.transformer(4326, crs).transform(*earth.degrees_of(points))
    if not np.isfinite([x, y]).all():
        raise InputError(f"Some frames lie outside {crs.name}. Give another --crs, or --frames.")
    if crs.is_geographic:
        x = np.unwrap(x.ravel(), period=360).reshape(x.shape)
    elif _is_cut(points.reshape(-1, 3), x.ravel(), y.ravel(), crs):
        raise InputError(
            f"The frames lie on both sides of the line where {crs.name} is cut, so the map would "
            "go right round the world. Give another --crs, or --frames."
        )
    return x, y


def _is_cut(points: Floats, x: Floats, y: Floats, crs: Any) -> bool:
    """Whether some points that are neighbours on the ground lie far apart on the map."""
    on_map = np.hypot(np.diff(x), np.diff(y)) * crs.axis_info[0].unit_conversion_factor
    return bool(
        (on_map > _MOST_STRETCH * np.linalg.norm(np.diff(points, axis=0), axis=1) + 1).any()
    )


def grid_around(x: Floats, y: Floats, crs: Any, metres: float, margin: int = 0) -> Grid:
    """Its edges lie at multiples of the pixel, so that maps of one place share their pixels."""
    unit = crs.axis_info[0].unit_conversion_factor  # in metres or radians
    pixel = float(metres / unit / (earth.SEMI_AXES[0] if crs.is_geographic else 1))
    left, bottom = (int(np.floor(each.min() / pixel)) - margin for each in (x, y))
    right, top = (int(np.ceil(each.max() / pixel)) + margin for each in (x, y))
    transform = rasterio.Affine(pixel, 0, left * pixel, 0, -pixel, top * pixel)
    return Grid(crs, transform, top - bottom, right - left)


@dataclass(frozen=True)
class Ground:
    """A grid's pixels as (xyz, row, column) metres from `origin`, near enough for float32."""

    origin: Floats
    points: Image
    up: Image

    @classmethod
    def of(cls, grid: Grid, heights: Image | None) -> "Ground":
        rows, columns = (_nodes(size) for size in (grid.height, grid.width))
        places = grid.transform @ np.meshgrid(columns + 0.5, rows + 0.5)
        degrees = earth.transformer(grid.crs, 4326).transform(*places)
        # Beyond the edge of a projection, any place that no camera there can see will do.
        longitude, latitude = (np.nan_to_num(each, posinf=0, neginf=0) for each in degrees)
        level, raised = (earth.points_at(longitude, latitude.clip(-90, 90), h) for h in (0, 1))
        origin = level[len(rows) // 2, len(columns) // 2]
        down, across = _weights(rows, grid.height), _weights(columns, grid.width).T
        points, up = (
            down @ np.moveaxis(values, -1, 0).astype(np.float32) @ across
            for values in (level - origin, raised - level)
        )
        return cls(origin, points if heights is None else points + heights * up, up)

    def part(self, rows: slice, columns: slice) -> "Ground":
        return Ground(self.origin, self.points[:, rows, columns], self.up[:, rows, columns])


def _nodes(size: int) -> Floats:
    return np.arange(0, size + _NODE_PIXELS, _NODE_PIXELS, dtype=float)


def _weights(nodes: Floats, size: int) -> Image:
    """Of linear interpolation, as (pixel, node)."""
    distances = np.abs(np.arange(size)[:, None] - nodes) / _NODE_PIXELS
    return np.asarray(np.maximum(1 - distances, 0), np.float32)

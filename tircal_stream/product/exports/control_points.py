"""Ground control points, by which GDAL can lay a swath on a map.

GDAL fits one smooth function through them, so they must lie in a plane in which the swath is
smooth. Longitude jumps at the antimeridian, and turns about a pole. And GDAL's thin-plate spline
takes the points of a narrow strip for a line, unless the strip runs along an axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product.reader import Product
from tircal_stream.readers.decoding.conventions import Conventions

GOOD_FIT_PIXELS = 2.0
_POINTS = 1200  # GDAL's time for a spline grows as their cube
_LEAST_ALONG_A_SIDE = 24
# Past either of these, GDAL takes points for a line.
_MOST_SQUARED_CORRELATION, _LEAST_ASPECT = 0.99, 0.001

# GeoTIFF's keys, and its codes for their values.
GeoKeys = dict[int, int | float]
_MODEL, _RASTER, _GEOGRAPHIC_CRS, _PROJECTED_CRS = 1024, 1025, 2048, 3072
_PROJECTION, _METHOD, _UNIT, _UNIT_METRES = 3074, 3075, 3076, 3077
_PARALLEL, _FALSE_EASTING, _FALSE_NORTHING = 3078, 3082, 3083
_ORIGIN_LATITUDE, _CENTRE_LONGITUDE, _CENTRE_LATITUDE = 3081, 3088, 3089
_ORIGIN_SCALE, _UPRIGHT_MERIDIAN = 3092, 3095
_PROJECTED, _GEOGRAPHIC, _PIXEL_IS_AREA, _OUR_OWN = 1, 2, 1, 32767
_POLAR_STEREOGRAPHIC, _EQUIRECTANGULAR, _METRE = 15, 17, 9001

_WGS84, _EQUATOR_METRES, _ECCENTRICITY = 4326, 6_378_137.0, 0.0818191908426215
_OUR_PROJECTION: GeoKeys = {
    _MODEL: _PROJECTED,
    _RASTER: _PIXEL_IS_AREA,
    _GEOGRAPHIC_CRS: _WGS84,
    _PROJECTED_CRS: _OUR_OWN,
    _PROJECTION: _OUR_OWN,
    _FALSE_EASTING: 0.0,
    _FALSE_NORTHING: 0.0,
}


class Sample(NamedTuple):
    """Some pixels whose positions are known."""

    pixels: Floats  # the column and line of each one's centre
    longitude: Floats
    latitude: Floats


class Degrees(NamedTuple):
    """Longitude and latitude, with longitude running on past 180 if the swath does."""

    middle: float
    crosses_antimeridian: bool

    @classmethod
    def around(cls, longitude: Floats) -> "Degrees":
        """The jump is put into the widest gap between these longitudes."""
        ordered = np.sort((longitude + 180) % 360 - 180)
        gaps = np.diff(ordered, append=ordered[0] + 360)
        widest = int(gaps.argmax())
        if ordered[0] + 360 - ordered[-1] == gaps[widest]:
            return cls(0.0, False)
        return cls(float(ordered[widest] + gaps[widest] / 2 + 180), True)

    def place(self, sample: Sample) -> Floats:
        turns = np.rint((sample.longitude - self.middle) / 360)
        return np.column_stack([sample.longitude - 360 * turns, sample.latitude])

    def keys(self) -> GeoKeys:
        if not self.crosses_antimeridian:
            return {_MODEL: _GEOGRAPHIC, _RASTER: _PIXEL_IS_AREA, _GEOGRAPHIC_CRS: _WGS84}
        # On WGS 84 itself, GDAL would look for 190 east at -170, and lose that part of the swath.
        # This projection has the same numbers for coordinates, and says where they wrap round.
        return _OUR_PROJECTION | {
            _METHOD: _EQUIRECTANGULAR,
            _UNIT: _OUR_OWN,
            _UNIT_METRES: math.radians(_EQUATOR_METRES),
            _PARALLEL: 0.0,
            _FALSE_EASTING: self.middle,
            _CENTRE_LONGITUDE: (self.middle + 180) % 360 - 180,
            _CENTRE_LATITUDE: 0.0,
        }


class Polar(NamedTuple):
    """Metres in a polar stereographic projection."""

    pole: int  # 1 for the north, -1 for the south
    meridian: float  # which runs along the y axis

    @classmethod
    def along(cls, sample: Sample) -> "Polar":
        """About the nearer pole, and turned so that the swath's length runs along the x axis."""
        pole = 1 if sample.latitude.max() + sample.latitude.min() > 0 else -1
        x, y = cls(pole, 0.0).place(sample).T
        dx, dy = x - x.mean(), y - y.mean()
        bearing = math.atan2(2 * dx @ dy, dx @ dx - dy @ dy) / 2
        return cls(pole, float(round(pole * math.degrees(bearing))))

    def place(self, sample: Sample) -> Floats:
        latitude, e = np.radians(self.pole * sample.latitude), _ECCENTRICITY
        longitude = np.radians(sample.longitude - self.meridian)
        flattening = ((1 + e * np.sin(latitude)) / (1 - e * np.sin(latitude))) ** (e / 2)
        scale = 2 * _EQUATOR_METRES / math.sqrt((1 + e) ** (1 + e) * (1 - e) ** (1 - e))
        radius = scale * np.tan(np.pi / 4 - latitude / 2) * flattening
        return np.column_stack(
            [radius * np.sin(longitude), -self.pole * radius * np.cos(longitude)]
        )

    def keys(self) -> GeoKeys:
        return _OUR_PROJECTION | {
            _METHOD: _POLAR_STEREOGRAPHIC,
            _UNIT: _METRE,
            _ORIGIN_LATITUDE: 90.0 * self.pole,
            _ORIGIN_SCALE: 1.0,
            _UPRIGHT_MERIDIAN: self.meridian,
        }


class ControlPoints(NamedTuple):
    pixels: Floats
    places: Floats
    keys: GeoKeys
    misfit: float  # in pixels: the worst of a thin-plate spline, between the points


def control_points(product: Product) -> ControlPoints | None:
    """None unless the product's known positions span an area of its images."""
    shape = product.group["quality"].shape[-2:]
    arrays = [product.group.get(name) for name in ("latitude", "longitude")]
    if any(array is None or array.shape != shape for array in arrays):
        return None
    lines = _located_lines(product)
    if not lines.size:
        return None
    down, across = _grid_size(lines[-1] - lines[0] + 1, shape[1])
    down_shares, across_shares = _shares(2 * down - 1), _shares(2 * across - 1)
    grid = _sample(product, lines, down_shares[::2], across_shares[::2])
    between = _sample(product, lines, down_shares[1::2], across_shares[1::2])
    in_degrees = _fit(Degrees.around(grid.longitude), grid, between)
    if in_degrees and in_degrees.misfit <= GOOD_FIT_PIXELS:
        return in_degrees
    polar = _fit(Polar.along(grid), grid, between)
    if in_degrees and not (polar and polar.misfit < in_degrees.misfit / 2):
        return in_degrees  # the positions themselves are rough, and users expect degrees
    return polar


def _positions(product: Product, lines: range) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Longitude, latitude, and where they are known. Both exactly 0 is a common fill."""
    longitude, latitude = (
        Conventions.of(array).decode(array.read([lines]))
        for array in (product.group["longitude"], product.group["latitude"])
    )
    known = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
    return longitude, latitude, known & ((latitude != 0) | (longitude != 0))


def _located_lines(product: Product) -> NDArray[Any]:
    array = product.group["latitude"]
    every, step = range(array.shape[0]), array.chunks[0]
    rows = (every[start : start + step] for start in every[::step])
    return np.flatnonzero(np.concatenate([_positions(product, row)[2].any(axis=1) for row in rows]))


def _grid_size(lines: int, columns: int) -> tuple[int, int]:
    """Its cells are square, as far as each side's least number of points allows."""
    most = _POINTS // _LEAST_ALONG_A_SIDE
    across = min(max(round(math.sqrt(_POINTS * columns / lines)), _LEAST_ALONG_A_SIDE), most)
    return _POINTS // across, across


def _shares(count: int) -> Floats:
    """From 0 to 1, and closest at the ends, where a scan's pixels grow and a spline fits worst."""
    even = np.linspace(0, 1, count)
    return np.asarray(even - 0.75 * np.sin(2 * np.pi * even) / (2 * np.pi))


def _nearest(known: NDArray[Any], shares: Floats) -> NDArray[Any]:
    """The `known` indices nearest to these shares of the way from the first to the last."""
    wanted = known[0] + shares * (known[-1] - known[0])
    places = np.rint(np.interp(wanted, known, np.arange(len(known)))).astype(int)
    return np.asarray(known[np.unique(places)])


def _sample(product: Product, lines: NDArray[Any], down: Floats, across: Floats) -> Sample:
    """A grid, in which a point that falls into a hole moves to the hole's edge."""
    rows = []
    for line in _nearest(lines, down).tolist():
        longitude, latitude, known = (
            each[0] for each in _positions(product, range(line, line + 1))
        )
        for column in _nearest(np.flatnonzero(known), across):
            rows.append((column + 0.5, line + 0.5, longitude[column], latitude[column]))
    table = np.array(rows)
    return Sample(table[:, :2], table[:, 2], table[:, 3])


def _fit(plane: Degrees | Polar, grid: Sample, between: Sample) -> ControlPoints | None:
    from scipy.interpolate import RBFInterpolator  # slow to import

    places = plane.place(grid)
    # No spline passes through two pixels at one place.
    kept = np.sort(np.unique(places, axis=0, return_index=True)[1])
    pixels, places = grid.pixels[kept], places[kept]
    if _is_a_line(pixels) or _is_a_line(places):
        return None
    try:
        found = RBFInterpolator(places, pixels)(plane.place(between))
    except np.linalg.LinAlgError:
        return None
    misfit = float(np.linalg.norm(found - between.pixels, axis=1).max())
    return ControlPoints(pixels, places, plane.keys(), misfit)


def _is_a_line(points: Floats) -> bool:
    """As GDAL's spline judges it."""
    extents = np.ptp(points, axis=0)
    if extents.min() <= _LEAST_ASPECT * extents.max():
        return True
    correlation = np.asarray(np.corrcoef(points.T))[0, 1]
    return bool(correlation**2 > _MOST_SQUARED_CORRELATION)

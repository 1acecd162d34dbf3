"""The WGS84 ellipsoid. Points are Earth-centred, Earth-fixed metres, with x, y and z last."""

from functools import cache
from typing import Any

import numpy as np
import pyproj

from tircal_stream.instrument.spectral.model import Floats

_WGS84 = pyproj.Geod(ellps="WGS84")
SEMI_AXES = np.array([_WGS84.a, _WGS84.a, _WGS84.b])


@cache
def transformer(source: Any, target: Any) -> Any:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def degrees_of(points: Floats) -> tuple[Floats, Floats]:
    """Longitude and latitude."""
    longitude, latitude, _ = transformer(4978, 4979).transform(*np.moveaxis(points, -1, 0))
    return longitude, latitude


def height_of(points: Floats) -> Floats:
    """Above the ellipsoid."""
    return np.asarray(transformer(4978, 4979).transform(*np.moveaxis(points, -1, 0))[2])


def points_at(longitude: Floats, latitude: Floats, height: float) -> Floats:
    place = longitude, latitude, np.full_like(longitude, height)
    return np.stack(transformer(4979, 4978).transform(*place), axis=-1)


def utm_zone(point: Floats) -> int:
    """Its EPSG code; near a pole, that of the polar grid which takes UTM's place."""
    longitude, latitude = degrees_of(point)
    zone = 61 if not -80 <= latitude <= 84 else int((longitude + 180) // 6) % 60 + 1
    return (32600 if latitude >= 0 else 32700) + zone


def meet_ground(
    position: Floats, rays: Floats, most_zenith: float, height: float = 0.0
) -> tuple[Floats, Any]:
    """Where rays meet the ellipsoid, raised by `height`, and which of them really do.

    A ray that would come in further than `most_zenith` degrees from the vertical, or would miss, is
    first turned towards the nadir until it does not.
    """
    axes = SEMI_AXES + height  # dividing by these makes the Earth a unit sphere
    distance = np.linalg.norm(position / axes)
    down = -position / axes / distance
    rays = rays / axes / np.linalg.norm(rays / axes, axis=-1, keepdims=True)
    cosine = rays @ down
    least_cosine = np.sqrt(1 - (np.sin(np.radians(most_zenith)) / distance) ** 2)
    meets = cosine >= least_cosine
    aside = rays - cosine[..., None] * down
    aside /= np.maximum(np.linalg.norm(aside, axis=-1, keepdims=True), 1e-300)
    cosine = np.clip(cosine, least_cosine, 1)[..., None]
    reach = distance * cosine - np.sqrt(np.maximum(1 - distance**2 * (1 - cosine**2), 0))
    return position + axes * reach * (cosine * down + np.sqrt(1 - cosine**2) * aside), meets

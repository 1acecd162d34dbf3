"""A frame's outline in longitude and latitude, cut at the antimeridian as GeoJSON asks."""

from typing import Any

import numpy as np
import shapely

from tircal_stream.geo.geolocation import earth
from tircal_stream.geo.geolocation.poses import HORIZON, Pose

_POINTS_TO_A_SIDE = 16
_STRAIGHT_WITHIN = 100.0  # metres


def footprint(pose: Pose) -> Any:
    """The four corners, or more points if the lines between those would stray from the edges."""
    points, _ = pose.outline(_POINTS_TO_A_SIDE, HORIZON)
    longitude, latitude = earth.degrees_of(np.vstack([points, points[:1]]))
    longitude = np.unwrap(longitude, period=360)
    if abs(longitude[-1] - longitude[0]) > 180:  # it goes round a pole
        pole = np.copysign(90, latitude.mean())
        longitude, latitude = np.r_[longitude, longitude[[-1, 0]]], np.r_[latitude, pole, pole]
    else:
        steps, corners = np.arange(len(longitude)), slice(None, None, _POINTS_TO_A_SIDE)
        lines = (np.interp(steps, steps[corners], each[corners]) for each in (longitude, latitude))
        straight = shapely.LineString(np.column_stack([*lines]))
        strays = shapely.distance(straight, shapely.points(longitude, latitude)).max()
        if np.radians(strays) * earth.SEMI_AXES[0] < _STRAIGHT_WITHIN:
            longitude, latitude = longitude[corners], latitude[corners]
    return _cut(np.column_stack([longitude, latitude]))


def _cut(ring: Any) -> Any:
    whole = shapely.Polygon(ring)
    if np.abs(ring[:, 0]).max() <= 180 and whole.is_valid:
        return whole
    world = shapely.box(-180, -90, 180, 90)
    copies = [shapely.Polygon(np.add(ring, (turn, 0))).buffer(0) for turn in (-360, 0, 360)]
    parts = shapely.get_parts([copy & world for copy in copies])
    return shapely.orient_polygons(shapely.union_all([part for part in parts if part.area > 0]))

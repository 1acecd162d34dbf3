"""The height of the ground under the frames: that of a DEM, or else the ellipsoid's."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tircal_stream.arraymath import Mask
from tircal_stream.errors import InputError, index_spans
from tircal_stream.geo import grids
from tircal_stream.geo.geolocation import earth
from tircal_stream.geo.geolocation.dem import Dem
from tircal_stream.geo.geolocation.poses import Pose
from tircal_stream.geo.gridding.rendering import MOST_ZENITH
from tircal_stream.geo.grids import Grid, Ground
from tircal_stream.geo.layers import Image
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.rasters.quantities import HEIGHT

_log = logging.getLogger("tircal_stream")

_POINTS_TO_A_SIDE = 4
_LOW_CAMERA = 90_000.0  # metres; below this, the ground's height changes a frame's size too
_SURVEY_PIXELS, _SURVEY_ROUNDS = 48, 5
_MARGIN = 0.03  # of the camera's height above the ground, for what the survey smooths away


def outline(pose: Pose) -> Floats:
    """Points that enclose all the ground that the frame may show."""
    return np.vstack([pose.outline(_POINTS_TO_A_SIDE, MOST_ZENITH, h)[0] for h in pose.relief])


class Terrain:
    def __init__(self, dem: Dem | None) -> None:
        self.dem = dem

    def ground(self, grid: Grid, level: float) -> tuple[Ground, Mask]:
        """And where its height is not known, so that `level` stands in."""
        if self.dem is None:
            return Ground.of(grid, None), np.zeros((grid.height, grid.width), bool)
        heights = self.dem.on(grid)
        is_void = np.isnan(heights)
        return Ground.of(grid, np.where(is_void, np.float32(level), heights)), is_void

    def under(self, poses: Mapping[int, Pose]) -> dict[int, Pose]:
        """Give each pose the heights of its ground, and drop any whose camera is below it."""
        if (dem := self.dem) is None:
            if (altitude := min(pose.altitude for pose in poses.values())) < _LOW_CAMERA:
                _log.warning(
                    "With no --dem the ground is taken to be at height 0, %.0f m below the camera. "
                    "Over higher ground the frames come out too large.",
                    altitude,
                )
            return dict(poses)
        surveyed = {frame: _surveyed(pose, dem) for frame, pose in poses.items()}
        dem.field.check_unit()
        if not (levels := [pose.level for pose in surveyed.values() if pose]):
            raise InputError(f"{dem.field.subject} does not overlap the frames.")
        usual = float(np.median(levels))
        placed = {n: pose or _over(poses[n], np.array([usual])) for n, pose in surveyed.items()}
        buried = [frame for frame, pose in placed.items() if pose.level >= pose.altitude]
        if len(buried) == len(placed):
            first = placed[buried[0]]
            raise InputError(
                f"{dem.field.subject} puts the ground at {first.level:,.0f} m, above the camera at "
                f"{first.altitude:,.0f} m. Give both in metres above the ellipsoid."
            )
        if buried:
            _log.warning("Frame %s is below the DEM's ground, and left out.", index_spans(buried))
        return {frame: pose for frame, pose in placed.items() if pose.level < pose.altitude}


def _surveyed(pose: Pose, dem: Dem) -> Pose | None:
    """Give a pose the heights of its ground. It is None if the DEM has nothing there.

    Which ground a frame shows depends on how high that is. So the survey starts from the height
    below the camera, and goes on until the ground that it finds lies within the heights it took.
    """
    below = _heights_at(pose.position[np.newaxis], dem)
    if below.size and below.min() >= pose.altitude:
        return _over(pose, below)
    found = _over(pose, below) if below.size else None
    for _ in range(_SURVEY_ROUNDS):
        guess = found or _over(pose, np.array([HEIGHT.least, HEIGHT.most]))
        heights = _heights_at(outline(guess), dem)
        if not (heights := heights[heights < pose.altitude]).size:
            break
        is_settled = found and guess.relief[0] <= heights.min() and heights.max() <= guess.relief[1]
        found = _over(pose, heights)
        if is_settled:
            break
    return found


def _heights_at(points: Floats, dem: Dem) -> Image:
    """Read the known heights, in metres, on a coarse grid over the box around the points."""
    crs = grids.utm(earth.utm_zone(points[0]))
    x, y = grids.project(points, crs)
    metres = max(np.ptp(x), np.ptp(y), 1) / _SURVEY_PIXELS
    heights = dem.on(grids.grid_around(x, y, crs, metres, margin=1))
    return np.asarray(heights[~np.isnan(heights)])


def _over(pose: Pose, heights: Image | Floats) -> Pose:
    lowest, highest, altitude = float(heights.min()), float(heights.max()), pose.altitude
    margin = _MARGIN * (altitude - lowest)
    relief = max(lowest - margin, HEIGHT.least), min(highest + margin, HEIGHT.most, altitude - 0.01)
    return replace(pose, level=float(np.median(heights)), relief=relief)

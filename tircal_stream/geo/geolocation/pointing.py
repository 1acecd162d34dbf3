"""Correct a frame's attitude by matching it to a reference image."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tircal_stream.geo import grids
from tircal_stream.geo.geolocation import earth, tie_points
from tircal_stream.geo.geolocation.poses import Pose
from tircal_stream.geo.geolocation.terrain import Terrain, outline
from tircal_stream.geo.gridding import rendering
from tircal_stream.geo.gridding.rendering import MOST_ZENITH
from tircal_stream.geo.grids import Ground
from tircal_stream.geo.layers import Image, Layers
from tircal_stream.geo.resampling import GriddedField
from tircal_stream.geo.results import FrameMatch
from tircal_stream.instrument.spectral.model import Floats

OUTSIDE = "the reference has nothing there"
_NO_MATCH = "it has too little texture in common with the reference"
_TOO_OBLIQUE = "it looks too far from the nadir"

_SEARCH_DEGREES = 0.8
_SEARCH_PIXELS = (32, 96)  # the least and the most
_REFINING_PIXELS = 4
_BLOCK_PIXELS = (20, 48)
_MOST_PIXELS = 8_000_000
_TOLERANCES = (1.5, 1.0, 0.75, 0.75, 0.75)  # pixels, in the search and then in each refinement
_SETTLED = 0.05  # pixels


def _laid_down(
    pose: Pose, images: Sequence[Layers], first_rows: Sequence[int], ground: Ground, metres: float
) -> Image:
    """The frame's detail on the ground. Each band has its own level, and so its own detail."""
    together = np.zeros(ground.points.shape[1:], np.float32)
    for rows, columns, layers in rendering.sample(pose, images, first_rows, ground, metres):
        if rows.size:
            top, left = rows.min(), columns.min()
            band = np.full((rows.max() - top + 1, columns.max() - left + 1), np.nan, np.float32)
            band[rows - top, columns - left] = layers.kelvin
            together[rows, columns] = tie_points.detail_of(band)[rows - top, columns - left]
    return together


def _directions(pose: Pose, ground: Ground, places: Any) -> Floats:
    """Find the directions from the camera to places that are given as column + i row."""
    at = [places.imag, places.real]
    points = [ndimage.map_coordinates(a, at, float, order=1, mode="nearest") for a in ground.points]
    sight = np.transpose(points) + ground.origin - pose.position
    return np.asarray(sight / np.linalg.norm(sight, axis=1, keepdims=True))


def correct(
    frame: int,
    stated: Pose,
    images: Sequence[Layers],
    first_rows: Sequence[int],
    reference: GriddedField,
    terrain: Terrain,
) -> tuple[Pose, FrameMatch]:
    """Correct a pose by matching its frame to the reference. If that fails it stays as stated."""
    own_metres = stated.pixel_metres(MOST_ZENITH)
    metres = max(own_metres, reference.pixel_metres)
    searched = np.clip(np.radians(_SEARCH_DEGREES) * stated.focal_pixels, *_SEARCH_PIXELS)
    reach = int(searched * own_metres / metres) + _REFINING_PIXELS
    block = int(np.clip(min(stated.shape) * own_metres / metres / 4, *_BLOCK_PIXELS))
    crs = grids.utm(earth.utm_zone(stated.middle(MOST_ZENITH)))
    x, y = grids.project(outline(stated), crs)
    grid = grids.grid_around(x, y, crs, metres, reach + _REFINING_PIXELS)
    if grid.height * grid.width > max(_MOST_PIXELS, 4 * stated.shape[0] * stated.shape[1]):
        return stated, FrameMatch(frame, False, reason=_TOO_OBLIQUE)
    values = reference.on(grid)
    if np.isnan(values).all():
        return stated, FrameMatch(frame, False, reason=OUTSIDE)
    theirs, pose = tie_points.detail_of(values), stated
    ground, _ = terrain.ground(grid, stated.level)
    for step, tolerance in enumerate(_TOLERANCES):
        ours = _laid_down(pose, images, first_rows, ground, metres)
        found = tie_points.best_matches(ours, theirs, block, _REFINING_PIXELS if step else reach)
        ties = tie_points.agreeing(found, tolerance)
        if not ties.weights.size:
            return stated, FrameMatch(frame, False, reason=_NO_MATCH)
        before, after = (_directions(pose, ground, each) for each in (ties.ours, ties.theirs))
        turn, _ = Rotation.align_vectors(after, before, ties.weights)
        pose = replace(pose, rotation=turn.as_matrix() @ pose.rotation)
        moves = np.linalg.norm(turn.apply(before) - before, axis=1) * pose.focal_pixels
        if step and moves.max() < _SETTLED:
            break
    residuals = np.linalg.norm(turn.apply(before) - after, axis=1) * pose.focal_pixels * own_metres
    error = np.sqrt(np.average(residuals**2, weights=ties.weights) / (len(residuals) - 2))
    shift = np.linalg.norm(pose.middle(MOST_ZENITH) - stated.middle(MOST_ZENITH))
    return pose, FrameMatch(frame, True, round(float(shift), 2), round(float(error), 2))

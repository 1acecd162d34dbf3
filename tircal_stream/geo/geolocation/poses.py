"""Where a camera was and how it was turned, frame by frame."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from tircal_stream.errors import InputError, index_spans
from tircal_stream.geo.geolocation import earth
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.rasters.quantities import HEIGHT

_log = logging.getLogger("tircal_stream")

HORIZON = 90.0  # degrees from the vertical
_UNIT_TOLERANCE = 1e-3
_MOST_DISTANCE = 100.0  # from the Earth's centre, in its radii


@dataclass(frozen=True)
class Pose:
    """A camera's pose for one frame. Rows and columns count from its first pixel's middle."""

    position: Floats
    rotation: Floats  # from the camera's axes to Earth-fixed ones
    focal_pixels: float
    shape: tuple[int, int]
    level: float = 0.0  # the usual height of the ground that it shows, above the ellipsoid
    relief: tuple[float, ...] = (0.0,)  # heights between which all that ground lies

    @property
    def altitude(self) -> float:
        return float(earth.height_of(self.position))

    def rays(self, rows: Any, columns: Any) -> Floats:
        x, y = columns - (self.shape[1] - 1) / 2, rows - (self.shape[0] - 1) / 2
        in_camera = np.stack(np.broadcast_arrays(x, y, self.focal_pixels), axis=-1)
        return np.asarray(in_camera @ self.rotation.T)

    def outline(self, per_side: int, most_zenith: float, height: float = 0.0) -> tuple[Floats, Any]:
        """`earth.meet_ground` for the frame's outer edge, anticlockwise from its first pixel."""
        steps, corners = np.arange(4 * per_side) / per_side, np.arange(5)
        rows = np.interp(steps, corners, [0, 1, 1, 0, 0]) * self.shape[0] - 0.5
        columns = np.interp(steps, corners, [0, 0, 1, 1, 0]) * self.shape[1] - 0.5
        return earth.meet_ground(self.position, self.rays(rows, columns), most_zenith, height)

    def sees_ground(self, most_zenith: float) -> bool:
        rows, columns = (np.linspace(-0.5, size - 0.5, 9) for size in self.shape)
        rays = self.rays(rows[:, None], columns)
        return bool(earth.meet_ground(self.position, rays, most_zenith, self.level)[1].any())

    def middle(self, most_zenith: float) -> Floats:
        return earth.meet_ground(self.position, self.rotation[:, 2], most_zenith, self.level)[0]

    def pixel_metres(self, most_zenith: float) -> float:
        """Give a pixel's size at the middle of the frame, across the line of sight."""
        return float(np.linalg.norm(self.middle(most_zenith) - self.position) / self.focal_pixels)


def poses_of(
    navigation: Mapping[str, Floats],
    instrument: Instrument,
    columns: int,
    label: str,
    most_zenith: float,
    level: float = 0.0,
) -> dict[int, Pose]:
    """Make each frame's pose, by its place in its store. Any that shows no ground is left out.

    `navigation` has the Earth-fixed "position" (frame, 3) in metres and the "attitude" (frame, 4).
    `level` is the lowest that the ground may be.
    """
    if missing := [name for name in ("position", "attitude") if name not in navigation]:
        raise InputError(
            f"{label} has no {' or '.join(missing)}. The raw granule needs both, for each frame."
        )
    if (optics := instrument.optics) is None:
        raise InputError(
            f"'{instrument.name}' in {label} has no [optics]. Give --instrument a file that has "
            "its focal_length and pixel_pitch."
        )
    positions, attitudes = navigation["position"], navigation["attitude"]
    # Telemetry that was lost is NaN, or all zeros.
    known = np.isfinite(np.hstack([positions, attitudes])).all(axis=1)
    known &= positions.any(axis=1) & attitudes.any(axis=1)
    if not known.any():
        raise InputError(f"No frame of {label} has both a position and an attitude.")
    frames = np.flatnonzero(known)
    _check(positions[known], attitudes[known], frames, label, level)
    rotations = Rotation.from_quat(attitudes[known], scalar_first=True).as_matrix()
    focal_pixels, shape = optics.focal_length / optics.pixel_pitch, (instrument.detectors, columns)
    poses = {
        frame: Pose(positions[frame], rotation, focal_pixels, shape, level, (level,))
        for frame, rotation in zip(frames.tolist(), rotations, strict=True)
    }
    poses = {frame: pose for frame, pose in poses.items() if pose.sees_ground(most_zenith)}
    if not poses:
        raise InputError(
            f"The camera of {label} looks at the sky or the horizon in every frame. An attitude "
            "has its scalar first, and turns camera axes, with +z looking out, into Earth-fixed "
            "ones."
        )
    for those, cause in (
        (np.flatnonzero(~known).tolist(), "have no position or attitude"),
        (sorted({*frames.tolist()} - {*poses}), "look at the sky or the horizon"),
    ):
        if those:
            _log.warning("These frames of %s %s: %s.", label, cause, index_spans(those))
    return poses


def _check(positions: Floats, attitudes: Floats, frames: Any, label: str, level: float) -> None:
    radii = np.linalg.norm(positions / (earth.SEMI_AXES + level), axis=1)
    for index in np.flatnonzero((radii <= 1) | (radii > _MOST_DISTANCE)):
        if not level and HEIGHT.least < (altitude := earth.height_of(positions[index])) < 1:
            raise InputError(
                f"The camera of frame {frames[index]} in {label} is {-altitude:.0f} m below the "
                "ellipsoid, so its ground must be lower still. Only `tircal map` with --dem can "
                "place it."
            )
        looks_like_km = 1 < 1000 * radii[index] < _MOST_DISTANCE
        cause = "looks like km" if looks_like_km else "is not above the ellipsoid, near the Earth"
        raise InputError(
            f"The position of frame {frames[index]} in {label} is "
            f"{np.linalg.norm(positions[index]):,.0f} from the Earth's centre, which {cause}. Give "
            "Earth-centred, Earth-fixed metres."
        )
    lengths = np.linalg.norm(attitudes, axis=1)
    for index in np.flatnonzero(np.abs(lengths - 1) > _UNIT_TOLERANCE):
        raise InputError(
            f"The attitude of frame {frames[index]} in {label} has a length of "
            f"{lengths[index]:.4g}. It must be a quaternion of unit length, with its scalar first."
        )

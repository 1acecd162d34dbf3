"""A camera that flies over georeferenced ground. It shares no geometry with the mapping."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.rasters.opening import open_raster
from tircal_stream.io.rasters.planes import check_frames
from tircal_stream.io.rasters.quantities import KELVIN, Field
from tircal_stream.simulate.physics import rng
from tircal_stream.simulate.scenario import Flight, Scenario
from tircal_stream.simulate.scene import Scene

TIME_UNITS = "seconds since 2024-06-01 18:00:00"

_SCENE_KELVIN = KELVIN._replace(least=100, most=2000)
_STEP = 0.8  # of a band's rows, from frame to frame, so that each band covers the ground
_GROUND_SPEED = 7200.0  # m/s
_LANDSCAPE_MARGIN = 1024  # pixels


class Overpass:
    def __init__(
        self, instrument: Instrument, scenario: Scenario, flight: Flight, frames: int, columns: int
    ) -> None:
        assert instrument.optics
        self._pyproj = require("pyproj", "geo", "A simulated flight")
        self._instrument, self._flight = instrument, flight
        angle = instrument.optics.pixel_pitch / instrument.optics.focal_length
        rows, across = np.indices((instrument.detectors, columns), float)
        self._rays = np.dstack(
            [angle * (across - across.mean()), angle * (rows - rows.mean()), np.ones_like(rows)]
        )
        first, stop = instrument.bands[0].rows or (0, instrument.detectors)
        pixel = angle * flight.altitude
        along = (np.arange(frames) - (frames - 1) / 2) * _STEP * (stop - first) * pixel
        self.seconds = (along - along[0]) / _GROUND_SPEED
        if flight.scene:
            middle = self._read_scene(flight.scene, scenario)
        else:
            middle = self._lay_landscape(scenario, pixel, columns, along[-1])
        self._to_degrees = self._pyproj.Transformer.from_crs(4978, 4979, always_xy=True)
        self._fly(middle, along, scenario.seed)

    def _read_scene(self, path: str, scenario: Scenario) -> tuple[float, float]:
        rasterio = require("rasterio", "geo", "A simulated flight")
        subject = f"The scene {path}"
        with ExitStack() as stack:
            raster = open_raster(Path(path), subject, stack)
            field = Field(raster, _SCENE_KELVIN, subject)
            check_frames(Path(path), 1, field.shape)
            kelvin = field.read().astype(float)
        field.account()
        if raster.grid.crs is None or np.isnan(kelvin).all():
            raise InputError(f"{subject} must be a georeferenced image in kelvin.")
        transform = rasterio.Affine(*raster.grid.transform)
        self._to_pixels = ~transform
        self._to_map = self._pyproj.Transformer.from_crs(4326, raster.grid.crs, always_xy=True)
        surface = np.nan_to_num(kelvin, copy=False, nan=np.nanmean(kelvin))
        self._scene = Scene(scenario.seed, surface.shape[1], scenario.temperature, surface)
        middle = transform @ (surface.shape[1] / 2, surface.shape[0] / 2)
        longitude, latitude = self._to_map.transform(*middle, direction="INVERSE")
        return longitude, latitude

    def _lay_landscape(
        self, scenario: Scenario, pixel: float, columns: int, half_length: float
    ) -> tuple[float, float]:
        """Along the track, with pixels of the camera's size."""
        affine, flight = require("rasterio", "geo", "A simulated flight").Affine, self._flight
        crs = {"proj": "aeqd", "lat_0": flight.latitude, "lon_0": flight.longitude}
        self._to_map = self._pyproj.Transformer.from_crs(4326, crs, always_xy=True)
        width = columns + _LANDSCAPE_MARGIN
        start = affine.translation(width / 2, half_length / pixel + _LANDSCAPE_MARGIN)
        self._to_pixels = start @ affine.rotation(flight.heading) @ affine.scale(1 / pixel)
        self._scene = Scene(scenario.seed, width, scenario.temperature, None)
        return flight.longitude, flight.latitude

    def _fly(self, middle: tuple[float, float], along: Floats, seed: int) -> None:
        """Lay out the flight, in which the top of the frame leads."""
        from scipy.spatial.transform import Rotation

        def earth_fixed(distance: Floats, height: float) -> Floats:
            start = np.tile([*middle, self._flight.heading], (len(distance), 1)).T
            longitude, latitude, _ = self._pyproj.Geod(ellps="WGS84").fwd(*start, distance)
            place = longitude, latitude, np.full_like(distance, height)
            return np.transpose(self._to_degrees.transform(*place, direction="INVERSE"))

        self.positions = earth_fixed(along, self._flight.altitude)
        down = earth_fixed(along, 0) - self.positions
        back = earth_fixed(along - 1, 0) - earth_fixed(along + 1, 0)
        axes = np.stack([np.cross(back, down), back, down], axis=-1)
        self._attitudes = Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))
        turns = rng(seed, 33).standard_normal((len(along), 3))
        turns *= self._flight.pointing_error / np.linalg.norm(turns, axis=1, keepdims=True)
        stated = self._attitudes * Rotation.from_rotvec(turns, degrees=True)
        self.stated_attitudes = stated.as_quat(scalar_first=True)

    def _ground_of(self, frame: int) -> tuple[Any, Any]:
        """Each pixel's longitude and latitude, found by walking its ray down to a height of 0."""
        rays = self._rays @ self._attitudes[frame].as_matrix().T
        reach = np.full(rays.shape[:2], self._flight.altitude)
        for _ in range(3):
            points = self.positions[frame] + reach[..., None] * rays
            longitude, latitude, height = self._to_degrees.transform(*np.moveaxis(points, -1, 0))
            reach += height
        return longitude, latitude

    def truth(self, frame: int) -> NDArray[np.float32]:
        from scipy import ndimage

        columns, lines = self._to_pixels @ self._to_map.transform(*self._ground_of(frame))
        columns, lines = columns - 0.5, np.abs(lines - 0.5)
        span = range(max(int(lines.min()) - 4, 0), int(lines.max()) + 5)
        images = []
        for band in self._instrument.bands:
            rows = slice(*band.rows or (None,))
            places = lines[rows] - span.start, columns[rows]
            ground = self._scene.image(band, span)
            images.append(ndimage.map_coordinates(ground, places, order=1, mode="mirror"))
        return np.stack(images)

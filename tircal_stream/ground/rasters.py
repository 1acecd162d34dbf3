"""Rasters that users supply."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio import warp
from rasterio.enums import Resampling

from tircal_stream.calling import File
from tircal_stream.errors import InputError, StorageError
from tircal_stream.ground import earth, grids
from tircal_stream.ground.grids import Grid
from tircal_stream.ground.layers import Image
from tircal_stream.storage.locations import portable

_CACHE_MEGABYTES = 64


@contextmanager
def gdal() -> Iterator[None]:
    """With a small cache, and without the side files that it would leave."""
    settings = {"GDAL_CACHEMAX": _CACHE_MEGABYTES << 20, "GDAL_PAM_ENABLED": False}
    with rasterio.Env(**settings), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            yield
        except rasterio.errors.RasterioError as error:
            raise StorageError(f"GDAL failed: {error.__cause__ or error}") from error


class Raster:
    """Its values are read with their scale and offset, and with NaN for no data."""

    def __init__(self, location: File, what: str, stack: ExitStack) -> None:
        self.path, self.subject = Path(portable(location)), f"The {what} {location}"
        if not self.path.exists():
            raise InputError(f"{self.subject} does not exist. It must be a local file.")
        try:
            with rasterio.Env(GDAL_PAM_ENABLED=True):
                self.file = stack.enter_context(rasterio.open(self.path))
                crs = self.file.crs
        except rasterio.RasterioIOError as error:
            raise InputError(f"{self.subject} is no raster that GDAL reads: {error}") from error
        self.grid = Grid(crs and grids.parse_crs(crs), self.file.transform, *self.file.shape)

    def require_place(self) -> None:
        if self.grid.crs is None:
            raise InputError(f"{self.subject} is not georeferenced: it has no CRS.")

    @property
    def pixel_metres(self) -> float:
        """The longer side of the middle pixel."""
        rows, columns = np.add([[0, 1, 0], [0, 0, 1]], np.reshape(self.file.shape, (2, 1)) // 2)
        places = self.grid.transform @ (columns, rows)
        longitude, latitude = earth.transformer(self.grid.crs, 4326).transform(*places)
        points = earth.points_at(longitude, latitude, 0)
        return float(np.linalg.norm(points[1:] - points[0], axis=1).max())

    def _scaled(self, values: Image, band: int) -> Image:
        return np.asarray(values * self.file.scales[band] + self.file.offsets[band], np.float32)

    def read(self, window: Any, band: int = 0) -> Image:
        stored = self.file.read(band + 1, window=window, masked=True, out_dtype="float32")
        return self._scaled(stored.filled(np.nan), band)

    def on(self, grid: Grid, band: int = 0) -> Image:
        """Resampled to another grid."""
        values = np.full((grid.height, grid.width), np.nan, np.float32)
        warp.reproject(
            rasterio.band(self.file, band + 1),
            values,
            dst_crs=grid.crs.to_wkt(),
            dst_transform=grid.transform,
            dst_nodata=np.nan,
            resampling=Resampling.bilinear,
        )
        return self._scaled(values, band)

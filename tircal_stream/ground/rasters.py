"""Rasters that users supply, and the cloud-optimised GeoTIFFs that we write."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio import warp
from rasterio.enums import Resampling

from tircal_stream import provenance
from tircal_stream.calling import File
from tircal_stream.errors import InputError, StorageError
from tircal_stream.flags import Quality
from tircal_stream.ground import earth, grids
from tircal_stream.ground.grids import TILE, Grid
from tircal_stream.ground.layers import MAP_FLAGS, Image, Layers
from tircal_stream.storage import outputs
from tircal_stream.storage.locations import portable

FLAGS, ERRORS = "_quality", "_uncertainty"  # how the names of a map's other two files end

_CACHE_MEGABYTES = 64
_MOST_THREADS = 4  # that compress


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


class MapWriter:
    def __init__(self, files: Mapping[str, Any]) -> None:
        self._files = files

    def write(self, window: Any, bands: Sequence[Layers]) -> None:
        for ending, images in zip(("", FLAGS, ERRORS), zip(*bands, strict=True), strict=True):
            if ending in self._files:
                self._files[ending].write(np.stack(images), window=window)


@contextmanager
def new_map(
    out: File,
    grid: Grid,
    bands: Sequence[str],
    tags: Mapping[str, str],
    with_errors: bool,
    overwrite: bool,
    inputs: Sequence[Path],
) -> Iterator[MapWriter]:
    """What is never written reads as NaN and `not_seen`. The files appear only if all goes well."""
    endings = ("", FLAGS, ERRORS)[: 2 + with_errors]
    with outputs.new_files(out, endings, "ours" if overwrite else "nothing", inputs) as paths:
        drafts = {ending: path.with_stem(f"{path.stem}-draft") for ending, path in paths.items()}
        try:
            with ExitStack() as stack:
                yield MapWriter(
                    {
                        ending: stack.enter_context(_draft(path, grid, bands, tags, ending))
                        for ending, path in drafts.items()
                    }
                )
            for ending, draft in drafts.items():
                _optimise(draft, paths[ending], ending)
        finally:
            for draft in drafts.values():
                with suppress(OSError):
                    draft.unlink()
    if not with_errors:
        outputs.remove_own(Path(portable(outputs.companion(out, ERRORS))))


def _draft(
    path: Path, grid: Grid, bands: Sequence[str], tags: Mapping[str, str], ending: str
) -> Any:
    """A tiled file that can be written in any order, as a cloud-optimised one cannot."""
    is_flags = ending == FLAGS
    file = rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=grid.height,
        width=grid.width,
        count=len(bands),
        crs=grid.crs and grid.crs.to_wkt(),
        transform=grid.transform,
        dtype="uint16" if is_flags else "float32",
        nodata=int(Quality.NOT_SEEN) if is_flags else np.nan,
        tiled=True,
        blockxsize=TILE,
        blockysize=TILE,
        sparse_ok=True,
        bigtiff="if_safer",
    )
    file.descriptions, file.units = bands, ["" if is_flags else "K"] * len(bands)
    file.update_tags(comment=provenance.SIGNATURE, **tags)
    if is_flags:
        masks = " ".join(map(str, MAP_FLAGS.values()))
        file.update_tags(flag_masks=masks, flag_meanings=" ".join(MAP_FLAGS))
    return file


def _optimise(draft: Path, path: Path, ending: str) -> None:
    rasterio.shutil.copy(
        draft,
        path,
        driver="COG",
        compress="deflate",
        level=1,
        num_threads=min(os.cpu_count() or 1, _MOST_THREADS),
        predictor="yes",
        overview_resampling="nearest" if ending == FLAGS else "average",
        sparse_ok=True,
        bigtiff="if_safer",
    )

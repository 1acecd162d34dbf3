"""Georeferenced rasters, and any format but TIFF and .npy, through GDAL."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags

from tircal_stream import limits
from tircal_stream.errors import InputError, StorageError
from tircal_stream.io.rasters.planes import MapGrid, Plane, Raster, Window

_CACHE_BYTES = 64 << 20
_CACHED_ROWS = 1100  # of a file in strips, which are decoded across its whole width
_MOST_CACHE_BYTES = 1 << 30


@contextmanager
def session() -> Iterator[None]:
    """GDAL with a small cache. It reports the vertical part of a CRS, and its errors are ours."""
    settings = {"GDAL_CACHEMAX": _CACHE_BYTES, "GTIFF_REPORT_COMPD_CS": True}
    with rasterio.Env(**settings), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            yield
        except rasterio.errors.RasterioError as error:
            raise StorageError(f"GDAL failed: {error.__cause__ or error}") from error


def open_with_gdal(path: Path, subject: str, stack: ExitStack) -> Raster | None:
    """Open a raster. Give None for a TIFF stack with no place, as GDAL may not see all of it."""
    if not rasterio.env.hasenv():
        stack.enter_context(session())
    try:
        file = stack.enter_context(rasterio.open(path))
    except rasterio.RasterioIOError as error:
        raise InputError(f"{subject} is no raster that GDAL reads: {error}") from error
    if not file.count:
        names = ", ".join(name.rpartition(":")[2] for name in file.subdatasets[:20])
        raise InputError(f"{subject} holds several variables ({names}). Save one as a GeoTIFF.")
    pages = file.subdatasets if file.driver == "GTiff" else []
    description = file.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
    lists_too_few = "images=" in description or '"truncated": true' in description
    if not file.crs and (pages or lists_too_few):
        return None
    limits.check_limit(f"The number of pages in {path}", len(pages), limits.DIMENSIONS["band"])
    files = [file, *(stack.enter_context(rasterio.open(page)) for page in pages[1:])]
    _make_room(file, path, stack)
    planes = [plane for each in files for plane in _planes(each, path)]
    grid = MapGrid(file.crs.to_wkt() if file.crs else None, file.transform[:6])
    return Raster.of(planes, file.tags(), grid)


def _make_room(file: Any, path: Path, stack: ExitStack) -> None:
    """Without room for a row of windows in the cache, each would decode the same strips again."""
    height, width = file.block_shapes[0]
    limits.check_limit(f"The number of pixels in a block of {path}", height * width, limits.FRAME)
    if width >= file.width:
        row_bytes = width * sum(np.dtype(each).itemsize for each in file.dtypes)
        room = rasterio.env.getenv().get("GDAL_CACHEMAX", _CACHE_BYTES)
        room += row_bytes * min(_CACHED_ROWS + height, file.height)
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=min(room, _MOST_CACHE_BYTES)))


def _planes(file: Any, path: Path) -> Iterator[Plane]:
    def read(plane: Plane, window: Window) -> NDArray[Any]:
        return np.asarray(file.read(plane.position, window=_ranges(plane, window)))

    def read_mask(plane: Plane, window: Window) -> NDArray[Any]:
        return np.asarray(file.read_masks(plane.position, window=_ranges(plane, window)))

    alpha = None
    if file.count > 1 and file.colorinterp[-1] == ColorInterp.alpha:
        alpha = Plane(path, file.shape, np.dtype(file.dtypes[-1]), read, file.count)
    # Each of these asks GDAL about every band.
    bands = zip(
        range(1, file.count + (alpha is None)),
        *(file.dtypes, file.nodatavals, file.mask_flag_enums, file.scales, file.offsets),
        *(file.units, file.descriptions),
        strict=False,
    )
    for band, dtype, no_data, mask_flags, scale, offset, unit, name in bands:
        mask = alpha
        if not alpha and not {MaskFlags.all_valid, MaskFlags.nodata} & set(mask_flags):
            mask = Plane(path, file.shape, np.dtype(np.uint8), read_mask, band)
        unit = unit or _unit_among(file.tags(band)) or _unit_among(file.tags())
        stated = no_data, mask, scale, offset, unit, name or ""
        yield Plane(path, file.shape, np.dtype(dtype), read, band, *stated)


def _unit_among(tags: dict[str, str]) -> str:
    return next((text for name, text in tags.items() if name.lower() in ("unit", "units")), "")


def _ranges(plane: Plane, window: Window) -> tuple[tuple[int, ...], ...]:
    return tuple(part.indices(size)[:2] for part, size in zip(window, plane.shape, strict=True))

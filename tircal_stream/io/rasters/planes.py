"""A raster file as its planes, whatever its format."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tircal_stream import limits
from tircal_stream.errors import DamagedChunkError, TircalError
from tircal_stream.io.stores.local import disk_error

Window = tuple[slice, slice]  # rows and columns, with no step
WHOLE: Window = slice(None), slice(None)


class MapGrid(Struct, frozen=True):
    """The place on a map of an image's pixels.

    With the transform (a, b, c, d, e, f), a pixel's first corner lies at x = a column + b row + c
    and y = d column + e row + f, in the units of the CRS.
    """

    crs: str | None = None  # as WKT, with any vertical part, or as "EPSG:32611"
    transform: tuple[float, ...] = (1, 0, 0, 0, 1, 0)


class Plane(Struct, frozen=True, gc=False):
    """One image of a file: a frame of a stack, or a band."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype[Any]  # as it is stored
    decode: Callable[["Plane", Window], NDArray[Any]]
    position: int  # by which `decode` finds it in the file
    no_data: float | None = None
    mask: "Plane | None" = None  # which is 0 where this has no value
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    name: str = ""
    grid: MapGrid | None = None  # as a TIFF's own tags state it, read without GDAL

    @property
    def fill(self) -> float | None:
        """`no_data` as it is stored, or None if no stored value can equal it."""
        value = self.no_data
        if value is None:
            return None
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return float(self.dtype.type(value))
        ends = np.iinfo(self.dtype)
        return value if ends.min <= value <= ends.max and value == round(value) else None

    def stored(self, window: Window = WHOLE) -> NDArray[Any]:
        """The values as the file has them."""
        try:
            return self.decode(self, window)
        except (TircalError, MemoryError):
            raise
        except Exception as error:  # each codec has errors of its own
            if isinstance(error, OSError) and error.errno:
                raise disk_error("read", self.path, error) from error
            raise DamagedChunkError(
                f"A part of {self.path} cannot be decoded, so it may be truncated or damaged: "
                f"{error.__cause__ or error}"
            ) from error

    def masked(self, window: Window = WHOLE) -> "np.ma.MaskedArray[Any, Any]":
        """The stored values, masked where the file says that there are none."""
        values = self.stored(window)
        is_absent = np.ma.nomask if self.fill is None else values == self.fill
        if self.mask is not None:
            is_absent = is_absent | (self.mask.stored(window) == 0)
        return np.ma.MaskedArray(values, is_absent)

    def scaled(self, masked: "np.ma.MaskedArray[Any, Any]") -> NDArray[Any]:
        """Turn `masked` values into floats in `unit`, with NaN where there are none."""
        values: NDArray[Any] = masked.data.astype(np.result_type(self.dtype, np.float32))
        with np.errstate(all="ignore"):
            values *= self.scale
            values += self.offset
        values[masked.mask | np.isinf(values)] = np.nan
        return values


class Raster(Struct, frozen=True):
    """`stacking` is the shape of the axes along which the planes lie; () for a single image."""

    planes: list[Plane]
    stacking: tuple[int, ...]
    tags: Mapping[str, str] = {}
    grid: MapGrid = MapGrid()

    @classmethod
    def of(cls, planes: list[Plane], *details: Any) -> "Raster":
        """Make a raster of planes that lie along one axis."""
        return cls(planes, (len(planes),) if len(planes) > 1 else (), *details)


def check_frames(path: Path, frames: int, shape: tuple[int, ...]) -> None:
    """Refuse frames that are too many, or too large to be decoded whole."""
    limits.check_limit(f"The number of frames in {path}", frames, limits.DIMENSIONS["frame"])
    limits.check_limit(f"The number of pixels in a frame of {path}", math.prod(shape), limits.FRAME)


def read_plain(plane: Plane, window: Window) -> NDArray[Any]:
    """The `decode` of a plane whose values lie in the file as they are, from byte `position` on."""
    rows, width = range(plane.shape[0])[window[0]], plane.shape[1]
    start = plane.position + rows.start * width * plane.dtype.itemsize
    values = np.fromfile(plane.path, plane.dtype, len(rows) * width, offset=start)
    return values.reshape(len(rows), width)[:, window[1]]

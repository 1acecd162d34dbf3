"""Each pixel's latitude and longitude, where a granule has them."""

from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog
from tircal_stream.readers.decoding import members
from tircal_stream.readers.decoding.conventions import Conventions
from tircal_stream.readers.decoding.cube import Cube
from tircal_stream.scratch import Scratch

GREATEST_DEGREES = {"latitude": 90.0, "longitude": 360.0}
_ROLES = {name: name for name in ("scan", "detector", "column")}


class Coordinate(Struct, frozen=True):
    name: str
    cube: Cube
    conventions: Conventions
    degrees_per_unit: float

    @classmethod
    def of(cls, name: str, array: ChunkedArray, counts: Cube) -> "Coordinate":
        """Refuses an array that lacks a value for each pixel of the counts."""
        shape = counts.scans, counts.detectors, counts.columns
        if array.dimensions is None and len(array.shape) == 2:
            array.dimensions = ("line", "column")
        elif array.dimensions is None and len(array.shape) == 3 and array.shape != shape:
            array.dimensions = ("scan", "column", "detector")
        conventions = Conventions.of(array)
        cube = members.open_cube(
            array,
            _ROLES,
            counts.detectors,
            optional=["detector"] if counts.detectors == 1 else [],
            conventions=replace(conventions, scale=1.0, offset=0.0),
        )
        if (found := (cube.scans, cube.detectors, cube.columns)) != shape:
            raise InputError(
                f"{array.subject} has {found} scans, detectors and columns, and the counts {shape}."
            )
        in_radians = str(array.attributes.get("units", "")).lower().startswith("rad")
        return cls(name, cube, conventions, float(np.degrees(1)) if in_radians else 1.0)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The narrowest float that loses nothing."""
        return np.promote_types(self.cube.dtype, np.float32)

    def read(self, scans: range, scratch: Scratch, log: ReadLog) -> NDArray[Any]:
        """(scan, detector, column) degrees, NaN where they are not known."""
        stored, absent = self.cube.read(scans, [0], scratch, log)
        conventions = replace(self.conventions, dtype=stored.dtype)
        degrees = conventions.decode(stored[0, 0]) * self.degrees_per_unit
        unknown = np.abs(degrees) > GREATEST_DEGREES[self.name]
        degrees[unknown if absent is None else unknown | absent[0, 0]] = np.nan
        return degrees.astype(self.dtype, copy=False)


def mean_degrees(degrees: NDArray[Any]) -> NDArray[Any]:
    """Over the second axis, whose places lie close together but may straddle the antimeridian."""
    first = degrees[:, 0]
    if degrees.shape[1] == 1:
        return first
    steps = degrees[:, 1:] - first[:, None]
    return np.asarray(first + (steps - 360 * np.rint(steps / 360)).sum(axis=1) / degrees.shape[1])

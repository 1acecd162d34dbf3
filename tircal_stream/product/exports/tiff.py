"""Brightness temperature as a float32 TIFF with a page for each band of each frame."""

import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tircal_stream import provenance
from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.product.exports.control_points import (
    GOOD_FIT_PIXELS,
    ControlPoints,
    control_points,
)
from tircal_stream.product.reader import Product

_CLASSIC_BYTES = 2**32 - 2**26  # a larger file has to be BigTIFF
_STRIP_BYTES = 1 << 16
_GDAL_NODATA, _MODEL_TIE_POINTS, _GEO_KEYS, _GEO_DOUBLES = 42113, 33922, 34735, 34736  # tags
_GEOTIFF_VERSION = (1, 1, 0)

_log = logging.getLogger("tircal_stream")


class _Tag(NamedTuple):
    """A TIFF tag, in the form of tifffile's `extratags`."""

    code: int
    dtype: str
    length: int
    value: Any
    first_page_only: bool = False


def write(product: Product, path: Path, flags_path: Path) -> None:
    if not product.has("brightness_temperature"):
        raise InputError(
            f"A TIFF holds kelvin, and {product.label} has no brightness temperature. Calibrate "
            "with --products temperature, or use --format netcdf."
        )
    points = control_points(product)
    _write(product, "brightness_temperature", np.dtype("<f4"), points, path)
    _write(product, "quality", np.dtype("u1"), points, flags_path)
    if points is None and product.has("latitude"):
        _log.warning(
            "The positions in %s span no area of its images, so the TIFF has no control points.",
            product.label,
        )
    elif points is not None and points.misfit > GOOD_FIT_PIXELS:
        _log.warning(
            "Between its control points, GDAL may misplace the TIFF by %.0f pixels. A NetCDF "
            "export has every pixel's position, and a shorter swath (--scans) fits better.",
            points.misfit,
        )


def _write(
    product: Product, name: str, dtype: np.dtype[Any], points: ControlPoints | None, path: Path
) -> None:
    """tifffile lays out an empty file, whose pages lie end to end, and we fill it in."""
    tifffile = require("tifffile", "tiff", "Exporting TIFF")
    bands, *middle, lines, columns = product.group[name].shape
    frames, page_bytes = math.prod(middle), lines * columns * dtype.itemsize
    tags = _geotiff_tags(points) if points else []
    if dtype.kind == "f":
        tags.append(_Tag(_GDAL_NODATA, "s", 0, "nan"))
    tag_bytes = 512 + 8 * sum(tag.length for tag in tags)
    is_large = frames * bands * (page_bytes + tag_bytes) > _CLASSIC_BYTES
    description: dict[str, Any] = {"axes": "TCYX", "Labels": product.names() * frames}
    # The file is ours to close, since tifffile would hide a write that fails on closing.
    with path.open("wb") as file:
        start, _ = tifffile.imwrite(
            file,
            shape=(frames, bands, lines, columns),
            dtype=dtype,
            byteorder="<",
            bigtiff=is_large,
            imagej=not is_large,
            photometric="minisblack",
            rowsperstrip=max(_STRIP_BYTES // (columns * dtype.itemsize), 1),
            metadata=description if is_large else description | {"mode": "grayscale"},
            software=f"{provenance.SIGNATURE} {provenance.VERSION}",
            extratags=tags,
            returnoffset=True,
        )
        for band in range(bands):
            for part, values in product.band_chunks(name, band):
                if product.is_camera:
                    places = [(frame * bands + band) * page_bytes for frame in part]
                else:
                    places = [band * page_bytes + part.start * columns * dtype.itemsize]
                for place, piece in zip(places, values.reshape(len(places), -1), strict=True):
                    file.seek(start + place)
                    file.write(piece.astype(dtype).tobytes())


def _geotiff_tags(points: ControlPoints) -> list[_Tag]:
    """They go on every page, since GDAL places each by its own."""
    ties = np.zeros((len(points.pixels), 6))  # a pixel and its place, each with a height of 0
    ties[:, 0:2], ties[:, 3:5] = points.pixels, points.places
    directory = [*_GEOTIFF_VERSION, len(points.keys)]
    doubles: list[float] = []
    for key, value in sorted(points.keys.items()):
        if isinstance(value, float):
            directory += [key, _GEO_DOUBLES, 1, len(doubles)]
            doubles.append(value)
        else:
            directory += [key, 0, 1, value]
    tags = [
        _Tag(_MODEL_TIE_POINTS, "d", ties.size, ties.ravel().tolist()),
        _Tag(_GEO_KEYS, "H", len(directory), directory),
        _Tag(_GEO_DOUBLES, "d", len(doubles), doubles),
    ]
    return [tag for tag in tags if tag.length]

"""Brightness temperature as a float32 TIFF with a page for each band of each frame."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream import provenance
from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.product.reader import Product

_CLASSIC_BYTES = 2**32 - 2**26  # a larger file has to be BigTIFF
_STRIP_BYTES = 1 << 16
_TIE_POINTS = 24  # along each side
# Tags, and GeoTIFF's keys for degrees on WGS 84 with a pixel as an area.
_GDAL_NODATA, _MODEL_TIE_POINTS, _GEO_KEYS = 42113, 33922, 34735
_WGS84 = (1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 1, 2048, 0, 1, 4326)


def write_temperature(product: Product, path: Path) -> None:
    if not product.has("brightness_temperature"):
        raise InputError(
            f"A TIFF holds kelvin, and {product.label} has no brightness temperature. Calibrate "
            "with --products temperature, or use --format netcdf."
        )
    _write(product, "brightness_temperature", np.dtype("<f4"), path)


def write_flags(product: Product, path: Path) -> None:
    _write(product, "quality", np.dtype("u1"), path)


def _write(product: Product, name: str, dtype: np.dtype[Any], path: Path) -> None:
    """tifffile lays out an empty file, whose pages lie end to end, and we fill it in."""
    tifffile = require("tifffile", "tiff", "Exporting TIFF")
    bands, *middle, lines, columns = product.group[name].shape
    frames, page_bytes = math.prod(middle), lines * columns * dtype.itemsize
    tags = _tie_point_tags(product)
    if dtype.kind == "f":
        tags.append((_GDAL_NODATA, "s", 0, "nan", False))
    is_large = frames * bands * (page_bytes + 512) > _CLASSIC_BYTES
    description: dict[str, Any] = {"axes": "TCYX", "Labels": product.names() * frames}
    start, _ = tifffile.imwrite(
        path,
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
    with path.open("r+b") as file:
        for band in range(bands):
            for part, values in product.band_rows(name, band):
                if product.is_camera:
                    places = [(frame * bands + band) * page_bytes for frame in part]
                else:
                    places = [band * page_bytes + part.start * columns * dtype.itemsize]
                for place, piece in zip(places, values.reshape(len(places), -1), strict=True):
                    file.seek(start + place)
                    file.write(piece.astype(dtype).tobytes())


def _tie_point_tags(product: Product) -> list[tuple[Any, ...]]:
    """A grid of ground control points, by which GDAL can lay the swath on a map."""
    if not product.has("latitude"):
        return []
    lines, columns = (
        np.unique(np.linspace(0, size - 1, _TIE_POINTS).round().astype(int)).tolist()
        for size in product.group["latitude"].shape
    )
    points: list[float] = []
    for line in lines:
        north, east = (product.read(n, range(line, line + 1))[0] for n in ("latitude", "longitude"))
        for column in columns:
            if np.isfinite(north[column] + east[column]):
                points += [
                    column + 0.5,
                    line + 0.5,
                    0,
                    float(east[column]),
                    float(north[column]),
                    0,
                ]
    if not points:
        return []
    return [
        (_MODEL_TIE_POINTS, "d", len(points), points, True),
        (_GEO_KEYS, "H", len(_WGS84), _WGS84, True),
    ]

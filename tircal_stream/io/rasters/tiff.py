"""TIFF stacks through tifffile, with what GDAL records in a TIFF and beside it."""

import json
import logging
import os
import struct
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream import limits
from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.io.rasters.planes import (
    WHOLE,
    MapGrid,
    Plane,
    Raster,
    Window,
    check_frames,
    read_plain,
)
from tircal_stream.provenance import SIGNATURE

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_PIXEL_SCALE, _TIE_POINTS, _GEO_KEYS = 33550, 33922, 34735  # GeoTIFF's tags
_MODEL_TYPE, _RASTER_TYPE, _PIXEL_IS_POINT, _USER_DEFINED = 1024, 1025, 2, 32767
_CRS_KEYS = {1: 3072, 2: 2048}  # the key of the EPSG code, for a projected and a geographic model
_PALETTE = 3
# A plane's fields, by GDAL's names for them in lower case.
_FIELDS = {"nodatavalue": "no_data", "scale": "scale", "offset": "offset", "unittype": "unit"}

# tifffile logs the damage that we report ourselves.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def colour_error(path: Path) -> InputError:
    return InputError(
        f"{path} is a colour picture, or has several samples to a pixel. Save the camera's raw "
        "counts, as one grey image for each frame."
    )


def open_tiff(path: Path) -> Raster:
    """Open a TIFF from its headers alone, which are checked against its size."""
    tifffile, size = require("tifffile", "tiff", f"Reading {path.name}"), path.stat().st_size
    planes: list[Plane] = []
    stated: dict[str, Any] = {}  # which goes for the later pages too, until one states its own
    with tifffile.TiffFile(path) as file:
        for page in file.pages:
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
                raise ValueError(f"it ends within frame {len(planes)}")
            if page.is_reduced:
                continue
            if page.compression not in tifffile.TIFF.DECOMPRESSORS:
                require("imagecodecs", "tiff", f"Reading {path.name}")
            if page.is_mask and planes:
                planes[-1] = _with_mask(planes[-1], _plane(path, page, {}))
            else:
                stated = _stated_in(page) or stated
                plane = _plane(path, page, stated | {"grid": _grid_of(page)})
                planes += _end_to_end(plane, _frames_in(page), len(planes), size)
        # ImageJ lists only the first frame of a large file.
        if len(planes) == 1 and (frames := (file.imagej_metadata or {}).get("images", 1)) > 1:
            planes = _end_to_end(planes[0], frames, 0, size)
        elif planes and _leads_on(file):
            raise ValueError(f"it ends after frame {len(planes) - 1}")
        if planes and SIGNATURE in file.pages.first.software:  # an export of ours
            planes = [replace(plane, unit=plane.unit or "K") for plane in planes]
    return Raster.of([_with_sidecars(plane) for plane in planes[:1]] + planes[1:])


def _plane(path: Path, page: Any, stated: dict[str, Any]) -> Plane:
    if page.samplesperpixel > 1 or page.photometric == _PALETTE:
        raise colour_error(path)
    shape, dtype = (
        (page.imagelength, page.imagewidth),
        page.dtype.newbyteorder(page.parent.byteorder),
    )
    if page.is_final:
        return Plane(path, shape, dtype, read_plain, page.dataoffsets[0], **stated)
    return Plane(path, shape, dtype, _read_page, page.offset, **stated)


def _frames_in(page: Any) -> int:
    """Count a page's frames. A volume, a MetaMorph stack and a truncated form have several."""
    if page.is_stk:
        return int(page.parent.stk_metadata["NumberPlanes"])
    if '"truncated": true' in (page.shaped_description or ""):
        return int(np.prod(json.loads(page.shaped_description)["shape"]) // page.size)
    return int(page.imagedepth)


def _end_to_end(first: Plane, frames: int, earlier: int, file_size: int) -> list[Plane]:
    check_frames(first.path, earlier + frames, first.shape)
    if frames == 1:
        return [first]
    if first.decode is not read_plain:
        raise InputError(
            f"{first.path} has {frames:,} frames in one compressed or tiled page. Save it with a "
            "page for each frame."
        )
    step = first.dtype.itemsize * first.shape[0] * first.shape[1]
    if first.position + frames * step > file_size:
        raise ValueError(f"it is too short for its {frames:,} frames")
    return [replace(first, position=first.position + n * step) for n in range(frames)]


def _leads_on(file: Any) -> bool:
    """Whether the last page points to a further one, which tifffile has passed over."""
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    return bool(struct.unpack(file.tiff.offsetformat, pointer)[0])


def _fields(texts: dict[str, str | None]) -> dict[str, Any]:
    given = {_FIELDS[name]: text for name, text in texts.items() if name in _FIELDS and text}
    return {
        field: text if field == "unit" else float(text.replace(",", "."))
        for field, text in given.items()
    }


def _xml(text: str | bytes) -> Any:
    from xml.etree import ElementTree  # which a run on any other input is spared

    return ElementTree.fromstring(text)


def _stated_in(page: Any) -> dict[str, Any]:
    texts = {}
    if _GDAL_NODATA in page.tags:  # tifffile's own `nodata` is 0 for one that the type cannot hold
        texts["nodatavalue"] = page.tags[_GDAL_NODATA].value.strip()
    if _GDAL_METADATA in page.tags:
        items = _xml(page.tags[_GDAL_METADATA].value)
        texts |= {item.get("role", ""): item.text for item in items}
    return _fields(texts)


def _grid_of(page: Any) -> MapGrid | None:
    """Read the grid of a page that has an EPSG code, a pixel scale and one tie point."""
    try:
        width, height, _ = page.tags[_PIXEL_SCALE].value
        column, row, _, x, y, _ = page.tags[_TIE_POINTS].value
        # After the header, each key has its number, the tag that holds it, a count and a value.
        entries = np.reshape(page.tags[_GEO_KEYS].value, (-1, 4))[1:].tolist()
        keys = {key: value for key, tag, _, value in entries if tag == 0}
        code = keys[_CRS_KEYS[keys[_MODEL_TYPE]]]
    except (KeyError, TypeError, ValueError):  # the counts can be calibrated without it
        return None
    if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT:  # then the tie point is a pixel's middle
        column, row = column + 0.5, row + 0.5
    transform = (width, 0.0, x - column * width, 0.0, -height, y + row * height)
    is_sound = 0 < code < _USER_DEFINED and min(width, height) > 0 and np.isfinite(transform).all()
    return MapGrid(f"EPSG:{code}", transform) if is_sound else None


def _with_mask(plane: Plane, mask: Plane) -> Plane:
    if mask.shape != plane.shape:
        raise InputError(f"The mask in {mask.path} is not of its image's size, {plane.shape}.")
    return replace(plane, mask=mask)


def _with_sidecars(plane: Plane) -> Plane:
    """What a GIS could not write into the file, it has put beside it."""
    if os.path.isfile(notes := f"{plane.path}.aux.xml"):
        limits.check_limit(f"The size of {notes}", os.path.getsize(notes), limits.METADATA_BYTES)
        try:
            items = _xml(Path(notes).read_bytes()).findall("PAMRasterBand[@band='1']/*")
            plane = replace(plane, **_fields({item.tag.lower(): item.text for item in items}))
        except (SyntaxError, ValueError) as error:
            raise InputError(f"Cannot read {notes}: {error}. Mend it, or remove it.") from error
    if os.path.isfile(mask := f"{plane.path}.msk"):
        plane = _with_mask(plane, open_tiff(Path(mask)).planes[0])
    return plane


def _read_page(plane: Plane, window: Window) -> NDArray[Any]:
    status = plane.path.stat()
    version = status.st_mtime_ns, status.st_size
    read = _decoded if window == WHOLE else _decoded_last
    return read(plane.path, version, plane.position)[window]


def _decoded(path: Path, version: object, position: int) -> NDArray[Any]:
    file = _closed_file(path, version, threading.get_ident())
    file.filehandle.open()
    try:
        file.filehandle.seek(position)
        return np.asarray(type(file.pages.first)(file, index=0).asarray(maxworkers=1))
    finally:
        file.filehandle.close()


_decoded_last = lru_cache(maxsize=2)(_decoded)  # an image and its mask, for their other windows


@lru_cache(maxsize=16)
def _closed_file(path: Path, version: object, thread: int) -> Any:
    """Opening a file parses its first page, whose description may grow with the frames."""
    with require("tifffile", "tiff", f"Reading {path.name}").TiffFile(path) as file:
        return file

"""The frames in a TIFF or a .npy file: where they lie, and then their values."""

import logging
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.extras import require

TIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*TIFF_SUFFIXES, ".npy")
DISPLAY_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif")
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x93NUM")
_GDAL_NODATA = 42113
_PALETTE = 3

# tifffile logs the damage that we report ourselves.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class Picture(NamedTuple):
    """One frame."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # as it is stored
    offset: int  # of its values if they lie in the file as they are, and else of its TIFF page
    is_plain: bool = True
    no_data: float | None = None


def has_signature(leading: bytes) -> bool:
    return leading.startswith(_SIGNATURES)


def pictures_in(path: Path) -> list[Picture]:
    """From the file's headers alone, which are checked against its size."""
    if path.suffix.lower() in DISPLAY_SUFFIXES:
        raise InputError(
            f"{path} is a picture for display. Save the camera's raw counts as TIFF or .npy."
        )
    try:
        with path.open("rb") as file:
            is_npy = file.read(4) == _SIGNATURES[-1] or path.suffix.lower() == ".npy"
        found = _in_npy(path) if is_npy else _in_tiff(path)
    except InputError:
        raise
    except Exception as error:  # a damaged header can raise anything
        raise InputError(f"Cannot read {path}; it may be truncated or damaged: {error}") from error
    if not found:
        raise InputError(f"{path} holds no frame; it may be truncated or damaged.")
    return found


def _colour(path: Path) -> InputError:
    return InputError(
        f"{path} is a colour picture, or has several samples to a pixel. Save the camera's raw "
        "counts, as one grey image for each frame."
    )


def _in_npy(path: Path) -> list[Picture]:
    stack = np.load(path, mmap_mode="r")
    if stack.ndim == 3 and stack.shape[-1] in (3, 4):
        raise _colour(path)
    if stack.ndim not in (2, 3):
        raise InputError(f"{path} has shape {stack.shape}, but needs (y, x) or (frame, y, x).")
    if not stack.flags.c_contiguous:  # Fortran order: the offset is then the frame's index
        frames = range(len(stack) if stack.ndim == 3 else 1)
        return [Picture(path, stack.shape[-2:], stack.dtype, n, is_plain=False) for n in frames]
    frame_bytes = stack.itemsize * stack.shape[-2] * stack.shape[-1]
    offsets = range(stack.offset, stack.offset + stack.nbytes, frame_bytes or 1)
    return [Picture(path, stack.shape[-2:], stack.dtype, offset) for offset in offsets]


def _in_tiff(path: Path) -> list[Picture]:
    tifffile, size = require("tifffile", "tiff", f"Reading {path.name}"), path.stat().st_size
    with tifffile.TiffFile(path) as file:
        found: list[Picture] = []
        for page in file.pages:
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
                raise ValueError(f"it ends within frame {len(found)}")
            if page.is_reduced or page.is_mask:
                continue
            if page.samplesperpixel > 1 or page.photometric == _PALETTE:
                raise _colour(path)
            if page.compression not in tifffile.TIFF.DECOMPRESSORS:
                require("imagecodecs", "tiff", f"Reading {path.name}")
            found.append(
                Picture(
                    path,
                    page.shape,
                    page.dtype.newbyteorder(file.byteorder),
                    page.dataoffsets[0] if page.is_final else page.offset,
                    page.is_final,
                    float(page.nodata) if _GDAL_NODATA in page.tags else None,
                )
            )
        stated = (file.imagej_metadata or {}).get("images", 0)
        if found and stated > len(found) and found[0].is_plain:
            return _imagej_stack(found[0], stated, size)
        if found and _leads_on(file):
            raise ValueError(f"it ends after frame {len(found) - 1}")
    return found


def _imagej_stack(first: Picture, frames: int, size: int) -> list[Picture]:
    """ImageJ stores frames end to end, and in a large file lists only the first."""
    frame_bytes = first.dtype.itemsize * first.shape[0] * first.shape[1]
    if first.offset + frames * frame_bytes > size:
        raise ValueError(f"it is too short for its {frames:,} frames")
    return [first._replace(offset=first.offset + n * frame_bytes) for n in range(frames)]


def _leads_on(file: Any) -> bool:
    """Whether the last page points to a further one, which tifffile has passed over."""
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    return bool(struct.unpack(file.tiff.offsetformat, pointer)[0])


def read_picture(picture: Picture) -> NDArray[Any]:
    path, shape = picture.path, picture.shape
    if picture.is_plain:
        count = shape[0] * shape[1]
        return np.fromfile(path, picture.dtype, count, offset=picture.offset).reshape(shape)
    if path.suffix.lower() == ".npy":
        stack = np.load(path, mmap_mode="r")
        return np.array(stack[picture.offset] if stack.ndim == 3 else stack)
    tifffile = require("tifffile", "tiff", f"Reading {path.name}")
    with tifffile.TiffFile(path) as file:
        file.filehandle.seek(picture.offset)
        return np.asarray(tifffile.TiffPage(file, index=0).asarray(maxworkers=1))


def check_counts(pictures: Sequence[Picture]) -> None:
    """Refuse frames that are not all raw counts of one size and type."""
    first = pictures[0]
    for picture in pictures:
        if picture.dtype.kind not in "iuf" or picture.dtype.itemsize == 1:
            kind = "8-bit values" if picture.dtype.itemsize == 1 else picture.dtype
            raise InputError(
                f"{picture.path} holds {kind}, as a picture for display does. Save the camera's "
                "raw counts, in 16 bits or more."
            )
        if picture.shape != first.shape:
            sizes = [" x ".join(map(str, each.shape)) for each in (picture, first)]
            raise InputError(
                f"The frames differ in size: {picture.path} has one of {sizes[0]} pixels, and "
                f"{first.path} of {sizes[1]}."
            )
        if picture.dtype.name != first.dtype.name:
            raise InputError(
                f"The frames differ in type: {picture.path} holds {picture.dtype.name}, and "
                f"{first.path} {first.dtype.name}."
            )

"""NumPy's .npy files, whose last two axes are an image's."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.rasters.planes import Plane, Raster, Window, check_frames, read_plain

SIGNATURE = b"\x93NUM"


def open_npy(path: Path) -> Raster:
    stack = np.load(path, mmap_mode="r")
    if stack.ndim < 2 or not stack.size:
        raise InputError(f"{path} has shape {stack.shape}, but needs (y, x) or (frame, y, x).")
    stacking, shape = stack.shape[:-2], stack.shape[-2:]
    check_frames(path, count := math.prod(stacking), shape)
    if stack.flags.c_contiguous:
        starts = range(stack.offset, stack.offset + stack.nbytes, stack.nbytes // count)
        planes = [Plane(path, shape, stack.dtype, read_plain, start) for start in starts]
    else:
        planes = [Plane(path, shape, stack.dtype, _read_fortran, n) for n in range(count)]
    return Raster(planes, stacking)


def _read_fortran(plane: Plane, window: Window) -> NDArray[Any]:
    stack = np.load(plane.path, mmap_mode="r")
    place = np.unravel_index(plane.position, stack.shape[:-2]) if stack.ndim > 2 else ()
    return np.array(stack[*place, *window])

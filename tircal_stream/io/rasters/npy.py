"""NumPy's .npy files, whose last two axes are an image's."""

import math
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.io.rasters.planes import Plane, Raster, Window, check_frames, read_plain

SIGNATURE = b"\x93NUM"
_BLOCK_BYTES = 1 << 24
_reading = threading.Lock()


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
    """Each frame is spread over the whole file, so its neighbours are read along with it."""
    frames = max(_BLOCK_BYTES // (math.prod(plane.shape) * plane.dtype.itemsize), 1)
    block, place = divmod(plane.position, frames)
    with _reading:  # or each thread would read the same block
        values = _fortran_block(plane.path, plane.path.stat().st_mtime_ns, block * frames, frames)
    return np.array(values[place][window])


@lru_cache(maxsize=2)
def _fortran_block(path: Path, version: int, first: int, frames: int) -> NDArray[Any]:
    stack = np.load(path, mmap_mode="r")
    if stack.ndim <= 3:
        return np.array(stack[first : first + frames] if stack.ndim == 3 else [stack])
    wanted = np.arange(math.prod(stack.shape[:-2]))[first : first + frames]
    return np.array(stack[np.unravel_index(wanted, stack.shape[:-2])])

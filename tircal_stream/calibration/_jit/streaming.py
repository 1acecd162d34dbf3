"""Write results past the cache.

An ordinary store first reads its cache line from memory, which is wasted on an image that is too
large to stay in cache. Results are therefore made in a small tile, and streamed from there.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit.compiler import inline
from tircal_stream.calibration._jit.primitives import VECTOR_BYTES, stream_vector

TILE_PIXELS = 384  # so few that the processor computes one tile while the last is on its way


@inline
def items_to_boundary(array: NDArray[Any]) -> int:
    """Count the items that come before the first that starts a cache line."""
    return int(-np.int64(array.ctypes.data) % VECTOR_BYTES // array.itemsize)


@inline
def stream(tile: NDArray[Any], target: NDArray[Any]) -> None:
    """Fill `target` from the start of `tile`. Only whole cache lines can bypass the cache."""
    items = VECTOR_BYTES // target.itemsize
    start = min(items_to_boundary(target), target.size)
    stop = target.size - (target.size - start) % items
    for place in range(start):
        target[place] = tile[place]
    for place in range(start, stop, items):
        stream_vector(target.ctypes, tile.ctypes, place)
    for place in range(stop, target.size):
        target[place] = tile[place]

"""Buffers that a worker reuses from block to block: fresh memory costs more than the arithmetic."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_ALIGNMENT = 64
_LARGEST_KEPT = 32_000_000  # glibc ignores larger ones


class Scratch:
    """One thread's named buffers, and the time that it has spent in each stage."""

    def __init__(self) -> None:
        self._buffers: dict[str, NDArray[np.uint8]] = {}
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._credited = 0.0
        # The chunk decoded last, as (identity, values, digest): the next block often needs it too.
        self.last_chunk: tuple[Any, NDArray[Any], int] | None = None

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """An uninitialised array, valid until `name` is asked for again."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            # Stored chunks differ a little in size; untouched headroom costs no memory.
            raw = np.empty(size + size // 4 + _ALIGNMENT, np.uint8)
            self._buffers[name] = raw[-raw.ctypes.data % _ALIGNMENT :]
        return self._buffers[name][:size].view(dtype).reshape(shape)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Time that is credited to another stage meanwhile is not counted twice."""
        start, credited = time.perf_counter(), self._credited
        try:
            yield
        finally:
            self.credit(stage, time.perf_counter() - start - (self._credited - credited))

    def credit(self, stage: str, seconds: float) -> None:
        self.seconds[stage] += seconds
        self._credited += seconds


def keep_freed_blocks(size: int) -> None:
    """Have the C library reuse blocks of up to `size` bytes, which codecs allocate for themselves.

    glibc maps each large block afresh and hands it back when freed, which adds a third to the cost
    of encoding, until it has seen a larger one freed. The block is never touched.
    """
    np.empty(min(size, _LARGEST_KEPT), np.uint8)

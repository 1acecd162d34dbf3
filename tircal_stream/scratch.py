"""Buffers that a worker reuses from block to block: fresh memory costs more than the arithmetic."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

Kept = TypeVar("Kept")

_ALIGNMENT = 64
_LARGEST_KEPT = 32_000_000  # glibc ignores larger ones


class Scratch:
    """One thread's named buffers, and the time that it has spent in each stage."""

    def __init__(self) -> None:
        self._buffers: dict[str, NDArray[np.uint8]] = {}
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.credited = 0.0  # to all stages, ever
        self._kept: dict[Hashable, object] = {}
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
        return np.ndarray(shape, dtype, self._buffers[name])

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What `make` gave when this thread first asked for `key`."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast(Kept, self._kept[key])

    def timing(self, stage: str) -> "_Timing":
        """For `with`. Time that is credited to another stage meanwhile is not counted twice."""
        return _Timing(self, stage)

    def credit(self, stage: str, seconds: float) -> None:
        self.seconds[stage] += seconds
        self.credited += seconds


class _Timing:
    def __init__(self, scratch: Scratch, stage: str) -> None:
        self._scratch, self._stage = scratch, stage

    def __enter__(self) -> None:
        self._start = time.perf_counter() - self._scratch.credited

    def __exit__(self, *_: object) -> None:
        scratch = self._scratch
        scratch.credit(self._stage, time.perf_counter() - scratch.credited - self._start)


def keep_freed_blocks(size: int) -> None:
    """Have the C library reuse blocks of up to `size` bytes, which codecs allocate for themselves.

    glibc maps each large block afresh and hands it back when freed, which adds a third to the cost
    of encoding, until it has seen a larger one freed. The block is never touched.
    """
    np.empty(min(size, _LARGEST_KEPT), np.uint8)

"""Decoded chunks that are kept in a temporary file, because they are read a little at a time.

A chunk may hold a few columns of every scan. Each block of scans then needs all the chunks, and to
decode them for each block would take quadratic time.
"""

import os
import tempfile
import threading
import weakref
from collections import Counter
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import StorageError
from tircal_stream.io.arrays.chunked import ChunkedArray, Index, Slab
from tircal_stream.scratch import Scratch

_LONG_CHUNK_READS = 4  # a chunk is long if it takes more reads than this to get through it
_DECODINGS_BEFORE_KEEPING = 3
_WRITE_BYTES = 1 << 20


class _Kept(NamedTuple):
    offset: int
    digest: int


class Spill:
    """For one array, which is read in spans along `axis`. Threads may share it."""

    def __init__(self, array: ChunkedArray, axis: int) -> None:
        self._array, self._axis, self._length = array, axis, array.chunks[axis]
        self._plane_shape = (*array.chunks[:axis], *array.chunks[axis + 1 :])
        self._plane_bytes = array.chunk_bytes // self._length
        self._decodings: Counter[Index] = Counter()
        self._kept: dict[Index, _Kept] = {}
        self._file: IO[bytes] | None = None
        self._is_full = False
        # A forked process would share the file's position, so it does without.
        self._lock, self._process = threading.Lock(), os.getpid()

    def suits(self, span: range) -> bool:
        """Whether the chunks are long, for reads of this span."""
        return self._length > _LONG_CHUNK_READS * len(span) and os.getpid() == self._process

    def note_decoded(self, index: Index, values: NDArray[Any], digest: int) -> None:
        """Keep the chunk if it is decoded again and again. Without room on the disk, keep none."""
        with self._lock:
            self._decodings[index] += 1
            if self._decodings[index] != _DECODINGS_BEFORE_KEEPING:
                return
            if self._is_full or hasattr(values, "mask"):
                return
            try:
                self._kept[index] = _Kept(self._append(np.moveaxis(values, self._axis, 0)), digest)
            except OSError:
                self._give_back_the_room()

    def _append(self, planes: NDArray[Any]) -> int:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as we do
            weakref.finalize(self, self._file.close)
        offset, step = self._file.seek(0, os.SEEK_END), max(_WRITE_BYTES // self._plane_bytes, 1)
        for start in range(0, len(planes), step):
            self._file.write(planes[start : start + step].astype(self._array.dtype).tobytes())
        self._file.flush()
        return offset

    def _give_back_the_room(self) -> None:
        """The product may be on the same disk."""
        self._is_full = True
        self._kept.clear()
        if self._file is not None:
            with suppress(OSError):
                self._file.close()

    def read(self, index: Index, span: range, scratch: Scratch) -> tuple[Slab, int] | None:
        """The part of a kept chunk that lies in the array's `span`, and the chunk's digest."""
        corner = index[self._axis] * self._length
        first, stop = max(span.start - corner, 0), min(span.stop - corner, self._length)
        with self._lock:
            if (kept := self._kept.get(index)) is None or self._file is None:
                return None
            planes = scratch.array("chunk", (stop - first, *self._plane_shape), self._array.dtype)
            self._file.seek(kept.offset + first * self._plane_bytes)
            if self._file.readinto(planes) != planes.nbytes:  # type: ignore[attr-defined]
                raise StorageError(f"The temporary copy of {self._array.subject} is cut short.")
        return Slab(self._axis, first, np.moveaxis(planes, 0, self._axis)), kept.digest

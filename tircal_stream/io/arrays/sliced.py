"""An array that some function reads by slices, as a chunked one."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tircal_stream.errors import StorageError, TircalError
from tircal_stream.io.arrays.chunked import ChunkedArray, Index
from tircal_stream.io.stores.store import Bytes
from tircal_stream.scratch import Scratch

Region = tuple[slice, ...]


class SlicedArray(ChunkedArray):
    """`read` gives the values of a region, and may mask those that are missing.

    Without `chunks`, it is cut wherever its reader finds best.
    """

    decode_copies = 2

    def __init__(
        self,
        name: str,
        origin: str,
        read: Callable[[Region], NDArray[Any]],
        shape: Sequence[int],
        dtype: DTypeLike,
        dimensions: Sequence[str] | None,
        attributes: Mapping[str, Any] | None = None,
        chunks: Sequence[int] | None = None,
    ) -> None:
        self.name, self.origin, self._read = name, origin, read
        self.shape, self.dtype = tuple(shape), np.dtype(dtype).newbyteorder("=")
        self.dimensions = None if dimensions is None else tuple(dimensions)
        self.attributes = dict(attributes or {})
        self.chunks = tuple(max(size, 1) for size in chunks or shape)
        self.is_unchunked = chunks is None
        self.fill_value = np.zeros((), self.dtype)[()]

    @classmethod
    def of(
        cls,
        name: str,
        origin: str,
        values: NDArray[Any],
        dimensions: Sequence[str] | None,
        **attributes: Any,
    ) -> "SlicedArray":
        """Wrap values that are in memory."""
        return cls(
            name, origin, values.__getitem__, values.shape, values.dtype, dimensions, attributes
        )

    def fill_marker(self) -> float:
        return math.nan

    def _region(self, index: Index) -> Region:
        return tuple(
            slice(place * chunk, min((place + 1) * chunk, size))
            for place, chunk, size in zip(index, self.chunks, self.shape, strict=True)
        )

    def key(self, index: Index) -> str:
        return f"{self.name}{[part.start for part in self._region(index)]}"

    def fetch(self, index: Index, scratch: Scratch) -> Bytes | None:
        """The chunk's values, and after them its mask if it needs one."""
        try:
            values = self._read(self._region(index))
        except (TircalError, MemoryError):
            raise
        except Exception as error:  # each library has errors of its own
            raise StorageError(
                f"Cannot read {self.key(index)} of {self.origin}: {error}"
            ) from error
        mask = getattr(values, "mask", np.False_)
        size = self.chunk_bytes + (math.prod(self.chunks) if mask.any() else 0)
        data, part = scratch.array("stored", (size,), np.uint8), tuple(map(slice, np.shape(values)))
        if np.shape(values) != self.chunks:
            data.fill(0)
        np.ndarray(self.chunks, self.dtype, data)[part] = np.asarray(values)
        if mask.any():
            np.ndarray(self.chunks, bool, data[self.chunk_bytes :])[part] = mask
        return data

    def _decode(self, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]:
        values: NDArray[Any] = np.ndarray(self.chunks, self.dtype, data)
        if len(data) == self.chunk_bytes:
            return values
        mask = np.ndarray(self.chunks, bool, data[self.chunk_bytes :]).copy()  # it outlasts `data`
        return np.ma.MaskedArray(values, mask)

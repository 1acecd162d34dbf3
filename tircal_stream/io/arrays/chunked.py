"""A chunked array in any file format, whose chunks are fetched and then decoded.

Keeping the two steps apart is what tells an absent chunk, a damaged one and an I/O error apart.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from tircal_stream import limits
from tircal_stream.errors import DamagedChunkError, InputError
from tircal_stream.io.stores.store import Bytes
from tircal_stream.scratch import Scratch

Index = tuple[int, ...]
Overlap = tuple[Index, tuple[slice, ...], tuple[slice, ...]]  # chunk, its part, the region's part


class Slab(NamedTuple):
    """Part of a chunk: along one axis it has only the places from `start` on."""

    axis: int
    start: int
    values: NDArray[Any]


class ReadLog(Struct):
    """What a read met. `digest` covers the stored bytes, in whatever order they came."""

    tolerate_damage: bool = False
    digest: int = 0
    absent: list[str] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)
    incomplete: bool = False  # it has gaps, or ends in room that no writer has reached

    def add(self, digest: int) -> None:
        self.digest = (self.digest + digest) % 2**64

    def damage(self, key: str, error: DamagedChunkError) -> None:
        if not self.tolerate_damage:
            raise DamagedChunkError(
                f"{error} Fetch the input again, or treat the chunk as missing with "
                "--on-error flag."
            ) from error
        self.damaged.append(key)


class ChunkedArray(ABC):
    name: str
    origin: str  # the file or store, for messages
    shape: Index
    chunks: Index
    dtype: np.dtype[Any]  # in native byte order
    fill_value: Any
    dimensions: tuple[str, ...] | None = None
    attributes: dict[str, Any]  # as JSON data
    decode_copies: int = 0  # chunk-sized allocations that decoding makes
    decodes_in_slabs = False  # whether `slabs` needs only a small buffer
    is_unchunked = False  # so that its reader may set `chunks`

    @property
    def subject(self) -> str:
        """The array's name in messages."""
        return f"'{self.name}' in {self.origin}"

    @abstractmethod
    def fill_marker(self) -> float:
        """The format's own fill value if it stands for "no measurement", and otherwise NaN."""

    @abstractmethod
    def key(self, index: Index) -> str:
        """The chunk's name in messages."""

    @abstractmethod
    def fetch(self, index: Index, scratch: Scratch) -> Bytes | None:
        """The chunk's stored bytes, or None if it was never written."""

    @abstractmethod
    def _decode(self, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]: ...

    def decode(self, index: Index, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]:
        """The chunk's values: in `buffer` (C-contiguous, chunk-shaped), a view of it, or neither.

        A masked result marks parts of the chunk that were never written.
        """
        with self._damage_reported(index):
            return self._decode(data, buffer)

    def slabs(self, index: Index, data: Bytes, scratch: Scratch) -> Iterator[Slab]:
        """The chunk's values a few planes at a time, each valid until the next. Spoils `data`."""
        yield Slab(0, 0, self.decode(index, data, scratch.array("chunk", self.chunks, self.dtype)))

    @contextmanager
    def _damage_reported(self, index: Index) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise DamagedChunkError(
                f"Chunk {self.key(index)} of {self.origin} cannot be decoded: {error}."
            ) from error

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def check_limits(self) -> None:
        what = self.subject
        grid = math.prod(
            -(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True)
        )
        limits.check_limit(
            f"The size in bytes of one chunk of {what}", self.chunk_bytes, limits.CHUNK_BYTES
        )
        limits.check_limit(f"The number of chunks of {what}", grid, limits.CHUNKS_PER_ARRAY)

    def _pieces(self, region: Sequence[range]) -> tuple[NDArray[Any], Iterator[Overlap]]:
        region = [*region, *map(range, self.shape[len(region) :])]
        what = f"The number of values read from '{self.name}' in {self.origin}"
        size = max(math.prod(map(len, region)), math.prod(self.chunks))
        limits.check_limit(what, size, limits.READ_ITEMS)
        return np.full([len(span) for span in region], self.fill_value, self.dtype), overlaps(
            self.chunks, region
        )

    def _load(self, index: Index) -> NDArray[Any] | None:
        data = self.fetch(index, Scratch())
        return None if data is None else self.decode(index, data, np.empty(self.chunks, self.dtype))

    def read(
        self, region: Sequence[range] = (), absent: Literal["fill", "error"] = "fill"
    ) -> NDArray[Any]:
        """A modest region; axes that it leaves out are read whole."""
        values, pieces = self._pieces(region)
        for index, part, place in pieces:
            if (chunk := self._load(index)) is not None:
                values[place] = chunk[part]
            elif absent == "error":
                raise DamagedChunkError(f"Chunk {self.key(index)} of {self.origin} is missing.")
        return values

    def read_measured(
        self, log: ReadLog, region: Sequence[range] = ()
    ) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """A modest region, and a mask of what the store lacks in it."""
        values, pieces = self._pieces(region)
        lost = np.ones(values.shape, bool)
        for index, part, place in pieces:
            try:
                chunk = self._load(index)
            except DamagedChunkError as error:
                log.damage(self.key(index), error)
                continue
            if chunk is None:
                log.absent.append(self.key(index))
            else:
                values[place] = chunk[part]
                lost[place] = chunk.mask[part] if hasattr(chunk, "mask") else False
        return values, lost


def read_names(array: ChunkedArray, absent: Literal["fill", "error"] = "fill") -> list[str]:
    """Text from strings, bytes, or a (name, character) array."""
    for size in (*array.shape, *array.chunks):
        limits.check_limit(f"The length of {array.subject}", size, 16 * limits.DIMENSIONS["band"])
    if len(array.shape) > 2:
        raise InputError(f"{array.subject} has shape {array.shape}, but is a list of names.")
    rows = np.atleast_1d(array.read(absent=absent))

    def text(item: Any) -> str:
        parts = np.atleast_1d(item).tolist()
        if parts and isinstance(parts[0], bytes):
            return b"".join(parts).decode(errors="replace").strip()
        return "".join(map(str, parts)).strip()

    try:
        return [text(row) for row in rows]
    except (ValueError, TypeError, SystemError) as error:
        raise InputError(f"{array.subject} does not hold readable names.") from error


class Reinterpreted(ChunkedArray):
    """Another array's bits, read as a type of the same size."""

    def __init__(self, array: ChunkedArray, dtype: np.dtype[Any]) -> None:
        self._array, self.dtype = array, dtype
        self.name, self.origin, self.shape = array.name, array.origin, array.shape
        self.chunks, self.decode_copies = array.chunks, array.decode_copies
        self.dimensions, self.attributes = array.dimensions, array.attributes
        self.fill_value = np.array(array.fill_value, array.dtype).view(dtype)[()]

    def fill_marker(self) -> float:
        return self._array.fill_marker()

    def check_limits(self) -> None:
        self._array.check_limits()

    def key(self, index: Index) -> str:
        return self._array.key(index)

    def fetch(self, index: Index, scratch: Scratch) -> Bytes | None:
        return self._array.fetch(index, scratch)

    def _decode(self, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]:
        return self._array._decode(data, buffer.view(self._array.dtype)).view(self.dtype)


def overlaps(chunks: Index, region: Sequence[range]) -> Iterator[Overlap]:
    """Every chunk that a region touches."""

    def along(span: range, size: int) -> Iterator[tuple[int, slice, slice]]:
        for index in range(span.start // size, -(-span.stop // size) if span else 0):
            start, stop = max(span.start, index * size), min(span.stop, (index + 1) * size)
            part = slice(start - index * size, stop - index * size)
            yield index, part, slice(start - span.start, stop - span.start)

    for pieces in itertools.product(*map(along, region, chunks)):
        yield tuple(p[0] for p in pieces), tuple(p[1] for p in pieces), tuple(p[2] for p in pieces)


def consecutive_runs(indices: Sequence[int]) -> Iterator[tuple[int, range]]:
    """Each run of consecutive numbers, with its position in `indices`."""
    for _, run in itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        pairs = list(run)
        yield pairs[0][0], range(pairs[0][1], pairs[-1][1] + 1)


def chunk_at(rank: int, *leading: int) -> Index:
    """The index of a chunk that is first along every axis but the leading ones."""
    return (*leading, *[0] * (rank - len(leading)))

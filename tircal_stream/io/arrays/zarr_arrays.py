"""Read Zarr chunks: common codecs directly, into reused buffers, and the rest by zarr-python."""

import json
import math
import struct
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec
import numcodecs
import numpy as np
from numpy.typing import NDArray

from tircal_stream import limits
from tircal_stream.errors import AbsentOrForbiddenError, DamagedChunkError, InputError, StorageError
from tircal_stream.io.arrays import zarr_metadata
from tircal_stream.io.arrays.chunked import ChunkedArray, Index, ReadLog, Slab
from tircal_stream.io.arrays.codecs import (
    DECOMPRESSORS,
    blosc_in_pieces,
    check_length,
    is_understood,
    strip_crc32c,
)
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.zarr_metadata import ChunkShape, Document, Metadata, Named
from tircal_stream.io.stores.local import Folder
from tircal_stream.io.stores.store import Bytes, Store
from tircal_stream.scratch import Scratch

_NO_CHUNK = 2**64 - 1
_TEXT_CODECS = ("vlen-utf8", "vlen-bytes")
_UNSAFE_CODECS = ("pickle", "numcodecs.pickle")
_SLACK_BYTES = 1 << 20
_DEEPEST_LISTED = 4  # subgroups
_SLAB_PLANES = 32  # a slab has a multiple of so many, which suits the transposing kernel

SLAB_BYTES = 1 << 21  # about; it is still in cache when it is copied on


class _Sharding(msgspec.Struct):
    chunk_shape: ChunkShape
    codecs: list[str | Named]
    index_codecs: list[str | Named] = []
    index_location: str = "end"


class _Pipeline:
    """The codecs that we decode ourselves: [transpose] serialiser [compressor] [crc32c]."""

    def __init__(self, codecs: list[Named], dtype: np.dtype[Any], rank: int) -> None:
        rest = list(codecs)

        def take(*names: str) -> Named | None:
            return rest.pop(0) if rest and rest[0].name in names else None

        transpose = take("transpose")
        self.order: Any = transpose.configuration.get("order") if transpose else list(range(rank))
        self.serialiser = take(*(_TEXT_CODECS if dtype.kind == "O" else ("bytes",)))
        self.compressor = take(*DECOMPRESSORS)
        self.checksum = take("crc32c")
        self.complete = (
            not rest
            and self.serialiser is not None
            and self.serialiser.configuration.get("endian") in (None, "little", "big")
            and all(is_understood(codec.name, codec.configuration) for codec in codecs)
            and isinstance(self.order, list)
            and sorted(map(repr, self.order)) == [repr(axis) for axis in range(rank)]
        )

    @property
    def is_plain_blosc(self) -> bool:
        """Whether Blosc's own output is the chunk's values, as they lie in memory."""
        if not (self.complete and self.compressor and self.serialiser) or self.checksum:
            return False
        return (
            self.compressor.name == "blosc"
            and self.serialiser.name == "bytes"
            and self.serialiser.configuration.get("endian") in (None, sys.byteorder)
            and self.order == sorted(self.order)
        )

    def decode(self, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]:
        assert self.serialiser is not None
        stored_shape = [buffer.shape[axis] for axis in self.order]
        if self.checksum:
            data = strip_crc32c(data)
        if buffer.dtype.kind == "O":
            values = self._decode_text(data, buffer.size)
        else:
            flat = buffer.reshape(-1).view(np.uint8)
            if self.compressor:
                data = DECOMPRESSORS[self.compressor.name](data, flat)
            check_length(len(data), flat.size)
            if data is not flat:
                flat[:] = np.frombuffer(data, np.uint8)
            values = buffer
            if (self.serialiser.configuration.get("endian") == "big") == np.little_endian:
                values.byteswap(inplace=True)
        return values.reshape(stored_shape).transpose(np.argsort(self.order))

    def _decode_text(self, data: Bytes, count: int) -> NDArray[Any]:
        assert self.serialiser is not None
        if self.compressor:
            if self.compressor.name == "blosc":
                check_length(len(data), struct.unpack_from("<I", data, 12)[0])
            data = numcodecs.get_codec({"id": self.compressor.name}).decode(data)
        check_length(struct.unpack_from("<I", data)[0], count)
        return np.asarray(numcodecs.get_codec({"id": self.serialiser.name}).decode(data))


class ZarrArray(ChunkedArray):
    """In a sharded array, the chunks are the inner ones."""

    def __init__(self, store: Store, name: str, metadata: Metadata) -> None:
        self._store, self.metadata = store, metadata
        self.name, self.origin = name, store.label
        self.shape, self.chunks = metadata.shape, metadata.chunks
        self.dtype, self.fill_value = metadata.dtype, metadata.fill_value
        self.dimensions, self.attributes = metadata.dimensions, metadata.attributes
        self._format = metadata.document["zarr_format"]
        self._codecs = metadata.codecs
        self._sharding: _Sharding | None = None
        if any(codec.name in _UNSAFE_CODECS for codec in self._codecs):
            raise InputError(f"'{name}' in {self.origin} is pickled, which is not safe to read.")
        try:
            self._look_inside_shards()
            self._pipeline = _Pipeline(self._codecs, self.dtype, len(self.shape))
            if not self._pipeline.complete:
                self._one_chunk_array(None)
        except Exception as error:  # zarr-python raises all kinds for metadata that it rejects
            raise InputError(f"Cannot read '{name}' in {self.origin}: {error!r}.") from error
        compressor = self._pipeline.compressor
        inflates = compressor is not None and compressor.name in ("gzip", "zlib")
        # zlib grows its output in pieces and then joins them.
        self.decode_copies = 2 * inflates if self._pipeline.complete else 5
        self._slab_axis = next((axis for axis, size in enumerate(self.chunks) if size > 1), 0)
        self._plane_bytes = math.prod(self.chunks[self._slab_axis + 1 :]) * self.dtype.itemsize
        self.decodes_in_slabs = (
            isinstance(store, Folder)  # whose reads land in a buffer of our own
            and self._pipeline.is_plain_blosc
            and self._plane_bytes * _SLAB_PLANES <= SLAB_BYTES < self.chunk_bytes / 2
        )

    def fill_marker(self) -> float:
        if self.dtype.kind not in "iuf" or self.metadata.document.get("fill_value") is None:
            return math.nan
        own = float(self.fill_value)
        if own < 0 or (self.dtype.kind != "f" and own == np.iinfo(self.dtype).max):
            return own
        # In format 2, xarray moves _FillValue into the array's fill value. But zarr-python's
        # default there is 0, which marks nothing; only xarray also consolidates unasked.
        if self._format == 2 and self.dimensions and (own or _is_consolidated(self._store)):
            return own
        return math.nan

    def _look_inside_shards(self) -> None:
        if self._format == 2 or [codec.name for codec in self._codecs] != ["sharding_indexed"]:
            return
        sharding = msgspec.convert(self._codecs[0].configuration, _Sharding)
        pairs = list(zip(self.chunks, sharding.chunk_shape, strict=True))
        if any(outer % inner for outer, inner in pairs) or sharding.index_location not in (
            "start",
            "end",
        ):
            raise ValueError("its shards are not made of whole chunks and an index")
        self._per_shard = tuple(outer // inner for outer, inner in pairs)
        limits.check_limit(
            "The chunks in a shard", math.prod(self._per_shard), limits.CHUNKS_PER_ARRAY
        )
        index_codecs = list(map(zarr_metadata.named, sharding.index_codecs))
        self._index_pipeline = _Pipeline(index_codecs, np.dtype("u8"), len(pairs) + 1)
        if self._index_pipeline.complete and not self._index_pipeline.compressor:
            self._sharding, self.chunks = sharding, sharding.chunk_shape
            self._codecs = list(map(zarr_metadata.named, sharding.codecs))

    def _stored_key(self, index: Index) -> str:
        parts = (*self.metadata.key_prefix, *map(str, index))
        return f"{self.name}/{self.metadata.separator.join(parts) or '0'}"

    def _shard_of(self, index: Index) -> tuple[Index, Index]:
        places = list(map(divmod, index, self._per_shard))
        return tuple(place[0] for place in places), tuple(place[1] for place in places)

    def key(self, index: Index) -> str:
        if self._sharding is None:
            return self._stored_key(index)
        shard, inner = self._shard_of(index)
        return f"{self._stored_key(shard)} {list(inner)}"

    def fetch(self, index: Index, scratch: Scratch) -> Bytes | None:
        limit = 2 * self.chunk_bytes + _SLACK_BYTES
        try:
            if self._sharding is None:
                data = self._store.read(self._stored_key(index), limit, scratch=scratch)
            else:
                data = self._fetch_from_shard(index, limit, scratch)
        except AbsentOrForbiddenError:
            self._refuse_vanished()
            raise
        if data is None:
            self._refuse_vanished()
        return data

    def _refuse_vanished(self) -> None:
        """A disk that has gone away looks just like chunks that were never written."""
        document = zarr_metadata.array_document_key(self.name, self._format)
        if self._store.read_if_there(document, limits.METADATA_BYTES) is None:
            raise StorageError(f"'{self.name}' has vanished from {self.origin}.")

    def _fetch_from_shard(self, index: Index, limit: int, scratch: Scratch) -> Bytes | None:
        assert self._sharding is not None
        shard, inner = self._shard_of(index)
        key, table = self._stored_key(shard), np.empty((*self._per_shard, 2), np.uint64)
        size = table.nbytes + 4 * bool(self._index_pipeline.checksum)
        start = 0 if self._sharding.index_location == "start" else -size
        if (stored := self._store.read(key, size, (start, size))) is None:
            return None
        try:
            offset, length = map(int, self._index_pipeline.decode(stored, table)[inner])
        except (ValueError, RuntimeError) as error:
            raise DamagedChunkError(
                f"The index of shard {key} of {self.origin} cannot be decoded: {error}."
            ) from error
        if offset == length == _NO_CHUNK:
            return None
        return self._store.read(key, limit, (offset, length), scratch)

    def _decode(self, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]:
        if self._pipeline.complete:
            return self._pipeline.decode(data, buffer)
        values = np.asarray(self._one_chunk_array(data)[...])
        if self.dtype.kind in "iuf" and any(c.name == "sharding_indexed" for c in self._codecs):
            # What changes with the fill value was never written.
            other = self._one_chunk_array(data, fill_value=int(self.fill_value != 1))[...]
            unwritten = (values != other) & (other == other)
            if unwritten.any():
                return np.ma.MaskedArray(values, unwritten)
        return values.astype(self.dtype, copy=False)

    def slabs(self, index: Index, data: Bytes, scratch: Scratch) -> Iterator[Slab]:
        if not self.decodes_in_slabs:
            yield from super().slabs(index, data, scratch)
            return
        axis, start, end = self._slab_axis, 0, 0
        buffer = scratch.array("slab", (2 * SLAB_BYTES,), np.uint8)

        def room(length: int) -> NDArray[np.uint8]:
            nonlocal buffer, end
            if end + length > len(buffer):  # Blosc's blocks are unusually large
                buffer = np.concatenate([buffer[:end], np.empty(length, np.uint8)])
            end += length
            return buffer[end - length : end]

        with self._damage_reported(index):
            for _ in blosc_in_pieces(data, self.chunk_bytes, SLAB_BYTES, room):
                planes = end // self._plane_bytes
                if start + planes < self.chunks[axis]:
                    planes -= planes % _SLAB_PLANES
                used = planes * self._plane_bytes
                shape = (*self.chunks[:axis], planes, *self.chunks[axis + 1 :])
                yield Slab(axis, start, buffer[:used].view(self.dtype).reshape(shape))
                buffer[: end - used] = buffer[used:end]
                start, end = start + planes, end - used

    def _one_chunk_array(self, data: Bytes | None, **changes: Any) -> Any:
        """A zarr-python array, in memory, that is one chunk of this one."""
        import zarr
        from zarr.core.buffer import cpu

        document: Document = {**self.metadata.document, "shape": self.chunks, **changes}
        if self._sharding is not None:
            grid = {"name": "regular", "configuration": {"chunk_shape": self.chunks}}
            document |= {
                "chunk_grid": grid,
                "codecs": document["codecs"][0]["configuration"]["codecs"],
            }
        files = {"zarr.json" if self._format == 3 else ".zarray": json.dumps(document).encode()}
        if data is not None:
            files[self._stored_key((0,) * len(self.shape)).removeprefix(f"{self.name}/")] = bytes(
                data
            )
        store = zarr.storage.MemoryStore({k: cpu.Buffer.from_bytes(v) for k, v in files.items()})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about codecs that other readers may lack
            return zarr.open_array(store, mode="r", zarr_format=self._format)


def _is_consolidated(store: Store) -> bool:
    """Of a group of format 2. A subgroup's consolidated metadata lies at the root."""
    if store.read_if_there(".zmetadata", limits.METADATA_BYTES) is not None:
        return True
    parent = store.parent()
    try:
        if parent is None or parent.read_if_there(".zgroup", limits.METADATA_BYTES) is None:
            return False
    except StorageError:
        if store.read_if_there(".zgroup", limits.METADATA_BYTES) is None:
            raise
        return False  # what lies around the store is none of our business
    return _is_consolidated(parent)


class ZarrGroup(Group):
    def __init__(self, store: Store) -> None:
        self.store, self.label, self.log = store, store.label, ReadLog()
        self.paths = [store.path] if store.path else []
        if store.path is not None and not store.path.exists():
            raise InputError(f"No such store: {store.label} does not exist.")
        root = zarr_metadata.read_root(store)
        if root is None:
            doubt = "" if store.can_list else " that these credentials may read"
            raise InputError(
                f"No Zarr group at {store.label}: it has no zarr.json or .zgroup{doubt}."
            )
        self.format, self.attributes = root
        self.layout = f"Zarr {self.format}"

    def get(self, name: str) -> ZarrArray | None:
        metadata = zarr_metadata.read_array(self.store, name, self.format)
        if metadata is not None:
            return ZarrArray(self.store, name, metadata)
        if not self.store.can_list:
            # Such a store may refuse a member just as it refuses an absent key.
            listed = zarr_metadata.read_consolidated(self.store, self.format) or {}
            if (key := zarr_metadata.array_document_key(name, self.format)) in listed:
                raise InputError(
                    f"Cannot read {key} in {self.store.label}, though its consolidated metadata "
                    "lists it. Check the permissions."
                )
        return None

    def __getitem__(self, name: str) -> ZarrArray:
        if (array := self.get(name)) is None:
            raise InputError(f"{self.store.label} has no array '{name}', which is required.")
        return array

    def array_names(self, folder: str = "") -> list[str]:
        found = []
        for path in (f"{folder}/{name}".lstrip("/") for name in self.store.names(folder)):
            inside = self.store.names(path)
            document = {}
            if "zarr.json" in inside:
                with suppress(InputError):
                    document = zarr_metadata.read_document(self.store, f"{path}/zarr.json") or {}
            if ".zarray" in inside or document.get("node_type") == "array":
                found.append(path)
            elif (".zgroup" in inside or document) and path.count("/") < _DEEPEST_LISTED:
                found += self.array_names(path)
        return found

    def close(self) -> None:
        self.store.close()

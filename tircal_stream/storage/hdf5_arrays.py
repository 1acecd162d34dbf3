"""HDF5 datasets as chunked arrays. h5py runs one call at a time, so gzip is undone outside it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import DamagedChunkError, InputError, StorageError
from tircal_stream.extras import require
from tircal_stream.scratch import Scratch
from tircal_stream.storage.arrays import ChunkedArray, Index, ReadLog
from tircal_stream.storage.codecs import DECOMPRESSORS, check_length
from tircal_stream.storage.store import Bytes, Store

SIGNATURE = b"\x89HDF\r\n\x1a\n"

_DEFLATE, _SHUFFLE = 1, 2
_HDF5_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError)
_LINES_OF_UNCHUNKED = 256


class Hdf5File:
    def __init__(self, folder: Store, name: str, log: ReadLog) -> None:
        self.folder, self.name, self._log = folder, name, log
        self.label = str(folder.path / name) if folder.path else f"{folder.label}/{name}"
        self._h5py = require("h5py", "hdf5", f"Reading {name}")
        source = folder.file(name)
        if source is None or (folder.path and not source.is_file()):
            raise InputError(f"No such file: {self.label} does not exist.")
        try:
            self._file = self._h5py.File(source, "r", rdcc_nbytes=0)
        except _HDF5_ERRORS as error:
            raise InputError(
                f"Cannot open {self.label} as HDF5; it may be truncated or damaged: {error}"
            ) from error

    def names(self, group: str) -> list[str]:
        found = self._find(group)
        try:
            return list(found) if isinstance(found, self._h5py.Group) else []
        except _HDF5_ERRORS as error:
            raise InputError(f"Cannot list {group} in {self.label}: {error}") from error

    def _find(self, path: str) -> Any:
        try:
            return self._file[path] if path in self._file else None  # noqa: SIM401 - get hides damage
        except _HDF5_ERRORS as error:
            raise InputError(f"Cannot read {path} in {self.label}: {error}") from error

    def get(self, path: str) -> "Hdf5Array | None":
        found = self._find(path)
        if not isinstance(found, self._h5py.Dataset):
            return None
        try:
            if found.dtype.kind not in "iuf" or found.dtype.itemsize > 8:
                raise ValueError(f"it holds {found.dtype}, not numbers")
            return Hdf5Array(found, path, self.label, self._log)
        except _HDF5_ERRORS as error:
            raise InputError(f"Cannot read {path} in {self.label}: {error}") from error

    def __getitem__(self, path: str) -> "Hdf5Array":
        if (array := self.get(path)) is None:
            raise InputError(f"{self.label} has no dataset {path}, which is required.")
        return array

    def scalars(self, group: str) -> dict[str, Any]:
        """A group's one-value datasets, as JSON data."""
        values: dict[str, Any] = {}
        for name in self.names(group):
            found = self._find(f"{group}/{name}")
            try:
                if isinstance(found, self._h5py.Dataset) and found.size == 1:
                    value = np.asarray(found[()]).item()
                    if isinstance(value, bytes):
                        value = value.partition(b"\0")[0].decode(errors="replace")
                    plain = isinstance(value, int | float) and math.isfinite(value)
                    values[name] = value if plain else str(value)
            except _HDF5_ERRORS as error:
                raise InputError(f"Cannot read {group}/{name} in {self.label}: {error}") from error
        return values

    def close(self) -> None:
        self._file.close()


class Hdf5Array(ChunkedArray):
    def __init__(self, dataset: Any, name: str, origin: str, log: ReadLog) -> None:
        self.log = log  # for when it is read whole
        self._dataset, self.name, self.origin = dataset, name, origin
        self.shape = tuple(dataset.shape or ())
        self._stored_dtype = dataset.dtype
        self.dtype, self.fill_value = dataset.dtype.newbyteorder("="), dataset.fillvalue
        self._chunked = dataset.chunks is not None
        slab = [min(n, _LINES_OF_UNCHUNKED) for n in self.shape[:1]] + list(self.shape[1:])
        self.chunks = dataset.chunks or tuple(max(n, 1) for n in slab)
        properties = dataset.id.get_create_plist()
        self._filters = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
        self._direct = self._chunked and self._filters in ([], [_DEFLATE], [_SHUFFLE, _DEFLATE])
        self._written = dataset.is_virtual or dataset.id.get_storage_size() > 0
        self.decode_copies = 2 * bool(self._filters)

    def _corner(self, index: Index) -> Index:
        return tuple(place * size for place, size in zip(index, self.chunks, strict=True))

    def key(self, index: Index) -> str:
        return f"{self.name}{list(self._corner(index))}"

    def fetch(self, index: Index, scratch: Scratch) -> Bytes | None:
        corner = self._corner(index)
        try:
            info = self._dataset.id.get_chunk_info_by_coord(corner) if self._chunked else None
            if not self._written or (info is not None and info.byte_offset is None):
                return None
            if info is not None and self._direct and not info.filter_mask:
                if info.size > 2 * self.chunk_bytes + 4096:
                    raise DamagedChunkError(
                        f"Chunk {self.key(index)} of {self.origin} is too large."
                    )
                data = scratch.array("stored", (info.size,), np.uint8)
                self._dataset.id.read_direct_chunk(corner, out=data)
                return data
            return self._fetch_decoded(corner, scratch)
        except _HDF5_ERRORS as error:
            kind = DamagedChunkError if "filter" in str(error) else StorageError
            raise kind(f"Cannot read {self.key(index)} of {self.origin}: {error}.") from error

    def _fetch_decoded(self, corner: Index, scratch: Scratch) -> Bytes:
        values = scratch.array("stored", self.chunks, self._stored_dtype)
        sizes = [min(c, n - at) for at, c, n in zip(corner, self.chunks, self.shape, strict=True)]
        if tuple(sizes) != self.chunks:
            values[...] = 0
        region = tuple(slice(at, at + size) for at, size in zip(corner, sizes, strict=True))
        self._dataset.read_direct(values, region or None, tuple(map(slice, sizes)) or None)
        return values.reshape(-1).view(np.uint8).view(_Decoded)

    def _decode(self, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]:
        flat = buffer.reshape(-1).view(np.uint8)
        filters = [] if isinstance(data, _Decoded) else self._filters
        if _DEFLATE in filters:
            data = DECOMPRESSORS["zlib"](data, flat)
        check_length(len(data), flat.size)
        planes = np.frombuffer(data, np.uint8).reshape(
            buffer.itemsize if _SHUFFLE in filters else 1, -1
        )
        for byte, plane in enumerate(planes):
            flat[byte :: len(planes)] = plane
        return buffer if self._stored_dtype.isnative else buffer.byteswap(inplace=True)


class _Decoded(np.ndarray):
    """Bytes whose filters HDF5 has already undone."""

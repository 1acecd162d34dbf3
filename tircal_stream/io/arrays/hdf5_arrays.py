"""HDF5 datasets as chunked arrays. h5py runs one call at a time, so we decompress outside it."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import DamagedChunkError, InputError, StorageError
from tircal_stream.extras import require
from tircal_stream.io.arrays import hdf5_filters
from tircal_stream.io.arrays.chunked import ChunkedArray, Index, ReadLog
from tircal_stream.io.arrays.collector import collector_paused
from tircal_stream.io.arrays.hdf5_filters import Filter
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.store import Bytes
from tircal_stream.scratch import Scratch

SIGNATURE = b"\x89HDF\r\n\x1a\n"

SUFFIXES = (".h5", ".hdf5", ".he5", ".hdf", ".nc", ".nc4")
_HDF5_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError)
_LINES_OF_UNCHUNKED = 256


def is_hdf5(location: locations.Location) -> bool:
    """Recognise HDF5 by its content if it is a local file, or else by its suffix."""
    if not isinstance(location, str):
        return False
    if not locations.is_url(location) and os.path.exists(location):
        if not os.path.isfile(location):
            return False
        leading = locations.leading_bytes(location)
        if leading.startswith(b"CDF"):
            raise InputError(
                f"{location} is a classic NetCDF file. Convert it with `nccopy -k nc4`, or open it "
                "with xarray and pass the dataset to tircal_stream.calibrate."
            )
        if leading == SIGNATURE:
            return True
    return location.lower().endswith(SUFFIXES)


def dtype_of(dataset: Any) -> np.dtype[Any]:
    """Give a dataset's type, or plain bytes if NumPy has nothing like it."""
    try:
        return cast(np.dtype[Any], dataset.dtype)
    except (TypeError, ValueError):
        return np.dtype(f"V{dataset.id.get_type().get_size()}")


def holds_numbers(dataset: Any) -> bool:
    dtype = dtype_of(dataset)
    return dtype.kind in "iuf" and dtype.itemsize <= 8


class Hdf5File:
    def __init__(self, location: str, options: locations.StorageOptions, log: ReadLog) -> None:
        parent, name = locations.split(location)
        folder = locations.open_store(parent, options)
        self.folder, self.name, self.log = folder, name, log
        self.label = str(folder.path / name) if folder.path else f"{folder.label}/{name}"
        self._h5py = require("h5py", "hdf5", f"Reading {name}")
        source = folder.file(name)
        if source is None:
            raise InputError(f"No such file: {self.label} does not exist.")
        self._source = source
        self.guard = nullcontext if isinstance(source, Path) else collector_paused
        with self.attempt(f"open {self.label} as HDF5; it may be truncated or damaged"):
            self._file = self._h5py.File(source, "r", rdcc_nbytes=0)

    @contextmanager
    def attempt(self, action: str) -> Iterator[None]:
        """Every call of h5py that may read from the file goes in this, or in `guard` alone."""
        try:
            with self.guard():
                yield
        except _HDF5_ERRORS as error:
            raise InputError(f"Cannot {action}: {error}") from error

    def names(self, group: str) -> list[str]:
        found = self._find(group)
        with self.attempt(f"list {group} in {self.label}"):
            return list(found) if isinstance(found, self._h5py.Group) else []

    def _find(self, path: str) -> Any:
        with self.attempt(f"read {path} in {self.label}"):
            return self._file[path] if path in self._file else None  # noqa: SIM401 - get hides damage

    def attributes(self) -> dict[str, Any]:
        with self.attempt(f"read the attributes of {self.label}"):
            return json_attributes(self._file.attrs)

    def dataset(self, path: str) -> Any:
        """Find h5py's dataset at a path. It is None if there is none."""
        found = self._find(path)
        return found if isinstance(found, self._h5py.Dataset) else None

    def all_datasets(self) -> list[str]:
        paths: list[str] = []
        with self.attempt(f"list {self.label}"):
            self._file.visit(paths.append)
        # h5py gives a name that is not UTF-8 as bytes, and no instrument file could state it.
        return [path for path in paths if isinstance(path, str) and self.dataset(path) is not None]

    def get(self, path: str) -> "Hdf5Array | None":
        if (found := self.dataset(path)) is None:
            return None
        with self.attempt(f"read {path} in {self.label}"):
            if not holds_numbers(found):
                raise ValueError(f"it holds {dtype_of(found)}, not numbers")
            return Hdf5Array(found, path, self)

    def __getitem__(self, path: str) -> "Hdf5Array":
        if (array := self.get(path)) is None:
            raise InputError(f"{self.label} has no dataset {path}, which is required.")
        return array

    def scalars(self, group: str) -> dict[str, Any]:
        """A group's one-value datasets, as JSON data."""
        values: dict[str, Any] = {}
        for name in self.names(group):
            found = self._find(f"{group}/{name}")
            with self.attempt(f"read {group}/{name} in {self.label}"):
                if isinstance(found, self._h5py.Dataset) and found.size == 1:
                    value = np.asarray(found[()]).item()
                    if isinstance(value, bytes):
                        value = value.partition(b"\0")[0].decode(errors="replace")
                    plain = isinstance(value, int | float) and math.isfinite(value)
                    # NetCDF has no truth values.
                    values[name] = value + 0 if plain else str(value)
        return values

    def close(self) -> None:
        self._file.close()
        if not isinstance(self._source, Path):
            self._source.close()


class Hdf5Array(ChunkedArray):
    """Chunks are read as stored only if we can undo all that HDF5 would; otherwise h5py reads."""

    def __init__(self, dataset: Any, name: str, file: Hdf5File) -> None:
        import h5py

        self.log = file.log  # for when it is read whole
        self._dataset, self.name, self.origin, self._guard = dataset, name, file.label, file.guard
        self.shape = tuple(dataset.shape or ())
        self.attributes = json_attributes(dataset.attrs)
        self._stored_dtype = dataset.dtype
        self.dtype, self.fill_value = dataset.dtype.newbyteorder("="), dataset.fillvalue
        self._chunked, self.is_unchunked = dataset.chunks is not None, dataset.chunks is None
        slab = [min(n, _LINES_OF_UNCHUNKED) for n in self.shape[:1]] + list(self.shape[1:])
        self.chunks = dataset.chunks or tuple(max(n, 1) for n in slab)
        self._written = self._chunked or dataset.is_virtual or dataset.id.get_storage_size() > 0
        properties = dataset.id.get_create_plist()
        # What a virtual dataset's sources lack reads as its fill value.
        self._fill_marks = dataset.is_virtual or (
            properties.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
        )
        self._filters = [
            Filter(*properties.get_filter(place)) for place in range(properties.get_nfilters())
        ]
        has_plain_bits = self.dtype == "S1" or dataset.id.get_type() == h5py.h5t.py_create(
            dataset.dtype
        )
        self._direct = has_plain_bits and hdf5_filters.are_ours_to_undo(self._filters)
        # Before 3.16 h5py reads stored chunks without its lock, and HDF5 is not thread-safe.
        self._lock = h5py._objects.phil if h5py.version.version_tuple < (3, 16) else nullcontext()
        self.decode_copies = 2 * bool(self._filters)

    def fill_marker(self) -> float:
        return float(self.fill_value) if self._fill_marks and self.dtype.kind != "S" else math.nan

    def check_limits(self) -> None:
        """Check the sizes, and refuse a filter that nobody here can undo, which is no damage."""
        import h5py

        super().check_limits()
        for each in () if self._direct else self._filters:
            if not h5py.h5z.filter_avail(each.code):
                name = each.name.decode(errors="replace").partition(";")[0] or "no name"
                raise InputError(
                    f"{self.subject} is stored with the HDF5 filter {each.code} ({name}), which "
                    "h5py lacks. Set HDF5_PLUGIN_PATH to the folder of that filter's plugin, or "
                    "save the file with zlib or zstd alone."
                )

    def _corner(self, index: Index) -> Index:
        return tuple(place * size for place, size in zip(index, self.chunks, strict=True))

    def key(self, index: Index) -> str:
        return f"{self.name}{list(self._corner(index))}"

    def fetch(self, index: Index, scratch: Scratch) -> Bytes | None:
        try:
            with self._guard(), self._lock:
                return self._fetch(index, scratch) if self._written else None
        except _HDF5_ERRORS as error:
            kind = DamagedChunkError if "filter" in str(error) else StorageError
            raise kind(f"Cannot read {self.key(index)} of {self.origin}: {error}.") from error

    def _fetch(self, index: Index, scratch: Scratch) -> Bytes | None:
        corner = self._corner(index)
        if not (self._chunked and self._direct):
            values = self._read_decoded(corner, scratch)
            if not (self._chunked and self._is_all_fill(values)):  # or else it may be absent
                return _Chunk.of(values)
        # Asking HDF5 for a chunk's size first would make it walk through its whole index.
        room = scratch.array("stored", (2 * self.chunk_bytes + 4096,), np.uint8)
        try:
            skipped, stored = self._dataset.id.read_direct_chunk(corner, out=room)
        except ValueError as error:  # a dataset without any chunk may also give this
            if not self._dataset.id.get_storage_size():
                return None
            raise DamagedChunkError(
                f"Chunk {self.key(index)} of {self.origin} is too large."
            ) from error
        except (RuntimeError, OSError):
            # A chunk that was never written reads as fill, and a fault of the disk comes again.
            values = self._read_decoded(corner, scratch)
            return None if self._is_all_fill(values) else _Chunk.of(values)
        if not self._direct:
            return _Chunk.of(self._read_decoded(corner, scratch))
        applied = [each for bit, each in enumerate(self._filters) if not skipped >> bit & 1]
        # A file may keep the chunks at its edges unfiltered, and only their size shows it.
        may_be_unfiltered = bool(self._filters) and len(stored) == self.chunk_bytes
        if not hdf5_filters.needs_plugin(self._filters):
            if skipped or may_be_unfiltered:
                return _Chunk.of(self._read_decoded(corner, scratch))
        elif may_be_unfiltered and self._sizes_within(corner) != self.chunks:
            with suppress(OSError):  # HDF5 needs the plugin only if the chunk is filtered
                return _Chunk.of(self._read_decoded(corner, Scratch()))
        return _Chunk.of(room[: len(stored)], applied)

    def _is_all_fill(self, values: NDArray[Any]) -> bool:
        if values.dtype.kind == "f" and np.isnan(self.fill_value):
            return bool(np.isnan(values).all())
        return bool((values == self.fill_value).all())

    def _sizes_within(self, corner: Index) -> Index:
        """The shape of that part of a chunk which lies within the dataset."""
        axes = zip(corner, self.chunks, self.shape, strict=True)
        return tuple(min(chunk, size - start) for start, chunk, size in axes)

    def _read_decoded(self, corner: Index, scratch: Scratch) -> NDArray[Any]:
        values = scratch.array("stored", self.chunks, self._stored_dtype)
        sizes = self._sizes_within(corner)
        if self._chunked or sizes != self.chunks:
            values[...] = self.fill_value
        region = tuple(slice(at, at + size) for at, size in zip(corner, sizes, strict=True))
        self._dataset.read_direct(values, region or None, tuple(map(slice, sizes)) or None)
        return values

    def _decode(self, data: Bytes, buffer: NDArray[Any]) -> NDArray[Any]:
        filters = data.filters if isinstance(data, _Chunk) else self._filters
        flat = buffer.reshape(-1).view(np.uint8)
        decoded = hdf5_filters.undo(filters, data, flat)
        if not filters and self._stored_dtype.isnative:
            return np.ndarray(buffer.shape, buffer.dtype, decoded)
        if decoded is not flat:
            flat[...] = np.frombuffer(decoded, np.uint8)
        return buffer if self._stored_dtype.isnative else buffer.byteswap(inplace=True)


class _Chunk(np.ndarray):
    """A chunk's bytes, with the filters that are yet to be undone."""

    filters: Sequence[Filter]

    @classmethod
    def of(cls, values: NDArray[Any], filters: Sequence[Filter] = ()) -> "_Chunk":
        chunk = values.reshape(-1).view(np.uint8).view(cls)
        chunk.filters = filters
        return chunk


def json_attributes(stated: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that are text or numbers, as JSON data."""
    attributes = {}
    for name in stated:
        try:
            values = np.asarray(stated[name]).ravel().tolist()
        except _HDF5_ERRORS:  # a type that h5py cannot convert is none of CF's
            continue
        values = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
        if values and all(isinstance(value, str | int | float) for value in values):
            attributes[name] = values[0] if len(values) == 1 else values
    return attributes

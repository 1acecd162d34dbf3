"""NetCDF-4 and HDF5 files in the raw layout."""

import math
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.io.arrays.chunked import ChunkedArray, Index, ReadLog
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.hdf5_arrays import (
    SUFFIXES,
    Hdf5Array,
    Hdf5File,
    dtype_of,
    holds_numbers,
    is_hdf5,
    json_attributes,
)
from tircal_stream.io.arrays.sliced import SlicedArray
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.store import Bytes
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import Request
from tircal_stream.scratch import Scratch

# netCDF-C stores a dimension that has no variable as an empty dataset with this name.
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_MOST_TEXTS = 4096


class Hdf5Group(Group):
    def __init__(self, request: Request) -> None:
        folder, name = locations.split(request.raw)
        self.log = ReadLog()
        self._file = Hdf5File(locations.open_store(folder, request.storage_options), name, self.log)
        self.label, self.layout = self._file.label, "NetCDF-4 or HDF5"
        self.paths = [path / name] if (path := self._file.folder.path) else []
        self.attributes = self._file.attributes()
        self._listed_scales: dict[Any, str] = {}

    def get(self, name: str) -> ChunkedArray | None:
        with self._file.attempt(f"read {name} in {self.label}"):
            dataset = self._file.dataset(name)
            if dataset is None or _is_bare_dimension(dataset):
                return None
            array: ChunkedArray
            if holds_numbers(dataset) or _holds_chunked_characters(dataset):
                array = Hdf5Array(dataset, name, self._file)
            elif _holds_a_few_texts(dataset):
                array = SlicedArray.of(name, self.label, np.asarray(dataset[()]).astype("S"), None)
            else:
                array = _Opaque(dataset, name, self.label)
            array.dimensions = self._dimension_names(dataset)
        return array

    def _dimension_names(self, dataset: Any) -> tuple[str, ...] | None:
        """From NetCDF's dimension scales, or from labels; None unless every axis has one."""
        if dataset.is_scale and dataset.ndim == 1:
            paths = [dataset.name]
        else:
            paths = [self._path_of(axis[0]) if len(axis) else axis.label for axis in dataset.dims]
        names = tuple(path.rpartition("/")[2] for path in paths)
        return names if all(name and not name.startswith("phony_dim_") for name in names) else None

    def _path_of(self, scale: Any) -> str:
        # To find a scale's name HDF5 searches the file, which is slow for every variable of many.
        if (path := self._listed_scales.get(scale) or scale.name) is None:
            raise ValueError("one of its dimensions has been deleted from the file")
        return str(path)

    def array_names(self) -> list[str]:
        file = self._file
        with file.attempt(f"list {self.label}"):
            names = []
            for name in file.all_datasets():
                if (dataset := file.dataset(name)).is_scale:
                    self._listed_scales[dataset] = name
                if not _is_bare_dimension(dataset):
                    names.append(name)
        return names

    def close(self) -> None:
        self._file.close()


class _Opaque(ChunkedArray):
    """A variable that can be listed but not read, such as a table of records."""

    def __init__(self, dataset: Any, name: str, origin: str) -> None:
        self.name, self.origin, self.dtype = name, origin, dtype_of(dataset)
        self.shape, self.attributes = tuple(dataset.shape or ()), json_attributes(dataset.attrs)
        self.chunks = dataset.chunks or tuple(max(size, 1) for size in self.shape)
        self.fill_value = np.zeros((), self.dtype)[()]

    def fill_marker(self) -> float:
        return math.nan

    def key(self, index: Index) -> str:
        return self.name

    def fetch(self, index: Index, scratch: Scratch) -> NoReturn:
        raise InputError(f"{self.subject} holds {self.dtype}, not numbers.")

    def _decode(self, data: Bytes, buffer: NDArray[Any]) -> NoReturn:
        raise AssertionError("Nothing is ever fetched.")


def _holds_chunked_characters(dataset: Any) -> bool:
    """NetCDF compresses these as it does numbers."""
    return dtype_of(dataset) == "S1" and dataset.chunks is not None


def _holds_a_few_texts(dataset: Any) -> bool:
    import h5py

    is_text = h5py.check_string_dtype(dtype_of(dataset)) is not None
    return is_text and dataset.shape is not None and dataset.size <= _MOST_TEXTS


def _is_bare_dimension(dataset: Any) -> bool:
    name = dataset.attrs.get("NAME") if dataset.is_scale else None
    return isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)


READER = GroupReader(Hdf5Group, suffixes=SUFFIXES, can_read=lambda request: is_hdf5(request.raw))

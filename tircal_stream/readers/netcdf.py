"""NetCDF-4 and HDF5 files in the raw layout."""

from typing import Any, NoReturn

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog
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
from tircal_stream.io.arrays.sliced import Region, SlicedArray
from tircal_stream.io.stores import locations
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import Request

# netCDF-C stores a dimension that has no variable as an empty dataset with this name.
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_MOST_TEXTS = 4096


class Hdf5Group(Group):
    def __init__(self, request: Request) -> None:
        self.log = ReadLog()
        self._file = Hdf5File(request.raw, request.storage_options, self.log)
        self.label, self.layout = self._file.label, "NetCDF-4 or HDF5"
        self.paths = locations.local_paths(request.raw)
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
                array = _opaque(dataset, name, self.label)
            array.dimensions = self._dimension_names(dataset)
        return array

    def _dimension_names(self, dataset: Any) -> tuple[str, ...] | None:
        """Name the axes from NetCDF's dimension scales or from labels, if every axis has one."""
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


def _opaque(dataset: Any, name: str, origin: str) -> SlicedArray:
    """Stand in for a variable that can be listed but not read, such as a table of records."""
    shape, dtype = tuple(dataset.shape or ()), dtype_of(dataset)

    def refuse(region: Region) -> NoReturn:
        raise InputError(f"'{name}' in {origin} holds {dtype}, not numbers.")

    attributes = json_attributes(dataset.attrs)
    chunks = dataset.chunks or shape
    array = SlicedArray(name, origin, refuse, shape, dtype, None, attributes, chunks)
    array.dtype = dtype  # in its stored byte order, since it is never decoded
    return array


def _holds_chunked_characters(dataset: Any) -> bool:
    """Recognise an array of characters that NetCDF may have compressed, as it does numbers."""
    return dtype_of(dataset) == "S1" and dataset.chunks is not None


def _holds_a_few_texts(dataset: Any) -> bool:
    import h5py

    is_text = h5py.check_string_dtype(dtype_of(dataset)) is not None
    return is_text and dataset.shape is not None and dataset.size <= _MOST_TEXTS


def _is_bare_dimension(dataset: Any) -> bool:
    name = dataset.attrs.get("NAME") if dataset.is_scale else None
    return isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)


READER = GroupReader(Hdf5Group, suffixes=SUFFIXES, can_read=lambda request: is_hdf5(request.raw))

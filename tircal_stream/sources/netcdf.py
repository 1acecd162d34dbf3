"""NetCDF-4 and HDF5 files in the raw layout."""

from typing import Any

import numpy as np

from tircal_stream.sources.raw_layout import GroupReader
from tircal_stream.sources.reader import Request
from tircal_stream.storage import locations
from tircal_stream.storage.arrays import ChunkedArray, ReadLog
from tircal_stream.storage.groups import Group
from tircal_stream.storage.hdf5_arrays import Hdf5File, is_hdf5
from tircal_stream.storage.sliced import SlicedArray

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

    def get(self, name: str) -> ChunkedArray | None:
        with self._file.attempt(f"read {name} in {self.label}"):
            dataset = self._file.dataset(name)
            if dataset is None or _is_bare_dimension(dataset):
                return None
            if dataset.dtype.kind in "OS" and dataset.size <= _MOST_TEXTS:
                texts = np.asarray(dataset[()]).astype("S")
                return SlicedArray.of(name, self.label, texts, None)
            array = self._file[name]
            array.dimensions = _dimension_names(dataset)
        return array

    def array_names(self) -> list[str]:
        file = self._file
        with file.attempt(f"list {self.label}"):
            return [n for n in file.all_datasets() if not _is_bare_dimension(file.dataset(n))]

    def close(self) -> None:
        self._file.close()


def _is_bare_dimension(dataset: Any) -> bool:
    name = dataset.attrs.get("NAME") if dataset.is_scale else None
    return isinstance(name, bytes) and name.startswith(_BARE_DIMENSION)


def _dimension_names(dataset: Any) -> tuple[str, ...] | None:
    """From dimension scales as NetCDF has them, or from labels; None unless every axis has one."""
    if dataset.is_scale and dataset.ndim == 1:
        paths = [dataset.name]
    else:
        paths = [axis[0].name if len(axis) else axis.label for axis in dataset.dims]
    names = tuple(path.rpartition("/")[2] for path in paths)
    return names if all(name and not name.startswith("phony_dim_") for name in names) else None


READER = GroupReader(lambda request: is_hdf5(request.raw), Hdf5Group)

"""An `xarray.Dataset` in the raw layout: in memory, lazily read from a file, or backed by Dask."""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import ProcessingError
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.hdf5_arrays import json_attributes
from tircal_stream.io.arrays.sliced import Region, SlicedArray
from tircal_stream.readers.decoding.conventions import RANGE_ATTRIBUTES
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import Request


class DatasetGroup(Group):
    def __init__(self, dataset: Any) -> None:
        self._variables = {str(name): each for name, each in dataset.variables.items()}
        self.label, self.layout = "the xarray dataset", "xarray"
        self.attributes, self.log = json_attributes(dataset.attrs), ReadLog()
        self.paths = _files_behind(dataset)

    def get(self, name: str) -> ChunkedArray | None:
        if (variable := self._variables.get(name)) is None:
            return None
        if variable.dtype.kind in "OT":
            variable = _without_objects(variable)
        dtype = _whole_type(variable) or variable.dtype

        def read(region: Region) -> NDArray[Any]:
            values = np.asarray(variable[region].values)
            return values if dtype == values.dtype else _as_stored(values, dtype, name)

        dimensions = [str(each) for each in variable.dims]
        return SlicedArray(
            name,
            self.label,
            read,
            variable.shape,
            dtype,
            dimensions,
            _attributes(variable),
            _chunks(variable),
        )

    def array_names(self) -> list[str]:
        return list(self._variables)


def _files_behind(dataset: Any) -> list[Path]:
    stated = {each.encoding.get("source") for each in (dataset, *dataset.variables.values())}
    return [Path(name) for name in stated if isinstance(name, str) and Path(name).exists()]


def _without_objects(variable: Any) -> Any:
    """Dates of other calendars as CF's numbers, and all else as text."""
    values = np.asarray(variable.values)
    if values.size and hasattr(values.flat[0], "calendar"):
        return sys.modules["xarray"].coders.CFDatetimeCoder().encode(variable)
    return type(variable)(variable.dims, np.array(values.tolist()))


def _is_unpacked(variable: Any) -> bool:
    return "scale_factor" in variable.encoding or "add_offset" in variable.encoding


def _whole_type(variable: Any) -> np.dtype[Any] | None:
    """The stored type of integers that xarray has turned into floats only to mask their fill."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if variable.dtype.kind != "f" or stored.kind not in "iu" or _is_unpacked(variable):
        return None
    unsigned = str(variable.encoding.get("_Unsigned", stored.kind == "u")).lower() == "true"
    return np.dtype(f"{'u' if unsigned else 'i'}{stored.itemsize}")


def _as_stored(values: NDArray[Any], dtype: np.dtype[Any], name: str) -> NDArray[Any]:
    missing = np.isnan(values)
    with np.errstate(invalid="ignore"):
        whole = values.astype(dtype)
    if not ((whole == values) | missing).all():
        raise ProcessingError(
            f"'{name}' holds values that its encoding, {dtype}, cannot. If they have been changed "
            "on purpose, call drop_encoding() on the dataset."
        )
    return np.ma.MaskedArray(np.where(missing, 0, whole), missing)


def _attributes(variable: Any) -> dict[str, Any]:
    """xarray unpacks the values, but leaves their valid range as it was stored."""
    attributes, encoding = json_attributes(variable.attrs), variable.encoding
    for name in RANGE_ATTRIBUTES if _is_unpacked(variable) else ():
        bounds = np.asarray(attributes.get(name, np.nan))
        if bounds.dtype.kind in "iu":
            unpacked = bounds * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
            attributes[name] = unpacked.astype(variable.dtype).tolist()
    return attributes


def _chunks(variable: Any) -> list[int] | None:
    """Dask's, else those of the file behind it."""
    if variable.chunks is not None:
        return [Counter(sizes).most_common(1)[0][0] for sizes in variable.chunks]
    preferred = variable.encoding.get("preferred_chunks") or {}
    sizes = [preferred.get(dimension, 0) for dimension in variable.dims]
    if variable._in_memory or not all(isinstance(size, int) and size for size in sizes):
        return None
    return list(map(min, sizes, variable.shape))


def _can_read(request: Request) -> bool:
    return "xarray" in sys.modules and isinstance(request.raw, sys.modules["xarray"].Dataset)


READER = GroupReader(lambda request: DatasetGroup(request.raw), can_read=_can_read)

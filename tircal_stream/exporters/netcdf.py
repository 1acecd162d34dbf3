"""The product as one CF NetCDF-4 file."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream import provenance
from tircal_stream.extras import require
from tircal_stream.product.layout import ATTRIBUTES, FLAG_IMAGES, IDENTITY, MARKER
from tircal_stream.product.reader import Product
from tircal_stream.storage.arrays import overlaps
from tircal_stream.storage.hdf5_output import new_netcdf
from tircal_stream.storage.zarr_arrays import ZarrArray


def _attribute(value: Any) -> Any:
    plain = isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63)
    return value if plain else json.dumps(value)


def write_netcdf(product: Product, path: Path) -> None:
    h5py = require("h5py", "hdf5", "Exporting NetCDF")
    with new_netcdf(path) as file:
        file.attrs["creator"] = provenance.SIGNATURE
        kept = {
            k: v for k, v in product.attributes.items() if k not in (MARKER, IDENTITY, "complete")
        }
        kept["history"] = provenance.history(
            f"export {product.label}", str(kept.get("history", ""))
        )
        file.attrs.update({name: _attribute(value) for name, value in kept.items()})
        for array in filter(None, map(product.group.get, ATTRIBUTES)):
            if array.dtype.kind in "OS":
                _copy_names(product, array, file, h5py.string_dtype())
            else:
                _copy_numbers(product, array, file)
        if "y" in file.dimensions:
            _add_image_axes(file)


def _add_dimensions(file: Any, names: Sequence[str], shape: Sequence[int]) -> None:
    for name, size in zip(names, shape, strict=True):
        if name not in file.dimensions:
            file.dimensions[name] = size


def _public_attributes(array: ZarrArray) -> dict[str, Any]:
    return {name: value for name, value in array.attributes.items() if not name.startswith("_")}


def _copy_names(product: Product, array: ZarrArray, file: Any, dtype: Any) -> None:
    _add_dimensions(file, [array.name], array.shape[:1])
    variable = file.create_variable(array.name, (array.name,), dtype=dtype)
    variable.attrs.update({k: _attribute(v) for k, v in _public_attributes(array).items()})
    variable[:] = np.array(product.names(array.name), object)


def _copy_numbers(product: Product, array: ZarrArray, file: Any) -> None:
    dimensions, stated = array.dimensions or (), _public_attributes(array)
    _add_dimensions(file, dimensions, array.shape)
    attributes = {name: _attribute(value) for name, value in stated.items()}
    settings: dict[str, Any] = {"dtype": array.dtype}
    if len(dimensions) > 1:
        settings["chunks"] = tuple(map(min, array.chunks, array.shape))
    if array.name in FLAG_IMAGES:
        # Flags shrink a hundredfold; gzip on noisy floats would take most of the time.
        settings |= {"compression": "gzip", "compression_opts": 1}
        attributes["flag_masks"] = np.array(stated["flag_masks"], np.uint8)
    elif "scale_factor" in attributes:
        settings["fillvalue"] = array.fill_value
    elif array.dtype.kind == "f" and array.name not in dimensions:
        settings["fillvalue"] = math.nan
    variable = file.create_variable(array.name, dimensions, **settings)
    variable.attrs.update(attributes)
    for _, _, place in overlaps(array.chunks, list(map(range, array.shape))):
        variable[place] = product.read(
            array.name, *(range(p.start, p.stop) for p in place), unpack=False
        )


def _add_image_axes(file: Any) -> None:
    """GDAL turns an image upside down unless it has X and Y axes, and Y falls from line to line.

    It ignores an axis whose units are "1", so these have none.
    """
    for name, sign, meaning in (("y", -1, "minus the line's index"), ("x", 1, "column's index")):
        indices = np.arange(file.dimensions[name].size, dtype=np.int32)
        axis = file.create_variable(name, (name,), data=sign * indices)
        axis.attrs.update(long_name=meaning, axis=name.upper())

"""The product as one CF NetCDF-4 file."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream import provenance
from tircal_stream.extras import require
from tircal_stream.product.layout import ATTRIBUTES, FLAG_IMAGES, MARKER
from tircal_stream.product.reader import Product
from tircal_stream.product.writer import IDENTITY
from tircal_stream.storage.arrays import overlaps


def _attribute(value: Any) -> Any:
    plain = isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63)
    return value if plain else json.dumps(value)


def write_netcdf(product: Product, path: Path) -> None:
    h5py = require("h5py", "hdf5", "Exporting NetCDF")
    h5netcdf = require("h5netcdf", "hdf5", "Exporting NetCDF")
    with h5netcdf.File(path, "w") as file:
        file.attrs["creator"] = provenance.SIGNATURE
        kept = {
            k: v for k, v in product.attributes.items() if k not in (MARKER, IDENTITY, "complete")
        }
        kept["history"] = provenance.history(
            f"export {product.label}", str(kept.get("history", ""))
        )
        file.attrs.update({name: _attribute(value) for name, value in kept.items()})
        for array in filter(None, map(product.group.get, ATTRIBUTES)):
            dimensions = array.dimensions or ()
            for name, size in zip(dimensions, array.shape, strict=True):
                if name not in file.dimensions:
                    file.dimensions[name] = size
            attributes = {k: v for k, v in array.attributes.items() if not k.startswith("_")}
            settings: dict[str, Any] = {
                "dtype": h5py.string_dtype() if array.dtype.kind == "O" else array.dtype
            }
            if len(dimensions) > 1:
                settings["chunks"] = tuple(map(min, array.chunks, array.shape))
            if array.name in FLAG_IMAGES:
                # Flags shrink a hundredfold; gzip on noisy floats would take most of the time.
                settings |= {"compression": "gzip", "compression_opts": 1}
                attributes["flag_masks"] = np.array(attributes["flag_masks"], np.uint8)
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

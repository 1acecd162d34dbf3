"""The product as one CF NetCDF-4 file, with the variables that a user has added to it."""

import json
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream import provenance
from tircal_stream.errors import InputError
from tircal_stream.io.arrays.chunked import overlaps
from tircal_stream.io.arrays.hdf5_output import new_netcdf
from tircal_stream.io.arrays.zarr_arrays import ZarrArray
from tircal_stream.product.layout import ATTRIBUTES, FLAG_IMAGES, IDENTITY, MARKER, PASSED_THROUGH
from tircal_stream.product.reader import Product
from tircal_stream.readers.decoding.conventions import RANGE_ATTRIBUTES, Conventions

_log = logging.getLogger("tircal_stream")

_BAND_NAMES = ("band", "reflective_band")
_OF_THE_VARIABLES_TYPE = ("flag_masks", "flag_values", "missing_value", *RANGE_ATTRIBUTES)
_RESERVED = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")  # by HDF5
_WIDER_TYPES = {"bool": "int8", "float16": "float32"}  # for those that NetCDF lacks
_HALF_OF_16_BITS = 1 << 15


def write(product: Product, path: Path) -> None:
    with new_netcdf(path) as file:
        file.attrs["creator"] = provenance.SIGNATURE
        kept = {
            k: v for k, v in product.attributes.items() if k not in (MARKER, IDENTITY, "complete")
        }
        kept["history"] = provenance.history(
            f"export {product.label}", str(kept.get("history", ""))
        )
        file.attrs.update(_attributes(kept))
        ours = list(filter(None, map(product.group.get, ATTRIBUTES)))
        # Ours come first, so that they decide the dimensions' sizes.
        ours.sort(key=lambda array: array.name in PASSED_THROUGH)
        for array in [*ours, *_users_arrays(product)]:
            if array.name in _BAND_NAMES:
                _copy_text(array, np.array(product.names(array.name)), file)
            elif array.dtype.kind in "OSTU":
                _copy_text(array, array.read(), file)
            else:
                _copy_numbers(array, file)
        if "y" in file.dimensions and "x" in file.dimensions:
            _add_image_axes(file)
            _point_to_positions(file)


def _users_arrays(product: Product) -> list[ZarrArray]:
    arrays, left_out = [], []
    for name in sorted(set(product.group.array_names()) - set(ATTRIBUTES)):
        try:
            array = product.group[name]
        except InputError:
            array = None
        if array is None or "/" in name or array.dtype.kind not in "biufOSTU":
            left_out.append(name)
        else:
            arrays.append(array)
    if left_out:
        _log.warning(
            "The export leaves out %s: it takes only real numbers and text, and no subgroups.",
            ", ".join(left_out),
        )
    return arrays


def _attribute(value: Any) -> Any:
    """Keep text, a number or an array of numbers, and turn anything else into JSON text."""
    items = value if isinstance(value, list) else [value]
    numbers = [type(item) is float or (type(item) is int and abs(item) < 2**63) for item in items]
    return value if isinstance(value, str) or (items and all(numbers)) else json.dumps(value)


def _attributes(stated: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _attribute(value)
        for name, value in stated.items()
        if name == "_Unsigned" or not (name[:1] in ("", "_") or name in _RESERVED)
    }


def _described(array: ZarrArray) -> dict[str, Any]:
    """A product of an earlier release lacks some of today's attributes."""
    attributes = _attributes(ATTRIBUTES.get(array.name, {}) | array.attributes)
    return attributes if "standard_name" in attributes else {"long_name": array.name} | attributes


def _dimensions(array: ZarrArray, shape: tuple[int, ...], file: Any) -> tuple[str, ...]:
    """Add an array's dimensions to the file. One that is unnamed or clashes gets its own name."""
    names, stated = [], array.dimensions or ()
    for axis, size in enumerate(shape):
        name = stated[axis] if axis < len(stated) else None
        if not name or (name in file.dimensions and file.dimensions[name].size != size):
            name = f"{array.name}_axis_{axis}"
        if name not in file.dimensions:
            file.dimensions[name] = size
        names.append(name)
    return tuple(names)


def _copy_text(array: ZarrArray, texts: NDArray[Any], file: Any) -> None:
    """Write text as characters, since CF allows no strings in a coordinate variable."""
    if texts.dtype == "S1":
        characters = texts
    else:
        items = [text if isinstance(text, bytes) else str(text).encode() for text in texts.flat]
        encoded = np.array(items, "S")
        characters = encoded.view("S1").reshape(*texts.shape, encoded.itemsize)
    dimensions = _dimensions(array, characters.shape, file)
    variable = file.create_variable(array.name, dimensions, data=characters)
    variable.attrs.update(_described(array), _Encoding=np.bytes_("utf-8"))


def _stated_fill(array: ZarrArray) -> float | None:
    if type(exact := array.attributes.get("_FillValue")) is int:  # which a float might round
        return exact
    stated = {name: array.attributes.get(name) for name in ("_FillValue", "missing_value")}
    fill = Conventions.of(array, stated).fill
    return None if math.isnan(fill) else fill


def _copy_numbers(array: ZarrArray, file: Any) -> None:
    dimensions, attributes = _dimensions(array, array.shape, file), _described(array)
    # A user's array may lack the chunks that hold only its fill value.
    is_ours = array.name in ATTRIBUTES and array.name not in PASSED_THROUGH
    dtype, shift = np.dtype(_WIDER_TYPES.get(array.dtype.name, array.dtype.name)), 0
    fill: Any = None
    if is_ours and "scale_factor" in attributes:
        # Before version 1.11 CF packed only into signed types, and its checker still insists.
        dtype, shift = np.dtype("i2"), _HALF_OF_16_BITS
        fill = int(array.fill_value) - shift
        attributes["add_offset"] += shift * attributes["scale_factor"]
    elif not is_ours and (stated := _stated_fill(array)) is not None:
        fill = np.array(stated).astype(dtype)
    elif dtype.kind == "f":
        fill = math.nan
    for name in _OF_THE_VARIABLES_TYPE:
        values = np.asarray(attributes.get(name, ""))
        if values.dtype.kind == "i" or values.dtype.kind == dtype.kind:
            attributes[name] = (values - shift).astype(dtype)
    settings: dict[str, Any] = {"dtype": dtype}
    if array.name not in dimensions:
        settings["fillvalue"] = fill
    if len(dimensions) > 1 and all(array.shape):
        settings["chunks"] = tuple(map(min, array.chunks, array.shape))
    if array.name in FLAG_IMAGES:
        # Flags shrink a hundredfold; gzip on noisy floats would take most of the time.
        settings |= {"compression": "gzip", "compression_opts": 1}
    variable = file.create_variable(array.name, dimensions, **settings)
    variable.attrs.update(attributes)
    for _, _, place in overlaps(array.chunks, list(map(range, array.shape))):
        region = [range(part.start, part.stop) for part in place]
        values = array.read(region, absent="error" if is_ours else "fill")
        if shift:
            values = values.astype(np.int32) - shift
        variable[place or ...] = values.astype(dtype, copy=False)


def _add_image_axes(file: Any) -> None:
    """GDAL turns an image upside down unless it has X and Y axes, and Y falls from line to line.

    The CF checker takes such axes for latitude and longitude unless they are a projection's, and
    then it wants a length. So the image is a plane of its own, in which a pixel is a metre wide.
    """
    for name, sign, meaning in (("y", -1, "minus the line's index"), ("x", 1, "column's index")):
        if name not in file.variables:
            indices = np.arange(file.dimensions[name].size, dtype=np.int32)
            axis = file.create_variable(name, (name,), data=sign * indices)
            axis.attrs.update(
                long_name=meaning,
                standard_name=f"projection_{name}_coordinate",
                axis=name.upper(),
                units="m",
                comment="The unit is nominal: it stands for one pixel, and for no distance.",
            )


def _point_to_positions(file: Any) -> None:
    """CF wants every image to name them, and a user may have added either without the other."""
    positions = ["latitude", "longitude"]
    if not all(
        name in file.variables and file[name].dimensions == ("y", "x") for name in positions
    ):
        return
    for name, variable in file.variables.items():
        if name not in positions and {"y", "x"} <= set(variable.dimensions):
            stated = str(variable.attrs.get("coordinates", "")).split()
            variable.attrs["coordinates"] = " ".join(dict.fromkeys(stated + positions))

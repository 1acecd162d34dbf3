"""Zarr metadata and chunks as bytes, in format 2 or 3, that xarray opens without a warning."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numcodecs
import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from tircal_stream.io.arrays.chunked import Index
from tircal_stream.io.arrays.zarr_metadata import Document
from tircal_stream.io.stores.store import Bytes

# "fast" is stored as "lz4" is, but its images are encoded by `kernels.blosc`.
Compressor = Literal["fast", "lz4", "zstd", "none"]

# On noisy images, higher levels save about 1% and cost 10% or more of the time.
BLOSC_LEVEL = 1
BLOSC_BLOCK_BYTES = 1 << 18
ROOT_KEYS = (".zmetadata", ".zgroup", ".zattrs", "zarr.json")
ARRAY_KEYS = (".zarray", ".zattrs", "zarr.json")


class Variable(Struct, frozen=True):
    name: str
    dimensions: tuple[str, ...]
    shape: Index
    chunks: Index
    dtype: str  # "str" for text
    attributes: Document = field(default_factory=dict)
    unwritten: int = 0  # what an integer array's absent chunks read as

    @property
    def padding(self) -> float:
        return math.nan if self.dtype.startswith("float") else self.unwritten


def whole_variable(
    name: str, dimensions: tuple[str, ...], values: NDArray[Any], **attributes: Any
) -> Variable:
    """The variable that holds `values` in one chunk."""
    dtype = "str" if values.dtype.kind in "UO" else values.dtype.name
    dtype = "S1" if values.dtype.kind == "S" else dtype
    return Variable(name, dimensions, values.shape, values.shape, dtype, attributes)


def as_characters(variable: Variable, texts: NDArray[Any]) -> tuple[Variable, NDArray[Any]]:
    """A list of texts as CF's array of characters, which xarray turns back into text.

    In format 2 that is the only form that netCDF-C opens and xarray also saves again unharmed.
    """
    characters = np.array([text.encode() for text in texts]).view("S1").reshape(len(texts), -1)
    dimensions = (*variable.dimensions, f"{variable.name}_name_length")
    attributes = {**variable.attributes, "_Encoding": "utf-8"}
    return whole_variable(variable.name, dimensions, characters, **attributes), characters


class Encoding(Struct, frozen=True):
    zarr_format: int = 3
    compressor: Compressor = "lz4"

    @property
    def codec(self) -> str:
        """What a reader sees."""
        return "lz4" if self.compressor == "fast" else self.compressor

    def chunk_key(self, variable: Variable, index: Index) -> str:
        return self.key_prefix(variable.name, *index)[:-1]

    def key_prefix(self, name: str, *index: int) -> str:
        """How the keys of the chunks whose indices begin with `index` start."""
        if self.zarr_format == 3:
            return "/".join([name, "c", *map(str, index), ""])
        return f"{name}/" + ".".join([*map(str, index), ""])

    def encode(self, variable: Variable, values: NDArray[Any]) -> Bytes:
        """A whole chunk's bytes. The result may share memory with `values`."""
        if variable.dtype == "S1":
            return values.tobytes()
        if variable.dtype == "str":
            return numcodecs.VLenUTF8().encode(values.astype(object))
        flat = np.ascontiguousarray(values, np.dtype(variable.dtype).newbyteorder("<")).reshape(-1)
        if self.compressor == "none":
            return flat.view(np.uint8)
        return numcodecs.blosc.compress(
            flat, self.codec.encode(), BLOSC_LEVEL, numcodecs.blosc.SHUFFLE, BLOSC_BLOCK_BYTES
        )

    def array_documents(self, variable: Variable, finished: bool = True) -> dict[str, Document]:
        if self.zarr_format == 3:
            return {f"{variable.name}/zarr.json": self._format_3(variable)}
        attributes = {**variable.attributes, "_ARRAY_DIMENSIONS": variable.dimensions}
        attributes.pop("_FillValue", None)
        return {
            f"{variable.name}/.zattrs": attributes,
            f"{variable.name}/.zarray": self._format_2(variable, finished),
        }

    def _format_3(self, variable: Variable) -> Document:
        text = variable.dtype == "str"
        codecs: list[Document] = [{"name": "vlen-utf8", "configuration": {}}]
        if not text:
            codecs = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if not text and self.compressor != "none":
            settings = {"typesize": np.dtype(variable.dtype).itemsize, **self._blosc()}
            codecs.append({"name": "blosc", "configuration": {**settings, "shuffle": "shuffle"}})
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": variable.shape,
            "data_type": "string" if text else variable.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": variable.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": ""
            if text
            else "NaN"
            if math.isnan(variable.padding)
            else variable.unwritten,
            "codecs": codecs,
            "attributes": variable.attributes,
            "dimension_names": variable.dimensions,
        }

    def _format_2(self, variable: Variable, finished: bool) -> Document:
        # xarray masks a format 2 array's fill value, which would turn flags into floats. But a
        # null fill reads as 0, "good", so it is set only once every chunk is there.
        keeps_fill = "_FillValue" in variable.attributes or (variable.unwritten and not finished)
        fill = "NaN" if math.isnan(variable.padding) else variable.unwritten if keeps_fill else None
        plain = variable.dtype == "S1" or self.compressor == "none"
        return {
            "zarr_format": 2,
            "shape": variable.shape,
            "chunks": variable.chunks,
            "dtype": np.dtype(variable.dtype).newbyteorder("<").str,
            "compressor": None if plain else {"id": "blosc", "shuffle": 1, **self._blosc()},
            "filters": None,
            "fill_value": fill,
            "order": "C",
            "dimension_separator": ".",
        }

    def _blosc(self) -> Document:
        return {"cname": self.codec, "clevel": BLOSC_LEVEL, "blocksize": BLOSC_BLOCK_BYTES}

    def group_documents(self, attributes: Document, path: str = "") -> dict[str, Document]:
        if self.zarr_format == 3:
            group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
            return {f"{path}zarr.json": group}
        return {f"{path}.zattrs": attributes, f"{path}.zgroup": {"zarr_format": 2}}

    def finished_documents(
        self,
        attributes: Document,
        variables: Iterable[Variable],
        others: Mapping[str, Document] = {},
    ) -> dict[str, Document]:
        """All of a group's metadata, consolidated, in the order to write it: the root last.

        `others` are the documents of members that are there already, by their keys.
        """
        arrays = {k: v for each in variables for k, v in self.array_documents(each).items()}
        root = self.group_documents(attributes)
        if self.zarr_format == 2:
            consolidated = {"metadata": {**root, **others, **arrays}, "zarr_consolidated_format": 1}
            return {**arrays, ".zmetadata": consolidated, **dict(reversed(root.items()))}
        members = {k.removesuffix("/zarr.json"): v for k, v in {**others, **arrays}.items()}
        inline = {"kind": "inline", "must_understand": False, "metadata": members}
        return {**arrays, "zarr.json": {**root["zarr.json"], "consolidated_metadata": inline}}


def serialise(document: Document) -> bytes:
    return json.dumps(document, indent=1).encode()

"""Read Zarr metadata of format 2 or 3 into one description.

It is read here rather than by zarr-python so that limits apply before anything is allocated, and
so that an ordinary run never pays for that library's import and event loop.
"""

import json
import re
import struct
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from tircal_stream import limits
from tircal_stream.errors import InputError, TircalError
from tircal_stream.io.stores.store import Store

Document = dict[str, Any]
Shape = Annotated[tuple[Annotated[int, Meta(ge=0)], ...], Meta(max_length=8)]
ChunkShape = tuple[Annotated[int, Meta(ge=1)], ...]

_LONGEST_TEXT = 4096
_GROUP_FIELDS = ("zarr_format", "node_type", "attributes", "consolidated_metadata")
_TEXT_TYPES = ("string", "bytes", "variable_length_bytes")


class UnparsableError(InputError):
    """A metadata document whose bytes were read, and are not a JSON object."""


class Named(msgspec.Struct):
    name: str
    configuration: Document = {}


class _Format2(msgspec.Struct):
    zarr_format: Literal[2]
    shape: Shape
    chunks: ChunkShape
    dtype: str
    compressor: Document | None = None
    filters: list[Document] | None = None
    fill_value: Any = None
    order: Literal["C", "F"] = "C"
    dimension_separator: Literal[".", "/"] | None = None


class _Format3(msgspec.Struct):
    zarr_format: Literal[3]
    node_type: Literal["array"]
    shape: Shape
    data_type: str | Named
    chunk_grid: Named
    chunk_key_encoding: str | Named
    codecs: Annotated[list[str | Named], Meta(min_length=1)]
    fill_value: Any = None
    attributes: Document | None = None
    dimension_names: list[str | None] | None = None
    storage_transformers: Annotated[list[Any], Meta(max_length=0)] | None = None


class Metadata(Struct, frozen=True):
    document: Document  # as zarr-python should read it
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]  # native; `object` for text of any length
    fill_value: Any
    codecs: list[Named]  # in format 3's terms, in the order of encoding
    key_prefix: tuple[str, ...]
    separator: str
    dimensions: tuple[str, ...] | None
    attributes: Document


def read_document(store: Store, key: str) -> Document | None:
    try:
        data = store.read_if_there(key, limits.METADATA_BYTES)
        document = None if data is None else json.loads(bytes(data))
    except TircalError as error:
        raise InputError(str(error)) from error
    except (ValueError, RecursionError) as error:
        raise UnparsableError(f"{key} in {store.label} is not valid JSON: {error}.") from error
    if data is not None and not isinstance(document, dict):
        raise UnparsableError(f"{key} in {store.label} is not Zarr metadata: it is no JSON object.")
    return document


def read_root(store: Store) -> tuple[int, Document] | None:
    """The format and attributes of the store's root group; None if it has no metadata."""
    if (root := read_document(store, "zarr.json")) is not None:
        attributes = root.get("attributes") or {}
        if root.get("node_type") != "group" or not isinstance(attributes, dict):
            raise InputError(f"{store.label} is not a Zarr group. Name the group, not an array.")
        try:
            _refuse_extensions(root, _GROUP_FIELDS)
        except ValueError as error:
            raise InputError(f"{store.label} is not usable Zarr: {error}.") from error
        return 3, attributes
    attributes = read_document(store, ".zattrs")
    if attributes is None and read_document(store, ".zgroup") is None:
        return None
    return 2, attributes or {}


def read_consolidated(store: Store, zarr_format: int) -> dict[str, Any] | None:
    """The metadata documents that a group has gathered of its members, by their keys."""
    if zarr_format == 2:
        listed = (read_document(store, ".zmetadata") or {}).get("metadata")
        return listed if isinstance(listed, dict) else None
    inline = (read_document(store, "zarr.json") or {}).get("consolidated_metadata")
    if not isinstance(inline, dict) or not isinstance(inline.get("metadata"), dict):
        return None
    return {f"{name}/zarr.json": document for name, document in inline["metadata"].items()}


def array_document_key(name: str, zarr_format: int) -> str:
    return f"{name}/zarr.json" if zarr_format == 3 else f"{name}/.zarray"


def read_array(store: Store, name: str, zarr_format: int) -> Metadata | None:
    key = array_document_key(name, zarr_format)
    if (document := read_document(store, key)) is None:
        return None
    try:
        if zarr_format == 3:
            metadata = _from_format_3(document)
        else:
            metadata = _from_format_2(document, read_document(store, f"{name}/.zattrs") or {})
        if len(metadata.chunks) != len(metadata.shape):
            raise ValueError("its shape and its chunks differ in length")
        if metadata.dimensions is not None and len(metadata.dimensions) != len(metadata.shape):
            raise ValueError("its shape and its dimension names differ in length")
    except (ValueError, TypeError, KeyError, OverflowError, SyntaxError, struct.error) as error:
        raise InputError(f"{key} in {store.label} is not usable Zarr metadata: {error}.") from error
    return metadata


def named(entry: str | Named) -> Named:
    return Named(entry) if isinstance(entry, str) else entry


def _refuse_extensions(document: Document, known: Sequence[str]) -> None:
    """Format 3 forbids reading on past an unknown field, unless the field itself allows it."""
    for name, value in document.items():
        optional = isinstance(value, dict) and value.get("must_understand") is False
        if name not in known and not optional:
            raise ValueError(f"it has the field '{name}', which a reader must understand")


def _standard_codec(codec: Document, dtype: np.dtype[Any]) -> Document:
    """netCDF-C writes numbers as text, and a shuffle of size 0 for one of the type's size."""
    settings = {
        name: int(value) if isinstance(value, str) and re.fullmatch(r"-?\d+", value) else value
        for name, value in codec.items()
    }
    if settings.get("id") == "shuffle" and settings.get("elementsize") == 0:
        settings["elementsize"] = dtype.itemsize
    return settings


def _nczarr_names(document: Document, attributes: Document) -> list[str] | None:
    """In a subgroup, netCDF-C names an array's dimensions only in its own metadata."""
    for name, own in (*attributes.items(), *document.items()):
        if name.lower() == "_nczarr_array" and isinstance(own, dict):
            paths = own.get("dimension_references") or own.get("dimrefs") or []
            if len(paths) == len(document["shape"]):
                return [str(path).rpartition("/")[2] for path in paths]
    return None


def _from_format_2(document: Document, attributes: Document) -> Metadata:
    array = msgspec.convert(document, _Format2)
    stored = _checked(np.dtype(array.dtype))
    array.filters = [_standard_codec(step, stored) for step in array.filters or []] or None
    array.compressor = array.compressor and _standard_codec(array.compressor, stored)
    document = {**document, "filters": array.filters, "compressor": array.compressor}
    codecs = [Named(str(step["id"]), step) for step in array.filters or []]
    if array.order == "F":
        codecs.insert(0, Named("transpose", {"order": list(range(len(array.shape)))[::-1]}))
    if stored.kind != "O":
        codecs.append(Named("bytes", {"endian": "big" if stored.str[0] == ">" else "little"}))
    if array.compressor is not None:
        codecs.append(Named(str(array.compressor["id"]), array.compressor))
    dtype = stored.newbyteorder("=")
    dimensions = _dimensions(
        attributes.get("_ARRAY_DIMENSIONS") or _nczarr_names(document, attributes)
    )
    fill, separator = _fill(array.fill_value, dtype), array.dimension_separator or "."
    return Metadata(
        document,
        array.shape,
        array.chunks,
        dtype,
        fill,
        codecs,
        (),
        separator,
        dimensions,
        attributes,
    )


def _from_format_3(document: Document) -> Metadata:
    _refuse_extensions(document, _Format3.__struct_fields__)
    array = msgspec.convert(document, _Format3)
    if array.chunk_grid.name != "regular":
        raise ValueError(
            f"its chunk grid is '{array.chunk_grid.name}'; rechunk it to a regular one"
        )
    keys = named(array.chunk_key_encoding)
    separator = keys.configuration.get("separator", "/" if keys.name == "default" else ".")
    if keys.name not in ("default", "v2") or separator not in ("/", "."):
        raise ValueError("its chunk key encoding is unknown")
    dtype = _checked(_format_3_dtype(named(array.data_type)))
    attributes = array.attributes or {}
    return Metadata(
        document,
        array.shape,
        msgspec.convert(array.chunk_grid.configuration["chunk_shape"], ChunkShape),
        dtype,
        _fill(array.fill_value, dtype),
        [named(codec) for codec in array.codecs],
        ("c",) if keys.name == "default" else (),
        separator,
        _dimensions(array.dimension_names or attributes.get("_ARRAY_DIMENSIONS")),
        attributes,
    )


def _format_3_dtype(kind: Named) -> np.dtype[Any]:
    settings = kind.configuration
    if kind.name in _TEXT_TYPES:
        return np.dtype(object)
    if kind.name == "fixed_length_utf32":
        return np.dtype(f"U{int(settings['length_bytes']) // 4}")
    if kind.name == "null_terminated_bytes":
        return np.dtype(f"S{int(settings['length_bytes'])}")
    if kind.name in ("numpy.datetime64", "numpy.timedelta64"):
        return np.dtype(f"{kind.name[6:]}[{int(settings['scale_factor'])}{settings['unit']}]")
    if not kind.name.startswith(("int", "uint", "float", "bool")):
        raise ValueError(f"its data type '{kind.name}' is not supported")
    return np.dtype(kind.name)


def _checked(dtype: np.dtype[Any]) -> np.dtype[Any]:
    longest = _LONGEST_TEXT if dtype.kind in "SU" else 8
    if dtype.kind not in "biufSUOMm" or not 0 < dtype.itemsize <= longest:
        raise ValueError(f"its data type {dtype} is not supported")
    return dtype


def _dimensions(names: Any) -> tuple[str, ...] | None:
    listed = msgspec.convert(names, list[str | None] | None)
    return tuple(name or "" for name in listed) if listed and any(listed) else None


def _fill(value: Any, dtype: np.dtype[Any]) -> Any:
    if dtype.kind in "SUO":
        return ""
    if dtype.kind in "Mm":
        return np.array("NaT" if value is None else value).astype(dtype)[()]
    if dtype.kind == "f" and isinstance(value, str) and value.startswith("0x"):
        return np.frombuffer(bytes.fromhex(value[2:]), dtype.newbyteorder(">"))[0]
    with np.errstate(over="ignore"):
        return dtype.type(float(value or 0) if dtype.kind == "f" else int(value or 0))

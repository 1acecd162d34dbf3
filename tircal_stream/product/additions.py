"""What a user has added to a product, which must still be there after a resume."""

from collections.abc import Collection, Iterator
from contextlib import suppress

from msgspec import Struct, field
from msgspec.structs import replace

from tircal_stream.io import ownership
from tircal_stream.io.arrays import zarr_metadata
from tircal_stream.io.arrays.zarr_metadata import Document
from tircal_stream.io.arrays.zarr_writer import Variable
from tircal_stream.io.stores.store import Store
from tircal_stream.product import journal
from tircal_stream.product.layout import IDENTITY, MARKER

# These say what the stored values mean or how they were made. Any other is the user's to change.
_OUR_ROOT_ATTRIBUTES = (
    MARKER,
    IDENTITY,
    "complete",
    "software",
    "tircal_version",
    "instrument",
    "instrument_definition",
    "options",
    "columns",
    "source_metadata_keys",
    "calibration_checksum",
    "table_bands",
    "ground_offsets",
    "verdict",
    "findings",
)
_OUR_ARRAY_ATTRIBUTES = (
    "standard_name",
    "units",
    "calendar",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "flag_masks",
    "flag_meanings",
    "reference_temperature",
    "_Encoding",
    "_ARRAY_DIMENSIONS",
)
_DOCUMENTS = {3: ("zarr.json",), 2: (".zgroup", ".zarray", ".zattrs")}


class Additions(Struct, frozen=True):
    root: Document = field(default_factory=dict)  # attributes
    attributes: dict[str, Document] = field(default_factory=dict)  # of our arrays, by name
    members: dict[str, Document] = field(default_factory=dict)  # the user's own metadata, by key

    @classmethod
    def found_in(cls, store: Store, zarr_format: int, ours: Collection[str]) -> "Additions":
        """`ours` names the product's arrays. Metadata that cannot be parsed holds nothing."""
        root: Document = {}
        with suppress(zarr_metadata.UnparsableError):
            root = (zarr_metadata.read_root(store) or (0, {}))[1]
        return cls(
            {k: v for k, v in root.items() if k not in _OUR_ROOT_ATTRIBUTES},
            {name: _array_attributes(store, zarr_format, name) for name in ours},
            dict(_members(store, zarr_format, {*ours, journal.FOLDER})),
        )

    def applied_to(self, variable: Variable) -> Variable:
        theirs = self.attributes.get(variable.name, {})
        return replace(variable, attributes={**variable.attributes, **theirs})


def _document(store: Store, key: str) -> Document | None:
    try:
        return zarr_metadata.read_document(store, key)
    except zarr_metadata.UnparsableError:
        return None


def _array_attributes(store: Store, zarr_format: int, name: str) -> Document:
    if zarr_format == 2:
        attributes = _document(store, f"{name}/.zattrs")
    else:
        attributes = (_document(store, f"{name}/zarr.json") or {}).get("attributes")
    if not isinstance(attributes, dict):
        return {}
    return {k: v for k, v in attributes.items() if k not in _OUR_ARRAY_ATTRIBUTES}


def _members(store: Store, zarr_format: int, ours: set[str]) -> Iterator[tuple[str, Document]]:
    if store.can_list:
        for name in set(store.names()) - ours:
            if not ownership.is_litter(name):
                yield from _node(store, zarr_format, name)
        return
    with suppress(zarr_metadata.UnparsableError):
        for key, document in (zarr_metadata.read_consolidated(store, zarr_format) or {}).items():
            if "/" in key and key.partition("/")[0] not in ours:
                yield key, document


def _node(store: Store, zarr_format: int, path: str) -> Iterator[tuple[str, Document]]:
    """The metadata of an array, or of a group and all in it; nothing for any other file."""
    names, is_group = store.names(path), False
    for name in _DOCUMENTS[zarr_format]:
        if name in names and (document := _document(store, f"{path}/{name}")) is not None:
            is_group |= name == ".zgroup" or document.get("node_type") == "group"
            yield f"{path}/{name}", document
    for name in names if is_group else ():
        yield from _node(store, zarr_format, f"{path}/{name}")

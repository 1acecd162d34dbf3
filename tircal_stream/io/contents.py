"""Which of our kinds of store a group is, and what to say when it is the wrong one."""

from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Literal

from tircal_stream.errors import InputError, TircalError
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.zarr_metadata import read_root
from tircal_stream.io.stores.locations import Location, StorageOptions, open_store

Kind = Literal["product", "calibration", "series", "raw"]

PRODUCT_MARKER = "tircal_format"
CALIBRATION_MARKER = "tircal_calibration"
RAW_MEMBERS = (
    *("counts", "cold_counts", "hot_counts", "cold_temperature", "hot_temperature"),
    *("scan_time", "frame_time", "position", "attitude", "time", "integration_time"),
    *("temperature", "latitude", "longitude", "housing_temperature"),
)

_NAMES: dict[Kind, str] = {
    "product": "a calibrated product",
    "calibration": "a calibration",
    "series": "a laboratory series",
    "raw": "a granule of raw counts",
}
_WHAT_TO_DO: dict[Kind, str] = {
    "product": "`tircal info`, `verify`, `report`, `quicklook` and `export` take a product.",
    "calibration": (
        "`tircal report` draws its maps, and `tircal calibrate RAW OUT --calibration` applies it."
    ),
    "series": "Make a calibration of it with `tircal lab fit`.",
    "raw": "Run `tircal calibrate` first.",
}


def _marked(attributes: Mapping[str, object]) -> Kind | None:
    if PRODUCT_MARKER in attributes:
        return "product"
    return "calibration" if CALIBRATION_MARKER in attributes else None


def root_attributes(location: Location, options: StorageOptions) -> Mapping[str, object]:
    """Read the attributes of a store's root group. They are empty if it cannot be read."""
    with suppress(TircalError), closing(open_store(location, options)) as store:
        return (read_root(store) or (0, {}))[1]
    return {}


def marked_kind(location: Location, options: StorageOptions) -> Kind | None:
    """Tell what we made a store as. It is None if it is not ours, or cannot be read."""
    return _marked(root_attributes(location, options))


def kind_of(group: Group) -> Kind | None:
    if marked := _marked(group.attributes):
        return marked
    if (counts := group.get("counts")) is None:
        return None
    names = {name.strip().lower() for name in counts.dimensions or ()}
    if names & {"scan", "line"} or (names and "setpoint" not in names):
        return "raw"
    if "setpoint" in names or (group.get("temperature") and not group.get("hot_counts")):
        return "series"
    return "raw"


def wrong_kind(group: Group, wanted: Kind) -> InputError:
    label, found = group.label, kind_of(group)
    if found is None:
        return InputError(f"{label} is a Zarr group, but not {_NAMES[wanted]}.")
    name, advice = _NAMES[found], _WHAT_TO_DO[found]
    if found == "product" and not group.attributes.get("complete"):
        name = "an unfinished product"
    if wanted == "calibration":
        advice = "Make one from a laboratory series with `tircal lab fit`."
    if wanted == "series":
        advice = "A series has counts with the dimension 'setpoint', and a 'temperature' for each."
    return InputError(f"{label} is {name}, not {_NAMES[wanted]}. {advice}")

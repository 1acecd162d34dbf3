"""Which of our kinds of store a group is, and what to say when it is the wrong one."""

from typing import Literal

from tircal_stream.errors import InputError
from tircal_stream.storage.groups import Group

Kind = Literal["product", "calibration", "series", "raw"]

PRODUCT_MARKER = "tircal_format"
CALIBRATION_MARKER = "tircal_calibration"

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


def kind_of(group: Group) -> Kind | None:
    if PRODUCT_MARKER in group.attributes:
        return "product"
    if CALIBRATION_MARKER in group.attributes:
        return "calibration"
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

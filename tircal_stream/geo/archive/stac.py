"""The archive's entries as STAC items."""

import json
import re
from collections.abc import Sequence
from typing import Any

import shapely
import xxhash

from tircal_stream.geo.archive.index import Found, sides
from tircal_stream.io.text.dates import iso_date

_VERSION = "1.1.0"


def collection(found: Sequence[Found]) -> dict[str, Any]:
    return {"type": "FeatureCollection", "features": [_item(each) for each in found]}


def _item(found: Found) -> dict[str, Any]:
    entry, facts = found.entry, found.facts
    name = re.split(r"[/\\]", found.location.rstrip("/\\"))[-1]
    # Stores in different folders may share a name.
    parts = name, xxhash.xxh32_hexdigest(found.location.encode()), entry.frame
    first, last = (None if each is None else iso_date(each) for each in (entry.first, entry.last))
    figures = {"kind": facts["kind"], "frame": entry.frame, **json.loads(entry.health)}
    properties = {
        "datetime": first,
        **({} if first == last else {"start_datetime": first, "end_datetime": last}),
        "instruments": [facts["instrument"]],
        **{f"tircal:{key}": value for key, value in figures.items() if value is not None},
    }
    return {
        "type": "Feature",
        "stac_version": _VERSION,
        "id": "-".join(str(part) for part in parts if part is not None),
        **({"geometry": None} if entry.footprint is None else _place(entry.footprint)),
        "properties": properties,
        "links": [],
        "assets": {"data": {"href": found.location, "roles": ["data"]}},
    }


def _place(stored: bytes) -> dict[str, Any]:
    """Across the antimeridian, a box's west is greater than its east."""
    footprint = shapely.from_wkb(stored)
    bounds, (_, south, _, north) = sides(footprint), footprint.bounds
    return {
        "geometry": json.loads(shapely.to_geojson(footprint)),
        "bbox": [bounds[0][0], south, bounds[-1][2], north],
    }

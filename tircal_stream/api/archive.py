"""A searchable index of frames."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

from tircal_stream.calling import File, Paths, Progress, reporting_to, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.instrument import InstrumentLike, load_instrument
from tircal_stream.io import ownership
from tircal_stream.io.stores.local import disk_errors
from tircal_stream.io.stores.locations import (
    StorageOptions,
    is_url,
    local_paths,
    named_locations,
    portable,
)
from tircal_stream.io.text import dates

_LAST_MOMENT = 86_400 - 1e-6  # of a day, in seconds


def _index_path(index: File) -> Path:
    if is_url(index):
        raise InputError("An archive is a local file, not a URL.")
    return Path(portable(index))


@suggests_keywords
def archive_add(
    index: File,
    stores: Paths,
    *,
    instrument: InstrumentLike | None = None,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> dict[str, int]:
    """Enter granules or products in an archive. This is `tircal archive add`.

    It needs the `geo` extra. Each store is entered whole or not at all, and several processes may
    add at once.

    Args:
        index: The archive's SQLite file, which is made if it does not exist.
        stores: Raw granules or products: one path or URL, or several.
        instrument: That of a granule which names no preset, or one that has a product's optics.
        storage_options: Options for fsspec, for every URL.
        progress: A function to call with the stores done and their total.

    Returns:
        The number of entries written for each store, which is 0 if it was there already.
    """
    for module in ("pyproj", "shapely"):
        require(module, "geo", "An archive")
    from tircal_stream.geo.archive import entries
    from tircal_stream.geo.archive import index as archive

    path, locations = _index_path(index), named_locations(stores)
    ownership.refuse_overlap(path, [each for name in locations for each in local_paths(name)])
    given, written = None if instrument is None else load_instrument(instrument), {}
    for location in reporting_to(progress)(locations):
        store = entries.describe(location, given, storage_options)
        found = store.entries()
        with disk_errors("create", path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
        is_new = archive.add(path, store.label, store.facts, found)
        written[store.label] = len(found) if is_new else 0
    return written


def _box(given: str | Sequence[float]) -> tuple[float, float, float, float]:
    form = f"bbox must be west,south,east,north in degrees, not {given!r}."
    try:
        parts = re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else given
        west, south, east, north = map(float, parts)
    except (ValueError, TypeError):
        raise InputError(form) from None
    if not (-90 <= south <= north <= 90 and abs(west) <= 360 and abs(east) <= 360):
        raise InputError(form)
    if east - west >= 360:
        return -180, south, 180, north
    west, east = (each if abs(each) <= 180 else (each + 180) % 360 - 180 for each in (west, east))
    return west, south, east, north


def _seconds(given: str | date | None, name: str) -> float | None:
    """A day without a time lasts to its end."""
    if given is None or isinstance(given, datetime):
        return None if given is None else dates.seconds_of(given)
    try:
        seconds = dates.parse_date(str(given))
    except ValueError:
        raise InputError(
            f"{name} must be a date such as 2024-06-01 or 2024-06-01T18:00:00Z, not {given!r}."
        ) from None
    is_a_day = len(str(given).strip()) <= len("2024-06-01")
    return seconds + _LAST_MOMENT * (is_a_day and name == "end")


@suggests_keywords
def archive_find(
    index: File,
    *,
    bbox: str | Sequence[float] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
) -> dict[str, Any]:
    """Search an archive by place and time. This is `tircal archive find`.

    It needs the `geo` extra.

    Args:
        index: The archive's SQLite file.
        bbox: West, south, east and north, in degrees. If west is greater than east, the box
            crosses the antimeridian.
        start: The earliest time, as a `datetime` or in ISO 8601. The default zone is UTC.
        end: The latest. A date without a time includes the whole of that day.

    Returns:
        A STAC FeatureCollection with an item for each entry, in order of time.
    """
    require("shapely", "geo", "An archive")
    from tircal_stream.geo.archive import index as archive
    from tircal_stream.geo.archive import stac

    first, last = _seconds(start, "start"), _seconds(end, "end")
    if first is not None and last is not None and first > last:
        raise InputError(f"The start, {start}, is after the end, {end}.")
    box = None if bbox is None else _box(bbox)
    return stac.collection(archive.find(_index_path(index), box, first, last))

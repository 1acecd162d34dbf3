"""The members of a raw Zarr group: dimension names, fill values, units, times and band names."""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from tircal_stream import limits
from tircal_stream.errors import InputError
from tircal_stream.sources.cube import StoredCube
from tircal_stream.spectral.model import Floats
from tircal_stream.storage.zarr_arrays import ZarrArray, ZarrGroup
from tircal_stream.storage.zarr_metadata import attribute_number, read_document

UNIX_SECONDS = "seconds since 1970-01-01 00:00:00"

_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
_EPOCH = re.compile(
    r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[ t]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt|([+-])(\d\d?):?(\d\d)?)?"
)
_LAST_DATE = 9e9  # seconds either side of 1970 that nanosecond timestamps reach


def subject(array: ZarrArray) -> str:
    return f"'{array.name}' in {array.origin}"


def dimensions(array: ZarrArray, default: Sequence[str]) -> tuple[str, ...]:
    """Lower-case dimension names; an unnamed array's are the first of `default`."""
    if array.dimensions is None:
        if len(array.shape) > len(default):
            raise InputError(
                f"{subject(array)} has shape {array.shape}; expected {tuple(default)}."
            )
        return tuple(default[: len(array.shape)])
    return tuple(name.strip().lower() for name in array.dimensions)


def open_cube(
    group: ZarrGroup,
    name: str,
    roles: Mapping[str, str],
    detectors: int,
    optional: Sequence[str] = (),
) -> StoredCube:
    """`roles` maps dimension names, in their default order, to a cube's axes."""
    array = group[name]
    names = dimensions(array, list(roles))
    known = dict(roles)
    if "line" in names and {"scan", "detector"} <= set(roles):
        known = {k: v for k, v in roles.items() if k not in ("scan", "detector")} | {"line": "line"}
    required = set(known) - set(optional)
    if len(set(names)) < len(names) or not required <= set(names) <= set(known):
        found = f"dimensions {names}" if array.dimensions else f"shape {array.shape}"
        listed = ", ".join(f"[{n}]" if n in optional else n for n in roles)
        raise InputError(
            f"{subject(array)} has {found}, but needs ({listed}), in any order if named."
        )
    if (_number(array, "scale_factor", 1), _number(array, "add_offset", 0)) != (1, 0):
        raise InputError(f"{subject(array)} has a scale_factor or add_offset. Store plain counts.")
    cube = StoredCube(array, [known[n] for n in names], detectors, {v: k for k, v in known.items()})
    cube.fill = _fill_marker(group, array)
    return cube


def _number(array: ZarrArray, attribute: str, default: float) -> float:
    value = array.attributes.get(attribute)
    try:
        return default if value is None else attribute_number(value)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"The {attribute} of {subject(array)} is not a number: {value!r}."
        ) from error


def _as_stored(marker: float, dtype: np.dtype[Any]) -> float:
    """A fill value as the array holds it: rounded, or wrapped as classic NetCDF wraps 65535."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(dtype.type(marker))
    bounds, modulus = np.iinfo(dtype), 2.0 ** (8 * dtype.itemsize)
    return marker + modulus * ((marker < float(bounds.min)) - (marker > float(bounds.max)))


def _fill_marker(group: ZarrGroup, array: ZarrArray) -> float:
    """The value that stands for "no measurement", or NaN."""
    if array.dtype.kind not in "iuf":
        return math.nan
    stated = {_number(array, name, math.nan) for name in ("_FillValue", "missing_value")}
    if len(markers := [value for value in stated if not math.isnan(value)]) > 1:
        raise InputError(f"{subject(array)} has a _FillValue and another missing_value. Keep one.")
    if markers:
        return _as_stored(markers[0], array.dtype)
    if array.metadata.document.get("fill_value") is None:
        return math.nan
    own = float(array.fill_value)
    if own < 0 or (array.dtype.kind != "f" and own == np.iinfo(array.dtype).max):
        return own
    # In format 2, xarray moves _FillValue into the array's fill value. But zarr-python's default
    # there is 0, which marks nothing; only xarray also consolidates unasked.
    like_xarray = group.format == 2 and array.dimensions
    return own if like_xarray and (own or read_document(group.store, ".zmetadata")) else math.nan


def _check_small(array: ZarrArray) -> None:
    size = max(math.prod(array.shape), math.prod(array.chunks), *array.shape, 0)
    limits.check_limit(f"The size of {subject(array)}", size, limits.SMALL_ARRAY_ITEMS)
    array.check_limits()


def read_numbers(
    group: ZarrGroup, array: ZarrArray, coordinate: bool, region: Sequence[range] = ()
) -> Floats:
    """Unpacked values, NaN for fill and for absent chunks, which go in the group's log.

    For a `coordinate`, 0 is a value like any other, and zarr-python leaves out a chunk that holds
    only that.
    """
    if array.dtype.kind not in "iuf":
        raise InputError(f"{subject(array)} holds {array.dtype}, not numbers.")
    if not region:
        _check_small(array)
    marker, reported = _fill_marker(group, array), len(group.log.absent)
    stored, lost = array.read_measured(group.log, region)
    if coordinate:
        marker = marker or math.nan
        if lost.sum() == 1 and array.fill_value == 0 and group.log.absent[reported:]:
            lost[...] = False
            del group.log.absent[reported:]
    with np.errstate(all="ignore"):
        values = stored.astype(np.float64)
        lost = lost | (values == marker) | (values == -(2.0**63))
        values = values * _number(array, "scale_factor", 1) + _number(array, "add_offset", 0)
    return np.where(lost | ~np.isfinite(values), np.nan, values)


def read_kelvin(
    group: ZarrGroup, array: ZarrArray, coordinate: bool, region: Sequence[range] = ()
) -> tuple[Floats, str]:
    """Temperatures in kelvin, and the units that the store stated: "K", "C" or none."""
    values, stated = read_numbers(group, array, coordinate, region), array.attributes.get("units")
    units = re.sub(r"degrees?|deg|[\s_.°º]", "", str(stated or "").lower())
    if units in ("c", "celsius", "centigrade", "\u2103"):
        return values + 273.15, "C"
    if units in ("k", "kelvin", "kelvins") or not stated:
        return values, "K" * bool(stated)
    raise InputError(f"{subject(array)} has units {stated!r}. Use 'K' or 'degC'.")


def read_seconds(group: ZarrGroup, array: ZarrArray, count: int) -> tuple[Floats, bool]:
    """`count` times in seconds, and whether they are dates (since 1970) rather than plain."""
    if array.shape not in ((count,), ()):
        raise InputError(f"Shapes disagree: {subject(array)} is {array.shape}, not ({count},).")
    if array.dtype.kind in "Mm":
        _check_small(array)
        dated = array.dtype.kind == "M"
        try:
            spans = array.read() - np.datetime64(0, "s") if dated else array.read()
            return np.broadcast_to(spans / np.timedelta64(1, "s"), count), dated
        except (TypeError, OverflowError) as error:
            raise InputError(f"{subject(array)} has unusable time units: {error}.") from error
    units = str(array.attributes.get("units") or "").strip().lower()
    step, since, epoch = (part.strip() for part in units.partition(" since "))
    scale = _SECONDS.get(step, _SECONDS.get(step.removesuffix("s")))
    start = _epoch_seconds(epoch) if since else 0.0
    if scale is None or start is None:
        raise InputError(
            f"{subject(array)} has units {units!r}. Use 's', or CF units such as {UNIX_SECONDS!r}."
        )
    with np.errstate(over="ignore"):
        seconds = np.broadcast_to(
            read_numbers(group, array, coordinate=True) * scale + start, count
        )
    if since and (np.abs(seconds) > _LAST_DATE).any():
        raise InputError(
            f"{subject(array)} holds dates centuries away. Check its units, {units!r}."
        )
    return seconds, bool(since)


def _epoch_seconds(text: str) -> float | None:
    if not (match := _EPOCH.fullmatch(text)):
        return None
    year, month, day, hour, minute, second, sign, *zone = (part or "0" for part in match.groups())
    try:
        east = timedelta(hours=int(zone[0]), minutes=int(zone[1])) * (-1 if sign == "-" else 1)
        moment = datetime(int(year), int(month), int(day), int(hour), int(minute), tzinfo=UTC)
    except ValueError:
        return None
    return moment.timestamp() + float(second) - east.total_seconds()


def read_names(array: ZarrArray) -> list[str]:
    """Text from strings, bytes, or a (name, character) array."""
    for size in (*array.shape, *array.chunks):
        limits.check_limit(f"The length of {subject(array)}", size, 16 * limits.DIMENSIONS["band"])
    if len(array.shape) > 2:
        raise InputError(f"{subject(array)} has shape {array.shape}, but is a list of names.")
    rows = np.atleast_1d(array.read())

    def text(item: Any) -> str:
        parts = np.atleast_1d(item).tolist()
        if parts and isinstance(parts[0], bytes):
            return b"".join(parts).decode(errors="replace").strip()
        return "".join(map(str, parts)).strip()

    try:
        return [text(row) for row in rows]
    except (ValueError, TypeError, SystemError) as error:
        raise InputError(f"{subject(array)} does not hold readable names.") from error

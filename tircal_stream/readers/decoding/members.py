"""The members of a raw group: cubes of counts, and small arrays of numbers, times and names."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from tircal_stream import limits
from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog
from tircal_stream.readers.decoding.conventions import Conventions, temperature_unit
from tircal_stream.readers.decoding.cube import StoredCube
from tircal_stream.readers.decoding.times import REAL_DATES, TimeUnits

_LAST_DATE = 9e9  # seconds either side of 1970 that nanosecond timestamps reach
_HOUSING_KELVIN = (100.0, 450.0)
_PIXELS_TO_A_CHUNK = 1 << 18  # of one band, unless one scan has more


def dimensions(array: ChunkedArray, default: Sequence[str]) -> tuple[str, ...]:
    """Give an array's dimensions in lower case. An unnamed one's are the first of `default`."""
    if array.dimensions is None:
        if len(array.shape) > len(default):
            raise InputError(f"{array.subject} has shape {array.shape}; expected {tuple(default)}.")
        return tuple(default[: len(array.shape)])
    return tuple(name.strip().lower() for name in array.dimensions)


def open_cube(
    array: ChunkedArray,
    roles: Mapping[str, str],
    detectors: int,
    optional: Sequence[str] = (),
    conventions: Conventions | None = None,
) -> StoredCube:
    """`roles` maps dimension names, in their default order, to a cube's axes."""
    names = dimensions(array, list(roles))
    known = dict(roles)
    if "line" in names and {"scan", "detector"} <= set(roles):
        known = {k: v for k, v in roles.items() if k not in ("scan", "detector")} | {"line": "line"}
    required = set(known) - set(optional)
    if len(set(names)) < len(names) or not required <= set(names) <= set(known):
        found = f"dimensions {names}" if array.dimensions else f"shape {array.shape}"
        listed = ", ".join(f"[{n}]" if n in optional else n for n in roles)
        raise InputError(
            f"{array.subject} has {found}, but needs ({listed}), in any order if named."
            + how_to_rename(names, [name for name in known if name in required])
        )
    if array.is_unchunked:
        _cut_into_scans(array, [known[name] for name in names], detectors)
    return StoredCube(
        array,
        conventions or Conventions.of(array),
        [known[name] for name in names],
        detectors,
        {role: name for name, role in known.items()},
    )


def how_to_rename(found: Sequence[str], needed: Sequence[str]) -> str:
    """A guess at the `[input]` lines for dimensions that have other names."""
    theirs, ours = (
        [name for name in these if name not in others]
        for these, others in ((found, needed), (needed, found))
    )
    if not (pairs := [f'{our} = "{their}"' for our, their in zip(ours, theirs, strict=False)]):
        return ""
    return (
        " Give your own names in the instrument file, such as:\n"
        f"[input]\nnames = {{ {', '.join(pairs)} }}"
    )


def _cut_into_scans(array: ChunkedArray, roles: Sequence[str], detectors: int) -> None:
    """Choose chunks of whole scans for an array that can be read in any."""
    sizes = {role: max(size, 1) for role, size in zip(roles, array.shape, strict=True)}
    scans = max(_PIXELS_TO_A_CHUNK // (detectors * sizes["column"]), 1)
    along = {"scan": scans, "line": scans * detectors}
    if roles[0] == "band":
        along["band"] = 1
    array.chunks = tuple(min(size, along.get(role, size)) for role, size in sizes.items())


def check_small(array: ChunkedArray) -> None:
    size = max(math.prod(array.shape), math.prod(array.chunks), *array.shape, 0)
    limits.check_limit(f"The size of {array.subject}", size, limits.SMALL_ARRAY_ITEMS)
    array.check_limits()


def read_numbers(
    array: ChunkedArray,
    log: ReadLog,
    coordinate: bool,
    region: Sequence[range] = (),
    conventions: Conventions | None = None,
) -> Floats:
    """Unpacked values, NaN for fill and for absent chunks, which go in the log.

    For a `coordinate`, 0 is a value like any other, and zarr-python leaves out a chunk that holds
    only that.
    """
    if array.dtype.kind not in "iuf":
        raise InputError(f"{array.subject} holds {array.dtype}, not numbers.")
    if not region:
        check_small(array)
    conventions, reported = conventions or Conventions.of(array), len(log.absent)
    stored, lost = array.read_measured(log, region)
    if coordinate:
        conventions = replace(conventions, markers=tuple(filter(None, conventions.markers)))
        if lost.sum() == 1 and array.fill_value == 0 and log.absent[reported:]:
            lost[...] = False
            del log.absent[reported:]
    return np.where(lost, np.nan, conventions.decode(stored))


def read_kelvin(
    array: ChunkedArray,
    log: ReadLog,
    coordinate: bool,
    region: Sequence[range] = (),
    may_be_raw: bool = False,
) -> tuple[Floats, str]:
    """Read temperatures in kelvin, and the `temperature_unit` that the store stated."""
    values, unit = read_numbers(array, log, coordinate, region), temperature_unit(array, may_be_raw)
    return (values + 273.15 if unit == "C" else values), unit


def read_housing(array: ChunkedArray, log: ReadLog, count: int) -> Floats:
    """Read `count` temperatures in K, with NaN for any that is missing or implausible."""
    if array.shape not in ((count,), ()):
        raise InputError(f"Shapes disagree: {array.subject} is {array.shape}, not ({count},).")
    kelvin, stated = read_kelvin(array, log, coordinate=False)
    return plausible_housing(np.broadcast_to(kelvin, count), array.subject, bool(stated))


def plausible_housing(kelvin: Floats, subject: str, has_units: bool) -> Floats:
    valid = (kelvin >= _HOUSING_KELVIN[0]) & (kelvin <= _HOUSING_KELVIN[1])
    if not (valid.any() or has_units) and (np.abs(kelvin[kelvin != 0]) < _HOUSING_KELVIN[0]).any():
        raise InputError(
            f'{subject} looks like Celsius. Give it the attribute units = "degC", or convert it to '
            "kelvin."
        )
    return np.where(valid, kelvin, np.nan)


def read_seconds(array: ChunkedArray, log: ReadLog, count: int) -> tuple[Floats, str | None]:
    """`count` times in seconds. If they are dates they count from 1970, in the calendar given."""
    if array.shape not in ((count,), ()):
        raise InputError(f"Shapes disagree: {array.subject} is {array.shape}, not ({count},).")
    if array.dtype.kind in "Mm":
        check_small(array)
        dated = array.dtype.kind == "M"
        stored, lost = array.read_measured(log)
        try:
            spans = stored - np.datetime64(0, "s") if dated else stored
            seconds = np.where(lost, np.nan, spans / np.timedelta64(1, "s"))
        except (TypeError, OverflowError) as error:
            raise InputError(f"{array.subject} has unusable time units: {error}.") from error
        return np.broadcast_to(seconds, count), REAL_DATES if dated else None
    units = TimeUnits.of(array)
    with np.errstate(over="ignore"):
        seconds = read_numbers(array, log, coordinate=True) * units.step + units.start
    if units.calendar == REAL_DATES and (np.abs(seconds) > _LAST_DATE).any():
        raise InputError(
            f"{array.subject} holds dates centuries away. Check its units, "
            f"{array.attributes['units']!r}."
        )
    return np.broadcast_to(seconds, count), units.calendar

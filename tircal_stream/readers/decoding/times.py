"""CF time units and calendars."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from msgspec import Struct

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ChunkedArray

UNIX_SECONDS = "seconds since 1970-01-01 00:00:00"
REAL_DATES = "standard"
J2000_SINCE_1970 = 946_727_935.816 - 5  # less the leap seconds up to 2017

_J2000_COMMENT = "Seconds since the J2000 epoch, as in the source."
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsec", "microsecond"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
    "week": 7 * 86400.0,
}
_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*")
_CALENDARS = {
    **dict.fromkeys(("", "standard", "gregorian"), "standard"),
    **dict.fromkeys(("noleap", "365_day"), "noleap"),
    **dict.fromkeys(("all_leap", "366_day"), "all_leap"),
    **{name: name for name in ("proleptic_gregorian", "julian", "360_day")},
}
_FIRST_GREGORIAN_YEAR = 1583
# cftime's own parser passes over what it does not know, such as the zone in CF's example, -6:00.
_ZONE = r"\s*(?:z|utc|gmt)?(?:\s*(?P<sign>[+-]|\s)(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
_EPOCHS = (
    re.compile(
        r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)"
        r"(?:[ t_]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?)?)?" + _ZONE
    ),
    re.compile(r"(\d{4})(\d\d)(\d\d)(?:[ t](\d\d)(\d\d)?(\d\d(?:\.\d*)?)?)?" + _ZONE),
)


class TimeUnits(Struct, frozen=True):
    """Seconds are `start` + `step` * a stored value."""

    step: float
    start: float = 0.0  # since 1970, in the calendar
    calendar: str | None = None  # None for plain seconds, which have no date

    @classmethod
    def of(cls, array: ChunkedArray) -> "TimeUnits":
        units = str(array.attributes.get("units") or "").strip().lower()
        stated = str(array.attributes.get("calendar") or "").strip().lower()
        unit, *epoch = _SINCE.split(units, maxsplit=1)
        step = _SECONDS.get(unit, _SECONDS.get(unit.removesuffix("s")))
        unreadable = InputError(
            f"{array.subject} has units {units!r}. Use 's', or CF units such as {UNIX_SECONDS!r}."
        )
        if step is None:
            raise unreadable
        if not epoch or stated == "none":
            return cls(step)
        if stated not in _CALENDARS:
            known = ", ".join(name for name in _CALENDARS if name)
            raise InputError(f"{array.subject} has the calendar {stated!r}. Use one of: {known}.")
        calendar = _CALENDARS[stated]
        try:
            start = _epoch_seconds(epoch[0], calendar)
        except ValueError as error:
            raise unreadable from error
        # The two Gregorian calendars differ only before 1582, so only in the epoch.
        return cls(step, start, REAL_DATES if calendar == "proleptic_gregorian" else calendar)


class ScanTimes(Struct, frozen=True):
    """When each scan or frame was taken, if the granule says."""

    seconds: Floats | None = None  # NaN for a scan that never arrived
    calendar: str | None = None  # in which they count from 1970; None if they are no such dates
    is_j2000: bool = False  # they count from the J2000 epoch, as the missions' do
    name: str = "scan_time"  # of their array; a camera's may be "frame_time"

    @classmethod
    def in_product(cls, seconds: Floats, attributes: Mapping[str, Any]) -> "ScanTimes":
        """The reverse of `attributes`."""
        is_dated = attributes.get("units") == UNIX_SECONDS
        calendar = attributes.get("calendar", REAL_DATES) if is_dated else None
        return cls(seconds, calendar, attributes.get("comment") == _J2000_COMMENT)

    @property
    def attributes(self) -> dict[str, str]:
        """Those of their array in a product. CF's units cannot say J2000, so a comment does."""
        if self.is_j2000:
            return {"units": "s", "comment": _J2000_COMMENT}
        if self.calendar in (None, REAL_DATES):
            return {"units": UNIX_SECONDS if self.calendar else "s"}
        return {"units": UNIX_SECONDS, "calendar": str(self.calendar)}

    @property
    def unix_seconds(self) -> Floats | None:
        """The times as real dates, if they are that."""
        if self.is_j2000 and self.seconds is not None:
            return self.seconds + J2000_SINCE_1970
        return self.seconds if self.calendar == REAL_DATES else None


def _epoch_seconds(text: str, calendar: str) -> float:
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _EPOCHS)), None)
    if match is None:
        raise ValueError(text)
    year, month, day = (int(part or 1) for part in match.groups()[:3])
    hour, minute, second = (float(part or 0) for part in match.groups()[3:6])
    if hour > 24 or minute > 59 or second > 61:
        raise ValueError(text)
    zone = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    east = -zone if match["sign"] == "-" else zone
    return _midnight(year, month, day, calendar) + 3600 * hour + 60 * minute + second - east


def _midnight(year: int, month: int, day: int, calendar: str) -> float:
    if calendar in ("standard", "proleptic_gregorian") and year >= _FIRST_GREGORIAN_YEAR:
        return datetime(year, month, day, tzinfo=UTC).timestamp()  # spares a run cftime's import
    import cftime

    if year == 0 and calendar in ("standard", "julian"):
        raise ValueError("these calendars have no year 0")
    date = cftime.datetime(year, month, day, calendar=calendar)
    return float((date - cftime.datetime(1970, 1, 1, calendar=calendar)).total_seconds())

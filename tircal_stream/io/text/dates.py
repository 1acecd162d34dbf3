"""Dates as people and spreadsheets write them, as seconds since 1970. The default zone is UTC."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d)")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[A-Z]*\.?"
_NAMED_MONTH = (
    re.compile(rf"(?P<day>\d\d?)[-. ]*{_MONTH}[-, ]*(?P<year>\d{{4}}|\d\d)(?!\d)"),
    re.compile(rf"{_MONTH} *(?P<day>\d\d?),? +(?P<year>\d{{4}})"),
)
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")  # a spreadsheet's count of days
_SERIAL_OF_1970 = 25_569
_CLOCK = re.compile(r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(AM|PM)? ?(.*)")


def as_date(seconds: float) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


def iso_date(seconds: float) -> str:
    return as_date(seconds).isoformat().replace("+00:00", "Z")


def seconds_of(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def parse_date(text: str, day_first: bool | None = None) -> float:
    """Raises ValueError. A date that ends in its year needs `day_first`."""
    text = text.strip().upper().removesuffix("UTC").strip()
    if match := _YEAR_FIRST.match(text):
        year, month, day = map(int, match.groups())
    elif match := _NAMED_MONTH[0].match(text) or _NAMED_MONTH[1].match(text):
        day, month = int(match["day"]), _MONTHS.index(match["month"]) + 1
        year = _year(match["year"])
    elif _SERIAL.fullmatch(text):
        return (float(text.replace(",", ".")) - _SERIAL_OF_1970) * 86_400
    elif day_first is not None and (match := _YEAR_LAST.match(text)):
        day, month = (int(match[n]) for n in ((1, 3) if day_first else (3, 1)))
        year = _year(match[4])
    else:
        return seconds_of(datetime.fromisoformat(text))
    time = text[match.end() :].lstrip("T ,") or "00:00"
    if clock := _CLOCK.fullmatch(time):
        hour = int(clock[1]) % 12 + 12 * (clock[3] == "PM") if clock[3] else int(clock[1])
        time = f"{hour:02}{clock[2]}{clock[4]}"
    return seconds_of(datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{time}"))


def parse_dates(cells: Sequence[str]) -> list[float]:
    """A column, with NaN for a blank. It must show whether its days or its months come first."""
    forms = [match for cell in cells if (match := _YEAR_LAST.match(cell.strip()))]
    day_first = any(match[2] == "." or int(match[1]) > 12 for match in forms)
    if forms and not day_first and not any(int(match[3]) > 12 for match in forms):
        raise ValueError(f"'{forms[0][0]}' may have its day or its month first")
    return [parse_date(cell, day_first) if cell.strip() else float("nan") for cell in cells]

"""One cell as a number, in any of the ways that people and spreadsheets write it."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_LONGEST = 200  # characters, with the unit
_SIMPLE = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_QUANTITY = re.compile(
    r"""(?P<sign>[+-]?)
    (?: (?P<grouped>[1-9]\d{0,2} (?P<gap>[ ',.]) \d{3} (?:(?P=gap)\d{3})*) (?!\d|(?P=gap)\d)
      | (?P<whole>\d++) | (?=[.,]\d) )
    (?: (?P<mark>[.,]) (?P<fraction>\d++) | \. )?
    (?: [ed] (?P<exponent>[+-]?\d++) )?
    (?: ,?\s++(?=\S) )?
    (?P<unit> [(\[]?[a-z].* | (?!-$)[^\d\s.,]\D* )?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_NO_VALUE = re.compile(
    r"|[-\u2013\u2014.?]+|#?n/?a|#n/[db]|#nv|n\.a\.|-?nan|null|none|nd|no ?data", re.IGNORECASE
)
_OTHER_MARK = {".": ",", ",": "."}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'")


class Number(NamedTuple):
    value: float
    unit: str = ""  # whatever follows the digits
    mark: str = ""  # the decimal mark that it shows, if any
    is_grouped: bool = False  # as 1 200 and 1,200.5 are
    has_two_meanings: bool = False  # as 1,200 has; `value` is then 1.2


def plain(text: str) -> str:
    """The text without typographic variants, such as a word processor's minus."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    return text.strip().removeprefix("'")


def parse_number(cell: str) -> Number | None:
    """The number with which a cell starts, if nothing but a unit follows it."""
    return _parse(cell) if len(cell) <= _LONGEST else None


@lru_cache(maxsize=4096)  # a sheet's cells are looked at several times
def _parse(cell: str) -> Number | None:
    if simple := _SIMPLE.fullmatch(cell):  # most cells, and three times as quick
        decimals = simple[1] or ""
        if len(decimals) != len(".000"):
            return Number(float(cell), "", decimals[:1])
    if not (match := _QUANTITY.fullmatch(plain(cell))):
        return None
    sign, grouped, gap, whole, mark, fraction, exponent, unit = match.groups("")
    if gap in _OTHER_MARK and grouped.count(gap) == 1 and not mark:
        value = float(f"{sign}{grouped.replace(gap, '.')}e{exponent or 0}")
        return Number(value, unit, gap, has_two_meanings=not exponent)
    value = float(f"{sign}{whole or grouped.replace(gap, '')}.{fraction}e{exponent or 0}")
    return Number(value, unit, mark or _OTHER_MARK.get(gap, ""), is_grouped=bool(grouped))


def is_number(cell: str) -> bool:
    """Whether a cell holds a bare number or a percentage."""
    number = parse_number(cell)
    return number is not None and number.unit in ("", "%")


def starts_with_number(cell: str) -> bool:
    return bool(re.match(r"[+-]?[.,]?\d", plain(cell[:_LONGEST])))


def is_no_value(cell: str) -> bool:
    return bool(_NO_VALUE.fullmatch(cell))

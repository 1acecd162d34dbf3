"""A table whose columns are found by their headings, which may also state their units."""

import logging
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.text.files import read_text
from tircal_stream.text.sheets import is_no_value
from tircal_stream.text.tables import DELIMITERS, parse_number, split_rows

_log = logging.getLogger("tircal_stream")

_HEADING_LINES = 200  # in which to look for the header
_WIDE_SPACE, _SPACE = "  ", " "  # as delimiters
_COMMENT = re.compile(r'[\s"]*(#(?!N/A|[A-Z/0]+[!?])|//|%\s)')
_UNIT_WORD = re.compile(
    r"(?:deg(?:rees?)? ?|o)?(?:[kcf]|kelvin|celsius|fahrenheit)|[munμ]?s|[mu]?sec|"
    r"(?:milli|micro)?seconds?|[uμn]m|percent|pct|utc"
)
_QUANTITY = re.compile(r"(?P<number>.*?[\d.,])\s*(?P<unit>[^\d\s.,][^\d]*)?")
_TOTAL = re.compile(r"(totals?|sum|mean|average)\b", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")


class Column(NamedTuple):
    name: str
    other_names: Sequence[str] = ()
    required: bool = True


class Row(NamedTuple):
    line: int
    cells: list[str]


class Records(Struct, frozen=True):
    path: Path
    subject: str  # its name in messages
    rows: list[Row]
    places: dict[str, int]  # of the columns that it has
    units: dict[str, str]  # as each heading states them, in lower case; "" if it does not
    delimiter: str

    def has(self, name: str) -> bool:
        return name in self.places

    def text(self, row: Row, name: str) -> str:
        place = self.places[name]
        return row.cells[place] if place < len(row.cells) else ""

    def error(self, row: Row, cause: str, remedy: str = "") -> InputError:
        return InputError(f"{self.subject}, line {row.line}: {cause}. {remedy}".strip())

    def quantities(self, name: str, may_lack: bool) -> tuple[NDArray[np.float64], list[str]]:
        """A column's numbers, NaN where it `may_lack` one, and the unit of each."""
        values, units = np.full(len(self.rows), np.nan), []
        for index, row in enumerate(self.rows):
            cell = _plain(self.text(row, name))
            match = _QUANTITY.fullmatch(cell)
            number = self._number(row, match["number"]) if match else None
            if number is not None and abs(number) < 1e20:
                values[index] = number
            elif not (may_lack and is_no_value(cell)):
                found = repr(self.text(row, name)) if cell else "empty"
                raise self.error(row, f"the {name} is {found}, and not a number")
            units.append(_unit(match["unit"] or "") if match else "")
        # A unit that stands beside only some of the numbers goes for them all.
        usual = self.units[name] or next(filter(None, units), "")
        return values, [unit or usual for unit in units]

    def _number(self, row: Row, cell: str) -> float | None:
        cell = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))", "", cell)
        if "." in cell and "," in cell:
            cell = cell.replace("." if cell.index(".") < cell.index(",") else ",", "")
        elif (match := _THOUSANDS.fullmatch(cell)) and match["mark"] != self._decimal_mark():
            if not self._decimal_mark() and match["mark"] == ",":
                raise self.error(row, f"'{cell}' has two meanings", "Write it without a comma.")
            cell = cell.replace(match["mark"], "") if self._decimal_mark() else cell
        return parse_number(cell)

    def _decimal_mark(self) -> str:
        """As the table's other numbers show it; "" if they do not."""
        for cell in (cell for row in self.rows for cell in row.cells):
            match = re.fullmatch(r"[+-]?\d*([.,])\d+", cell)
            if match and not _THOUSANDS.fullmatch(cell):
                return match[1]
        return "," if self.delimiter == ";" and not self._has_points() else ""

    def _has_points(self) -> bool:
        return any(re.fullmatch(r"[+-]?\d*\.\d+", cell) for row in self.rows for cell in row.cells)


def _plain(text: str) -> str:
    """Without typographic variants, such as a word processor's minus."""
    text = unicodedata.normalize("NFKC", text).strip().removeprefix("'")
    return re.sub("[\u2212\u2013]", "-", text)


def _unit(text: str) -> str:
    """Less its brackets and its degree sign, which each code page garbles in its own way."""
    text = re.sub(r"^in ", "", _plain(text).lower().strip("()[]{}<> "))
    text = re.sub(r"[^a-z0-9%μ/^ -]", "", text).strip()
    return re.sub(r"^(?:deg(?:rees?)?|grad|o) ?(?=[kcf])", "", text).replace("μ", "u")


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Such as "Housing temp. (°C)", "T/K" or "integration_time_us". The name loses its spaces."""
    text = _plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)).lower().lstrip("#%/ ")
    name, *unit = re.split(r"[(\[{<,/]| in ", text, maxsplit=1)
    words = re.findall(r"[a-z0-9μ]+", name)
    for start in range(1, len(words)):
        if not unit and _UNIT_WORD.fullmatch(" ".join(words[start:])):
            words, unit = words[:start], [" ".join(words[start:])]
    return "".join("temperature" if w == "temp" else w for w in words), _unit("".join(unit))


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter in (_WIDE_SPACE, _SPACE):
        # A unit in brackets belongs to the name before it.
        text = re.sub(r" +([(\[])", r"\1", text) if delimiter == _SPACE else text
        text = re.sub(rf'("[^"\n]*")|^ +|({delimiter} *)', _as_tab, text, flags=re.MULTILINE)
        delimiter = "\t"
    return [Row(*row) for row in split_rows(text, delimiter)]


def _as_tab(match: re.Match[str]) -> str:
    return match[1] or ("\t" if match[2] else "")


def _places(cells: Sequence[str], columns: Sequence[Column]) -> dict[str, list[int]]:
    """Where each column's headings are. Its own name goes before any other."""
    names, found = [_name_and_unit(cell)[0] for cell in cells], {}
    for column in columns:
        for wanted in (column.name, *column.other_names):
            spelt = re.sub(r"[ _]", "", wanted)
            if places := [place for place, name in enumerate(names) if name == spelt]:
                found[column.name] = places
                break
    return found


def _find_header(lines: Sequence[str], columns: Sequence[Column]) -> tuple[int, str, list[str]]:
    """The index, the delimiter and the cells of the line that names the most columns."""
    best: tuple[int, int, str, list[str]] = (0, 0, ",", [])
    for index, line in enumerate(lines[:_HEADING_LINES]):
        for delimiter in (*DELIMITERS, _WIDE_SPACE, _SPACE):
            for row in _split(line.lstrip("#% ") if _COMMENT.match(line) else line, delimiter):
                named = len(_places(row.cells, columns))
                # Among spaces, a sentence that mentions the columns is no header.
                if delimiter == _SPACE and 2 * named <= len(row.cells):
                    continue
                if named > best[0]:
                    best = named, index, delimiter, row.cells
    return best[1:]


def read_records(
    path: Path,
    what: str,
    columns: Sequence[Column],
    is_data: Callable[[Records, Row], bool] = lambda table, row: False,
) -> Records:
    """Titles, comments and remarks are passed over. A row without a number is a remark, unless
    `is_data` says otherwise."""
    subject, lines = f"{what} {path}", read_text(path, what, labels_matter=False).split("\n")
    index, delimiter, header = _find_header(lines, columns)
    found = _places(header, columns)
    if lacking := [each.name for each in columns if each.required and each.name not in found]:
        has = f"Its headings are: {', '.join(filter(None, header))}." if header else ""
        needed = ", ".join(each.name for each in columns if each.required)
        raise InputError(
            f"{subject} has no column '{lacking[0]}'. It needs {needed}. {has}".strip()
        )
    for name, places in found.items():
        if len(places) > 1:
            raise InputError(f"{subject} has the column '{name}' twice. Remove or rename one.")
    body = ["" if n <= index or _COMMENT.match(line) else line for n, line in enumerate(lines)]
    table = Records(
        path,
        subject,
        _split("\n".join(body), delimiter),
        {name: places[0] for name, places in found.items()},
        {name: _name_and_unit(header[places[0]])[1] for name, places in found.items()},
        delimiter,
    )
    return _without_remarks(_with_row_of_units(table), header, is_data)


def _with_row_of_units(table: Records) -> Records:
    if not table.rows:
        return table
    cells = [cell for cell in table.rows[0].cells if cell.strip("-")]
    if not all(cell[0] in "([" or _UNIT_WORD.fullmatch(_unit(cell)) for cell in cells):
        return table
    units = {
        n: own or _unit(table.text(table.rows[0], n)).strip("-") for n, own in table.units.items()
    }
    return replace(table, rows=table.rows[1:], units=units)


def _starts_with_number(cell: str) -> bool:
    return bool(re.match(r"[+-]?[.,]?\d", _plain(cell)))


def _without_remarks(
    table: Records, header: list[str], is_data: Callable[[Records, Row], bool]
) -> Records:
    rows = []
    for row in table.rows:
        if row.cells == header or not any(map(str.isalnum, "".join(row.cells))):
            continue  # the header again, as when logs are joined, or a rule
        is_total = _TOTAL.match(row.cells[0])
        if (is_total or not any(map(_starts_with_number, row.cells))) and not is_data(table, row):
            text = " ".join(filter(None, row.cells))[:60]
            _log.warning("%s, line %d, is taken for a remark: %r.", table.subject, row.line, text)
        elif any(row.cells[len(header) :]):
            raise table.error(
                row,
                f"it has more cells than the {len(header)} headings",
                "Put quotation marks round a cell that holds the separator.",
            )
        else:
            rows.append(row)
    if not rows:
        raise InputError(f"{table.subject} has no rows under its headings.")
    return replace(table, rows=rows)

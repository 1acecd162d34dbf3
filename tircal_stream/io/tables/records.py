"""A table whose columns are found by their headings, which may also state their units."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream import limits
from tircal_stream.errors import InputError
from tircal_stream.io.tables.numbers import is_no_value, is_number, plain, starts_with_number
from tircal_stream.io.tables.rows import (
    DELIMITERS,
    SPACE,
    WIDE_SPACE,
    Row,
    heading_cells,
    split_rows,
)
from tircal_stream.io.tables.tables import Table, shown

_USUAL_TITLE_ROWS = 200  # the header is looked for in these first
_LONGEST_HEADING = 200
_HEADINGS_SHOWN = 30
_UNIT_WORD = re.compile(
    r"(?:deg(?:rees?)? ?|o)?(?:[kcf]|kelvin|celsius|fahrenheit)|[munμ]?s|[mu]?sec|"
    r"(?:milli|micro)?seconds?|[uμnmc]m|percent|pct|%|utc"
)


class Column(NamedTuple):
    name: str
    other_names: Sequence[str] = ()
    required: bool = True
    among_words: bool = False  # failing those names, a heading that has its name as a word serves
    runs_on: bool = False  # as the last column, it may hold the separator without quotation marks


class Records(Struct, frozen=True):
    path: Path
    file: Table
    rows: list[Row]
    places: dict[str, int]  # of the columns that it has
    units: dict[str, str]  # as each heading states them, in lower case; "" if it does not

    @property
    def subject(self) -> str:
        """The table's name in messages."""
        return self.file.subject

    def has(self, name: str) -> bool:
        return name in self.places

    def text(self, row: Row, name: str) -> str:
        return row.cell(self.places[name]) if name in self.places else ""

    def error(self, row: Row, cause: str, remedy: str = "") -> InputError:
        return self.file.error(row, cause, remedy)

    def quantities(self, name: str, allow_missing: bool) -> tuple[NDArray[np.float64], list[str]]:
        """Read a column's numbers and the unit of each. With `allow_missing`, a blank is NaN."""
        values, units = np.full(len(self.rows), np.nan), []
        for index, row in enumerate(self.rows):
            number = self.file.number(row, self.places[name])
            if number and abs(number.value) < 1e20:
                values[index] = number.value
            elif not (is_no_value(cell := self.text(row, name)) and allow_missing):
                found = shown(cell) if cell else "empty"
                raise self.error(row, f"the {name} is {found}, and not a number")
            units.append(_unit(number.unit) if number and number.unit else "")
        # A unit that stands beside only some of the numbers goes for them all.
        usual = self.units[name] or next(filter(None, units), "")
        return values, [unit or usual for unit in units]


class _Header(NamedTuple):
    row: Row
    delimiter: str
    cells: list[str]
    places: dict[str, list[int]]

    @property
    def rank(self) -> tuple[int, bool, bool, int]:
        """The best names the most columns. "file,x,y" is three cells, not a name and its unit."""
        named = len({places[0] for places in self.places.values()})
        return named, self.delimiter in DELIMITERS, not self.row.is_comment, len(self.cells)

    def missing(self, columns: Sequence[Column]) -> list[str]:
        return [each.name for each in columns if each.required and each.name not in self.places]

    def layout(self) -> tuple[dict[str, int], dict[str, str]]:
        """The place and the unit of each column."""
        places = {name: found[0] for name, found in self.places.items()}
        return places, {name: _name_and_unit(self.cells[at])[1] for name, at in places.items()}


def read_records(
    path: Path,
    what: str,
    columns: Sequence[Column],
    is_data: Callable[[Records, Row], bool] = lambda table, row: False,
    labels_matter: bool = False,
) -> Records:
    """The rows below the header. Comments, totals and rows without a number are left out as
    remarks, unless `is_data` says otherwise."""
    file = Table(path, what, lambda text: _find_delimiter(text, columns), labels_matter)
    if not file.rows:
        raise InputError(f"{file.subject} is empty.")
    header = _find_header(lambda delimiter: file.rows, [file.delimiter], columns)
    _check_header(file, header, columns)
    table = Records(path, file, [], *header.layout())
    below = [row for row in file.rows if row.line > header.row.line]
    if below and _is_row_of_units(below[0]) and not is_data(table, below[0]):
        stated = {name: _unit(table.text(below[0], name)).strip("-") for name in table.units}
        table = replace(table, units={n: own or stated[n] for n, own in table.units.items()})
        below = [row for row in below if row.cells != below[0].cells]
    runs_on = any(c.runs_on and table.places.get(c.name) == len(header.cells) - 1 for c in columns)

    # Sorting a sheet can leave rows above its header.
    remarks = [row for row in file.rows if row.line < header.row.line and _fills(table, row)]
    for row in below:
        if row.cells in (header.cells, header.row.cells):
            continue  # the header again, as when logs are joined
        if _seems_a_remark(row) and not is_data(table, row):
            remarks.append(row)
            _refuse_another_header(file, row, header, columns)
        elif any(row.cells[len(header.cells) :]) and not runs_on:
            raise file.error(
                row,
                f"it has more cells than the {len(header.cells)} headings",
                "Put quotation marks round a cell that holds the separator.",
            )
        else:
            table.rows.append(row)
    file.leave_out(remarks)
    if not table.rows:
        raise InputError(f"{file.subject} has no rows under its headings.")
    if file.is_spaced:
        _refuse_shifted_cells(table)
    return table


def _unit(text: str) -> str:
    """Strip a unit of its brackets, and of its degree sign, which code pages garble."""
    text = re.sub(r"^in ", "", plain(text[:_LONGEST_HEADING]).lower().strip("()[]{}<> "))
    text = re.sub(r"[^a-z0-9%μ/^ -]", "", text).strip()
    return re.sub(r"^(?:deg(?:rees?)?|grad|o) ?(?=[kcf])", "", text).replace("μ", "u")


@lru_cache(maxsize=256)  # titles and cells of text repeat
def _name_and_unit(heading: str) -> tuple[str, str]:
    """Split a heading, such as "Housing temp. (°C)" or "T/K". The name loses its spaces."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading[:_LONGEST_HEADING])
    name, *unit = re.split(r"[(\[{<,/]| in ", plain(text).lower().lstrip("#%/ "), maxsplit=1)
    words = re.findall(r"[a-z0-9μ]+|%", name)
    for length in (2, 1):
        if not unit and len(words) > length and _UNIT_WORD.fullmatch(" ".join(words[-length:])):
            words, unit = words[:-length], [" ".join(words[-length:])]
    return "".join("temperature" if w == "temp" else w for w in words), _unit("".join(unit))


def _as_header(row: Row, delimiter: str, columns: Sequence[Column]) -> _Header:
    """Find the columns among a row's cells. A column's own name goes before any other."""
    cells, found = heading_cells(row, delimiter), {}
    named: dict[str, list[int]] = {}
    for place, cell in enumerate(cells):
        if cell and not starts_with_number(cell):
            named.setdefault(_name_and_unit(cell)[0], []).append(place)
    for column in columns if named else ():
        names = (n.replace(" ", "").replace("_", "") for n in (column.name, *column.other_names))
        places = next((named[name] for name in names if name in named), [])
        if not places and column.among_words:
            word = re.compile(rf"(?<![a-z]){column.name}s?(?![a-z])", re.IGNORECASE)
            places = [place for place, cell in enumerate(cells) if word.search(cell)]
        is_in_doubt = len(places) > 1 and column.among_words and not column.required
        if places and not is_in_doubt:
            found[column.name] = places
    return _Header(row, delimiter, cells, found)


def _find_header(
    rows_by: Callable[[str], Iterable[Row]], delimiters: Sequence[str], columns: Sequence[Column]
) -> _Header:
    best = _Header(Row(0, [], ""), ",", [], {})
    for reach in (_USUAL_TITLE_ROWS, limits.TITLE_ROWS + 1):
        for delimiter in delimiters:
            rows = list(itertools.islice(rows_by(delimiter), reach))
            for row, below in itertools.zip_longest(rows, rows[1:]):
                header = _as_header(row, delimiter, columns)
                # Among spaces, a sentence that mentions the columns is no header.
                is_wordy = delimiter == SPACE and 2 * len(header.places) <= len(header.cells)
                if is_wordy and not (below and len(below.cells) == len(header.cells)):
                    continue
                if (header.places or not best.cells) and header.rank > best.rank:
                    best = header
        if not best.missing(columns):
            break
    return best


def _find_delimiter(text: str, columns: Sequence[Column]) -> str:
    delimiters = [each for each in (*DELIMITERS, WIDE_SPACE, SPACE) if each == ";" or each in text]
    return _find_header(lambda each: split_rows(text, each), delimiters, columns).delimiter


def _check_header(file: Table, header: _Header, columns: Sequence[Column]) -> None:
    if missing := header.missing(columns):
        needed = ", ".join(each.name for each in columns if each.required)
        headings = [cell[:_LONGEST_HEADING] for cell in header.cells if cell][:_HEADINGS_SHOWN]
        is_long = len(file.rows) > limits.TITLE_ROWS and not header.places
        where = f", under at most {limits.TITLE_ROWS:,} rows of titles" if is_long else ""
        raise InputError(
            f"{file.subject} has no column '{missing[0]}'. It needs a header with {needed}{where}. "
            f"Line {header.row.line} has: {', '.join(headings)}."
        )
    for name, places in header.places.items():
        if len(places) > 1:
            raise InputError(f"{file.subject} has the column '{name}' twice. Remove or rename one.")
    if header.rank[0] < len(header.places):
        raise file.error(header.row, "one heading names two columns", "Give each its own.")


def _is_row_of_units(row: Row) -> bool:
    if row.is_comment or any(is_number(cell) and cell != "1" for cell in row.cells):
        return False
    return any(
        cell.startswith(("(", "[")) or _UNIT_WORD.fullmatch(_unit(cell)) for cell in row.cells
    )


def _fills(table: Records, row: Row) -> bool:
    """Whether a row has a cell for every column, and a number among them."""
    cells = [table.text(row, name) for name in table.places]
    return all(cells) and any(map(is_number, cells)) and not row.is_comment


def _seems_a_remark(row: Row) -> bool:
    return row.is_comment or row.is_total or not any(map(starts_with_number, row.cells))


def _refuse_another_header(
    file: Table, row: Row, header: _Header, columns: Sequence[Column]
) -> None:
    other = _as_header(row, file.delimiter, columns)
    is_header = not other.missing(columns) and other.rank[0] > 1
    if is_header and row.is_comment == header.row.is_comment and other.layout() != header.layout():
        cause = f"it is a second header, unlike that in line {header.row.line}"
        raise file.error(row, cause, "Give all rows the same columns and units.")


def _refuse_shifted_cells(table: Records) -> None:
    """Spaces cannot mark an empty cell, so the numbers after one move to the left."""
    fullest = max(table.rows, key=lambda row: len(row.cells)).cells
    width = max((place + 1 for place, cell in enumerate(fullest) if is_number(cell)), default=0)
    for row in table.rows:
        if max(table.places.values()) < len(row.cells) < width:
            raise table.error(
                row, "it lacks a cell, and spaces do not show which", "Write - there."
            )

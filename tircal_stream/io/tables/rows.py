"""Split a table's text into rows and cells.

The `csv` module does not serve, because there one stray quotation mark swallows the rows below it.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from tircal_stream import limits
from tircal_stream.io.tables.numbers import is_no_value, is_number

DELIMITERS = (";", "\t", ",", "|")
WIDE_SPACE, SPACE = "  ", " "  # as delimiters: two spaces or more, and any white space

_SEPARATORS = {WIDE_SPACE: r" {2,}+", SPACE: r"[ \t]++"}
# A spreadsheet's #N/A or #DIV/0! is no comment, nor is % as a unit.
_COMMENT = re.compile(r'[\s"]*+(#(?!N/[ADB]|NV\b|[A-Z/0]+[!?])|//|!|%(?![,;|\t"]))')
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average)\b", re.IGNORECASE)


class Row(NamedTuple):
    line: int  # the first, if it has several
    cells: list[str]
    text: str

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))

    @property
    def is_total(self) -> bool:
        return bool(_TOTAL.match(self.cell(0)))


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, with their cells trimmed."""
    start, line = 0, 1
    empty_rows = re.compile(rf"[\s{re.escape(delimiter[0])}]*(?=\n)")
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        if '"' in (own := text[start:end]):
            cells, end = _quoted_cells(text, start, delimiter)
            own = text[start:end]
        else:
            cells = _bare_cells(own, delimiter)
        if "\n" in own and _holds_several_rows(own, cells, delimiter):
            for offset, each in enumerate(own.split("\n")):
                if any(cells := split_cells(each, delimiter)):
                    yield Row(line + offset, cells, each)
        elif any(cells):
            yield Row(line, cells, own)
        elif more := empty_rows.match(text, end):  # a spreadsheet may save a million
            end = more.end()
        start, line = end + 1, line + 1 + text.count("\n", start, end)


def split_cells(text: str, delimiter: str) -> list[str]:
    """The cells of one row."""
    return _quoted_cells(text, 0, delimiter)[0] if '"' in text else _bare_cells(text, delimiter)


def heading_cells(row: Row, delimiter: str) -> list[str]:
    """A row's cells as headings, which may stand in a comment."""
    text = row.text.lstrip("#%!/ ") if row.is_comment else row.text
    if delimiter == SPACE:  # a unit in brackets belongs to the name before it
        text = re.sub(r"(?<! ) ++(?=[(\[])", "", text)
    return [" ".join(cell.split()) for cell in split_cells(text, delimiter)]


def _bare_cells(line: str, delimiter: str) -> list[str]:
    """Here and below, splitting stops as soon as the row is past the limit."""
    if delimiter in _SEPARATORS:
        cells = re.split(_SEPARATORS[delimiter], line.strip(), maxsplit=limits.TABLE_COLUMNS)
    else:
        cells = line.split(delimiter, limits.TABLE_COLUMNS)
    return [cell.strip() for cell in cells]


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """A cell is quoted only if it ends where its quotation does. Other marks are text."""
    separator = _SEPARATORS.get(delimiter, re.escape(delimiter))
    padding = "" if delimiter in _SEPARATORS else " *+" if delimiter == "\t" else r"[ \t]*+"
    ditto_marks = rf'{separator}(?:[^"]*{re.escape(delimiter)})?"'
    quoted = rf'"(?!{ditto_marks})(?P<quoted>[^"]*+(?:""[^"]*+)*)"{padding}'
    return re.compile(rf"{padding}(?:{quoted}|(?P<bare>.*?))(?:(?P<more>{separator})|$)", re.M)


def _quoted_cells(text: str, start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the row that starts here, and where it ends."""
    pattern, cells = _cell_pattern(delimiter), []
    while delimiter in _SEPARATORS and text.startswith((" ", "\t"), start):
        start += 1
    for match in pattern.finditer(text, start):
        cells.append((match["bare"] or (match["quoted"] or "").replace('""', '"')).strip())
        if not match["more"] or len(cells) > limits.TABLE_COLUMNS:
            break
    return cells, match.end()


def _holds_several_rows(text: str, joined: list[str], delimiter: str) -> bool:
    """Whether two stray marks only seem to quote a cell of several lines.

    Of a real cell's lines, one at most looks like the whole row. That is, it has measurements in
    most of the columns where the row has numbers, or as many cells if the row has no number. Nor
    do its first and its last line have their numbers in the same columns.
    """
    lines, numeric = [split_cells(line, delimiter) for line in text.split("\n")], _numeric(joined)

    def looks_like_the_row(cells: list[str]) -> bool:
        if not numeric:
            return len(cells) >= len(joined)
        beside = [cell for column, cell in enumerate(cells) if column in numeric]
        alike = sum(is_number(cell) or is_no_value(cell) for cell in beside)
        return len(cells) > 1 and 2 * alike > len(numeric)

    first, last = _numeric(lines[0]), _numeric(lines[-1])
    return sum(map(looks_like_the_row, lines)) > 1 or (bool(first) and first == last)


def _numeric(cells: list[str]) -> set[int]:
    return {column for column, cell in enumerate(cells) if is_number(cell)}

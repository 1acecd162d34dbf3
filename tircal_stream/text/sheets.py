"""A sheet of measurements as people keep it: blocks of numbers, each under its headings.

Unlike a plain table's, its columns may differ in length and have cells with no value.
"""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from tircal_stream.errors import InputError
from tircal_stream.text.files import read_text
from tircal_stream.text.tables import COMMENT, DELIMITERS, parse_number, split_line

_NO_VALUE = re.compile(
    r"|[-\u2013\u2014.?]+|#?n/?a|n\.a\.|-?nan|null|none|nd|no ?data", re.IGNORECASE
)
_SAMPLED_LINES = 200


class DataRow(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Block(Struct):
    headings: list[str] = field(default_factory=list)  # the lines above it, comments included
    rows: list[DataRow] = field(default_factory=list)


class Sheet(Struct, frozen=True):
    subject: str  # its name in messages
    lines: list[str]
    delimiter: str
    blocks: list[Block]

    def heading_cells(self, heading: str) -> list[str]:
        # Among spaces, a unit in brackets belongs to the name before it.
        return split_line(re.sub(r" +([(\[])", r"\1", heading.lstrip("#%!/ ")), self.delimiter)

    def bad_line(self, line: int, expected: str) -> InputError:
        found = self.lines[line - 1].strip()[:60]
        return InputError(f"{self.subject}, line {line}: expected {expected}, found {found!r}.")


def parse_measurement(cell: str) -> float | None:
    """A number, which may be a percentage."""
    value = parse_number(cell.removesuffix("%"))
    return value / 100 if value is not None and cell.endswith("%") else value


def is_no_value(cell: str) -> bool:
    return bool(_NO_VALUE.fullmatch(cell))


def read_sheet(path: Path, what: str) -> Sheet:
    lines = read_text(path, what, labels_matter=False).split("\n")
    bare = [COMMENT.sub("", line) for line in lines]
    delimiter = max((*DELIMITERS, " "), key=lambda each: _share_of_numbers(bare, each))
    # Line by line, so that a stray quotation mark in a title cannot swallow the table.
    rows = [DataRow(number, split_line(line, delimiter)) for number, line in enumerate(bare, 1)]
    typical = _typical_values(rows)
    if len(typical) < 2:
        raise InputError(f"{what} {path} has no rows of 2 or more numbers.")
    blocks = [Block()]
    for row, line in zip(rows, lines, strict=True):
        if _is_data(row, typical, follows_data=bool(blocks[-1].rows), spaced=delimiter == " "):
            blocks[-1].rows.append(row)
        elif any(split_line(line, delimiter)) or line.lstrip().startswith("#"):
            if blocks[-1].rows:
                blocks.append(Block())
            blocks[-1].headings.append(line)
    return Sheet(f"{what} {path}", lines, delimiter, [block for block in blocks if block.rows])


def _numbers(row: DataRow) -> dict[int, float]:
    values = enumerate(map(parse_measurement, row.cells))
    return {column: value for column, value in values if value is not None}


def _share_of_numbers(lines: list[str], delimiter: str) -> float:
    sample = lines[:: len(lines) // _SAMPLED_LINES + 1]
    rows = [DataRow(0, split_line(line, delimiter)) for line in sample]
    counts = [(len(_numbers(row)), sum(not is_no_value(c) for c in row.cells)) for row in rows]
    return sum(numbers / cells for numbers, cells in counts if numbers >= 2)


def _typical_values(rows: list[DataRow]) -> dict[int, tuple[float, float]]:
    """The least and the greatest value of each column that mostly holds numbers."""
    values: dict[int, list[float]] = {}
    words: Counter[int] = Counter()
    numeric = [(row, found) for row in rows if len(found := _numbers(row)) >= 2]
    for row, found in numeric:
        for column, cell in enumerate(row.cells):
            if column in found:
                values.setdefault(column, []).append(found[column])
            elif not is_no_value(cell):
                words[column] += 1
    return {
        column: (float(np.min(found)), float(np.max(found)))
        for column, found in values.items()
        if len(found) > words[column] and (len(found) > 1 or len(numeric) == 1)
    }


def _is_data(
    row: DataRow, typical: dict[int, tuple[float, float]], follows_data: bool, spaced: bool
) -> bool:
    """A spoilt row of numbers is data too, so that it is reported and not passed over."""
    numbers = {column: value for column, value in _numbers(row).items() if column in typical}
    words = [c for c in typical if c not in numbers and not is_no_value(row.cell(c))]
    if spaced and len(row.cells) > max(typical) + 3 and len(numbers) < len(typical):
        return False  # a sentence
    if len(numbers) >= 2 and not words:
        return True
    if not follows_data and len(row.cells) <= min(sorted(typical)[1:]):
        return False  # a count of rows, or a year
    if words and re.search(r"wave|lambda|band|chan|^(wl|[nuµμ]m|cm)", row.cell(words[0]).lower()):
        return False  # a heading that numbers its bands
    for column, value in numbers.items():
        least, greatest = typical[column]
        if abs(value - (least + greatest) / 2) <= 2 * (greatest - least):
            return True
    return False

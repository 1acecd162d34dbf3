"""Delimited tables: any usual separator, decimal commas, titles, comments and empty rows."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.text.files import read_text

DELIMITERS = (";", "\t", ",", "|")

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_COMMENT = ("#", "%", "!", "//")

Row = tuple[int, list[str]]  # line number, cells


def parse_number(cell: str) -> float | None:
    """A number with a decimal point or comma, or None."""
    cell = cell.strip().removeprefix("'").replace("\u2212", "-")
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def split_rows(text: str, delimiter: str) -> list[Row]:
    """The rows that hold anything, trimmed; none if the text does not split this way."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [(line, cells) for line, cells in rows if any(cells)]


@dataclass(frozen=True)
class NumericTable:
    preamble: list[str]  # the title, comment and header lines above the numbers
    names: list[str]  # lower-case column names, where a header gives one for each column
    values: NDArray[np.float64]  # (row, column)


def read_numeric_table(path: Path, what: str, least_columns: int) -> NumericTable:
    lines = read_text(path, what).split("\n")
    bare = ["" if _is_comment(line) else line.partition("#")[0] for line in lines]

    def holds_numbers(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        return len(filled) >= least_columns and all(parse_number(c) is not None for c in filled)

    def split(delimiter: str) -> list[Row]:
        # Line by line, so that a stray quotation mark in a title cannot swallow the table.
        rows = [(number, _cells(line, delimiter)) for number, line in enumerate(bare, 1)]
        return [(number, cells) for number, cells in rows if any(cells)]

    def score(delimiter: str) -> int:
        return sum(holds_numbers(_cells(line, delimiter)) for line in sample)

    sample = bare[:: len(bare) // 200 + 1]
    delimiter = max((*DELIMITERS, " "), key=score)
    rows = split(delimiter)
    numeric = [index for index, (_, cells) in enumerate(rows) if holds_numbers(cells)]
    if not numeric:
        raise InputError(f"{what} {path} has no rows of {least_columns} or more numbers.")
    first, last = numeric[0], numeric[-1]
    columns = [index for index, cell in enumerate(rows[first][1]) if cell]
    for index, (number, cells) in enumerate(rows[max(first - 1, 0) :], max(first - 1, 0)):
        filled = [position for position, cell in enumerate(cells) if cell]
        sound = holds_numbers(cells) and filled == columns
        # Next to the table, a line that starts with a number is a spoilt row, not a title.
        starts_well = filled[0] == columns[0] and parse_number(cells[filled[0]]) is not None
        if not sound and (first <= index <= last or starts_well):
            raise InputError(
                f"{what} {path}, line {number}: expected {len(columns)} numbers, "
                f"found {lines[number - 1].strip()[:60]!r}."
            )
    values = np.array([[parse_number(rows[i][1][c]) for c in columns] for i in numeric], float)
    if not np.isfinite(values).all():
        raise InputError(f"{what} {path} holds a number too large to be real.")
    preamble = [line for line in lines[: rows[first][0] - 1] if any(_cells(line, delimiter))]
    header = _cells(preamble[-1].lstrip("#%!/ "), delimiter) if preamble else []
    named = len(header) > columns[-1] and not any(header[columns[-1] + 1 :])
    return NumericTable(preamble, [header[c].lower() for c in columns] if named else [], values)


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(_COMMENT)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    rows = split_rows(line, delimiter)
    return rows[0][1] if rows else []

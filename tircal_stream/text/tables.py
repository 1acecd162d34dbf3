"""Delimited tables: any usual separator, decimal commas, titles, comments and empty rows."""

import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.text.files import read_text

DELIMITERS = (";", "\t", ",", "|")

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
# A spreadsheet's #N/A or #DIV/0! is no comment.
COMMENT = re.compile(r'^[\s"]*(%|!|//).*|"?#(?!N/A|[A-Z/0]+[!?]).*')

Row = tuple[int, list[str]]  # line number, cells


def parse_number(cell: str) -> float | None:
    """A number with a decimal point or comma, or None."""
    cell = unicodedata.normalize("NFKC", cell).strip().removeprefix("'").replace("\u2212", "-")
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


class NumericTable(Struct, frozen=True):
    names: list[str]  # lower-case column names, where a header gives one for each column
    values: NDArray[np.float64]  # (row, column)


def read_numeric_table(path: Path, what: str, least_columns: int) -> NumericTable:
    """The numeric columns of the table in a file; columns of text are passed over."""
    lines = read_text(path, what, labels_matter=False).split("\n")
    bare = [COMMENT.sub("", line) for line in lines]

    def numeric(cells: list[str]) -> tuple[int, ...]:
        places = tuple(index for index, cell in enumerate(cells) if parse_number(cell) is not None)
        return places if len(places) >= least_columns else ()

    def score(delimiter: str) -> float:
        sample = (split_line(line, delimiter) for line in bare[:: len(bare) // 200 + 1])
        return sum(len(numeric(cells)) / sum(map(bool, cells)) for cells in sample if any(cells))

    delimiter = max((*DELIMITERS, " "), key=score)
    # Line by line, so that a stray quotation mark in a title cannot swallow the table.
    rows = [
        (n, cells) for n, line in enumerate(bare, 1) if any(cells := split_line(line, delimiter))
    ]
    patterns = [numeric(cells) for _, cells in rows]
    if not any(patterns):
        raise InputError(f"{what} {path} has no rows of {least_columns} or more numbers.")
    columns = Counter(filter(None, reversed(patterns))).most_common(1)[0][0]
    sound = [index for index, pattern in enumerate(patterns) if pattern == columns]
    values = np.array([[parse_number(rows[i][1][c]) for c in columns] for i in sound], float)
    if not (np.abs(values) < 1e20).all():
        raise InputError(f"{what} {path} holds a number too large to be real.")
    first, last = sound[0], sound[-1]
    for index in range(max(first - 1, 0), min(last + 2, len(rows))):
        number, cells = rows[index]
        if patterns[index] != columns and (
            first < index < last or _belongs(cells, columns, values, index > last)
        ):
            raise InputError(
                f"{what} {path}, line {number}: expected {len(columns)} numbers, "
                f"found {lines[number - 1].strip()[:60]!r}."
            )
    preamble = [line for line in lines[: rows[first][0] - 1] if any(split_line(line, delimiter))]
    heading = preamble[-1].lstrip("#%!/ ") if preamble else ""
    # Among spaces, a unit in brackets belongs to the name before it.
    header = split_line(re.sub(r" +([(\[])", r"\1", heading), delimiter)
    width = len(rows[first][1])
    named = len(header) > columns[-1] and not any(header[width:])
    return NumericTable([header[c].lower() for c in columns] if named else [], values)


def _belongs(
    cells: list[str], columns: tuple[int, ...], values: NDArray[np.float64], below: bool
) -> bool:
    """Whether the line next to a table is a spoilt row of it, rather than a title or a footer."""
    if not below and not columns[-1] < len(cells) <= columns[-1] + 2:
        return False
    for column, known in zip(columns, values.T, strict=True):
        value = parse_number(cells[column]) if column < len(cells) else None
        if value is not None and abs(value - known.mean()) <= 2 * np.ptp(known):
            return True
    return False


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    rows = split_rows(line, delimiter)
    return rows[0][1] if rows else []

"""Read a table: its rows, the meaning of its numbers, and messages that name its lines.

Every table is read here. `records` then finds columns by their headings, and `sheets` finds blocks
of numbers.
"""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path

from msgspec import Struct, field

from tircal_stream import limits
from tircal_stream.errors import InputError, index_spans
from tircal_stream.io.tables.numbers import Number, is_number, parse_number
from tircal_stream.io.tables.rows import SPACE, Row, split_cells, split_rows
from tircal_stream.io.text.files import read_text

_log = logging.getLogger("tircal_stream")
_SHOWN = 60  # characters of a row, in a message


class _Evidence(Struct):
    """What the numbers that have only one meaning show."""

    marks: set[str] = field(default_factory=set)  # decimal ones
    greatest: float = 0.0


class Table:
    """A file's rows. `find_delimiter` is given its text, and `what` names its role in messages."""

    def __init__(
        self,
        path: Path,
        what: str,
        find_delimiter: Callable[[str], str],
        labels_matter: bool = False,
    ) -> None:
        text = read_text(path, what, labels_matter)
        self.subject = f"{what} {path}"
        self.delimiter = find_delimiter(text)
        self.rows: list[Row] = []
        self._has_told_of_thousands = False
        for row in split_rows(text, self.delimiter):
            self.rows.append(row)
            self._check_limits(row)
        self._name_doubtful_quotations()

    def error(self, row: Row, cause: str, remedy: str = "") -> InputError:
        return InputError(f"{self.subject}, line {row.line}: {cause}. {remedy}".strip())

    def unexpected(self, row: Row, expected: str) -> InputError:
        return self.error(row, f"expected {expected}, found {shown(row.text)}")

    def warn(self, rows: list[Row], what_happens: str) -> None:
        """Name every one of these rows in a single warning, and show the first."""
        if rows:
            lines = index_spans(sorted(row.line for row in rows))
            first = shown(rows[0].text) + " and others" * (len(rows) > 1)
            _log.warning("%s, line %s, %s: %s.", self.subject, lines, what_happens, first)

    def leave_out(self, rows: Iterable[Row]) -> None:
        """Name rows that are not used, unless they are rules, or comments without a number."""
        self.warn([row for row in rows if _may_be_data(row)], "is taken for a remark")

    def number(self, row: Row, column: int) -> Number | None:
        """A cell's number, with the meaning that the rest of the table gives to one like 1,200."""
        number = parse_number(cell := row.cell(column))
        if number is None or not number.has_two_meanings:
            return number
        own, whole = self._evidence[column], self._evidence[None]
        marks = own.marks or whole.marks
        if marks == {number.mark} or (not marks and number.mark == "."):
            return number
        thousands = round(1000 * number.value)
        # Beside 0.95, "1,200" is more likely a slip than a thousand times as much.
        is_out_of_scale = 0 < own.greatest < abs(number.value) * math.sqrt(1000)
        if len(marks) != 1 or is_out_of_scale:
            remedy = f"Write it as {thousands} or as {number.value:.4f}."
            raise self.error(row, f"'{cell}' has two meanings", remedy)
        if not self._has_told_of_thousands:
            self._has_told_of_thousands = True
            self.warn([row], f"has '{cell}', which is read as {thousands}, as are those like it")
        return number._replace(value=float(thousands))

    @cached_property
    def _evidence(self) -> dict[int | None, _Evidence]:
        """That of each column, and under None that of the whole table."""
        evidence: dict[int | None, _Evidence] = defaultdict(_Evidence)
        whole, doubtful = evidence[None], set()
        for row in (row for row in self.rows if not row.is_comment):
            for column, number in enumerate(map(parse_number, row.cells)):
                if number and number.has_two_meanings:
                    doubtful.add(number.mark)
                elif number:
                    own = evidence[column]
                    own.greatest = max(own.greatest, abs(number.value))
                    own.marks.update(number.mark)
                    if number.unit in ("", "%"):  # and so it is no note or file's name
                        whole.marks.update(number.mark)
        # Spreadsheets separate by semicolons where the comma is the decimal mark, else by commas.
        if (usual := {";": ",", ",": "."}.get(self.delimiter)) and doubtful == {usual}:
            whole.marks.add(usual)
        return evidence

    def _check_limits(self, row: Row) -> None:
        if len(self.rows) > limits.TABLE_ROWS:
            excess = f"the table passes the limit of {limits.TABLE_ROWS:,} rows"
        elif len(row.cells) > limits.TABLE_COLUMNS:
            excess = f"it passes the limit of {limits.TABLE_COLUMNS:,} columns"
        elif max(map(len, row.cells)) > limits.CELL_CHARACTERS:
            excess = f"a cell passes the limit of {limits.CELL_CHARACTERS:,} characters"
        else:
            return
        raise self.error(row, excess, "Check that the file is a table, or make it smaller.")

    def _name_doubtful_quotations(self) -> None:
        """A cell of several lines might still hide a row, if a later line of it holds a number."""

        def is_doubtful(cell: str) -> bool:
            later = (split_cells(line, self.delimiter) for line in cell.split("\n")[1:])
            return any(len(cells) > 1 and any(map(is_number, cells)) for cells in later)

        rows = [row for row in self.rows if "\n" in row.text and any(map(is_doubtful, row.cells))]
        self.warn(rows, "opens a quotation that takes in the lines below it")

    @property
    def is_spaced(self) -> bool:
        return self.delimiter.startswith(SPACE)


def shown(text: str) -> str:
    return repr(text.strip()[:_SHOWN])


def _may_be_data(row: Row) -> bool:
    if row.is_comment:
        return any(is_number(cell.lstrip("#%!/ ")) for cell in row.cells)
    return bool(re.search(r'[^\W_]|"', "".join(row.cells)))

"""A table of measurements as people keep it: blocks of numbers, each under its headings.

Its columns need no names. They may differ in length, and have cells with no value.
"""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from tircal_stream.arraymath import runs
from tircal_stream.errors import InputError
from tircal_stream.io.tables.numbers import is_no_value, is_number, parse_number, starts_with_number
from tircal_stream.io.tables.rows import DELIMITERS, SPACE, Row, split_cells
from tircal_stream.io.tables.tables import Table, shown

_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 2000  # of each
_BAND_HEADING = re.compile(r"wave|lambda|band|chan|^(wl|[nuµμ]m|cm)", re.IGNORECASE)
_NO_HEADING = re.compile(r'#|"(\d|$)|nan$|n/a$', re.IGNORECASE)
_COMMENT_START = re.compile(r"$|[ #]|\w?[a-z]")  # after #; errors such as #NUM! are in capitals
_SPLIT_NUMBER = re.compile(r"(?<![^,])[ +-]?\d+,(\d+|\d{3}\.\d+)(?![^,])")

_Ranges = dict[int, tuple[float, float]]  # the least and the greatest value of each column


class Block(NamedTuple):
    headings: list[Row]  # the rows above it, comments included
    rows: list[Row]


class Sheet(NamedTuple):
    file: Table
    blocks: list[Block]
    columns: list[int]  # those that mostly hold numbers

    def measurement(self, row: Row, column: int) -> float | None:
        """A number, which may be a percentage."""
        number = self.file.number(row, column)
        if number is None or number.unit not in ("", "%"):
            return None
        return number.value / 100 if number.unit else number.value


def read_sheet(path: Path, what: str, least_columns: int) -> Sheet:
    """Rows below the last block are named in a warning. Those between blocks are the caller's."""
    file = Table(path, what, lambda text: _find_delimiter(text, least_columns))
    rows = [row._replace(cells=_without_comment(row)) for row in file.rows]
    ranges = _ranges(rows, least_columns)
    if len(ranges) < least_columns:
        hint = f" Line {rows[-1].line} is {shown(rows[-1].text)}." if rows else " It is empty."
        wanted = f"{least_columns} or more numbers" if least_columns > 1 else "numbers"
        raise InputError(f"{file.subject} has no rows of {wanted}.{hint}")
    kinds = _kinds(rows, ranges, least_columns, file.is_spaced)
    blocks = [Block([], [])]
    for run in runs(np.array(kinds) == "other"):
        if "sound" in kinds[run]:
            blocks[-1].rows.extend(rows[run])
            blocks.append(Block([], []))
        else:
            blocks[-1].headings.extend(file.rows[run])
    footer = blocks.pop().headings
    if not blocks:
        raise InputError(f"{file.subject} has no row in which every measurement is a number.")
    spoilt = [row for row in blocks[0].headings if _may_be_spoilt(row, ranges)]
    file.leave_out(spoilt + footer)
    for block in blocks if file.delimiter == "," else ():
        _refuse_split_numbers(file, block)
    return Sheet(file, blocks, sorted(ranges))


def _without_comment(row: Row) -> list[str]:
    if row.is_comment:
        return []
    for column, cell in enumerate(row.cells if "#" in row.text else ()):
        before, mark, after = cell.partition("#")
        if mark and (is_number(before) if before else _COMMENT_START.match(after)):
            return [*row.cells[:column], before.strip()]
    return row.cells


def _numbers(cells: list[str]) -> dict[int, float]:
    """Their values serve only to tell data from titles, so 1,200 may have either meaning."""
    numbers = enumerate(map(parse_number, cells))
    return {column: n.value for column, n in numbers if n and n.unit in ("", "%")}


def _find_delimiter(text: str, least_columns: int) -> str:
    """The one that makes numbers of the greatest share of the cells."""
    lines = re.findall(r"^[^#\n\d]*+\d[^#\n]*", text, re.MULTILINE)
    lines = [line for line in lines if not line.startswith(("%", "!", "//"))]
    half = _SAMPLED_LINES // 2
    sample = [
        line[:_SAMPLED_CHARACTERS] for line in lines[-half:] + lines[:: len(lines) // half + 1]
    ]

    delimiters = [each for each in DELIMITERS if each == ";" or each in text] + [SPACE]

    def share(cells: list[str]) -> float:
        if (numbers := len(_numbers(cells))) < least_columns:
            return 0
        # A whole line such as 600,100,500 is more likely three numbers than one.
        if len(cells) == 1 and (lone := parse_number(cells[0])) and lone.is_grouped:
            return 0.5
        return numbers / sum(not is_no_value(cell) for cell in cells)

    return max(delimiters, key=lambda d: sum(share(split_cells(s, d)) for s in sample))


def _ranges(rows: list[Row], least_columns: int) -> _Ranges:
    """Those of the columns that mostly hold numbers."""
    values: dict[int, list[float]] = defaultdict(list)
    words: Counter[int] = Counter()
    numeric_rows = 0
    for row in rows:
        if len(found := _numbers(row.cells)) >= least_columns:
            numeric_rows += 1
            for column, cell in enumerate(row.cells):
                if column in found:
                    values[column].append(found[column])
                elif not is_no_value(cell):
                    words[column] += 1
    return {
        column: (min(found), max(found))
        for column, found in values.items()
        if len(found) > words[column] and (len(found) > 1 or numeric_rows == 1)
    }


def _kinds(
    rows: list[Row], ranges: _Ranges, least_columns: int, is_spaced: bool
) -> list[Literal["sound", "spoilt", "other"]]:
    """A spoilt row of numbers stays among the data, so that it is refused and not passed over."""
    kinds: list[Literal["sound", "spoilt", "other"]] = []
    last, least_width = max(ranges), sorted(ranges)[:2][-1] + 1
    for row in rows:
        numbers = {c: value for c, value in _numbers(row.cells).items() if c in ranges}
        others = (cell for c, cell in enumerate(row.cells) if c in ranges and c not in numbers)
        word = next((cell for cell in others if not is_no_value(cell)), "")
        is_sentence = is_spaced and len(row.cells) > last + 3 and len(numbers) < len(ranges)
        is_count = kinds[-1:] in ([], ["other"]) and len(row.cells) < least_width  # or a year
        is_from_pandas = not kinds and row.cells == ["", *map(str, range(len(row.cells) - 1))]
        if is_sentence or is_count or is_from_pandas:
            kinds.append("other")
        elif len(numbers) >= least_columns and not word:
            kinds.append("sound")
        elif row.is_total or _BAND_HEADING.search(word):
            kinds.append("other")
        else:
            is_near = any(_is_near(value, *ranges[c]) for c, value in numbers.items())
            kinds.append("spoilt" if is_near else "other")
    return kinds


def _is_near(value: float, least: float, greatest: float) -> bool:
    return abs(value - (least + greatest) / 2) <= 2 * (greatest - least)


def _may_be_spoilt(title: Row, ranges: _Ranges) -> bool:
    """Whether a row above the numbers is as wide as they are, and has one where they do."""
    cells = [cell for column, cell in enumerate(title.cells) if column in ranges]
    if len(cells) < len(ranges) or any(map(_BAND_HEADING.search, cells)):
        return False
    if title.is_comment:
        return all(is_number(cell.lstrip("#%!/ ")) for cell in cells)
    return any(starts_with_number(cell) or _NO_HEADING.match(cell) for cell in cells)


def _refuse_split_numbers(file: Table, block: Block) -> None:
    """Between commas, 10,5 or 1,200 makes two cells, and so a row that is too long."""
    width = max((len(row.cells) for row in block.headings), default=0)
    if width < 2:
        width = Counter(len(row.cells) for row in block.rows).most_common(1)[0][0]
    for row in block.rows:
        if _numbers(row.cells[width:]) and (split := _SPLIT_NUMBER.search(row.text)):
            raise file.error(
                row,
                f"it has more than {width} cells, and '{split[0][:30]}' may be one number",
                "Write numbers without commas, or separate the cells by semicolons.",
            )

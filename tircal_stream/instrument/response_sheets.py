"""Find one band's response in a sheet that may hold several: side by side, stacked or listed.

A sheet is a list of blocks, each of which is some rows of numbers under some headings.
`find_curve` takes four steps, and the functions below follow in that order:

1. Join the blocks that only a remark, or a repeated header, has parted.
2. Sort each block's headings into titles and the names of columns.
3. List each block's curves: a column of responses, with its column of wavelengths.
4. Choose the one curve whose labels name the band. If that is ambiguous, refuse the sheet.
"""

import bisect
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream import limits
from tircal_stream.errors import InputError
from tircal_stream.instrument.band_labels import (
    LIKE_A_BAND,
    NUMBERED_BAND,
    bare,
    is_name_of,
    is_sibling_of,
    mentions,
)
from tircal_stream.io.tables.numbers import is_no_value, is_number
from tircal_stream.io.tables.rows import Row, heading_cells
from tircal_stream.io.tables.sheets import Block, Sheet

_AXIS_NAME = re.compile(r"wave|lambda|λ|wvl|\bwl\b|^wl|^\W*([nuµμ]m|microns?|cm.{0,2}1)\W*$")
_RESPONSE_NAME = re.compile(r"resp|rsr|srf")
_ERROR_NAME = re.compile(r"std|dev|err|sigma|uncert|\bsd\b")
_BAND_COLUMN = re.compile(r"(band|channel|chan|ch)[\W_]*+(name|id|no|number)?\W*")
_WORDS_IN_A_REMARK = 3
_WITHIN_THE_BAND = 0.1  # of the peak
_NAMES_SHOWN = 12
_LONGEST_LABEL = 200
_MOST_LABELS = 50  # of a column's headings, and of the titles, the nearest so many count


class Curve(Struct, frozen=True):
    """A candidate for the band's response: two columns, in some rows."""

    rows: list[Row]
    axis: int  # the column of wavelengths or wavenumbers
    column: int  # that of responses
    labels: tuple[str, ...]  # lower-case headings that may name its band, the nearest first
    headings: list[Row]  # of its block
    axis_names: list[str]  # the nearest first
    stands_alone: bool  # no other response shares its rows
    has_numbers: bool


class _Header(NamedTuple):
    """What stands above a block, in lower case and the nearest first."""

    rows: list[list[str]]  # those with a cell for each column
    names: dict[int, list[str]]  # of each column
    titles: list[str]


def find_curve(sheet: Sheet, band_name: str) -> Curve:
    """Return the band's curve. With an empty name, the sheet must hold only one response."""
    name = band_name.strip().lower()
    blocks = _join_blocks(sheet, name)
    curves: list[Curve] = []
    first_header = None
    for block in blocks:
        header = _header(sheet, block)
        first_header = first_header or header
        if not header.rows:  # stacked bands may share the names of the first one's columns
            header = first_header._replace(titles=header.titles)
        curves += islice(_curves(block, header), limits.TABLE_COLUMNS + 1)
        if len(curves) > limits.TABLE_COLUMNS:
            raise InputError(
                f"{sheet.file.subject} passes the limit of {limits.TABLE_COLUMNS:,} responses."
            )
    if not (chosen := _choose(curves, name)):
        raise _no_such_band(sheet, curves, band_name)
    # A heading that does not name a band as "B3" does may be a remark within the chosen one.
    unclear_rows = []
    for block in blocks:
        names_a_band = any(LIKE_A_BAND.search(_label(row.text)) for row in block.headings)
        if block.headings is not chosen.headings and not names_a_band:
            unclear_rows += block.rows
    sheet.file.warn(unclear_rows, "is taken for another band's")
    return chosen


def _label(text: str) -> str:
    return text[:_LONGEST_LABEL].lower()


def _join_blocks(sheet: Sheet, name: str) -> list[Block]:
    """Join each block to the one above it, unless its headings start a new band."""
    joined: list[Block] = []
    remarks: list[Row] = []
    said: set[str] = set()
    for block in sheet.blocks:
        new = [row for row in block.headings if row.text not in said]
        if joined and (
            all(_is_remark(row.text) for row in new)
            or (new == block.headings and _continues(sheet, joined[-1], block, name))
        ):
            joined[-1].rows.extend(block.rows)
            remarks += new
        else:
            joined.append(Block(block.headings, list(block.rows)))
            said = {row.text for row in block.headings}
    sheet.file.leave_out(remarks)
    return joined


def _is_remark(line: str) -> bool:
    """Say whether a line has no words, or else several of which none could name a band."""
    words = re.findall(r"[^\W\d_]+", line)
    has_a_band = re.search(r"[^\W\d_]\d", line) or NUMBERED_BAND.search(line.lower())
    return not words or (len(words) >= _WORDS_IN_A_REMARK and not has_a_band)


def _starts_a_band(heading: Row, name: str) -> bool:
    """Say whether a heading names a band, or is a header that begins with the wavelength."""
    label = _label(heading.text)
    names_one = bool(name) and (is_name_of(label, name) or is_sibling_of(label, name))
    is_header = len(heading.cells) > 1 and _AXIS_NAME.search(_label(heading.cells[0]))
    return bool(names_one or is_header or NUMBERED_BAND.search(label))


def _continues(sheet: Sheet, above: Block, block: Block, name: str) -> bool:
    """Say whether a block goes on with the band above it, in spite of the words between them.

    The wavelengths must keep their direction. Then either the block starts within a passband, or
    the gap is no wider than the rows that its headings could have replaced.
    """
    ends = [sheet.measurement(row, sheet.columns[0]) for row in (*above.rows[-2:], block.rows[0])]
    last_step, gap = np.diff(np.array(ends, float))[[0, -1]]
    keeps_direction = last_step * gap > 0
    if not keeps_direction or any(_starts_a_band(row, name) for row in block.headings):
        return False
    response = [sheet.measurement(row, sheet.columns[-1]) or 0 for row in block.rows]
    if response[0] > _WITHIN_THE_BAND * max(response):
        return True
    # Under a title of one word, such as "red", the next band may follow on where that one ends.
    is_titled = any(re.fullmatch(r"\W*\w+\W*", _label(row.text)) for row in above.headings[-1:])
    return not is_titled and gap / last_step < len(block.headings) + 2


def _header(sheet: Sheet, block: Block) -> _Header:
    """Sort a block's headings: one whose cells fit the columns names them, others are titles."""
    width = max(len(row.cells) for row in block.rows)
    last_numeric = max(_numeric_columns(block.rows)[0], default=0)
    header = _Header([], {}, [])
    for heading in reversed(block.headings):
        cells = [_label(cell) for cell in heading_cells(heading, sheet.file.delimiter)]
        if sheet.file.is_spaced:  # then every word is a cell, so only their number tells
            fits = last_numeric < len(cells) <= width
        else:
            fits = sum(map(bool, cells)) > 1 or (any(cells[1:]) and len(cells) > last_numeric)
        if fits and len(header.rows) < _MOST_LABELS:
            header.rows.append(cells)
            for column in (column for column, cell in enumerate(cells) if cell):
                header.names.setdefault(column, []).append(cells[column])
        title = _label(" ".join(cells).strip())
        # Among spaced columns, "band 3" has two cells and so may be either.
        if not fits or (sheet.file.is_spaced and NUMBERED_BAND.match(title)):
            header.titles.append(title)
    return header._replace(titles=header.titles[:_MOST_LABELS])


def _numeric_columns(rows: list[Row]) -> tuple[list[int], set[int]]:
    """Return the columns that mostly hold numbers, and those that hold anything."""
    majority: Counter[int] = Counter()
    for row in rows:
        for column, cell in enumerate(row.cells):
            if not is_no_value(cell):
                majority[column] += 1 if is_number(cell) else -1
    return sorted(column for column, lead in majority.items() if lead > 0), set(majority)


def _curves(block: Block, header: _Header) -> Iterator[Curve]:
    """List a block's curves. If a column names each row's band, list them for every band."""
    numeric, filled = _numeric_columns(block.rows)
    names = header.names
    band_column = _band_column(block.rows, names, numeric)
    numeric = [column for column in numeric if column != band_column]
    axes = _axis_columns(header.rows, numeric)
    # A column that is named but empty counts too, so that its band is not mistaken for another.
    columns = sorted({*numeric, *(names.keys() - filled)} - axes)
    # Of wavelength and wavenumber side by side, the first serves.
    leading = sorted(axis for axis in axes if axis - 1 not in axes)

    curves = []
    for column in columns if leading else ():
        # Each response stands after its wavelengths, unless the first one stands before them.
        place = bisect.bisect(leading, column) - (leading[0] < columns[0])
        axis = leading[min(place, len(leading) - 1)]
        own, of_axis = names.get(column, []), names.get(axis, [])
        labels = (*own, *(of_axis if len(leading) > 1 else ()), *header.titles)
        is_alone, has_numbers = len(columns) == 1, column in filled
        curves.append(
            Curve(block.rows, axis, column, labels, block.headings, of_axis, is_alone, has_numbers)
        )
    if band_column is None:
        yield from curves
        return
    curves = _headed_response(curves) or curves
    for band, rows in _rows_by_band(block.rows, band_column).items():
        filled = _numeric_columns(rows)[1]
        for curve in curves:
            labels = (band, *curve.labels)
            yield replace(curve, rows=rows, labels=labels, has_numbers=curve.column in filled)


def _axis_columns(header: list[list[str]], numeric: list[int]) -> set[int]:
    """Return the columns that are headed as wavelengths or wavenumbers, or else the first."""
    for cells in header:
        named = [c for c in numeric if c < len(cells) and _AXIS_NAME.search(cells[c])]
        axes = [column for column in named if not _RESPONSE_NAME.search(cells[column])] or named
        if 0 < len(axes) < max(len(numeric), 2):
            return set(axes)
    return set(numeric[:1])


def _band_column(rows: list[Row], names: dict[int, list[str]], numeric: list[int]) -> int | None:
    """Find the column that says which band each row is of, if there is one.

    Its values repeat. It is either headed "band" or the like, or unnamed and left of the numbers.
    """
    distinct: dict[int, set[str]] = defaultdict(set)
    for row in rows:
        for column, cell in enumerate(row.cells):
            if cell:
                distinct[column].add(cell)
    for column in sorted(c for c, cells in distinct.items() if len(cells) <= len(rows) / 2):
        own = names.get(column, [])
        if any(map(_BAND_COLUMN.fullmatch, own)) and len(set(numeric[:3]) - {column}) >= 2:
            return column
        if not own and numeric and column < numeric[0] and len(distinct[column]) > 1:
            return column
    return None


def _rows_by_band(rows: list[Row], column: int) -> dict[str, list[Row]]:
    bands: dict[str, list[Row]] = {}
    band = ""
    for row in rows:
        band = _label(row.cell(column)) or band  # a merged cell names only its first row
        bands.setdefault(band, []).append(row)
    return bands


def _choose(curves: list[Curve], name: str) -> Curve | None:
    """Return the curve for the band, if the labels single one out.

    Columns of errors are set aside. A label that is the name counts before one that mentions it.
    Failing both, the only curve with numbers serves, unless it is labelled as another band.
    """
    measured = [c for c in curves if not any(map(_ERROR_NAME.search, c.labels[:1]))] or curves
    labels = {label for curve in measured for label in curve.labels}
    for names_it in (is_name_of, mentions) if name else ():
        naming = {label for label in labels if names_it(label, name)}
        named = [curve for curve in measured if naming.intersection(curve.labels)]
        # A title can mention every band, and the column's own heading only one.
        by_own_heading = [curve for curve in named if curve.labels[0] in naming]
        for found in (by_own_heading, named, _headed_response(named)):
            if len(found) == 1:
                return found[0]
    filled = [curve for curve in measured if curve.has_numbers]
    for found in (filled, _headed_response(filled)):
        if len(found) == 1 and not any(is_sibling_of(label, name) for label in found[0].labels):
            return found[0]
    return None


def _headed_response(curves: list[Curve]) -> list[Curve]:
    return [curve for curve in curves if any(map(_RESPONSE_NAME.search, curve.labels[:2]))]


def _no_such_band(sheet: Sheet, curves: list[Curve], band_name: str) -> InputError:
    nearest = [next(filter(None, map(bare, curve.labels)), "") for curve in curves]
    names = [name for name in dict.fromkeys(nearest) if name]
    if not names:
        columns = len({column for curve in curves for column in (curve.axis, curve.column)})
        return InputError(
            f"{sheet.file.subject} has {columns} columns. Keep two (wavelength, response), or "
            "head the right one 'response' or with the band's name. Decimal commas need another "
            "separator."
        )
    wanted = f"band '{band_name}'" if band_name else "the band"
    return InputError(
        f"{sheet.file.subject} has no single response for {wanted}: it holds "
        f"{', '.join(names[:_NAMES_SHOWN])}. Name the band as the table does, or head its column "
        "'response'."
    )

"""Tables with a row for each detector: a flat field, or the non-linearity."""

import re
from pathlib import Path

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.tables.rows import Row, heading_cells
from tircal_stream.io.tables.sheets import Sheet, read_sheet

_LONGEST_NAME = 200
_INDEX = re.compile(r"(det|detector|index|idx|pixel|row)s?[\W_]*+(id|no|number|index)?\W*$")
_NONLINEARITY = re.compile(r"non.?lin")
_RESPONSE = re.compile(r"flat|resp|gain")
_ERROR = re.compile(r"std|dev|err|sigma|uncert")
_IMAGE_DARK_UNIFORM = [
    re.compile(each)
    for each in (r"\bff\b|image|flat", r"\bdc\b|dark", r"\buf\b|uniform(?!.*image)")
]

_Columns = list[tuple[str, Floats]]  # each with its heading in lower case, or ""


def _read_columns(path: Path, what: str) -> _Columns:
    sheet = read_sheet(path, what, least_columns=1)
    headings, rows = sheet.blocks[0].headings, [row for b in sheet.blocks for row in b.rows]
    said = {row.text for row in headings}
    between = [row for b in sheet.blocks[1:] for row in b.headings if row.text not in said]
    for row in between if len(sheet.columns) == 1 else ():
        if not row.is_comment and " " not in row.text and row.text.strip(",=-"):
            raise sheet.file.unexpected(row, "a number")
    sheet.file.leave_out(between)
    header = heading_cells(headings[-1], sheet.file.delimiter) if headings else []
    if pairs := _indexed_whole_numbers(rows, header):
        return [("", column) for column in np.array(pairs).T]
    is_named = len(header) > sheet.columns[-1] and not any(header[len(rows[0].cells) :])
    names = [header[column][:_LONGEST_NAME].lower() if is_named else "" for column in sheet.columns]
    return list(zip(names, np.array([_values(sheet, row) for row in rows]).T, strict=True))


def _indexed_whole_numbers(rows: list[Row], header: list[str]) -> list[list[float]]:
    """Rows such as 0,98 1,101 2,99, which look like one column with decimal commas."""
    matches = [re.fullmatch(r"(\d+),(\d+(?:e[+-]?\d+)?)", row.text.strip(), re.I) for row in rows]
    pairs = [[float(match[1]), float(match[2])] for match in matches if match]
    counts_up = len(pairs) > 2 and all(pair[0] == index for index, pair in enumerate(pairs))
    has_two_headings = bool(re.search(r"\w,\w", "".join(header)))
    return pairs if len(pairs) == len(rows) and (counts_up or has_two_headings) else []


def _values(sheet: Sheet, row: Row) -> list[float]:
    values = []
    for column in sheet.columns:
        value = sheet.measurement(row, column)
        if value is None or abs(value) >= 1e20:
            raise sheet.file.unexpected(row, f"a number in column {column + 1}")
        values.append(value)
    return values


def _by_detector(path: Path, what: str) -> _Columns:
    """The columns of values, in the order of the detectors' indices if the table has those."""
    columns = _read_columns(path, what)
    detectors = np.arange(len(columns[0][1]))
    if len(columns) == 1:
        if np.array_equal(columns[0][1], detectors):
            raise InputError(f"{what} {path} lists detectors, but no values.")
        return columns
    place = next((n for n, (name, _) in enumerate(columns) if _INDEX.match(name)), None)
    if place is None:
        counts_up = (np.array_equal(np.sort(values), detectors) for _, values in columns)
        place = next((n for n, does in enumerate(counts_up) if does), None)
    seems_indexed = len(columns) in (2, 4) and not np.modf(columns[0][1])[0].any()
    if place is None and not seems_indexed:
        return columns
    indices = columns.pop(place or 0)[1]
    if not np.array_equal(np.sort(indices), detectors):
        raise InputError(f"{what} {path} must list detectors 0, 1, 2... once each.")
    return [(name, values[np.argsort(indices)]) for name, values in columns]


def _headed(columns: _Columns, heading: re.Pattern[str]) -> list[Floats]:
    return [values for name, values in columns if heading.search(name) and not _ERROR.search(name)]


def read_nonlinearity(path: Path) -> Floats:
    columns = _by_detector(path, "Non-linearity table")
    found = _headed(columns, _NONLINEARITY) or [values for _, values in columns]
    if len(found) != 1:
        raise InputError(
            f"Non-linearity table {path} needs one value for each detector, and has {len(found)}. "
            "Head the right column 'nonlinearity'."
        )
    return found[0]


def read_flat_field(path: Path) -> Floats:
    """Each detector's relative response, from rows of [detector,] value or of FF, DC, UF."""
    columns = _by_detector(path, "Flat-field table")
    found = [values for _, values in columns]
    three = [_headed(columns, heading) for heading in _IMAGE_DARK_UNIFORM]
    has_errors = any(_ERROR.search(name) for name, _ in columns)
    may_be_those = len(found) == 3 and "flat" in columns[0][0] and not has_errors
    if all(len(each) == 1 for each in three):
        found = [each[0] for each in three]
    elif not (three[1] or may_be_those) and len(response := _headed(columns, _RESPONSE)) == 1:
        found = response
    if len(found) == 1:
        return found[0]
    if len(found) != 3 or not found[2].all():
        raise InputError(
            f"Flat-field table {path} needs one value a row, or three: the flat image, the dark "
            "current and the uniform field's non-zero value. Head them 'flat', or 'FF', 'DC', 'UF'."
        )
    image, dark, uniform = found
    return np.asarray((image - dark) / uniform)

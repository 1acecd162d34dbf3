"""Find one band's response in a sheet that may hold several: side by side, stacked or listed."""

import re

from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.errors import InputError
from tircal_stream.text.sheets import Block, DataRow, Sheet, is_no_value, parse_measurement

_AXIS_NAME = re.compile(r"wave|lambda|λ|wvl|\bwl\b|^wl|^\W*([nuµμ]m|microns?|cm.{0,2}1)\W*$")
_RESPONSE_NAME = re.compile(r"resp|rsr|srf")
_ERROR_NAME = re.compile(r"std|dev|err|sigma|uncert|\bsd\b")
_BAND_WORD = r"(?:band|channel|chan|ch|b)"
_BAND_COLUMN = re.compile(r"(band|channel|chan|ch)[\W_]*(name|id|no|number)?\W*")
_NUMBERED_BAND = re.compile(rf"(?<![a-z]){_BAND_WORD}[\W_]*\d")
_DECORATION = re.compile(
    r"[(\[].*?[)\]]|(?<![a-z])(rsr|srf|resp[a-z]*|rel[a-z]*|spectral|norm[a-z]*|wave[a-z]*)(?![a-z])"
)
_WORDS_IN_A_REMARK = 3
_NAMES_SHOWN = 12


class Curve(Struct, frozen=True):
    """One pair of columns, in some rows."""

    rows: list[DataRow]
    axis: int
    column: int
    labels: tuple[str, ...]  # lower-case headings that may name its band, the nearest first
    unit_lines: list[str]  # those that may name the axis's unit, the nearest last
    stands_alone: bool  # no other response shares its rows

    @property
    def has_numbers(self) -> bool:
        return any(parse_measurement(row.cell(self.column)) is not None for row in self.rows)


def find_curve(sheet: Sheet, band_name: str) -> Curve:
    blocks = _without_remarks(sheet.blocks)
    curves = [curve for block in blocks for curve in _curves(sheet, block, blocks[0])]
    measured = [c for c in curves if not any(map(_ERROR_NAME.search, c.labels[:1]))] or curves
    name = band_name.strip().lower()
    for names_it in (_is_named, _mentions) if name else ():
        named = [c for c in measured if any(names_it(label, name) for label in c.labels)]
        # A title can mention every band, and the column's own heading only one.
        for found in ([c for c in named if names_it(c.labels[0], name)], named, _responses(named)):
            if len(found) == 1:
                return found[0]
    filled = [curve for curve in measured if curve.has_numbers]
    for found in (filled, _responses(filled)):
        if len(found) == 1 and not any(_is_sibling(label, name) for label in found[0].labels):
            return found[0]
    raise _no_such_band(sheet, curves, band_name)


def _responses(curves: list[Curve]) -> list[Curve]:
    return [curve for curve in curves if any(map(_RESPONSE_NAME.search, curve.labels[:2]))]


def _no_such_band(sheet: Sheet, curves: list[Curve], band_name: str) -> InputError:
    bare = ([_bare(label) for label in curve.labels] for curve in curves)
    names = list(dict.fromkeys(filter(None, (next(filter(None, each), "") for each in bare))))
    if not names:
        columns = len({column for curve in curves for column in (curve.axis, curve.column)})
        return InputError(
            f"{sheet.subject} has {columns} columns. Keep two (wavelength, response), or head the "
            "right one 'response' or with the band's name. Decimal commas need another separator."
        )
    wanted = f"band '{band_name}'" if band_name else "the band"
    return InputError(
        f"{sheet.subject} has no single response for {wanted}: it holds "
        f"{', '.join(names[:_NAMES_SHOWN])}. Name the band as the table does, or head its column "
        "'response'."
    )


def _bare(label: str) -> str:
    """A heading without its unit, and without the words that every band's has."""
    return re.sub(r"^[\W_]+|[\W_]+$", "", _DECORATION.sub("", label))


def _name_pattern(name: str, bare_number: bool, any_number: bool = False) -> str:
    """Matches "Band 02" for "b2" too, and with `bare_number` also "2"."""
    words = re.findall(r"\d+|[^\W\d_]+", name)
    prefix = ""
    if numbered := re.fullmatch(rf"{_BAND_WORD}?[\W_]*(\d.*)", name):
        words = re.findall(r"\d+|[^\W\d_]+", numbered[1])
        prefix = rf"(?:{_BAND_WORD}[\W_]*)" + ("?" if bare_number else "")
    elif bare_number:
        prefix = rf"(?:{_BAND_WORD}[\W_]+)?"
    digits = [(r"\d+" if any_number else f"0*{int(w)}") if w.isdecimal() else w for w in words]
    return prefix + r"[\W_]*".join(digits or [re.escape(name)])


def _is_named(label: str, name: str) -> bool:
    return label == name or bool(re.fullmatch(_name_pattern(name, True), _bare(label)))


def _mentions(label: str, name: str) -> bool:
    return bool(re.search(rf"(?<![^\W_]){_name_pattern(name, False)}(?![^\W_]|\.\d)", label))


def _is_sibling(label: str, name: str) -> bool:
    """Whether a heading names another band in the same style, as "B1" does beside "B2"."""
    alike = re.fullmatch(_name_pattern(name, True, any_number=True), _bare(label))
    return bool(name and alike) and not _is_named(label, name)


def _without_remarks(blocks: list[Block]) -> list[Block]:
    """A remark among the numbers, or the header said again, starts no new band."""
    joined = blocks[:1]
    for block in blocks[1:]:
        if all(line in joined[-1].headings or _is_remark(line) for line in block.headings):
            joined[-1] = Block(joined[-1].headings, joined[-1].rows + block.rows)
        else:
            joined.append(block)
    return joined


def _is_remark(line: str) -> bool:
    words = re.findall(r"[^\W\d_]+", line)
    is_wordy = len(words) >= _WORDS_IN_A_REMARK and not re.search(r"[^\W\d_]\d", line)
    return not re.search(r"\w", line) or (is_wordy and not _NUMBERED_BAND.search(line.lower()))


def _curves(sheet: Sheet, block: Block, first: Block) -> list[Curve]:
    width = max(len(row.cells) for row in block.rows)
    numeric = [column for column in range(width) if _holds_numbers(block.rows, column)]
    header, titles = _header(sheet, block, width, max(numeric, default=0))
    if not header and block is not first:
        header = _header(sheet, first, width, max(numeric, default=0))[0]
    names = {
        c: [row[c] for row in reversed(header) if c < len(row) and row[c]] for c in range(width)
    }
    names |= {c: [row[c]] for row in header for c in range(width, len(row)) if row[c]}
    key = _band_column(block.rows, names, numeric)
    numeric = [column for column in numeric if column != key]
    axes = _axis_columns(header, numeric)
    empty = [c for c in names if names[c] and all(is_no_value(r.cell(c)) for r in block.rows)]
    columns = [c for c in sorted({*numeric, *empty}) if c not in axes and c != key]
    # Of wavelength and wavenumber side by side, the first serves.
    leading = [axis for axis in axes if axis - 1 not in axes]

    curves = []
    for column in columns if leading else ():
        if leading[0] > columns[0]:  # each response stands before its wavelengths
            axis = min((each for each in leading if each > column), default=leading[-1])
        else:
            axis = max(each for each in leading if each < column)
        labels = (*names[column], *(names[axis] if len(leading) > 1 else ()), *titles[::-1])
        units = [*first.headings, *block.headings, *names[axis][::-1]]
        curves.append(Curve(block.rows, axis, column, labels, units, len(columns) == 1))
    if key is None:
        return curves
    return [
        replace(curve, rows=rows, labels=(band, *curve.labels))
        for band, rows in _rows_by_band(block.rows, key).items()
        for curve in _responses(curves) or curves
    ]


def _holds_numbers(rows: list[DataRow], column: int) -> bool:
    cells = [cell for row in rows if not is_no_value(cell := row.cell(column))]
    return 2 * sum(parse_measurement(cell) is not None for cell in cells) > len(cells)


def _header(sheet: Sheet, block: Block, width: int, last: int) -> tuple[list[list[str]], list[str]]:
    """The headings that have a cell for each column, and the others, which are titles."""
    header, titles = [], []
    for heading in block.headings:
        cells = sheet.heading_cells(heading.lower())
        if sheet.delimiter == " ":
            fits = last < len(cells) <= width
        else:
            fits = sum(map(bool, cells)) > 1 or (any(cells[1:]) and len(cells) > last)
        if fits:
            header.append(cells)
        if not fits or (sheet.delimiter == " " and _NUMBERED_BAND.match(" ".join(cells))):
            titles.append(" ".join(cells).strip())
    return header, titles


def _axis_columns(header: list[list[str]], numeric: list[int]) -> list[int]:
    for cells in reversed(header):
        named = [c for c in numeric if c < len(cells) and _AXIS_NAME.search(cells[c])]
        axes = [column for column in named if not _RESPONSE_NAME.search(cells[column])] or named
        if 0 < len(axes) < max(len(numeric), 2):
            return axes
    return numeric[:1]


def _band_column(
    rows: list[DataRow], names: dict[int, list[str]], numeric: list[int]
) -> int | None:
    """The column that says which band each row is of, if there is one."""
    for column, own in names.items():
        distinct = {row.cell(column) for row in rows} - {""}
        if not 0 < len(distinct) <= len(rows) / 2:
            continue
        headed = any(map(_BAND_COLUMN.fullmatch, own)) and len(set(numeric) - {column}) >= 2
        if headed or (not own and column < min(numeric, default=0) and len(distinct) > 1):
            return column
    return None


def _rows_by_band(rows: list[DataRow], column: int) -> dict[str, list[DataRow]]:
    bands: dict[str, list[DataRow]] = {}
    band = ""
    for row in rows:
        band = row.cell(column).lower() or band  # a merged cell names only its first row
        bands.setdefault(band, []).append(row)
    return bands

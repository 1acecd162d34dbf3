"""A band's spectral response from a table: its unit, and its cells that hold no measurement."""

import re
from pathlib import Path

import numpy as np

from tircal_stream.arraymath import Mask, runs
from tircal_stream.errors import InputError
from tircal_stream.instrument.model import WAVELENGTHS
from tircal_stream.instrument.response_sheets import Curve, find_curve
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.tables.numbers import is_no_value
from tircal_stream.io.tables.sheets import Sheet, read_sheet

_UNITS = re.compile(
    r"(?<![a-z])(?:(?P<nm>nm|nanomet[a-z]*)|(?P<um>[uµμ]m|micro[nm][a-z]*)"
    r"|(?P<wavenumber>cm[\s^_*({]*+[-\u2212\u207b]\s*[1¹]|/\s*cm|wave[ _]?numbers?))"
    r"(?![a-z])"
)
_HIGH_CODES = (999, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999, 32_767, 65_535)
_LARGEST_REAL = 1e20
# Shares of the response's peak:
_DEEPEST_NOISE = 0.25
_OUT_OF_BAND = 0.02
_CUT_SHORT = 0.2
_MOST_BRIDGED = 1 / 3  # of its area


def read_response(path: Path, band_name: str = "") -> tuple[Floats, Floats]:
    """Ascending wavelengths in µm, and the response at each."""
    sheet = read_sheet(path, "Response table", least_columns=2)
    curve = find_curve(sheet, band_name)
    axis, response = _measured_points(sheet, curve, band_name)
    if len(axis) < 2 or (axis <= 0).any():
        raise InputError(f"{sheet.file.subject} needs two or more rows, at positive wavelengths.")
    headings = [*sheet.blocks[0].headings, *curve.headings]
    unit = _stated_unit([*(row.text for row in headings), *curve.axis_names[::-1]])
    with np.errstate(over="ignore"):
        microns = {"nm": axis / 1000, "wavenumber": 1e4 / axis}.get(unit, axis)
    shortest, longest = WAVELENGTHS["reflective"]
    if microns.min() < shortest or microns.max() > longest:
        raise InputError(
            f"{sheet.file.subject} runs from {axis.min():g} to {axis.max():g}, which cannot be "
            f"{unit}. Name the unit in the header (um, nm or cm-1), wavelength first."
        )
    microns, response = np.unique(np.column_stack([microns, response]), axis=0).T
    if (repeated := microns[1:][np.diff(microns) == 0]).size:
        raise InputError(f"{sheet.file.subject} gives {repeated[0]:g} µm two different responses.")
    area = np.trapezoid(response / (np.abs(response).max() or 1), microns)
    if not area > 0:
        raise InputError(f"{sheet.file.subject} has no positive response.")
    return microns, response


def no_data_codes(response: Floats) -> Mask:
    """Values such as -99 and 9999, which no noise could give beside the rest."""
    maybe_high = (response[:, None] == _HIGH_CODES).any(axis=1) | (response >= _LARGEST_REAL)
    peak = np.fmax.reduce(response[~maybe_high], initial=0)
    high = maybe_high & (response > 5 * peak)
    return np.asarray(high | (response >= _LARGEST_REAL) | (response < -_DEEPEST_NOISE * peak))


def _column(sheet: Sheet, curve: Curve, column: int) -> Floats:
    values = [sheet.measurement(row, column) for row in curve.rows]
    for row, value in zip(curve.rows, values, strict=True):
        if value is None and not is_no_value(row.cell(column)):
            raise sheet.file.unexpected(row, "a wavelength and a response")
    return np.array(values, float)


def _measured_points(sheet: Sheet, curve: Curve, band_name: str) -> tuple[Floats, Floats]:
    axis, response = (_column(sheet, curve, column) for column in (curve.axis, curve.column))
    response[no_data_codes(response)] = np.nan
    if np.isnan(response).all():
        whose = f" for band '{band_name}'" if band_name else ""
        raise InputError(f"{sheet.file.subject} has no positive response{whose}: it holds no data.")
    # A band that is shorter than the others is padded, with blanks, zeros or codes.
    placed = (axis > 0) & (axis < _LARGEST_REAL) & ~((axis >= 9999) & np.isnan(response))
    for index in np.flatnonzero(~placed & (np.nan_to_num(response) != 0)):
        raise sheet.file.unexpected(curve.rows[index], "a positive wavelength and a response")
    order = np.flatnonzero(placed)[np.argsort(axis[placed], kind="stable")]
    rows = [curve.rows[index] for index in order]
    axis, response = axis[order], response[order]

    known = ~np.isnan(response)
    peak, area = np.fmax.reduce(response, initial=0), np.trapezoid(response[known], axis[known])
    bridged, cut_off = [], []
    gaps = [run for run in runs(known) if not known[run.start]] if known.any() else []
    for gap in gaps:
        sides = [index for index in (gap.start - 1, gap.stop) if 0 <= index < len(axis)]
        height, row = response[sides].max(), rows[gap.start]
        if len(sides) == 1:
            is_blank = not row.cell(curve.column) and gap.stop - gap.start == 1
            if curve.stands_alone and is_blank and height > _CUT_SHORT * peak:
                raise sheet.file.unexpected(row, "a wavelength and a response")
            if height > _CUT_SHORT * peak:
                cut_off += rows[gap]
        elif height <= _OUT_OF_BAND * peak:
            if gap.stop - gap.start > 1:  # a straight line across would add a shelf to the band
                response[gap] = 0
        elif np.trapezoid(response[sides], axis[sides]) > _MOST_BRIDGED * area:
            raise sheet.file.unexpected(row, "a response, since too much of the band lacks one")
        else:
            bridged += rows[gap]
    sheet.file.warn(bridged, "has no response, and is interpolated")
    sheet.file.warn(cut_off, "has no response, which cuts the band short")
    kept = ~np.isnan(response)
    return axis[kept], response[kept]


def _stated_unit(header_lines: list[str]) -> str:
    """The unit named nearest to the numbers."""
    for line in reversed(header_lines):
        # "Sampled every 5 nm" is about something else.
        if match := _UNITS.search(re.sub(r"\b\d[\d.]{0,20} ?(nm|[uµμ]m|cm)", "", line.lower())):
            return str(match.lastgroup)
    return "um"

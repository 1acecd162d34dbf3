"""The tables that an instrument file can point to: spectral responses and flat fields."""

import re
from pathlib import Path

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.instrument.model import WAVELENGTHS
from tircal_stream.spectral.model import Floats
from tircal_stream.text.tables import NumericTable, read_numeric_table

_UNITS = re.compile(
    r"(?<![a-z])(?:(?P<nm>nm|nanomet[a-z]*)|(?P<um>[uµμ]m|micro[nm][a-z]*)"
    r"|(?P<wavenumber>cm\s*[\^_*({]*\s*[-\u2212\u207b]\s*[1¹]|(?:1\s*)?/\s*cm|wave[ _]?numbers?))"
    r"(?![a-z])"
)
_AXIS_NAME = re.compile(r"wave|lambda|λ|wvl|^wl")
_RESPONSE_NAME = re.compile(r"resp|rsr|srf")


def read_response(path: Path, band_name: str = "") -> tuple[Floats, Floats]:
    """Ascending wavelengths in µm, and the response at each."""
    table = read_numeric_table(path, "Response table", least_columns=2)
    axis_column, response_column = _choose_columns(table, band_name, path)
    axis, response = table.values[:, axis_column], table.values[:, response_column]
    if len(axis) < 2 or (axis <= 0).any():
        raise InputError(f"Response table {path} needs two or more rows, at positive wavelengths.")
    unit = _stated_unit([*table.preamble, *table.names[axis_column : axis_column + 1]])
    with np.errstate(over="ignore"):
        microns = {"nm": axis / 1000, "wavenumber": 1e4 / axis}.get(unit, axis)
    shortest, longest = WAVELENGTHS["reflective"]
    if microns.min() < shortest or microns.max() > longest:
        raise InputError(
            f"Response table {path} runs from {axis.min():g} to {axis.max():g}, which cannot be "
            f"{unit}. Name the unit in the header (um, nm or cm-1), wavelength first."
        )
    microns, response = np.unique(np.column_stack([microns, response]), axis=0).T
    if (repeated := microns[1:][np.diff(microns) == 0]).size:
        raise InputError(f"Response table {path} gives {repeated[0]:g} µm two different responses.")
    area = np.trapezoid(response / (np.abs(response).max() or 1), microns)
    if not area > 0:
        raise InputError(f"Response table {path} has no positive response.")
    return microns, response


def _stated_unit(header_lines: list[str]) -> str:
    """The unit named nearest to the numbers."""
    for line in reversed(header_lines):
        # "Sampled every 5 nm" is about something else.
        if match := _UNITS.search(re.sub(r"\b\d[\d.]* ?(nm|[uµμ]m|cm)", "", line.lower())):
            return str(match.lastgroup)
    return "um"


def _choose_columns(table: NumericTable, band_name: str, path: Path) -> tuple[int, int]:
    count = table.values.shape[1]
    axes = [index for index, name in enumerate(table.names) if _AXIS_NAME.search(name)]
    axis = axes[0] if axes else 0
    others = [index for index in range(count) if index not in (axes or [0])]
    names = table.names or [""] * count
    for candidates in (
        others,
        [index for index in others if band_name and names[index] == band_name.lower()],
        [index for index in others if _RESPONSE_NAME.search(names[index])],
    ):
        if len(candidates) == 1:
            return axis, candidates[0]
    raise InputError(
        f"Response table {path} has {count} columns. Keep two (wavelength, response), or head "
        "the right one 'response' or with the band's name. Decimal commas need another separator."
    )


def read_flat_field(path: Path) -> Floats:
    """Each detector's relative response, from rows of [detector,] value or of FF, DC, UF."""
    table = read_numeric_table(path, "Flat-field table", least_columns=1)
    values = table.values
    if values.shape[1] == 1 and np.array_equal(values[:, 0], np.arange(len(values))):
        raise InputError(f"Flat-field table {path} lists detectors, but no values.")
    if values.shape[1] in (2, 4):
        if table.names[-1:] and table.names[-1].startswith("det"):
            values = np.roll(values, 1, axis=1)
        values = values[np.argsort(values[:, 0])]
        if not np.array_equal(values[:, 0], np.arange(len(values))):
            raise InputError(f"Flat-field table {path} must list detectors 0, 1, 2... once each.")
        values = values[:, 1:]
    if values.shape[1] == 1:
        return values[:, 0]
    if values.shape[1] != 3 or not values[:, 2].all():
        raise InputError(
            f"Flat-field table {path} needs one value a row, or three: the flat image, the dark "
            "current and the uniform field's non-zero value."
        )
    return np.asarray((values[:, 0] - values[:, 1]) / values[:, 2])

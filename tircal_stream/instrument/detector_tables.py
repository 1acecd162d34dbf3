"""Tables with a row for each detector: a flat field, or the non-linearity."""

from pathlib import Path

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.spectral.model import Floats
from tircal_stream.text.tables import read_numeric_table


def _by_detector(path: Path, what: str) -> Floats:
    """(detector, column), less any column of the detectors' indices."""
    table = read_numeric_table(path, what, least_columns=1)
    values = table.values
    if values.shape[1] == 1 and np.array_equal(values[:, 0], np.arange(len(values))):
        raise InputError(f"{what} {path} lists detectors, but no values.")
    if values.shape[1] not in (2, 4):
        return values
    if table.names[-1:] and table.names[-1].startswith("det"):
        values = np.roll(values, 1, axis=1)
    values = values[np.argsort(values[:, 0])]
    if not np.array_equal(values[:, 0], np.arange(len(values))):
        raise InputError(f"{what} {path} must list detectors 0, 1, 2... once each.")
    return values[:, 1:]


def read_nonlinearity(path: Path) -> Floats:
    values = _by_detector(path, "Non-linearity table")
    if values.shape[1] != 1:
        raise InputError(f"Non-linearity table {path} needs one value for each detector.")
    return values[:, 0]


def read_flat_field(path: Path) -> Floats:
    """Each detector's relative response, from rows of [detector,] value or of FF, DC, UF."""
    values = _by_detector(path, "Flat-field table")
    if values.shape[1] == 1:
        return values[:, 0]
    if values.shape[1] != 3 or not values[:, 2].all():
        raise InputError(
            f"Flat-field table {path} needs one value a row, or three: the flat image, the dark "
            "current and the uniform field's non-zero value."
        )
    return np.asarray((values[:, 0] - values[:, 1]) / values[:, 2])

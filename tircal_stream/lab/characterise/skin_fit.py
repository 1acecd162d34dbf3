"""Tie a blackbody's thermometers to a transfer radiometer's reading of its surface."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.polynomial import polynomial

from tircal_stream.errors import InputError, counted
from tircal_stream.io.tables import quantities
from tircal_stream.io.tables.records import Column, read_records
from tircal_stream.lab.fitting.assessment import Figures
from tircal_stream.lab.plots import Panel, Trace
from tircal_stream.lab.regression import regress


def _also_with_temperature(*names: str) -> list[str]:
    return [form for name in names for form in (name, f"{name} temperature", f"t {name}")]


_COLUMNS = (
    Column(
        "thermometer",
        [
            *_also_with_temperature("thermometer", "thermometers", "sensor", "bulk", "prt", "rtd"),
            *("reading", "temperature"),
        ],
    ),
    Column(
        "radiometer",
        _also_with_temperature("radiometer", "transfer radiometer", "skin", "reference", "surface"),
    ),
)
_MOST_DEGREE = 3
_LEAST_RANGE = 2.0  # K, for each degree of the polynomial
_MOST_CORRECTION = 10.0  # K


@dataclass(frozen=True)
class Skin(Figures):
    """The result of `lab.skin`.

    Attributes:
        temperature_correction: The polynomial in K, constant term first, as that key's value.
        temperature_correction_error: The standard error of each term.
        rms: The radiometer's scatter about it, in K.
        temperature_range: The lowest and the highest reading of the thermometers, in K.
    """

    temperature_correction: list[float]
    temperature_correction_error: list[float]
    rms: float
    temperature_range: list[float]


def fit_skin(path: Path, degree: int) -> tuple[Skin, list[Panel]]:
    if degree not in range(_MOST_DEGREE + 1):
        raise InputError(f"degree must be a whole number from 0 to {_MOST_DEGREE}, not {degree!r}.")
    table = read_records(path, "The table", _COLUMNS)
    both = [quantities.kelvin(table, column.name, allow_missing=True) for column in _COLUMNS]
    inner, skin = np.array(both)[:, quantities.complete_rows(table, both)]
    if len(inner) < degree + 2 or len(np.unique(inner.round(1))) <= degree:
        raise InputError(
            f"{table.subject} has {counted(len(inner), 'reading')}, which is too few, or at too "
            f"few temperatures, for a polynomial of degree {degree}. Measure more, or lower "
            "--degree."
        )
    if np.ptp(inner) < _LEAST_RANGE * degree:
        raise InputError(
            f"{table.subject} spans {np.ptp(inner):.2f} K, which is too narrow a range for a "
            f"polynomial of degree {degree}. With --degree 0 only an offset is fitted."
        )
    if (most := np.abs(skin - inner).max()) > _MOST_CORRECTION:
        raise InputError(
            f"{table.subject} has two readings that differ by {most:.0f} K. "
            "Check the readings and their units."
        )
    fit = regress([inner**power for power in range(degree + 1)], skin - inner)
    result = Skin(
        polynomial.polyadd(fit.coefficients, [0, 1]).tolist(),
        np.pad(fit.errors, (0, int(degree == 0))).tolist(),
        fit.scatter,
        [float(inner.min()), float(inner.max())],
    )
    even = np.linspace(inner.min(), inner.max(), 100)
    series = [
        Trace("points", inner, skin - inner, "readings"),
        Trace("curve", even, polynomial.polyval(even, fit.coefficients), "fit"),
    ]
    title = f"The surface against the thermometers: {fit.scatter:.3f} K rms"
    return result, [Panel(title, "thermometers (K)", "radiometer minus thermometers (K)", series)]

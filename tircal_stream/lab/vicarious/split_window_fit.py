"""The coefficients of a split window, from match-ups or from runs of a radiative-transfer model."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tircal_stream.errors import InputError, counted
from tircal_stream.geo.lst import split_window
from tircal_stream.io.tables import quantities
from tircal_stream.io.tables.records import Column, read_records
from tircal_stream.lab.fitting.assessment import Figures
from tircal_stream.lab.regression import regress
from tircal_stream.provenance import SIGNATURE

_COLUMNS = (
    *(
        Column(
            f"t{n}",
            [f"{name} {n}" for name in ("bt", "tb", "temperature", "brightness temperature")],
        )
        for n in (1, 2)
    ),
    *(Column(f"emissivity{n}", (f"e{n}", f"eps{n}", f"epsilon{n}", f"emis{n}")) for n in (1, 2)),
    Column("water_vapour", ("water vapor", "w", "wv", "tcwv")),
    Column("lst", ("surface temperature", "land surface temperature", "skin temperature", "ts")),
)
_LEAST_ROWS = 14
_LEAST_INDEPENDENCE = 1e-5


@dataclass(frozen=True)
class SplitWindowFit(Figures):
    """The result of `lab.fit_split_window`.

    Attributes:
        output: The absolute path of the file of coefficients.
        coefficients: c0 to c6.
        errors: The standard error of each.
        rms: The scatter of the surface's temperature about the fit, in K.
        matchups: The number of rows that were used.
    """

    output: str
    coefficients: list[float]
    errors: list[float]
    rms: float
    matchups: int


def fit_coefficients(path: Path, output: str) -> SplitWindowFit:
    table = read_records(path, "The table", _COLUMNS)
    columns = [
        *(quantities.kelvin(table, name, allow_missing=True) for name in ("t1", "t2", "lst")),
        *(quantities.share(table, name) for name in ("emissivity1", "emissivity2")),
        quantities.water_vapour(table, "water_vapour"),
    ]
    first, second, surface, *others = np.array(columns)[:, quantities.complete_rows(table, columns)]
    if len(first) < _LEAST_ROWS:
        raise InputError(
            f"{table.subject} has {counted(len(first), 'match-up')}, which is too few. Seven "
            f"coefficients need {_LEAST_ROWS} or more."
        )
    terms = split_window.terms(first, second, split_window.Conditions(*others))
    if (fit := regress(terms, surface - first)).independence < _LEAST_INDEPENDENCE:
        raise InputError(
            f"{table.subject} has too narrow a range to tell the coefficients apart. The "
            "difference between the bands, the water vapour, the mean emissivity and the "
            "difference between the emissivities must each vary."
        )
    coefficients, errors = fit.coefficients.tolist(), fit.errors.tolist()
    return SplitWindowFit(output, coefficients, errors, fit.scatter, len(first))


def as_toml(fit: SplitWindowFit, bands: Sequence[str] | None) -> str:
    lines = [
        f"# {SIGNATURE} from {counted(fit.matchups, 'match-up')}.",
        f"coefficients = [{', '.join(f'{each:.7g}' for each in fit.coefficients)}]",
        f"uncertainty = {fit.rms:.4f}  # K",
        *([f"bands = {json.dumps(list(bands), ensure_ascii=False)}"] if bands else []),
    ]
    return "\n".join(lines) + "\n"

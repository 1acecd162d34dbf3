"""A table's columns in our units, from those that the table states."""

import logging
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError, index_spans
from tircal_stream.io.tables.numbers import parse_number
from tircal_stream.io.tables.records import Records
from tircal_stream.io.units import GRAMS_PER_CM2, KELVIN, SECONDS, SHARE, Conversions, spelling

_log = logging.getLogger("tircal_stream")

_MOST_GRAMS_PER_CM2 = 10.0
_NO_DATA = (-9999, -999, -999.9)
LEAST_KELVIN = 70.0  # liquid nitrogen passes
_LONGEST_EXPOSURE = 0.2  # seconds


def _wrong_unit(table: Records, name: str, units: list[str], unit: str, remedy: str) -> InputError:
    if unit == table.units[name]:
        return InputError(f"{table.subject} gives the {name} in '{unit}'. {remedy}")
    numbers = (parse_number(table.text(row, name)) for row in table.rows)
    index = next(
        i for i, number in enumerate(numbers) if number and number.unit and units[i] == unit
    )
    row = table.rows[index]
    return table.error(row, f"it gives the {name} in '{unit}'", remedy)


def converted(
    table: Records, name: str, conversions: Conversions, allow_missing: bool = False
) -> tuple[NDArray[np.float64], bool]:
    """Read a column in our unit, and say whether the table stated its own."""
    values, units = table.quantities(name, allow_missing)
    spelt = {unit: spelling(unit) for unit in set(units)}
    for unit in spelt:
        if spelt[unit] not in conversions:
            known = ", ".join(filter(None, conversions))
            raise _wrong_unit(table, name, units, unit, f"Use one of: {known}.")
    if allow_missing:
        values[np.isin(values, _NO_DATA)] = np.nan
    scale, shift = np.array([conversions[spelt[unit]] for unit in units]).T
    return scale * values + shift, any(units)


def kelvin(table: Records, name: str, allow_missing: bool = False) -> NDArray[np.float64]:
    values, stated = converted(table, name, KELVIN, allow_missing)
    if (least := np.fmin.reduce(values)) < (1 if stated else LEAST_KELVIN):
        raise InputError(
            f"{table.subject} has a {name} of {least:g} K, which looks like Celsius. State the "
            f"unit in the heading, as in '{name} (degC)'."
        )
    return values


def seconds(table: Records, name: str, allow_missing: bool = False) -> NDArray[np.float64]:
    values, stated = converted(table, name, SECONDS, allow_missing)
    if not stated and (most := np.fmax.reduce(values)) > _LONGEST_EXPOSURE:
        raise InputError(
            f"{table.subject} has an {name} of {most:g}, which does not look like seconds. State "
            f"the unit in the heading, as in '{name} (us)'."
        )
    return values


def _within(
    table: Records, name: str, values: NDArray[np.float64], most: float, remedy: str
) -> None:
    for index in np.flatnonzero((values < 0) | (values > most)):
        cause = f"the {name} of {values[index]:g} is not between 0 and {most:g}"
        raise table.error(table.rows[index], cause, remedy)


def share(table: Records, name: str) -> NDArray[np.float64]:
    """Read a column of shares from 0 to 1, with NaN for a blank."""
    values, _ = converted(table, name, SHARE, allow_missing=True)
    _within(table, name, values, 1, f"For percentages, write '{name} (%)' in the heading.")
    return values


def water_vapour(table: Records, name: str) -> NDArray[np.float64]:
    """Read a column of water vapour in g/cm², with NaN for a blank."""
    values, _ = converted(table, name, GRAMS_PER_CM2, allow_missing=True)
    _within(
        table, name, values, _MOST_GRAMS_PER_CM2, f"For mm, write '{name} (mm)' in the heading."
    )
    return values


def radiance(table: Records, name: str) -> NDArray[np.float64]:
    """Read a column in W m-2 sr-1 um-1, however that is spelt, with NaN for a blank."""
    units = table.quantities(name, allow_missing=True)[1]
    for unit in set(units):
        # Only the letters count, since a code page may garble the rest, and the µ too.
        letters = re.sub(r"[^a-z]", "", unit).replace("micron", "m")
        if not re.fullmatch(r"(w(msru?m|mu?msr|srmu?m))?", letters):
            raise _wrong_unit(table, name, units, unit, "Use W m-2 sr-1 um-1.")
    return converted(
        table, name, dict.fromkeys(map(spelling, set(units)), (1.0, 0.0)), allow_missing=True
    )[0]


def complete_rows(table: Records, columns: Sequence[NDArray[np.float64]]) -> NDArray[np.bool_]:
    """Mark the rows that have a value in all these columns, and warn of the others."""
    is_complete = np.asarray(~np.isnan(columns).any(axis=0))
    if lines := [table.rows[index].line for index in np.flatnonzero(~is_complete)]:
        _log.warning("%s lacks a value in line %s, left out.", table.subject, index_spans(lines))
    return is_complete

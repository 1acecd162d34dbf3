"""A table's columns in our units, from those that the table states."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.text.records import Records

Conversions = Mapping[str, tuple[float, float]]  # ours = scale * theirs + shift, by their unit

_TO_KELVIN: Conversions = {
    **dict.fromkeys(("", "k", "kelvin"), (1.0, 0.0)),
    **dict.fromkeys(("c", "celsius"), (1.0, 273.15)),
    **dict.fromkeys(("f", "fahrenheit"), (5 / 9, 273.15 - 32 * 5 / 9)),
}
_TO_SECONDS: Conversions = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), (1.0, 0.0)),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), (1e-3, 0.0)),
    **dict.fromkeys(("us", "usec", "microsecond", "microseconds"), (1e-6, 0.0)),
    "ns": (1e-9, 0.0),
}
_LEAST_KELVIN = 70.0  # liquid nitrogen passes
_LONGEST_EXPOSURE = 0.2  # seconds


def converted(
    table: Records, name: str, conversions: Conversions, may_lack: bool = False
) -> tuple[NDArray[np.float64], bool]:
    """The values, and whether their unit was stated."""
    values, units = table.quantities(name, may_lack)
    for unit in set(units) - set(conversions):
        known = ", ".join(filter(None, conversions))
        raise InputError(f"{table.subject} gives the {name} in '{unit}'. Use one of: {known}.")
    scale, shift = np.array([conversions[unit] for unit in units]).T
    return scale * values + shift, any(units)


def kelvin(table: Records, name: str, may_lack: bool = False) -> NDArray[np.float64]:
    values, stated = converted(table, name, _TO_KELVIN, may_lack)
    if (least := np.fmin.reduce(values)) < (1 if stated else _LEAST_KELVIN):
        raise InputError(
            f"{table.subject} has a {name} of {least:g} K, which looks like Celsius. State the "
            f"unit in the heading, as in '{name} (degC)'."
        )
    return values


def seconds(table: Records, name: str, may_lack: bool = False) -> NDArray[np.float64]:
    values, stated = converted(table, name, _TO_SECONDS, may_lack)
    if not stated and (most := np.fmax.reduce(values)) > _LONGEST_EXPOSURE:
        raise InputError(
            f"{table.subject} has an {name} of {most:g}, which does not look like seconds. State "
            f"the unit in the heading, as in '{name} (us)'."
        )
    return values

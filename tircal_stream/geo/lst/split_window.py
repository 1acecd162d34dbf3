"""Land surface temperature from two bands, after Jiménez-Muñoz and others (2014)."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from tircal_stream.flags import Quality
from tircal_stream.geo.layers import Layers
from tircal_stream.io.text.documents import convert, read_toml

Coefficient = Annotated[float, Meta(ge=-1e6, le=1e6)]


class SplitWindow(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The keys of a file of coefficients."""

    coefficients: Annotated[tuple[Coefficient, ...], Meta(min_length=7, max_length=7)]
    bands: tuple[str, str] | None = None
    uncertainty: Annotated[float, Meta(ge=0, le=100)] | None = None  # K, of the formula itself


class Conditions(NamedTuple):
    """Each is one number, or an image."""

    first_emissivity: Any
    second_emissivity: Any
    water_vapour: Any


class InputErrors(NamedTuple):
    emissivity: float  # of each band's, taken to be independent
    water_vapour: float


def read_split_window(path: Path) -> SplitWindow:
    return convert(read_toml(path, "Coefficients file"), SplitWindow, f"Coefficients file {path}")


def terms(first: Any, second: Any, conditions: Conditions) -> list[Any]:
    """What each coefficient multiplies. Their sum is the surface's temperature less `first`."""
    one, other, vapour = conditions
    d, greyness, contrast = first - second, 1 - (one + other) / 2, one - other
    return [np.ones_like(d), d, d * d, greyness, vapour * greyness, contrast, vapour * contrast]


def surface_temperature(
    window: SplitWindow, first: Layers, second: Layers, conditions: Conditions, errors: InputErrors
) -> Layers:
    """It has both bands' flags, and is `missing` where a condition is not known."""
    c, t1, t2 = window.coefficients, first.kelvin.astype(float), second.kelvin.astype(float)
    _, d, _, greyness, _, contrast, _ = each = terms(t1, t2, conditions)
    kelvin = t1 + sum(factor * term for factor, term in zip(c, each, strict=True))
    per_difference, vapour = c[1] + 2 * c[2] * d, conditions.water_vapour
    per_greyness, per_contrast = c[3] + c[4] * vapour, c[5] + c[6] * vapour
    variance = (
        (window.uncertainty or 0) ** 2
        + (per_greyness**2 / 2 + 2 * per_contrast**2) * errors.emissivity**2
        + ((c[4] * greyness + c[6] * contrast) * errors.water_vapour) ** 2
    )
    if first.errors is not None and second.errors is not None:
        variance = variance + ((1 + per_difference) * first.errors) ** 2
        variance += (per_difference * second.errors) ** 2
    flags, has_no_value = first.flags | second.flags, np.isnan(kelvin)
    flags[has_no_value & ~np.isnan(d)] |= np.uint16(Quality.MISSING)
    flags[has_no_value] &= ~np.uint16(Quality.REPAIRED)
    error = np.where(has_no_value, np.nan, np.sqrt(variance))
    return Layers(kelvin.astype(np.float32), flags, error.astype(np.float32))

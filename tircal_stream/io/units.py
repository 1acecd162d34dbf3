"""The units that users' tables and rasters may state, however they are spelt."""

import re
import unicodedata
from collections.abc import Mapping

# Ours = scale * theirs + shift, by their unit as `spelling` gives it. "" is for none stated.
Conversions = Mapping[str, tuple[float, float]]

KELVIN: Conversions = {
    **dict.fromkeys(("", "k", "kelvin", "kelvins"), (1.0, 0.0)),
    **dict.fromkeys(("c", "celsius", "centigrade"), (1.0, 273.15)),
    **dict.fromkeys(("f", "fahrenheit"), (5 / 9, 273.15 - 32 * 5 / 9)),
}
KELVIN_DIFFERENCE: Conversions = {unit: (scale, 0.0) for unit, (scale, _) in KELVIN.items()}
SECONDS: Conversions = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), (1.0, 0.0)),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), (1e-3, 0.0)),
    **dict.fromkeys(("us", "usec", "microsecond", "microseconds"), (1e-6, 0.0)),
    "ns": (1e-9, 0.0),
}
SHARE: Conversions = {
    **dict.fromkeys(("", "-", "1", "0-1", "fraction", "none", "n/a"), (1.0, 0.0)),
    **dict.fromkeys(("unitless", "dimensionless"), (1.0, 0.0)),
    **dict.fromkeys(("%", "percent", "pct"), (0.01, 0.0)),
}
GRAMS_PER_CM2: Conversions = {
    **dict.fromkeys(("", "cm", "g/cm2", "gcm-2"), (1.0, 0.0)),
    **dict.fromkeys(("mm", "kg/m2", "kgm-2"), (0.1, 0.0)),
}
METRES: Conversions = {
    **dict.fromkeys(("", "m", "metre", "metres", "meter", "meters"), (1.0, 0.0)),
    **dict.fromkeys(("ft", "foot", "feet"), (0.3048, 0.0)),
    **dict.fromkeys(
        ("ftus", "us-ft", "footus", "ussurveyfoot", "ussurveyfeet"), (1200 / 3937, 0.0)
    ),
    **dict.fromkeys(("cm", "centimetre", "centimeter"), (0.01, 0.0)),
    **dict.fromkeys(("km", "kilometre", "kilometer"), (1000.0, 0.0)),
}


def spelling(unit: str) -> str:
    """In lower case, without brackets, spaces, signs of powers, or any form of "degrees"."""
    text = unicodedata.normalize("NFKC", unit).lower().replace("μ", "u").replace("\u2212", "-")
    return re.sub(r"^(?:deg(?:rees?)?|grad|o)(?=[kcf])", "", re.sub(r"[^a-z0-9%/-]", "", text))

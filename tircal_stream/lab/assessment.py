"""How well a calibration does at each set point."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tircal_stream.spectral.model import Floats

LEAST_TO_HOLD_OUT = 4  # set points
_MISFIT_KELVIN = 1.0


@dataclass(frozen=True)
class SetPoint:
    """Figures are in kelvin at the set point's temperature; NaN where it was left out."""

    temperature: float
    integration_time: float = math.nan
    saturated: bool = False
    held_out: bool = False  # judged by a fit that did not see it
    mean_counts: float = math.nan
    nedt: float = math.nan
    accuracy: float = math.nan  # calibrated minus true, the mean over pixels
    linearity: float = math.nan  # the same for the best straight line
    fixed_pattern_before: float = math.nan
    fixed_pattern_after: float = math.nan


@dataclass
class BandAssessment:
    setpoints: list[SetPoint] = field(default_factory=list)
    saturation_temperatures: list[dict[str, float]] = field(default_factory=list)
    bad: dict[str, int] = field(default_factory=dict)  # pixels or detectors of each kind
    flat_field_scatter: float = math.nan  # of a reflective band


def as_json(bands: dict[str, BandAssessment], warnings: list[str]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {
        "bands": {name: plain(asdict(band)) for name, band in bands.items()},
        "left_out": _saturated(bands),
        "warnings": warnings,
    }


def _saturated(bands: dict[str, BandAssessment]) -> list[str]:
    def name(point: SetPoint) -> str:
        time = f" at {point.integration_time * 1e6:g} µs" if point.integration_time > 0 else ""
        return f"{point.temperature:.2f} K{time}"

    lists = {
        band: [name(p) for p in found.setpoints if p.saturated] for band, found in bands.items()
    }
    return [
        f"{band}: saturated set points left out: {', '.join(names)}."
        for band, names in lists.items()
        if names
    ]


def misfit_warnings(bands: dict[str, BandAssessment]) -> list[str]:
    """Each band's worst set point, if it is far off. The ends are judged only by extrapolation."""
    warnings = []
    for band, found in bands.items():
        judged = [point for point in found.setpoints if math.isfinite(point.accuracy)]
        ends = [pick((p.temperature for p in judged), default=0) for pick in (min, max)]
        inner = [point for point in judged if ends[0] < point.temperature < ends[1]]
        worst = max(inner, key=lambda point: abs(point.accuracy) - point.nedt, default=None)
        if worst is not None and abs(worst.accuracy) > _MISFIT_KELVIN + worst.nedt:
            warnings.append(
                f"{band}: the set point at {worst.temperature:.2f} K is {worst.accuracy:+.2f} "
                "K off "
                "the fit. Check that the source had settled, or measure more set points."
            )
    return warnings


def robust_sigma(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return (
        1.4826 * float(np.median(np.abs(finite - np.median(finite)))) if finite.size else math.nan
    )

"""How well a calibration does at each set point."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tircal_stream.calling import JsonResult
from tircal_stream.instrument.spectral.model import Floats

LEAST_TO_HOLD_OUT = 4  # set points
_MISFIT_KELVIN = 1.0


@dataclass(frozen=True)
class SetPoint:
    """How a calibration does at one set point. A figure is NaN if the point was left out.

    Attributes:
        temperature: The source's temperature, in K.
        integration_time: In seconds, for a camera.
        saturated: Whether it was left out because it saturates.
        held_out: Whether it was judged by a fit that did not see it.
        mean_counts: The mean of the band's counts.
        nedt: The noise of one pixel, in K.
        accuracy: The calibrated temperature minus the true one, as the mean over pixels, in K.
        linearity: The same for the best straight line, in K.
        fixed_pattern_before: The scatter from pixel to pixel without the calibration, in K.
        fixed_pattern_after: The same with it, in K.
        housing_temperature: A camera's own, in K, if the series states it.
    """

    temperature: float
    integration_time: float = math.nan
    saturated: bool = False
    held_out: bool = False
    mean_counts: float = math.nan
    nedt: float = math.nan
    accuracy: float = math.nan
    linearity: float = math.nan
    fixed_pattern_before: float = math.nan
    fixed_pattern_after: float = math.nan
    housing_temperature: float = math.nan


@dataclass
class BandAssessment:
    """How a calibration does in one band.

    Attributes:
        setpoints: A `SetPoint` for each of the series'.
        saturation_temperatures: For each "integration_time" in seconds, the "temperature" in K
            at which the median pixel saturates.
        bad: The number of bad pixels or detectors of each kind.
        flat_field_scatter: A reflective band's fixed pattern before the flat field, as a share.
        housing_share: How much of its housing's radiance a camera sees, if that was fitted.
    """

    setpoints: list[SetPoint] = field(default_factory=list)
    saturation_temperatures: list[dict[str, float]] = field(default_factory=list)
    bad: dict[str, int] = field(default_factory=dict)
    flat_field_scatter: float = math.nan
    housing_share: float = math.nan

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "BandAssessment":
        def numbers(entry: dict[str, Any]) -> dict[str, Any]:
            return {key: math.nan if value is None else value for key, value in entry.items()}

        return cls(
            [SetPoint(**numbers(point)) for point in stored["setpoints"]],
            [numbers(entry) for entry in stored["saturation_temperatures"]],
            stored["bad"],
            numbers(stored)["flat_field_scatter"],
            numbers(stored).get("housing_share", math.nan),
        )


def json_data(value: Any) -> Any:
    """Copy nested data with Python's own numbers, and None for NaN."""
    if isinstance(value, dict):
        return {key: json_data(item) for key, item in value.items()}
    if isinstance(value, list):
        return [json_data(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Figures(JsonResult):
    """A result in which a figure that could not be measured is NaN."""

    def to_dict(self) -> dict[str, Any]:
        """Give what `--json` prints, with None for NaN."""
        return dict(json_data(super().to_dict()))


def as_json(bands: dict[str, BandAssessment], warnings: list[str]) -> dict[str, Any]:
    return {
        "bands": {name: json_data(asdict(band)) for name, band in bands.items()},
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


def _noise(point: SetPoint) -> float:
    return 0.0 if math.isnan(point.nedt) else point.nedt


def misfit_warnings(bands: dict[str, BandAssessment]) -> list[str]:
    """Warn of each band's worst set point if it is far off, but not of the extrapolated ends."""
    warnings = []
    for band, found in bands.items():
        judged = [point for point in found.setpoints if math.isfinite(point.accuracy)]
        ends = [pick((p.temperature for p in judged), default=0) for pick in (min, max)]
        inner = [point for point in judged if ends[0] < point.temperature < ends[1]]
        worst = max(inner, key=lambda point: abs(point.accuracy) - _noise(point), default=None)
        if worst is not None and abs(worst.accuracy) > _MISFIT_KELVIN + _noise(worst):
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

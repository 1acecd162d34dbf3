"""A laboratory fit, judged against the requirements in the instrument file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from tircal_stream.instrument import Band, Instrument
from tircal_stream.lab.fitting.assessment import BandAssessment, SetPoint

_NEAR_KELVIN = 5.0  # a set point so near stands for the required temperature


@dataclass(frozen=True)
class RequirementCheck:
    """One requirement of one band. All figures are in K.

    Attributes:
        band: The band's name.
        quantity: "accuracy" or "nedt".
        temperature: That of the scene for which it is required.
        limit: The most that is allowed.
        value: What the series showed; NaN if it showed nothing near that temperature.
        margin: The limit less the value.
        status: "met", "missed" or "not tested".
    """

    band: str
    quantity: str
    temperature: float
    limit: float
    value: float
    margin: float
    status: Literal["met", "missed", "not tested"]

    def __str__(self) -> str:
        name = "NEdT" if self.quantity == "nedt" else self.quantity
        asked = f"{self.band}: the required {name} of {self.limit:g} K at {self.temperature:g} K is"
        if self.status == "not tested":
            return f"{asked} not tested, since the series has no such figure near that temperature."
        return f"{asked} {self.status}: {self.value:.3f} K, a margin of {self.margin:+.3f} K."


def _standing_for(points: Sequence[SetPoint], kelvin: float) -> list[SetPoint]:
    """Those that are near it, or else the nearest on either side; none beyond the series."""
    if near := [point for point in points if abs(point.temperature - kelvin) <= _NEAR_KELVIN]:
        return near
    below = [point.temperature for point in points if point.temperature < kelvin]
    above = [point.temperature for point in points if point.temperature > kelvin]
    ends = (max(below), min(above)) if below and above else ()
    return [point for point in points if point.temperature in ends]


def _worst(band: Band, found: BandAssessment, quantity: str, kelvin: float) -> float:
    known = [point for point in found.setpoints if math.isfinite(getattr(point, quantity))]
    points = _standing_for(known, kelvin)
    if quantity == "accuracy":
        return max((abs(point.accuracy) for point in points), default=math.nan)
    slope = band.model().slope
    # The same noise in radiance is more kelvins in a colder scene.
    return float(
        max((p.nedt * slope(p.temperature) / slope(kelvin) for p in points), default=math.nan)
    )


def check_requirements(
    instrument: Instrument, bands: Mapping[str, BandAssessment]
) -> Iterator[RequirementCheck]:
    for name, found in bands.items():
        for required in (band := instrument.band(name)).requirements:
            for quantity, limit in (("accuracy", required.accuracy), ("nedt", required.nedt)):
                if limit is not None:
                    value = _worst(band, found, quantity, required.temperature)
                    yield RequirementCheck(
                        name,
                        quantity,
                        required.temperature,
                        limit,
                        value,
                        limit - value,
                        "not tested"
                        if math.isnan(value)
                        else "met"
                        if value <= limit
                        else "missed",
                    )

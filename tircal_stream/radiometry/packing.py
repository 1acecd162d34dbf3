"""Choose 16-bit encodings that hold every value the coefficients can produce."""

import math
from dataclasses import dataclass

import numpy as np

from tircal_stream.kernels.output import PACKED_FILL
from tircal_stream.radiometry.coefficients import Coefficients
from tircal_stream.radiometry.laboratory import CameraBand, Table
from tircal_stream.spectral.model import Floats

_STEP_PER_NOISE = 0.19  # rounding errs by half a step: within a tenth of the noise
_KELVIN_STEPS = (1 / 64, 5 / 256)  # exact in binary, and within 0.01 K
_PREFERRED_STEP = 0.6  # of the coarsest: finer only stores noise, and quiet detectors need this
_CODES = PACKED_FILL - 3  # a spare code at either end absorbs float32 rounding
_FLOAT_STEPS = 2**15  # in the range of float counts, which may be volts
_NO_SCATTER = 0.3  # counts: no more than rounding explains


@dataclass(frozen=True)
class Packing:
    """value = offset + step * code"""

    step: float
    offset: float


@dataclass
class Reach:
    """The least and greatest radiance that a band can be given, and the coarsest step it allows."""

    lowest: float = math.inf
    highest: float = -math.inf
    step: float = math.inf

    def add(
        self,
        coefficients: Coefficients,
        counts: tuple[float, float],
        columns: int,
        whole_counts: bool,
    ) -> None:
        if not coefficients.working.any():
            return
        linear, gain = _linear_extremes(coefficients, counts)
        start, per_column = coefficients.band.column_offset
        shifts = (start, start + per_column * (columns - 1))
        c0, c1, c2 = coefficients.band.correction
        values = _quadratic_range((c0, c1, c2), linear[0] + min(shifts), linear[1] + max(shifts))
        self.lowest, self.highest = min(self.lowest, values[0]), max(self.highest, values[1])
        noise = float(np.median(np.nan_to_num(coefficients.noise[coefficients.working])))
        # Noise-free test data can ask for no more than its own counts resolve.
        count_step = 1 if whole_counts else min((counts[1] - counts[0]) / _FLOAT_STEPS, 1)
        resolution = gain * count_step
        step = _STEP_PER_NOISE * noise if noise > _NO_SCATTER * resolution else resolution
        self.step = min(self.step, c1 * step)


def _quadratic_range(terms: tuple[float, ...], low: float, high: float) -> tuple[float, float]:
    c0, c1, c2 = terms
    vertex = min(max(-c1 / (2 * c2), low), high) if c2 else low
    values = [c0 + (c1 + c2 * x) * x for x in (low, vertex, high)]
    return min(values), max(values)


def _linear_extremes(
    coefficients: Coefficients, counts: tuple[float, float]
) -> tuple[tuple[float, float], float]:
    """The range of linear radiance, and the typical size of one count."""

    def span(ends: list[Floats]) -> tuple[float, float]:
        return float(np.nanmin(ends)), float(np.nanmax(ends))

    response, setting, gain = coefficients.response, coefficients.setting, coefficients.gain
    if isinstance(response, CameraBand) and setting is not None:
        ranges: list[float] = []
        # Gain changes monotonically between the laboratory's times.
        first, last = np.nanmin(setting), np.nanmax(setting)
        for seconds in np.unique(np.clip([first, *response.times, last], first, last)):
            exposure = response.at(seconds)
            gain = exposure.gain
            linear = span([exposure.offset + gain * count for count in counts])
            ranges += _quadratic_range(tuple(exposure.curve), *linear)
        extremes = min(ranges), max(ranges)
    elif isinstance(response, Table) and setting is not None:
        shift = np.where(coefficients.working, setting, np.nan)
        scale = coefficients.table_scale
        assert scale is not None
        extremes = span([response.radiance_at((count - shift) / scale) for count in counts])
    else:
        extremes = span([coefficients.offset + gain * count for count in counts])
    return extremes, float(np.nanmedian(np.abs(gain)))


def pack_range(reaches: list[Reach]) -> Packing | None:
    """One encoding for all of a variable's bands, or None if 16 bits are too few."""
    lowest = min((reach.lowest for reach in reaches), default=math.inf)
    highest = max((reach.highest for reach in reaches), default=-math.inf)
    if lowest > highest:
        return Packing(1.0, 0.0)
    step = (highest - lowest) / _CODES
    coarsest = min(reach.step for reach in reaches)
    if not 0 < step <= coarsest:
        return None
    step = max(step, _PREFERRED_STEP * coarsest)
    return Packing(float(np.float32(step)), float(np.float32(lowest - step)))


def pack_temperature(hottest: float) -> Packing | None:
    return next((Packing(s, 0.0) for s in _KELVIN_STEPS if hottest <= s * _CODES), None)

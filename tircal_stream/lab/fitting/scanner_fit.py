"""A scanner's counts-to-radiance tables, and its reflective bands' dark and flat maps."""

import math

import numpy as np

from tircal_stream.arraymath import finite_median
from tircal_stream.calibration.coefficients.counts import Clips
from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.instrument.spectral.model import BandModel, Floats
from tircal_stream.lab.fitting import measuring
from tircal_stream.lab.fitting.assessment import LEAST_TO_HOLD_OUT, BandAssessment, SetPoint

_STEP_ERRORS = 10.0
_LIT_SIGMAS = 20.0
_WEAK = 0.3


def _knots(levels: Floats, errors: Floats) -> Floats:
    """The (setpoint, detector) levels that step clearly beyond the last one kept; NaN otherwise."""
    sign = np.sign(np.nansum(np.diff(levels, axis=0))) or 1.0
    knots, last = np.full_like(levels, np.nan), np.full(levels.shape[1], -np.inf)
    for index, (level, error) in enumerate(zip(levels * sign, errors, strict=True)):
        rises = level - last > _STEP_ERRORS * error
        knots[index, rises], last[rises] = levels[index, rises], level[rises]
    return np.where(np.isfinite(knots).sum(axis=0) >= 2, knots, np.nan)


def fit_table(
    kelvin: Floats,
    radiance: Floats,
    levels: Floats,
    sigmas: Floats,
    views: int,
    model: BandModel,
    clips: Clips,
) -> tuple[Floats, BandAssessment]:
    """The table's counts, from (setpoint, detector) levels at ascending temperatures."""
    clipped = measuring.is_saturated(levels, sigmas, clips)
    saturated = measuring.saturated_setpoints(clipped)
    levels = np.where(clipped | saturated[:, None], np.nan, levels)
    knots = _knots(levels, sigmas / math.sqrt(views))
    table = Table.of(knots, radiance)
    good = table.known
    found = BandAssessment(bad={"without a table": int((~good).sum())})
    measured = np.asarray(np.isfinite(levels[:, good]).any(axis=1))
    if measured.any():
        means = np.nanmean(levels[measured][:, good], axis=1)
        line = np.polynomial.Polynomial.fit(means, radiance[measured], 1)
    nudge = 1e-5 * np.abs(table.counts[:, -1] - table.counts[:, 0])  # counts may be volts
    held_out = int(measured.sum()) >= LEAST_TO_HOLD_OUT
    for index, temperature in enumerate(kelvin):
        if not measured[index]:
            found.setpoints.append(SetPoint(temperature, saturated=bool(saturated[index])))
            continue
        level, per_kelvin = np.where(good, levels[index], np.nan), model.slope(temperature)
        others = np.where((np.arange(len(kelvin)) == index)[:, None], np.nan, knots)
        judge = Table.of(others, radiance) if held_out else table
        errors = (judge.radiance_at(level) - radiance[index]) / per_kelvin
        nearby = table.radiance_at(level + nudge) - table.radiance_at(level - nudge)
        kelvin_per_count = np.abs(nearby) / (2 * nudge) / per_kelvin
        found.setpoints.append(
            SetPoint(
                temperature,
                held_out=held_out,
                mean_counts=float(np.nanmean(level)),
                nedt=np.nanmedian(sigmas[index] * kelvin_per_count) if views > 1 else math.nan,
                accuracy=np.nanmean(errors),
                linearity=(line(np.nanmean(level)) - radiance[index]) / per_kelvin,
                fixed_pattern_before=np.nanstd(level) * np.nanmedian(kelvin_per_count),
                fixed_pattern_after=np.nanstd(errors),
            )
        )
    hottest = math.nan
    clip = clips.floor if np.nansum(np.diff(table.counts)) < 0 else clips.ceiling
    if good.any() and math.isfinite(clip):
        hottest = model.temperature(np.nanmedian(table.radiance_at(np.full(len(good), clip))))
    found.saturation_temperatures.append({"integration_time": math.nan, "temperature": hottest})
    return knots, found


def fit_flat_field(
    kelvin: Floats, levels: Floats, sigmas: Floats, clips: Clips
) -> tuple[Floats, Floats, BandAssessment]:
    """Dark from the coldest set point, and flat from the brightest that is not saturated.

    If none lights the band, the flat field is all ones and its scatter is NaN.
    """
    clipped = measuring.is_saturated(levels, sigmas, clips)
    saturated, dark = measuring.saturated_setpoints(clipped), levels[0]
    signals = np.where(clipped, np.nan, levels - dark)
    typical = np.where(saturated, 0, np.nan_to_num(finite_median(signals, 1)))
    found = BandAssessment(
        [
            SetPoint(k, saturated=bool(s), mean_counts=t)
            for k, s, t in zip(kelvin, saturated, typical, strict=True)
        ]
    )
    brightest = int(typical.argmax())
    if not typical[brightest] > _LIT_SIGMAS * np.median(sigmas[0]):
        return dark, np.ones_like(dark), found
    flat = signals[brightest] / typical[brightest]
    flat[~(flat > _WEAK)] = np.nan
    found.bad, found.flat_field_scatter = (
        {"without a response": int(np.isnan(flat).sum())},
        float(np.nanstd(flat)),
    )
    return dark, flat, found

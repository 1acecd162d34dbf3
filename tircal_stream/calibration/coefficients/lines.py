"""The straight line from counts to radiance, through both blackbodies or along a table."""

from typing import NamedTuple

import numpy as np

from tircal_stream.arraymath import finite_median
from tircal_stream.calibration.coefficients.blackbodies import ThermalBands
from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.calibration.coefficients.variance import Variance
from tircal_stream.calibration.telemetry.borrowing import Point
from tircal_stream.calibration.telemetry.gain_check import GainTest
from tircal_stream.calibration.telemetry.neighbours import MEDIAN_ERROR
from tircal_stream.instrument import Blackbody
from tircal_stream.instrument.spectral.model import Floats

_STAND_IN_KELVIN = (280.0, 320.0)
_LEAST_CHORD_KELVIN = 5.0
_LEAST_MISMATCH = 0.01  # a share of the gain; the thermometers' error alone can give less
_DRIFT_SIGMAS = 4.0
_MISMATCH_SIGMAS = 4.5


class Line(NamedTuple):
    """Radiance = offset + gain * count, and its `Variance`: floor + growth * (L - centre)^2."""

    gain: Floats
    offset: Floats
    floor: Floats
    growth: Floats
    centre: Floats
    cold_counts: Floats  # where it meets the detector's true response
    hot_counts: Floats


def two_point_line(cold: Point, hot: Point, measured: bool) -> Line:
    """Draw the line through both points. `measured` is false if either temperature is nominal."""
    span, contrast = hot.radiance - cold.radiance, hot.counts - cold.counts
    # Blackbodies that the thermometers cannot tell apart give no gain.
    least_span = 3 * np.sqrt(cold.radiance_variance + hot.radiance_variance) if measured else 0
    gain = np.where(span > least_span, span / contrast, np.nan)
    offset = (cold.radiance * hot.counts - hot.radiance * cold.counts) / contrast
    variance = Variance.between(_variance(cold, gain), _variance(hot, gain), cold.radiance, span)
    return Line(gain, offset, *variance, cold.counts, hot.counts)


def two_point_parts(cold: Point, hot: Point, line: Line) -> Floats:
    """Split a two-point line's `Variance` into the structured part and then the common one."""
    ends = cold.radiance, hot.radiance - cold.radiance
    at_cold, at_hot = (point.counts_variance * line.gain**2 for point in (cold, hot))
    structured = Variance.between(at_cold, at_hot, *ends)
    common = Variance.between(cold.radiance_variance, hot.radiance_variance, *ends)
    return np.stack([*structured, *common], axis=-1)


def stored_parts(cold: Point, hot: Point, line: Line) -> Floats:
    """Split a `stored_line`'s `Variance` as `two_point_parts` does. Its gain's error is common."""
    views = thermometers = np.zeros(line.gain.shape)
    for point in (cold, hot):
        usable = np.isfinite(point.counts + point.radiance)
        views = views + np.where(usable, point.counts_variance * line.gain**2, 0)
        thermometers = thermometers + np.where(usable, point.radiance_variance, 0)
    structured = line.floor * np.fmax(views / (views + thermometers), 0)
    common = Variance(line.floor - structured, line.growth, line.centre)
    return np.stack([structured, 0 * line.growth, line.centre, *common], axis=-1)


def stored_line(
    group: ThermalBands, cold: Point, hot: Point, scale: Floats, gain_error: Floats
) -> tuple[Line, Floats]:
    """The table's chord between the blackbodies, and the shift that moves it onto whichever views
    are usable: counts = shift + scale * the table's counts. `gain_error` is a share."""
    shifts = np.stack([p.counts - scale * group.table_counts(p.radiance) for p in (cold, hot)])
    usable = np.isfinite(shifts)
    anchors = np.maximum(usable.sum(axis=0), 1)

    def over_anchors(values: Floats | list[Floats]) -> Floats:
        return np.asarray(np.where(usable, values, 0).sum(axis=0) / anchors)

    shift = over_anchors(shifts)
    kelvin = np.array([*_STAND_IN_KELVIN, _STAND_IN_KELVIN[0] + _LEAST_CHORD_KELVIN])
    stand_in_cold, stand_in_hot, just_warmer = group.radiance(Blackbody(), kelvin)
    wide = hot.radiance - cold.radiance > just_warmer - stand_in_cold
    start = np.where(wide, cold.radiance, stand_in_cold)
    end = np.where(wide, hot.radiance, stand_in_hot)
    start_counts, end_counts = (scale * group.table_counts(r) + shift for r in (start, end))
    gain = (end - start) / (end_counts - start_counts)
    line = Line(
        gain,
        offset=start - gain * start_counts,
        floor=over_anchors([_variance(cold, gain), _variance(hot, gain)]) / anchors,
        growth=gain_error**2,
        centre=over_anchors([cold.radiance, hot.radiance]),
        cold_counts=start_counts,
        hot_counts=end_counts,
    )
    return line, shift


def _variance(point: Point, gain: Floats) -> Floats:
    return point.counts_variance * gain * gain + point.radiance_variance


class _Estimate(NamedTuple):
    """The views' responsivity over the table's."""

    ratio: Floats
    error: Floats

    def over_band(self) -> "_Estimate":
        detectors = np.maximum(np.isfinite(self.ratio).sum(axis=-1), 1)
        error = finite_median(self.error, -1) * np.minimum(MEDIAN_ERROR / np.sqrt(detectors), 1)
        return _Estimate(finite_median(self.ratio, -1)[..., None], error[..., None])


def check_table(
    table: Table, test: GainTest, stored_gain_uncertainty: float
) -> tuple[Floats, Floats]:
    """Find the factor on a table's counts that the views call for, and the gain's relative error.
    Both are (scan, band, detector). The factor is 1 where the views bear the table out.

    A table is used far above the blackbodies, where 1% of gain is kelvins. Yet a band made for lava
    sees only a few counts between them, so one line says little: the evidence is pooled over the
    band's detectors and over the scans nearby.
    """
    inputs, compared = test.telemetry, test.compared
    stored = table.responsivity_between(inputs.cold_radiance, inputs.hot_radiance)
    passed = np.where(test.failed, np.nan, inputs.responsivity)
    of_line = _Estimate(passed / stored, compared.noise / np.abs(stored))
    over_time = _Estimate(compared.expected / stored, compared.expected_error / np.abs(stored))
    pooled = over_time.over_band()

    # From the surest estimate to the most local, each replaces the last if it plainly differs.
    harmless = max(_LEAST_MISMATCH, _DRIFT_SIGMAS * stored_gain_uncertainty)
    scale = np.ones(passed.shape)
    for estimate in (pooled, of_line.over_band(), over_time, of_line):
        differs = np.abs(estimate.ratio - scale) > np.hypot(
            harmless, _MISMATCH_SIGMAS * estimate.error
        )
        scale = np.where(differs & (estimate.ratio > 0), estimate.ratio, scale)

    # Either the table or the views are wrong by the mismatch, and nothing says which.
    small_mismatch = np.fmax((pooled.ratio - 1) ** 2 - pooled.error**2, 0)
    mismatch_squared = np.where(scale != 1, (scale - 1) ** 2, small_mismatch)
    variance = stored_gain_uncertainty**2 + table.error**2 + mismatch_squared
    return scale, np.sqrt(variance)

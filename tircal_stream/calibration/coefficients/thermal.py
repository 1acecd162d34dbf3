"""A scanner's thermal coefficients, from its blackbody views and any laboratory table.

Arrays are (scan, band, detector). A band that has a history or a table comes by itself.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.coefficients.blackbodies import ThermalBands
from tircal_stream.calibration.coefficients.coefficients import Coefficients, is_working, line_flags
from tircal_stream.calibration.coefficients.lines import (
    Line,
    check_table,
    stored_line,
    stored_parts,
    two_point_line,
    two_point_parts,
)
from tircal_stream.calibration.telemetry import screening
from tircal_stream.calibration.telemetry.borrowing import Lenders, Point, borrow
from tircal_stream.calibration.telemetry.gain_check import GainTest
from tircal_stream.calibration.telemetry.held_readings import Correction
from tircal_stream.calibration.telemetry.history import GainHistory, gain_history
from tircal_stream.calibration.telemetry.screening import ScreenedViews
from tircal_stream.calibration.telemetry.smoothing import Observation, smooth
from tircal_stream.calibration.telemetry.telemetry import BandSeries, Telemetry, UsualLine
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.calibration.telemetry.views import Views, pooled_variance
from tircal_stream.instrument import Band, Blackbody
from tircal_stream.instrument.spectral.model import Floats

_SLOPE_KELVIN = 0.01


class _Calibration(Struct, frozen=True):
    """Each line's result, before it is split by band."""

    line: Line
    noise_variance: Floats  # of a single count
    dead: Mask
    fallback: Mask
    parts: Floats | None  # of the line's variance, if they are wanted
    table_shift: Floats | None = None
    table_scale: Floats | None = None


def thermal_coefficients(
    group: ThermalBands,
    views: Views,
    temperatures: tuple[Temperatures, Temperatures],
    history: GainHistory | None,
    with_parts: bool,
) -> list[Coefficients]:
    """Compute each band's coefficients. Without a history, the steps that need other scans are
    left out."""
    instrument = group.instrument
    with np.errstate(all="ignore"):
        screened = screening.screen_views(group, views, temperatures)
        test = _gain_test(group, screened, temperatures, history)
        dead = screened.dead | (
            _lastingly_backwards(screened, test) if test else screened.backwards
        )
        rejected = [dead | each for each in test.at_fault()] if test else [dead, dead]
        views = screened.cold.without(rejected[0]), screened.hot.without(rejected[1])
        measured = temperatures[0].measured and temperatures[1].measured
        fallback = np.full(dead.shape, not measured)

        noise_variance = pooled_variance(*views)
        observed = [
            Observation.of(levels, known.kelvin, noise_variance, instrument)
            for levels, known in zip(views, temperatures, strict=True)
        ]
        if test:
            corrections = test.corrections(instrument.gain_tolerance)
            flagged = corrections[0].flagged | corrections[1].flagged
            if instrument.smooth_scans > 1:
                observed = _smoothed(observed, flagged, test, instrument.smooth_scans)
        cold, hot = _points(group, observed, temperatures, noise_variance)
        if test:
            cold, hot = _corrected(cold, hot, *corrections)
            cold, hot, borrowed = _with_gaps_filled(cold, hot, test, instrument.max_gap_scans)
            noise_variance = np.fmax(cold.noise_variance, hot.noise_variance)
            fallback |= flagged | borrowed

        line = two_point_line(cold, hot, measured)
        parts = two_point_parts(cold, hot, line) if with_parts else None
        result = _Calibration(line, noise_variance, dead, fallback, parts)
        if test and group.has_any_table:
            result = _with_table(group, result, cold, hot, screened, test)
        return _by_band(group, result)


def _gain_test(
    group: ThermalBands,
    screened: ScreenedViews,
    temperatures: tuple[Temperatures, Temperatures],
    history: GainHistory | None,
) -> GainTest | None:
    """Test the lines' gain, if there is a history or a table to test it against."""
    if history is None and np.count_nonzero(screened.backwards):
        for index, band in enumerate(group.bands):
            lines = screened.backwards[:, index].sum(), screened.measured[:, index].sum()
            screening.refuse_swapped(group.instrument, band, *lines)
    if history is None and not group.has_any_table:
        return None
    inputs = Telemetry.of(group, screened, temperatures)
    if history is None:  # so these scans stand as a granule of their own
        usual, zeros = UsualLine.of(inputs), np.zeros(len(screened.dead), np.int64)
        series, tolerance = BandSeries.of(inputs, usual), group.instrument.gain_tolerance
        history = gain_history(series, usual, temperatures, zeros, zeros != 0, tolerance)
    return GainTest.of(inputs, history)


def _lastingly_backwards(screened: ScreenedViews, test: GainTest) -> Mask:
    """Lines whose counts run the wrong way, for longer than a fault that can be bridged."""
    contrast = np.abs(screened.hot.level - screened.cold.level)
    backwards = screened.backwards | test.reversed
    return backwards & (contrast > screened.least_contrast) & ~test.failed


def _smoothed(
    observed: list[Observation], flagged: Mask, test: GainTest, width: int
) -> list[Observation]:
    cold, hot = observed
    inputs, compared = test.telemetry, test.compared
    sound = np.isfinite(cold.level + hot.level + inputs.span) & ~flagged
    # With one view of each blackbody, nothing says how the two share the noise.
    noise = compared.noise * inputs.span / np.where(np.isnan(inputs.noise), 1, np.sqrt(2))
    signal = compared.expected * inputs.hot_radiance
    return smooth(observed, sound, test.history.stretch, width, noise, signal)


def _points(
    group: ThermalBands,
    observed: list[Observation],
    temperatures: tuple[Temperatures, Temperatures],
    noise_variance: Floats,
) -> tuple[Point, Point]:
    # Detectors share their scan's temperature, unless smoothing took other scans for some. So
    # Planck's law is integrated once for each run of equal values.
    kelvin = np.array([observation.kelvin for observation in observed])
    comparable = np.fmax(kelvin.ravel(), 0)
    starts = np.ones(kelvin.size, bool)
    np.not_equal(comparable[1:], comparable[:-1], out=starts[1:])
    planck = group.planck(kelvin.ravel()[starts, None] + (0, _SLOPE_KELVIN))
    run_of_line = (starts.cumsum() - 1).reshape(kelvin.shape)
    # As places in a flat (band, run) array.
    places = run_of_line + planck.shape[1] * np.arange(len(group.bands))[:, None]

    def point(which: int, blackbody: Blackbody) -> Point:
        seen, observation = group.seen(blackbody, planck), observed[which]
        radiance, warmer = seen[..., 0], seen[..., 1]
        error = (warmer - radiance) * (temperatures[which].uncertainty / _SLOPE_KELVIN)
        if blackbody.emissivity_uncertainty and not blackbody.space:
            surround = group.planck(np.full(1, blackbody.surround_temperature))
            error = np.hypot(error, blackbody.emissivity_uncertainty * (planck[..., 0] - surround))
        return Point(
            observation.level,
            observation.level_variance,
            np.full(noise_variance.shape, radiance.take(places[which])),
            np.full(noise_variance.shape, np.fmax(error * error, 0).take(places[which])),
            noise_variance,
        )

    return point(0, group.instrument.cold), point(1, group.instrument.hot)


def _corrected(cold: Point, hot: Point, of_cold: Correction, of_hot: Correction) -> list[Point]:
    """Give a flagged blackbody the radiance that restores the gain, and state the error."""
    if not (of_cold.error.any() or of_hot.error.any()):
        return [cold, hot]
    span, contrast = hot.radiance - cold.radiance, hot.counts - cold.counts
    cold_ratio = np.where(of_hot.ratio == 1, of_cold.ratio, 1)
    changes = (cold, of_cold, -(cold_ratio - 1)), (hot, of_hot, of_hot.ratio - 1)
    return [
        point._replace(
            radiance=point.radiance + np.nan_to_num(share * span),
            counts_variance=point.counts_variance + np.fmax((correction.error * contrast) ** 2, 0),
        )
        for point, correction, share in changes
    ]


def _with_gaps_filled(
    cold: Point, hot: Point, test: GainTest, reach: int
) -> tuple[Point, Point, Mask]:
    """Both points after borrowing, and the lines that borrowed."""
    filled, borrowed = [], np.zeros(cold.counts.shape, bool)
    crossed = hot.radiance <= cold.radiance  # by a wild reading
    for which, (point, other) in enumerate([(cold, hot), (hot, cold)]):
        missing = np.isnan(point.counts)
        if missing.any():
            lenders = Lenders.find(missing, ~missing & ~crossed, test.history.stretch, reach)
            if lenders.borrowers.any():
                point = borrow(point, other, lenders, test.offset_steps[which], test.contrast_step)
                borrowed |= lenders.borrowers
        filled.append(point)
    return filled[0], filled[1], borrowed


def _with_table(
    band: ThermalBands,
    result: _Calibration,
    cold: Point,
    hot: Point,
    screened: ScreenedViews,
    test: GainTest,
) -> _Calibration:
    """The table's line for a band that prefers it, and for others where their own has failed."""
    table, contrast = band.tables[0], np.abs(hot.counts - cold.counts)
    assert table is not None
    stated_error = band.instrument.stored_gain_uncertainty
    if band.bands[0].prefers_table:
        scale, gain_error = check_table(table, test, stated_error)
        line, shift = stored_line(band, cold, hot, scale, gain_error)
        # A table vouches for a line only while both views bear its gain out.
        fallback = result.fallback | (scale != 1) | np.isnan(contrast)
        parts = None if result.parts is None else stored_parts(cold, hot, line)
        return _Calibration(line, result.noise_variance, result.dead, fallback, parts, shift, scale)
    unscaled = np.ones(contrast.shape)
    line, _ = stored_line(band, cold, hot, unscaled, stated_error * unscaled)
    replaced = (contrast <= screened.least_contrast) | ~np.isfinite(result.line.gain)
    if (parts := result.parts) is not None:
        parts = np.where(replaced[..., None], stored_parts(cold, hot, line), parts)
    line = Line(*np.where(replaced, line, result.line))
    return replace(result, line=line, parts=parts, fallback=result.fallback | replaced)


def _by_band(group: ThermalBands, result: _Calibration) -> list[Coefficients]:
    line = result.line
    calibrated = np.isfinite(line.gain * line.offset) & (line.gain != 0) & ~result.dead
    flags = line_flags(group.bands, calibrated, result.fallback)
    gain, offset = np.where(is_working(flags), [line.gain, line.offset], np.nan)
    noise = np.abs(gain) * np.sqrt(result.noise_variance)
    independent = np.fmax(noise * noise, 0)
    floor = line.floor + independent
    shift, scale, parts = result.table_shift, result.table_scale, result.parts
    if parts is not None:
        parts = np.concatenate([independent[..., None], parts], axis=-1)

    def nonlinearity(index: int, band: Band) -> Floats | None:
        """A table has it in its knots."""
        if shift is not None or not band.is_nonlinear:
            return None
        terms = band.nonlinearity, line.cold_counts[:, index], line.hot_counts[:, index]
        return np.stack(np.broadcast_arrays(*terms), axis=-1)

    return [
        Coefficients(
            band=band,
            gain=gain[:, index],
            offset=offset[:, index],
            noise=noise[:, index],
            least_variance=floor[:, index],
            variance_growth=line.growth[:, index],
            surest_radiance=line.centre[:, index],
            flags=flags[:, index],
            unresponsive=result.dead[:, index],
            table_shift=None if shift is None else shift[:, index],
            table_scale=None if scale is None else scale[:, index],
            nonlinearity=nonlinearity(index, band),
            parts=None if parts is None else parts[:, index],
        )
        for index, band in enumerate(group.bands)
    ]

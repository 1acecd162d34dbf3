"""Test one band's thermometer readings against its gain, over a whole granule.

Responsivity is (hot counts - cold counts) / span, where the span is hot less cold radiance. If a
blackbody moves and its reading does not, the span is wrong by some ratio, and the responsivity
departs from its baseline by the same ratio. That ratio both shows the fault and corrects it.

Three tests look for readings that are held, frozen or have jumped. Arrays are (scan,).
"""

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Indices, Mask, finite_median, run_lengths, runs
from tircal_stream.calibration.telemetry.gain_changes import GainChanges
from tircal_stream.calibration.telemetry.neighbours import (
    LONGEST_FAULT,
    SMALLEST_FAULT,
    Bounds,
    overall_scatter,
    running_median,
)
from tircal_stream.calibration.telemetry.telemetry import BandSeries, is_pure_gain_change
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.instrument.spectral.model import Floats

MOST_DRIFT = 0.016  # a share of the gain: real drift stays within this while a reading stands still

_BASELINE_SCANS = 4  # whose median responsivity is the baseline
_LEAST_FROZEN = 4  # scans with one reading
_MOVING_KELVIN = 0.2  # more than noise, or a step of the converter
_DEPARTURE_SIGMAS = 4.0
_LEAST_JUMP = 0.01  # a share of the gain
_CLEAR_MAJORITY = 0.9


class Correction(Struct, frozen=True):
    """The flag and the correction of one blackbody's radiance, at each scan or line."""

    flagged: Mask
    ratio: Floats  # measured over baseline responsivity, by which the span is scaled; else 1
    error: Floats  # the standard error that may be left, as a share of the span

    @classmethod
    def where(cls, flagged: Mask, ratio: Floats) -> "Correction":
        """Correct the flagged scans, with an error as large as the correction."""
        ratio = np.where(flagged & np.isfinite(ratio), ratio, 1)
        return cls(flagged, ratio, np.abs(ratio - 1))

    def flag_only(self) -> "Correction":
        return Correction(self.flagged, np.ones(self.ratio.shape), self.error)

    def __getitem__(self, index: slice | tuple[slice, None, None]) -> "Correction":
        return Correction(self.flagged[index], self.ratio[index], self.error[index])

    def __or__(self, other: "Correction") -> "Correction":
        """Combine two. Where both flag, this one's ratio holds."""
        ratio = np.where(self.flagged, self.ratio, other.ratio)
        return Correction(self.flagged | other.flagged, ratio, np.maximum(self.error, other.error))


def check_readings(
    series: BandSeries,
    changes: GainChanges,
    temperatures: tuple[Temperatures, Temperatures],
    most_drift: float,
) -> tuple[Correction, Correction]:
    """Find the corrections to the cold and the hot blackbody. `most_drift` is a share of gain."""
    as_measured = _GainTrend(series, changes)
    without_commands = _GainTrend(changes.levelled(series), changes)
    cold, hot = (
        _test_held(as_measured, known.held, changes.setting)
        | _test_frozen(without_commands, known, most_drift)
        for known in temperatures
    )
    corrected = series.responsivity / np.where(hot.flagged, hot.ratio, cold.ratio)
    # Where both are flagged the hot one takes the correction, unless the cold one is to blame.
    cold_is_wrong = _cold_is_wrong(series, changes.sound, cold.flagged & hot.flagged)
    hot = Correction(hot.flagged, np.where(cold_is_wrong, 1, hot.ratio), hot.error)
    jumped = _test_jumps(corrected, series.span, changes)
    # The size of a jump is known, but not which blackbody's reading made it.
    return cold | jumped.flag_only(), hot | jumped


class _GainTrend:
    """A band's responsivity in its sound scans, smoothed by a median of three, and its scatter."""

    def __init__(self, series: BandSeries, changes: GainChanges) -> None:
        self.series, self.sound = series, changes.sound
        known = np.where(changes.sound, series.responsivity, np.nan)
        self.smoothed = running_median(known, 1, Bounds.of(changes.setting, reach=1))
        self.scatter = overall_scatter(series.responsivity)
        self.dark_scatter = overall_scatter(series.dark)

    def departs(self, scans: Indices, baseline: Floats, baseline_dark: Floats) -> Mask:
        """Mark those of `scans` whose responsivity has left the baseline, by more than both the
        smallest fault and its scatter allow, and not through a real change of gain."""
        change, dark_change = (
            self.smoothed[scans] - baseline,
            self.series.dark[scans] - baseline_dark,
        )
        allowed = np.fmax(SMALLEST_FAULT * np.abs(baseline), _DEPARTURE_SIGMAS * self.scatter)
        cold_radiance = self.series.cold_radiance[scans]
        is_real = is_pure_gain_change(change, dark_change, self.dark_scatter, cold_radiance)
        return np.asarray(~(np.abs(change) <= allowed) & ~is_real)  # so a NaN departs


def _test_held(gain: _GainTrend, held: Mask, setting: Indices) -> Correction:
    """Test the scans that have no fresh reading. The baseline is from the nearest that have one.

    The error is the departure less the noise, in quadrature. A scan that passes has it too, up to
    the smallest fault. A held scan whose gain cannot be measured cannot pass.
    """
    series = gain.series
    flagged = held & np.isnan(series.responsivity)
    ratio, error = np.ones(held.shape), np.zeros(held.shape)
    if (scans := np.flatnonzero(held & gain.sound)).size:
        baseline, baseline_dark = (
            _between_fresh_scans(values, gain.sound & ~held, setting)[scans]
            for values in (series.responsivity, series.dark)
        )
        measured = np.nan_to_num(series.responsivity[scans] / baseline, nan=1)
        failed = gain.departs(scans, baseline, baseline_dark)
        beyond_noise = np.sqrt(np.fmax((measured - 1) ** 2 - gain.scatter**2, 0))
        flagged[scans], ratio[scans] = failed, np.where(failed, measured, 1)
        error[scans] = np.where(failed, beyond_noise, np.minimum(beyond_noise, SMALLEST_FAULT))
    return Correction(flagged, ratio, error)


def _between_fresh_scans(values: Floats, fresh: Mask, setting: Indices) -> Floats:
    """Interpolate the running median of the `fresh` scans, within a gain setting if it has any."""
    scans = np.arange(len(values))
    if not fresh.any():
        return np.full(len(values), np.nan)
    bounds = Bounds.of(setting, reach=_BASELINE_SCANS)
    steady = running_median(np.where(fresh, values, np.nan), _BASELINE_SCANS // 2, bounds)
    result = np.interp(scans, scans[fresh], steady[fresh])
    for run in runs(setting):
        if (own := scans[run][fresh[run]]).size:
            result[run] = np.interp(scans[run], own, steady[own])
    return result


def _test_frozen(gain: _GainTrend, known: Temperatures, most_drift: float) -> Correction:
    """Test each run of identical readings. The baseline is from the scans that lead into it.

    Quantised readings repeat themselves, so a run is frozen only if the gain goes further than it
    can drift. The whole of that departure is then flagged, from where it began.
    """
    series, sound = gain.series, np.flatnonzero(gain.sound)
    flagged, ratio = np.zeros(known.kelvin.shape, bool), np.ones(known.kelvin.shape)
    if not (known.measured and sound.size):
        return Correction.where(flagged, ratio)
    lengths = run_lengths(known.kelvin)
    stops = np.cumsum(lengths)
    firsts = stops - lengths
    # No drift is allowed for if the blackbody is known to have been moving.
    moving = _interrupts_a_move(known.kelvin, sound, firsts, stops)
    limits = np.where(moving, SMALLEST_FAULT, most_drift) + 3 * gain.scatter

    highest, lowest = (extreme.reduceat(gain.smoothed, firsts) for extreme in (np.fmax, np.fmin))
    suspect = (np.abs(highest / lowest - 1) > limits / 2) & (lengths >= _LEAST_FROZEN)
    for first, stop, limit in zip(firsts[suspect], stops[suspect], limits[suspect], strict=True):
        start, end = np.searchsorted(sound, [first, stop])
        scans, leading = sound[start:end], sound[max(start - _BASELINE_SCANS, 0) : start + 1]
        baseline = finite_median(series.responsivity[leading], 0)
        departs = gain.departs(scans, baseline, finite_median(series.dark[leading], 0))
        too_far = departs & (np.abs(gain.smoothed[scans] / baseline - 1) > limit)
        if too_far.any() and leading[0] > first:
            departs[:] = True  # the gain had left before any scan could show where from
        for run in runs(departs):
            if too_far[run].any():
                frozen = scans[run]
                flagged[frozen], ratio[frozen] = True, series.responsivity[frozen] / baseline
    return Correction.where(flagged, ratio)


def _interrupts_a_move(kelvin: Floats, sound: Indices, firsts: Indices, stops: Indices) -> Mask:
    """Mark the runs that begin while the blackbody is moving, or end as the reading catches up."""
    # Each reading is that of the next sound scan, so that no spike counts.
    places = np.minimum(np.searchsorted(sound, [firsts - LONGEST_FAULT, stops]), len(sound) - 1)
    return np.asarray(np.abs(kelvin[sound[places]] - kelvin[firsts]).max(axis=0) > _MOVING_KELVIN)


def _test_jumps(responsivity: Floats, span: Floats, changes: GainChanges) -> Correction:
    """Test each lasting step of the gain. If the step in the span explains more than half of it,
    a reading jumped and the views did not.

    Nothing says which side of such a jump is right. The median level is the baseline if the granule
    starts and ends with it, or nearly all scans have it. Otherwise every scan is flagged.
    """
    before, after = changes.last_before, changes.first_after
    step = responsivity[after] / responsivity[before]
    size, unexplained = np.abs(step - 1), np.abs(step - span[before] / span[after])
    is_jump = (size > _LEAST_JUMP) & (unexplained < size / 2)

    factors = np.ones(len(span))
    factors[after[is_jump]] = step[is_jump]
    levels = np.cumprod(factors)
    ratio = np.asarray(levels / np.sort(levels)[len(levels) // 2], np.float64)
    usual = np.abs(ratio - 1) < _LEAST_JUMP
    if (usual[0] and usual[-1]) or usual.mean() >= _CLEAR_MAJORITY:
        return Correction.where(~usual, ratio)
    return Correction(np.ones_like(usual), np.ones_like(ratio), np.full_like(ratio, np.ptp(ratio)))


def _cold_is_wrong(series: BandSeries, sound: Mask, both_flagged: Mask) -> Mask:
    """Mark the scans, among those with both readings flagged, in which the cold one is wrong.

    A wrong temperature turns the line about the other blackbody. The lines before and during the
    fault cross at the radiance -(change of dark) / (change of responsivity), which names that one.
    """
    is_wrong = np.zeros(sound.shape, bool)
    for run in runs(both_flagged):
        before = np.flatnonzero(sound[: run.start])[-_BASELINE_SCANS:]
        if both_flagged[run.start] and before.size:
            turn, shift = (
                finite_median(values[run], 0) - finite_median(values[before], 0)
                for values in (series.responsivity, series.dark)
            )
            midway = finite_median(series.cold_radiance[run] + series.span[run] / 2, 0)
            is_wrong[run] = turn != 0 and -shift / turn > midway
    return is_wrong

"""Thermometer readings that a band's gain does not bear out, over a whole granule.

If a blackbody moves and its reading does not, the gain seems to change. That is so whether the
reading was lost, left its valid range or froze, and it may last for any number of scans.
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

_ANCHOR_SCANS = 2  # either side: the few scans whose median gain stands for a moment's
_LEAST_STANDSTILL = 4  # scans
_MOVING_KELVIN = 0.2  # more than noise, or a step of the converter
_DENIAL_SIGMAS = 4.0
_LEAST_JUMP = 0.01  # a share of the gain
_CLEAR_MAJORITY = 0.9


class Doubt(Struct, frozen=True):
    """What is held against one blackbody, at each scan or line."""

    flagged: Mask
    excess: Floats  # the measured responsivity over the one that stands in for it; 1 if none does
    error: Floats  # what may be left, as a share of the span between the blackbodies

    @classmethod
    def where(cls, flagged: Mask, excess: Floats) -> "Doubt":
        excess = np.where(flagged & np.isfinite(excess), excess, 1)
        return cls(flagged, excess, np.abs(excess - 1))

    def without_correction(self) -> "Doubt":
        return Doubt(self.flagged, np.ones(self.excess.shape), self.error)

    def __or__(self, other: "Doubt") -> "Doubt":
        """Both doubts. Where both flag, this one's gain stands in."""
        return Doubt(
            self.flagged | other.flagged,
            np.where(self.flagged, self.excess, other.excess),
            np.maximum(self.error, other.error),
        )


def doubt_readings(
    series: BandSeries,
    changes: GainChanges,
    temperatures: tuple[Temperatures, Temperatures],
    most_drift: float,
) -> tuple[Doubt, Doubt]:
    """Against the cold and the hot temperature."""
    levelled = _Witness.of(changes.levelled(series), changes)
    as_measured = _Witness.of(series, changes)
    cold, hot = (
        _held(as_measured, known.held, changes.setting)
        | _standing_still(levelled, known, most_drift)
        for known in temperatures
    )
    restored = series.responsivity / np.where(hot.flagged, hot.excess, cold.excess)
    cold_at_fault = _turned_about_hot(series, changes.sound, cold.flagged & hot.flagged)
    hot = Doubt(hot.flagged, np.where(cold_at_fault, 1, hot.excess), hot.error)
    jumped = _jumped_for_good(restored, series.span, changes)
    # The size of a jump is known, but not which blackbody's reading made it.
    return cold | jumped.without_correction(), hot | jumped


def _turned_about_hot(series: BandSeries, sound: Mask, both_in_doubt: Mask) -> Mask:
    """Where both readings are in doubt: whether it is the cold one that is wrong.

    A wrong temperature turns the line about the other blackbody, so the pivot names the sound one.
    """
    about_hot = np.zeros(sound.shape, bool)
    for run in runs(both_in_doubt):
        before = np.flatnonzero(sound[: run.start])[-2 * _ANCHOR_SCANS :]
        if not (both_in_doubt[run.start] and before.size):
            continue
        turn, shift = (
            finite_median(values[run], 0) - finite_median(values[before], 0)
            for values in (series.responsivity, series.dark)
        )
        midway = finite_median(series.cold_radiance[run] + series.span[run] / 2, 0)
        about_hot[run] = turn != 0 and -shift / turn > midway
    return about_hot


class _Witness(Struct, frozen=True):
    """A band's gain, which testifies for or against a reading."""

    series: BandSeries
    sound: Mask
    trend: Floats  # the responsivity of sound scans, less the noise of any single one
    scatter: float
    dark_scatter: float

    @classmethod
    def of(cls, series: BandSeries, changes: GainChanges) -> "_Witness":
        sound = np.where(changes.sound, series.responsivity, np.nan)
        trend = running_median(sound, 1, Bounds.of(changes.setting, reach=1))
        return cls(
            series,
            changes.sound,
            trend,
            overall_scatter(series.responsivity),
            overall_scatter(series.dark),
        )

    def denies(self, scans: Indices, anchor: Floats, anchor_dark: Floats) -> Mask:
        """Whether the gain at these scans has left its anchor, and not by a real change."""
        series = self.series
        change = self.trend[scans] - anchor
        allowed = np.fmax(SMALLEST_FAULT * np.abs(anchor), _DENIAL_SIGMAS * self.scatter)
        dark_change = series.dark[scans] - anchor_dark
        real = is_pure_gain_change(
            change, dark_change, self.dark_scatter, series.cold_radiance[scans]
        )
        return np.asarray(~(np.abs(change) <= allowed) & ~real)


def _held(witness: _Witness, held: Mask, setting: Indices) -> Doubt:
    """Scans without a fresh reading are compared with the nearest scans that have one."""
    series = witness.series
    # A held scan whose gain cannot be measured has nothing to bear it out.
    flagged = held & np.isnan(series.responsivity)
    excess, error = np.ones(held.shape), np.zeros(held.shape)
    if (scans := np.flatnonzero(held & witness.sound)).size:
        anchor, anchor_dark = (
            _between_fresh_scans(values, witness.sound & ~held, setting)[scans]
            for values in (series.responsivity, series.dark)
        )
        ratio = np.nan_to_num(series.responsivity[scans] / anchor, nan=1)
        denied = witness.denies(scans, anchor, anchor_dark)
        beyond_noise = np.sqrt(np.fmax((ratio - 1) ** 2 - witness.scatter**2, 0))
        flagged[scans], excess[scans] = denied, np.where(denied, ratio, 1)
        error[scans] = np.where(denied, beyond_noise, np.minimum(beyond_noise, SMALLEST_FAULT))
    return Doubt(flagged, excess, error)


def _between_fresh_scans(values: Floats, fresh: Mask, setting: Indices) -> Floats:
    """`values` interpolated between the `fresh` scans, of the same gain setting if it has any."""
    scans = np.arange(len(values))
    if not fresh.any():
        return np.full(len(values), np.nan)
    bounds = Bounds.of(setting, reach=2 * _ANCHOR_SCANS)
    steady = running_median(np.where(fresh, values, np.nan), _ANCHOR_SCANS, bounds)
    result = np.interp(scans, scans[fresh], steady[fresh])
    for run in runs(setting):
        if (own := scans[run][fresh[run]]).size:
            result[run] = np.interp(scans[run], own, steady[own])
    return result


def _standing_still(witness: _Witness, known: Temperatures, most_drift: float) -> Doubt:
    """Identical readings, during which the gain goes further than it can drift.

    Quantised readings repeat themselves, so only the gain can show that these are frozen. The whole
    of each such episode is then in doubt, from where the gain first strays.
    """
    series, sound = witness.series, np.flatnonzero(witness.sound)
    flagged, excess = np.zeros(known.kelvin.shape, bool), np.ones(known.kelvin.shape)
    if not (known.measured and sound.size):
        return Doubt.where(flagged, excess)
    lengths = run_lengths(known.kelvin)
    stops = np.cumsum(lengths)
    firsts = stops - lengths
    moving = _interrupts_a_move(known.kelvin, sound, firsts, stops)
    limits = np.where(moving, SMALLEST_FAULT, most_drift) + 3 * witness.scatter

    trend = witness.trend
    moved = np.abs(np.fmax.reduceat(trend, firsts) / np.fmin.reduceat(trend, firsts) - 1)
    suspect = (moved > limits / 2) & (lengths >= _LEAST_STANDSTILL)
    for first, stop, limit in zip(firsts[suspect], stops[suspect], limits[suspect], strict=True):
        start, end = np.searchsorted(sound, [first, stop])
        scans = sound[start:end]
        anchors = sound[max(start - 2 * _ANCHOR_SCANS, 0) : start + 1]
        anchor = finite_median(series.responsivity[anchors], 0)
        denied = witness.denies(scans, anchor, finite_median(series.dark[anchors], 0))
        too_far = denied & (np.abs(trend[scans] / anchor - 1) > limit)
        if too_far.any() and anchors[0] > first:
            denied[:] = True  # the gain had left before any scan could show where from
        for run in runs(denied):
            if too_far[run].any():
                episode = scans[run]
                flagged[episode], excess[episode] = True, series.responsivity[episode] / anchor
    return Doubt.where(flagged, excess)


def _interrupts_a_move(kelvin: Floats, sound: Indices, firsts: Indices, stops: Indices) -> Mask:
    """Standstills that begin while the blackbody is moving, or end as the reading catches up."""

    def reading_from(scans: Indices) -> Floats:
        """That of the first sound scan from each of these on, so that no spike counts."""
        return kelvin[sound[np.minimum(np.searchsorted(sound, scans), len(sound) - 1)]]

    moves = [reading_from(firsts - LONGEST_FAULT), reading_from(stops)] - kelvin[firsts]
    return np.asarray(np.abs(moves).max(axis=0) > _MOVING_KELVIN)


def _jumped_for_good(responsivity: Floats, span: Floats, changes: GainChanges) -> Doubt:
    """Lasting changes of gain in which a reading jumped and the views did not.

    Nothing says which side of such a jump is right. One level is believed only if the granule
    both starts and ends with it, or nearly all of its scans have it.
    """
    before, after = changes.last_before, changes.first_after
    jump = responsivity[after] / responsivity[before]
    by_reading = span[before] / span[after]
    is_reading = (np.abs(jump - 1) > _LEAST_JUMP) & (
        np.abs(jump - by_reading) < np.abs(jump - 1) / 2
    )

    factors = np.ones(len(span))
    factors[after[is_reading]] = jump[is_reading]
    levels = np.cumprod(factors)
    excess = np.asarray(levels / np.sort(levels)[len(levels) // 2], np.float64)
    usual = np.abs(excess - 1) < _LEAST_JUMP
    if (usual[0] and usual[-1]) or usual.mean() >= _CLEAR_MAJORITY:
        return Doubt.where(~usual, excess)
    return Doubt(np.ones(len(span), bool), np.ones(len(span)), np.full(len(span), np.ptp(excess)))

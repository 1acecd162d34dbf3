"""Which scans a whole band's gain speaks against, and where that gain changes for good."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import Indices, Mask, runs
from tircal_stream.calibration.telemetry.neighbours import (
    LONGEST_FAULT,
    SMALLEST_FAULT,
    Bounds,
    Comparison,
    compare_with_neighbours,
    overall_scatter,
)
from tircal_stream.calibration.telemetry.telemetry import BandSeries, is_pure_gain_change

_JITTER_SCANS = 4
_MOST_JITTER = 0.003  # a share of the gain: 0.1 K between blackbodies 30 K apart
_DRIFT_PER_SCAN = 1e-4  # a share of the gain, allowed for across scans that show none


class GainChanges(Struct, frozen=True):
    compared: Comparison
    jitter: float  # scatter that every detector shares, as a share of the gain
    sound: Mask  # the scan's gain is known, and fits its neighbours'
    last_before: Indices  # for each change, the sound scans either side of it
    first_after: Indices

    @property
    def setting(self) -> Indices:
        """Numbers the stretches of one gain. A scan within a change could have either gain, and
        so is a stretch by itself."""
        starts = np.zeros(len(self.sound), bool)
        for before, after in zip(self.last_before, self.first_after, strict=True):
            starts[before + 1 : after + 1] = True
        return np.cumsum(starts)

    def levelled(self, series: BandSeries) -> BandSeries:
        """The series as it would be without the changes that were as abrupt as a command."""
        responsivity, dark = np.ones(len(self.sound)), np.zeros(len(self.sound))
        for before, after in zip(self.last_before, self.first_after, strict=True):
            across = series.responsivity[before : after + 1]
            across = across[np.isfinite(across)]
            if 2 * np.abs(np.diff(across)).max() > abs(across[-1] - across[0]):
                responsivity[after] = across[-1] / across[0]
                dark[after] = series.dark[after] - series.dark[before]
        return replace(
            series,
            responsivity=series.responsivity / np.cumprod(responsivity),
            dark=series.dark - np.cumsum(dark),
        )


def find_gain_changes(series: BandSeries, follows_gap: Mask) -> GainChanges:
    bounds = Bounds.of(_halves_of_short_granule(series, follows_gap))
    jitter = _thermometer_jitter(series)
    compared = compare_with_neighbours(
        series.responsivity, series.noise, bounds, least_scatter=jitter
    )
    scans = np.flatnonzero(np.isfinite(series.responsivity) & ~compared.faulty)

    # A running median keeps any staircase, so a fault beside a change may have passed as one more
    # level. A real level lasts.
    level = np.cumsum(_steps(compared, scans))
    lasting = np.ones(len(scans), bool)
    for run in runs(level)[1:-1]:
        lasting[run] = run.stop - run.start > LONGEST_FAULT
    scans = scans[lasting]

    sound = np.zeros(len(series.responsivity), bool)
    sound[scans] = True
    changes = np.flatnonzero(_steps(compared, scans))
    return GainChanges(compared, jitter, sound, scans[changes - 1], scans[changes])


def _thermometer_jitter(series: BandSeries) -> float:
    """A thermometer that is sampled every few scans repeats its noise, which single steps miss."""
    known = series.responsivity[np.isfinite(series.responsivity)]
    if len(known) < 4 * LONGEST_FAULT:
        return 0.0
    return min(overall_scatter(known, lag=_JITTER_SCANS), _MOST_JITTER)


def _steps(compared: Comparison, scans: Indices) -> Mask:
    """For each of `scans`, whether the expected gain has stepped since the one before it."""
    expected, tolerance = compared.expected[scans], compared.tolerance[scans]
    allowed = np.maximum(tolerance[1:], tolerance[:-1]) + _DRIFT_PER_SCAN * (np.diff(scans) - 1)
    stepped = np.zeros(len(scans), bool)
    stepped[1:] = np.abs(np.diff(expected)) > allowed
    return stepped


def _halves_of_short_granule(series: BandSeries, follows_gap: Mask) -> Indices:
    """0 for each scan, or 1 from a real change in a granule too short for two levels to last.

    The change must lie in the middle third, and either fall at a gap in time or move both views in
    proportion.
    """
    halves = np.zeros(len(follows_gap), np.int64)
    scans = np.flatnonzero(np.isfinite(series.responsivity))
    if not 6 <= len(scans) <= 2 * LONGEST_FAULT + 1:
        return halves
    changes = np.diff(series.responsivity[scans])
    largest = int(np.abs(changes).argmax())
    before, after = scans[largest], scans[largest + 1]
    in_the_middle = len(scans) <= 3 * (largest + 1) <= 2 * len(scans)
    real = follows_gap[before + 1 : after + 1].any() or is_pure_gain_change(
        changes[largest],
        series.dark[after] - series.dark[before],
        overall_scatter(series.dark),
        series.cold_radiance[after],
    )
    if in_the_middle and real and abs(changes[largest]) > SMALLEST_FAULT:
        halves[after:] = 1
    return halves

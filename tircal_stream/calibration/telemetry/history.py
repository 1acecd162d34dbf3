"""What a band's gain did over a whole granule: a few numbers a scan, worked out once.

Every later decision is taken from this and from the scans nearby, so none depends on which scans,
bands or entry point ask for it.
"""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict, replace

from tircal_stream.arraymath import Indices, Mask, finite_median
from tircal_stream.calibration.telemetry.gain_changes import GainChanges, find_gain_changes
from tircal_stream.calibration.telemetry.held_readings import MOST_DRIFT, Correction, check_readings
from tircal_stream.calibration.telemetry.neighbours import LONGEST_FAULT
from tircal_stream.calibration.telemetry.telemetry import BandSeries, UsualLine
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.instrument.spectral.model import Floats

_REPORTED_EXCURSION = 0.015  # a share of the gain, without a `gain_tolerance`
_EXCURSION_ERRORS = 3.0
_WHOLE = ("usual_responsivity", "jitter", "is_short", "excursions")  # fields that are not by scan


@dataclass(frozen=True)
class Excursion:
    """A stretch of scans in which a band's gain strays from its median over the granule.

    Attributes:
        first_scan: The index of its first scan in the granule.
        last_scan: The index of its last scan, which is included.
        departure: The greatest departure, as a share of the gain.
    """

    first_scan: int
    last_scan: int
    departure: float


class GainHistory(Struct, frozen=True):
    """Arrays are (scan,)."""

    usual_responsivity: Floats  # (1, detector)
    jitter: float  # scatter that every detector shares, as a share of the gain
    is_short: bool  # too few scans have a gain to show its scatter
    setting: Indices  # numbers the stretches between changes of gain
    stretch: Indices  # numbers those between changes and gaps in time
    faulty: Mask  # the band as a whole leaves its neighbours
    suspect: Mask  # the file itself says that the gain is not to be trusted
    near_an_end: Mask  # too near for a change to be seen to last
    cold: Correction  # for that blackbody's readings
    hot: Correction
    contradicted: Mask  # the gain is measured, and shows that a reading is wrong
    excursions: tuple[Excursion, ...]
    seen: Mask  # (scan, 2): the cold and the hot blackbody gave usable views

    def __getitem__(self, scans: slice) -> "GainHistory":
        fields = asdict(self).items()
        return replace(self, **{name: each[scans] for name, each in fields if name not in _WHOLE})


def gain_history(
    series: BandSeries,
    usual: UsualLine,
    temperatures: tuple[Temperatures, Temperatures],
    stretch: Indices,
    suspect: Mask,
    gain_tolerance: float | None,
) -> GainHistory:
    """Judge a band's gain over all the scans given. `stretch` numbers the runs between gaps in
    time, and `suspect` marks the scans that the file itself distrusts. Both are (scan,)."""
    changes = find_gain_changes(series, np.diff(stretch, prepend=stretch[0]) > 0)
    cold, hot = check_readings(series, changes, temperatures, max(MOST_DRIFT, gain_tolerance or 0))
    measured = np.isfinite(series.responsivity)
    trusted = changes.sound & ~suspect
    counted = trusted if trusted.any() else changes.sound
    level = float(finite_median(np.where(counted, series.responsivity, np.nan), 0))
    place = np.cumsum(measured)
    return GainHistory(
        usual_responsivity=level * usual.responsivity,
        jitter=changes.jitter,
        is_short=bool(place[-1] <= LONGEST_FAULT),
        setting=changes.setting,
        stretch=changes.setting + stretch,
        faulty=measured & ~changes.sound,
        suspect=suspect,
        near_an_end=(place <= LONGEST_FAULT) | (place > place[-1] - LONGEST_FAULT),
        cold=cold,
        hot=hot,
        excursions=_excursions(changes, level, gain_tolerance or _REPORTED_EXCURSION),
        contradicted=measured & (cold.flagged | hot.flagged),
        seen=np.column_stack([series.cold_seen, series.hot_seen]),
    )


def gain_departure(
    responsivity: Floats, error: Floats, usual: Floats | float, tolerance: float
) -> tuple[Floats, Mask]:
    """How far the gain lies from its usual level, as a share, and whether that is too far."""
    departure = usual / responsivity - 1
    allowed = tolerance + _EXCURSION_ERRORS * np.abs(error / responsivity)
    return departure, np.abs(departure) > allowed


def _excursions(changes: GainChanges, level: float, tolerance: float) -> tuple[Excursion, ...]:
    compared = changes.compared
    departure, too_far = gain_departure(
        compared.expected, compared.expected_error, level, tolerance
    )
    scans = np.flatnonzero(too_far & changes.sound)
    # Noise makes the gain cross the limit several times as an excursion begins and ends.
    groups = np.split(scans, np.flatnonzero(np.diff(scans) > LONGEST_FAULT) + 1)
    return tuple(
        Excursion(int(each[0]), int(each[-1]), float(max(departure[each], key=abs)))
        for each in groups
        if each.size
    )

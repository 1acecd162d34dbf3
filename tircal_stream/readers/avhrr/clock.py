"""When each AVHRR scan was taken, and whose turn it was among the thermometers.

A scan has a line number and a time, and either may be corrupt. While both are sound they imply one
origin, which is the time of line 0. The origin moves for good when the clock is set, when the
numbers wrap or start again, and at a gap that the numbers do not count.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import Indices, Mask, finite_median, run_lengths
from tircal_stream.instrument.spectral.model import Floats

_DAY_MS = 86_400_000
_YEARS = (1978, 2075)
_MOST_DAYS_APART = 3  # a scan from the file's median
_JITTER_MS = 20
_LEAST_RUN = 3  # scans that vouch for each other
_CONVINCING_RUN = 12  # scans
_LINE_NUMBERS = 2**16

_THERMOMETERS = 4
_CYCLE = _THERMOMETERS + 1  # lines: a line of zeros, and then each thermometer in turn
_GAC_LINES = 3  # of the instrument to one scan, so that the turns go 3, 1, 4, 2
_LEAST_READING = 50  # counts
_LONGEST_VOTE = 100  # scans


class Stamps(NamedTuple):
    """What each scan says of itself."""

    numbers: Indices
    milliseconds: Floats  # since 1970; NaN for what is no date

    @classmethod
    def of(cls, numbers: NDArray[Any], *date: NDArray[Any]) -> "Stamps":
        """`date` is the year, the day of the year, and the milliseconds of the day."""
        year, day, of_day = (each.astype(np.int64) for each in date)
        is_date = (year >= _YEARS[0]) & (year <= _YEARS[1]) & (day >= 1) & (day <= 366)
        is_date &= of_day < _DAY_MS + 1000  # with a leap second
        days = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + day - 1
        milliseconds = np.where(is_date, days * _DAY_MS + of_day, np.nan)
        return cls(numbers.astype(np.int64) % _LINE_NUMBERS, milliseconds)


def are_in_step(stamps: Stamps, period_ms: float) -> bool:
    """Whether these are scans at all, rather than bytes that were cut in the wrong places."""
    dated = np.isfinite(stamps.milliseconds)
    if len(dated) <= _LEAST_RUN:
        return bool(dated.all())
    intervals = np.diff(stamps.milliseconds)
    follows_in_time = (intervals > _JITTER_MS) & _is_whole(intervals, period_ms)
    follows_in_time &= intervals < _CYCLE * period_ms
    follows_in_number = (np.diff(stamps.numbers) == 1) & dated[1:]
    # Quiet counts can pass for the next line number now and then, but not many times in a row.
    in_a_row = run_lengths(np.cumsum(~(follows_in_time | follows_in_number))).max() - 1
    return bool(in_a_row >= min(len(dated) // 4, _CONVINCING_RUN))


class Clock(NamedTuple):
    milliseconds: Floats  # NaN for a scan that neither its number nor its time can place
    wrong_number: Mask
    wrong_time: Mask

    @classmethod
    def of(cls, stamps: Stamps, period_ms: float) -> "Clock":
        """A scan that is out of step keeps its time if that fits between the sound scans on either
        side. Otherwise its number gives the time, if that fits."""
        numbers, times = stamps
        is_near = np.abs(times - finite_median(times, 0)) < _MOST_DAYS_APART * _DAY_MS
        times = np.where(is_near, times, np.nan)
        sound = _in_step(times - numbers * period_ms, numbers)
        if not sound.any():
            return cls(times, ~is_near, ~is_near)

        # Beyond either end lies a scan that keeps the pace of the nearest sound one.
        places = np.flatnonzero(sound)
        beyond = np.array([-1 - places[0], len(sound) - places[-1]])

        def either_side(values: NDArray[Any], pace: float) -> tuple[Floats, Floats]:
            first, last = values[places[[0, -1]]] + beyond * pace
            known, before = np.r_[first, values[places], last], np.cumsum(sound)
            return known[before], known[before + 1]

        earlier, later = either_side(times, period_ms)
        lower, higher = either_side(numbers, 1)
        time_fits = (times > earlier + _JITTER_MS) & (times < later - _JITTER_MS)
        time_fits &= _is_whole(times - earlier, period_ms) | _is_whole(later - times, period_ms)
        lines = (numbers - lower) % _LINE_NUMBERS
        number_fits = (lines > 0) & (lines < (higher - lower) % _LINE_NUMBERS)
        keeps_time = sound | time_fits
        by_number = np.where(number_fits, earlier + lines * period_ms, np.nan)
        placed = np.where(keeps_time, times, by_number)
        return cls(placed, ~sound & ~number_fits, ~keeps_time)


def _is_whole(milliseconds: Floats, unit: float) -> Mask:
    return np.abs(milliseconds - np.rint(milliseconds / unit) * unit) <= _JITTER_MS


def _in_step(origins: Floats, numbers: Indices) -> Mask:
    """The scans that share their origin with their neighbours, and have not merely strayed."""
    agrees = (np.abs(np.diff(origins)) <= _JITTER_MS) & (np.diff(numbers) != 0)
    lengths = run_lengths(np.r_[0, np.cumsum(~agrees)])
    in_run = np.repeat(lengths, lengths)
    if in_run.max() < _LEAST_RUN:
        return np.zeros(len(origins), bool)
    departure = origins - origins[in_run.argmax()]
    is_usual = np.abs(departure) <= _JITTER_MS
    # An origin that comes back has not moved, and no clock is set by whole days.
    first, last = np.flatnonzero(is_usual)[[0, -1]]
    has_strayed = _is_whole(departure, _DAY_MS)
    has_strayed[first:last] = True
    sound: Mask = is_usual | ((in_run >= _LEAST_RUN) & ~has_strayed)
    return sound


def thermometer_readings(
    counts: Floats, milliseconds: Floats, period_ms: float, is_gac: bool
) -> Floats:
    """(scan, sensor) counts, NaN where it was not that sensor's turn.

    The lines of zeros show where the cycle starts. They are looked for afresh after each gap and
    every so often, since a break in the recording can shift the cycle.
    """
    scans = np.flatnonzero(np.isfinite(counts + milliseconds))
    readings = np.full((len(counts), _THERMOMETERS), np.nan)
    if not scans.size:
        return readings
    intervals = np.diff(milliseconds[scans], prepend=milliseconds[scans[0]])
    steps = np.rint(intervals / period_ms).astype(np.int64)
    lines = np.cumsum(steps)
    piece = _pieces((np.abs(steps) > _CYCLE) | ~_is_whole(intervals, period_ms))

    is_zero, cell = counts[scans] < _LEAST_READING, piece * _CYCLE + lines % _CYCLE
    cells = (piece[-1] + 1) * _CYCLE
    zeros = np.bincount(cell, is_zero, cells) / np.maximum(np.bincount(cell, None, cells), 1)
    zeros = zeros.reshape(-1, _CYCLE)
    turn = (lines - zeros.argmax(axis=1)[piece]) * (_GAC_LINES if is_gac else 1) % _CYCLE
    is_read = (turn > 0) & ~is_zero & (zeros.max(axis=1) >= 0.5)[piece]
    readings[scans[is_read], turn[is_read] - 1] = counts[scans[is_read]]
    return readings


def _pieces(follows_break: Mask) -> Indices:
    """Number the stretches between the breaks, with the long ones cut into equal pieces."""
    lengths = run_lengths(np.cumsum(follows_break))
    pieces = -(-lengths // _LONGEST_VOTE)
    place = np.arange(len(follows_break)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    within = place * np.repeat(pieces, lengths) // np.repeat(lengths, lengths)
    return np.asarray(np.repeat(np.cumsum(pieces) - pieces, lengths) + within)

"""When each scan was taken, and where the sequence of scans is broken."""

import numpy as np

from tircal_stream.arraymath import Indices, finite_median
from tircal_stream.instrument.spectral.model import Floats

_GAP_PERIODS = 2.5  # one lost scan is no gap


def scan_seconds(scan_times: Floats | None) -> Floats | None:
    """The scans' times, in which undated ones keep the others' pace. None if none is dated."""
    if scan_times is None or not (dated := np.flatnonzero(np.isfinite(scan_times))).size:
        return None
    indices = np.arange(len(scan_times))
    seconds = np.interp(indices, dated, scan_times[dated])
    if len(dated) > 1:
        pace = finite_median(np.diff(scan_times[dated]) / np.diff(dated), 0)
        seconds += pace * (indices - np.clip(indices, dated[0], dated[-1]))
    return seconds


def scan_period(seconds: Floats) -> float:
    """The usual time from one scan to the next; 1 if there is none to measure."""
    intervals = seconds[1:] - seconds[:-1]
    intervals = np.sort(intervals[intervals > 0])
    return float(intervals[(len(intervals) - 1) // 2]) if intervals.size else 1.0


def stretches(scan_times: Floats | None, scans: int) -> Indices:
    """Number the runs of scans between gaps in time or jumps of the clock, as (scan,)."""
    seconds = scan_seconds(scan_times)
    if seconds is None:
        return np.zeros(scans, np.int64)
    intervals = np.diff(seconds, prepend=seconds[0])
    return np.cumsum(np.abs(intervals) > _GAP_PERIODS * scan_period(seconds), dtype=np.int64)

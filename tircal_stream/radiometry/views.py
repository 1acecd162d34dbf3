"""Blackbody views: each scan's level, borrowing across gaps, and smoothing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.flags import Quality
from tircal_stream.instrument import Instrument
from tircal_stream.kernels import views as view_kernels
from tircal_stream.radiometry.counts import CountRules, sum_counts
from tircal_stream.scratch import Scratch
from tircal_stream.spectral.model import Floats

_STATISTICS = {
    "robust": view_kernels.ROBUST,
    "mean": view_kernels.MEAN,
    "median": view_kernels.MEDIAN,
}
_QUANTISATION_VARIANCE = 1 / 12


@dataclass(frozen=True)
class Levels:
    """One blackbody as each detector saw it. Arrays are (scan, band, detector)."""

    level: Floats  # NaN where the views are unusable
    variance: Floats  # of one view
    used: Floats
    step: Floats  # between the counts that a view can take
    whole_counts: bool  # so that noise cannot be less than the rounding

    @classmethod
    def of(cls, reduced: Floats, whole_counts: bool) -> "Levels":
        return cls(reduced[0], reduced[1], reduced[2], reduced[3], whole_counts)

    @property
    def usable(self) -> NDArray[np.bool_]:
        return np.isfinite(self.level)

    def without(self, rejected: NDArray[np.bool_]) -> "Levels":
        return (
            replace(self, level=np.where(rejected, np.nan, self.level)) if rejected.any() else self
        )

    def bands(self, indices: list[int]) -> "Levels":
        if len(indices) == self.level.shape[1]:
            return self
        arrays = np.array([self.level, self.variance, self.used, self.step])
        return Levels.of(arrays[:, :, indices], self.whole_counts)


def reduce_views(
    reads: NDArray[Any],
    absent: NDArray[np.bool_] | None,
    rules: CountRules,
    statistic: str,
    scratch: Scratch,
) -> Floats:
    """The arrays of `Levels`, stacked, from (stage, ..., view) reads."""
    views, marks = sum_counts(reads, absent, replace(rules, lag=0), scratch)
    whole_counts = reads.dtype.kind != "f"
    if marks.any():
        views[marks == Quality.MISSING] = np.nan
        clipped = marks == Quality.SATURATED
        if (rows := clipped.any(axis=-1)).any():
            views[rows] = _judge_clipped(views[rows], clipped[rows], statistic, whole_counts)
    return _reduce(views, statistic, whole_counts)


def _reduce(views: NDArray[Any], statistic: str, whole_counts: bool) -> Floats:
    views.sort(axis=-1)
    result = np.empty((4, *views.shape[:-1]))
    rows = views.reshape(-1, views.shape[-1])
    view_kernels.reduce_views(rows, _STATISTICS[statistic], whole_counts, result.reshape(4, -1))
    return result


def _judge_clipped(
    views: NDArray[Any], clipped: NDArray[np.bool_], statistic: str, whole_counts: bool
) -> NDArray[Any]:
    """(row, view) counts, with NaN for those that clipping has made useless.

    A clipped view far from the others is a hit, and goes. One within their noise is the tail of
    that noise, and stays: without it the mean would be pulled inward. If half of a row is such a
    tail, its level lies at the end of the range or beyond, and cannot be known.
    """
    level, variance, _, step = _reduce(np.where(clipped, np.nan, views), statistic, whole_counts)
    noise = np.maximum(np.sqrt(variance), np.where(np.isfinite(step), step, 0))
    tail = clipped & (
        np.abs(views - level[:, None]) <= view_kernels.OUTLIER_SIGMAS * noise[:, None]
    )
    unknown = 2 * tail.sum(axis=1) >= np.isfinite(views).sum(axis=1)
    return np.where((clipped & ~tail) | unknown[:, None], np.nan, views)


def pooled_variance(cold: Levels, hot: Levels) -> Floats:
    """The variance of one count, from both views' scatter; NaN where there is none to measure."""
    freedom = [np.where(views.usable, views.used - 1, 0) for views in (cold, hot)]
    with np.errstate(invalid="ignore"):
        pooled = (cold.variance * freedom[0] + hot.variance * freedom[1]) / sum(freedom)
    return np.asarray(np.maximum(pooled, _QUANTISATION_VARIANCE * cold.whole_counts))


@dataclass(frozen=True)
class Reference:
    """One blackbody after borrowing and smoothing. Arrays are (scan, band, detector)."""

    level: Floats
    level_variance: Floats
    kelvin: Floats  # of the very scans that gave the level
    count_variance: Floats
    borrowed: NDArray[np.bool_]


def make_reference(
    views: Levels, kelvin: Floats, count_variance: Floats, instrument: Instrument
) -> Reference:
    inefficiency = np.pi / 2 if instrument.view_statistic == "median" else 1.0
    level_variance = np.fmax(count_variance, 0) * inefficiency / np.maximum(views.used, 1)
    fields = np.empty((4, *views.level.shape))
    fields[0], fields[1], fields[3] = views.level, level_variance, count_variance
    fields[2] = kelvin[:, None, None]
    borrowed = _borrow(fields, views.usable, instrument.max_gap_scans)
    if instrument.smooth_scans > 1:
        known = views.usable | borrowed
        scans = window_sum(known.astype(np.float64), instrument.smooth_scans)
        for field, divisor in zip(fields[:3], (scans, scans * scans, scans), strict=True):
            total = window_sum(np.where(known, field, 0), instrument.smooth_scans)
            np.divide(total, divisor, out=field, where=known)
    return Reference(fields[0], fields[1], fields[2], fields[3], borrowed)


def _borrow(fields: Floats, usable: NDArray[np.bool_], reach: int) -> NDArray[np.bool_]:
    """Fill gaps in place from usable scans within `reach`, and say where."""
    if len(usable) == 1 or usable.all() or not usable.any():
        return np.zeros_like(usable)
    count = len(usable)
    index = np.arange(count)[:, None, None]
    before = np.maximum.accumulate(np.where(usable, index, -reach - 1), axis=0)
    after = np.minimum.accumulate(np.where(usable, index, count + reach)[::-1], axis=0)[::-1]
    has_before, has_after = index - before <= reach, after - index <= reach
    borrowed: NDArray[np.bool_] = ~usable & (has_before | has_after)
    scan, band, detector = np.nonzero(borrowed)
    first = np.where(has_before, before, after)[borrowed]
    last = np.where(has_after, after, before)[borrowed]
    start, end = fields[:, first, band, detector], fields[:, last, band, detector]
    fields[:, scan, band, detector] = start + (end - start) * (
        (scan - first) / np.maximum(last - first, 1)
    )
    return borrowed


def window_sum(values: Floats, width: int) -> Floats:
    """Centred sums over the first axis; at the ends the window slides inward.

    Not a cumulative sum, whose rounding would depend on where the array starts.
    """
    count = len(values)
    width = min(width, count)
    sums = values[: count - width + 1].copy()
    for step in range(1, width):
        sums += values[step : count - width + 1 + step]
    return sums[np.clip(np.arange(count) - width // 2, 0, count - width)]


def running_mean(values: Floats, width: int) -> Floats:
    return window_sum(values, width) / min(width, len(values))


def scans_needed(scans: range, total: int, instrument: Instrument) -> range:
    """The scans whose views can bear on the coefficients of `scans`."""
    width = min(instrument.smooth_scans, total)
    first, last = (min(max(s - width // 2, 0), total - width) for s in (scans[0], scans[-1]))
    reach = instrument.max_gap_scans + 1  # a lender is judged against its own neighbours
    return range(max(first - reach, 0), min(last + width + reach, total))

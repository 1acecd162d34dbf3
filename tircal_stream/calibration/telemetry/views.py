"""Blackbody views: each row's level and scatter."""

import math
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.calibration.coefficients.counts import CountRules, sum_counts
from tircal_stream.calibration.kernels import views as view_kernels
from tircal_stream.flags import Quality
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.scratch import Scratch

_STATISTICS = {
    "robust": view_kernels.ROBUST,
    "mean": view_kernels.MEAN,
    "median": view_kernels.MEDIAN,
}
_QUANTISATION_VARIANCE = 1 / 12


class Levels(Struct, frozen=True):
    """One blackbody as each detector saw it. Arrays are (scan, band, detector)."""

    level: Floats  # the views' average in counts; NaN where they are unusable
    variance: Floats  # of one view
    used: Floats  # how many views went into the level
    step: Floats  # between the counts that a view can take
    whole_counts: bool  # so that noise cannot be less than the rounding

    @classmethod
    def of(cls, reduced: Floats, whole_counts: bool) -> "Levels":
        return cls(reduced[0], reduced[1], reduced[2], reduced[3], whole_counts)

    @property
    def usable(self) -> NDArray[np.bool_]:
        return np.isfinite(self.level)

    def without(self, rejected: NDArray[np.bool_]) -> "Levels":
        if not np.count_nonzero(rejected):
            return self
        return replace(self, level=np.where(rejected, np.nan, self.level))

    def __getitem__(self, scans: NDArray[np.int64]) -> "Levels":
        """Some ascending scans."""
        if len(scans) == len(self.level):
            return self
        arrays = (each[scans] for each in (self.level, self.variance, self.used, self.step))
        return Levels.of(np.array(list(arrays)), self.whole_counts)

    def bands(self, indices: list[int]) -> "Levels":
        if len(indices) == self.level.shape[1]:
            return self
        arrays = np.array([self.level, self.variance, self.used, self.step])
        return Levels.of(arrays[:, :, indices], self.whole_counts)


Views = tuple[Levels, Levels]  # of the cold and the hot blackbody


def reduce_views(
    reads: NDArray[Any],
    absent: NDArray[np.bool_] | None,
    rules: CountRules,
    statistic: str,
    scratch: Scratch,
) -> Floats:
    """Sum and average (stage, ..., view) reads into the four arrays of `Levels`, stacked."""
    # Views have no lag, so they are summed as a few long lines, which is faster than many short.
    lines = (len(reads), -1, math.prod(reads.shape[-2:]))
    lost = None if absent is None else absent.reshape(lines)
    summed = sum_counts(reads.reshape(lines), lost, replace(rules, lag=0), scratch)
    views, marks = (each.reshape(reads.shape[1:]) for each in summed)
    whole_counts = reads.dtype.kind != "f"
    if np.count_nonzero(marks):  # `any` would cast each to a bool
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
    that noise, and stays: without it the mean would be pulled inward. If half of a row is clipped,
    its level may lie at the end of the range or beyond, and cannot be known.

    Hits are few, and a dropout comes in one piece. Many far views among the others are one phase of
    interference, and the rest alone would give the level of the other phase. Such a row stays
    whole if its phases balance and only graze the end, and otherwise has no level.
    """

    def far_from_the_rest(left_out: NDArray[np.bool_], statistic: str) -> NDArray[np.bool_]:
        rest = np.where(left_out, np.nan, views)
        level, variance, _, step = _reduce(rest, statistic, whole_counts)
        noise = np.maximum(np.sqrt(variance), np.where(np.isfinite(step), step, 0))
        near = np.abs(views - level[:, None]) <= view_kernels.OUTLIER_SIGMAS * noise[:, None]
        return np.asarray(np.isfinite(views) & ~near)

    valid = np.isfinite(views).sum(axis=1)
    unknown = 2 * clipped.sum(axis=1) >= valid
    hits = clipped & far_from_the_rest(clipped, statistic)
    # Noise alone can leave a few views far from the rest, but does not gather them at the end.
    end = np.take_along_axis(views, clipped.argmax(axis=1)[:, None], axis=1)
    from_end = np.abs(views - end)
    at_the_end = from_end <= np.fmax.reduce(from_end, axis=1, keepdims=True) / 4
    bursts = at_the_end[:, 0] + (at_the_end[:, 1:] & ~at_the_end[:, :-1]).sum(axis=1)
    in_a_phase = np.minimum(at_the_end.sum(axis=1), far_from_the_rest(hits, statistic).sum(axis=1))
    has_interference = (4 * in_a_phase >= valid) & (bursts > 1)
    if has_interference.any():
        hits[has_interference] = False
        grazes = (at_the_end & ~clipped).any(axis=1)
        balances = ~far_from_the_rest(hits, "robust").any(axis=1)
        unknown |= has_interference & ~(grazes & balances)
    return np.where(hits | unknown[:, None], np.nan, views)


def pooled_variance(cold: Levels, hot: Levels) -> Floats:
    """The variance of one count, from both views' scatter; NaN where there is none to measure."""
    of_cold, of_hot = (np.where(views.usable, views.used - 1, 0) for views in (cold, hot))
    with np.errstate(invalid="ignore"):
        pooled = (cold.variance * of_cold + hot.variance * of_hot) / (of_cold + of_hot)
    return np.asarray(np.maximum(pooled, _QUANTISATION_VARIANCE * cold.whole_counts))


def contrast_error(cold: Levels, hot: Levels) -> Floats:
    """The standard error of the hot level less the cold one; NaN with one view of each."""
    views = 1 / np.maximum(cold.used, 1) + 1 / np.maximum(hot.used, 1)
    return np.asarray(np.sqrt(pooled_variance(cold, hot) * views))

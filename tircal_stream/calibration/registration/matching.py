"""Measure a band's shift against the reference, from a few windows of their detail.

A search finds the shift to about a pixel, and Newton's method refines it. "The match and its error"
in docs/algorithm.md derives the formulas, with the symbols that the comments here use.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration.registration.detail import Image, gradient
from tircal_stream.calibration.registration.offsets import GroundOffset, Shift
from tircal_stream.instrument.spectral.model import Floats

# The search:
_MOST_LINES = 8  # that a band is looked for at, either way
_LEAST_LINES = 6  # in a scan, to measure a shift in lines
_GROUPS = 4  # of detectors, each with its own shift in lines
_LINES_TO_A_GROUP = 16
_PEAK_COLUMNS = 5  # either side of a peak, that are still part of it
_LEAST_PROMINENCE = 2.0  # the best match's squared correlation over that of any other
# The refinement:
_BLOCK_LINES, _BLOCK_COLUMNS = 32, 64
_LEAST_BLOCKS = 4
_BEST_CORRELATION = 0.95  # a better one gives a block no more weight
_MOST_ITERATIONS = 8
_ZERO_WITHIN_ERRORS = 3
# In pixels:
_CONVERGED_STEP = 0.03
_INTERPOLATION_ERROR = 0.015  # which no number of pixels averages out
_MOST_ERROR = 0.2
_MOST_REFINEMENT = 2.5  # from the search's result


class Window(NamedTuple):
    """Two bands' detail, as (scan, detector, column). The band's is wider by a margin each side."""

    reference: Image
    band: Image

    @property
    def margin(self) -> int:
        return int(self.band.shape[2] - self.reference.shape[2]) // 2


def measure(windows: Sequence[Window]) -> GroundOffset:
    """Measure the band's offset in pixels. It is unknown unless the match is clear and precise."""
    start = _search(windows) if windows else None
    if start is None:
        return GroundOffset("unknown")
    shift = np.array(start)
    for _ in range(_MOST_ITERATIONS):
        if (refined := _newton_step(windows, Shift(*shift))) is None:
            break
        step, error = refined
        shift += step
        if not np.abs(shift - start).max() < _MOST_REFINEMENT:
            break
        has_converged = (np.abs(step) < np.maximum(_CONVERGED_STEP, error / 2)).all()
        if has_converged and error.max() < _MOST_ERROR:
            error = np.hypot(error, _INTERPOLATION_ERROR).round(3)
            shift = np.where(np.abs(shift) < _ZERO_WITHIN_ERRORS * error, 0, shift).round(3)
            return GroundOffset("measured", tuple(shift.tolist()), tuple(error.tolist()))
    return GroundOffset("unknown")


def _squared_correlations(window: Window, groups: Sequence[NDArray[np.intp]]) -> Floats:
    """Correlate some lines of each group of detectors, as (group, line lag, column lag)."""
    scans, detectors, columns = window.band.shape
    reach = min(_MOST_LINES, detectors // 4) if detectors >= _LEAST_LINES else 0
    size = -(-columns // 64) * 64  # a fast length for the transform
    reference, band = (np.nan_to_num(image) for image in window)
    spectra = np.fft.rfft(np.pad(band, ((0, 0), (reach, reach), (0, 0))), size)
    found = []
    for group in groups:
        lines = group[:: max(len(group) * scans // _LINES_TO_A_GROUP, 1)]
        own = np.fft.rfft(reference[:, lines], size).conj()
        crossed = [(own * spectra[:, lines + lag]).sum(axis=(0, 1)) for lag in range(2 * reach + 1)]
        energy = (reference[:, lines] ** 2).sum() * (band[:, lines] ** 2).sum()
        found.append(np.fft.irfft(crossed, size)[:, : 2 * window.margin + 1] ** 2 / (energy or 1))
    return np.array(found)


def _search(windows: Sequence[Window]) -> Shift | None:
    """Find the shift to about a pixel, or None if no one match stands out."""
    detectors = windows[0].band.shape[1]
    count = max(min(_GROUPS, detectors // _LINES_TO_A_GROUP), 1)
    groups = np.array_split(np.arange(detectors), count)
    squares = np.sum([_squared_correlations(window, groups) for window in windows], axis=0)
    # All the groups share one lag in columns, and each may take its best lag in lines.
    scores = squares.max(axis=1).sum(axis=0)
    peak = int(scores.argmax())
    rivals = scores[np.abs(np.arange(len(scores)) - peak) > _PEAK_COLUMNS]
    if not rivals.size or not scores[peak] > _LEAST_PROMINENCE * rivals.max():
        return None
    # A straight line through the lags of the groups that match well gives the shift in lines.
    lags = squares[..., peak].argmax(axis=1) - squares.shape[1] // 2
    middles, weights = np.array([group.mean() for group in groups]), squares[..., peak].max(axis=1)
    good = weights > weights.max() / 4
    slope = np.polyfit(middles[good], lags[good], 1, w=weights[good])[0] if good.sum() > 1 else 0
    first = np.average(lags - slope * middles, weights=weights * good)
    last = first + slope * (detectors - 1)
    return Shift(float(peak - windows[0].margin), float(first), float(last))


def _cubic_weights(fraction: Floats) -> list[Image]:
    """Return Catmull-Rom's weights for the pixels from one before a place to two after it."""
    t = fraction.astype(np.float32)
    twice = (
        t * (t * (2 - t) - 1),
        t * t * (3 * t - 5) + 2,
        t * (t * (4 - 3 * t) + 1),
        t * t * (t - 1),
    )
    return [np.asarray(each / 2, np.float32) for each in twice]


def _shifted(window: Window, shift: Shift) -> Image:
    """Interpolate the band's detail to the reference's pixels, in columns and then in lines."""
    detectors, width = window.reference.shape[1:]
    whole, fraction = divmod(shift.columns + window.margin, 1)
    edge = int(_MOST_REFINEMENT) + 3
    padded = np.pad(window.band, ((0, 0), (0, 0), (edge, edge)), constant_values=np.nan)
    image = np.zeros_like(window.reference)
    for tap, weight in enumerate(_cubic_weights(np.array(fraction)), int(whole) + edge - 1):
        image += weight * padded[..., tap : tap + width]
    if detectors < _LEAST_LINES:
        return image
    lines, fractions = np.divmod(shift.lines(detectors), 1)
    padded = np.pad(image, ((0, 0), (1, 1), (0, 0)), constant_values=np.nan)
    result = np.zeros_like(image)
    for tap, weights in enumerate(_cubic_weights(fractions)):
        result += weights[:, None] * padded[:, np.clip(lines.astype(int) + tap, 0, detectors + 1)]
    return result


def _in_blocks(image: Image) -> Image:
    """Cut an image into blocks, as (block, pixel), padded with zeros."""
    lines = image.reshape(-1, image.shape[2])
    height = min(_BLOCK_LINES, max(len(lines) // 4, 1))
    lines = np.pad(lines, ((0, -len(lines) % height), (0, -lines.shape[1] % _BLOCK_COLUMNS)))
    blocks = lines.reshape(len(lines) // height, height, -1, _BLOCK_COLUMNS).swapaxes(1, 2)
    return blocks.reshape(-1, height * _BLOCK_COLUMNS)


def _block_sums(window: Window, shift: Shift) -> Floats:
    """Sum the products of each two terms over each block, as (block, term, term).

    The terms are the reference f, its slope f' for each unknown, the shifted band g, and its g'.
    """
    detectors, terms = window.reference.shape[1], []
    along = np.linspace(0, 1, detectors, dtype=np.float32)[:, None]
    for image in (window.reference, _shifted(window, shift)):
        terms += [image, gradient(image, 2)]
        if detectors >= _LEAST_LINES:
            down = gradient(image, 1)
            terms += [down * (1 - along), down * along]
    missing = np.isnan(sum(terms))
    blocks = np.stack([_in_blocks(np.where(missing, 0, term)) for term in terms], axis=1)
    return np.asarray(blocks @ blocks.swapaxes(1, 2), np.float64)


def _newton_step(windows: Sequence[Window], shift: Shift) -> tuple[Floats, Floats] | None:
    """Return a correction to the shift and its standard error, in pixels, or None off any peak.

    The step and H come from products of f with g, so that the noise of neither biases them.
    """
    sums = np.concatenate([_block_sums(window, shift) for window in windows])
    unknowns = sums.shape[1] // 2 - 1  # p: the columns, and if possible the first and last lines
    f, df, g, dg = 0, slice(1, unknowns + 1), unknowns + 1, slice(unknowns + 2, None)
    sums = sums[(sums[:, f, f] > 0) & (sums[:, g, g] > 0)]
    if len(sums) < _LEAST_BLOCKS:
        return None
    norm = np.sqrt(sums[:, f, f] * sums[:, g, g])  # S
    correlation = sums[:, f, g] / norm  # r
    weights = correlation / norm / (1 - np.minimum(correlation**2, _BEST_CORRELATION**2))  # w
    scores = weights[:, None] * (sums[:, f, dg] - sums[:, df, g]) / 2  # u
    curvature = np.tensordot(weights, sums[:, df, dg], 1)
    curvature = (curvature + curvature.T) / 2  # H
    if np.linalg.eigvalsh(curvature).min() <= 0:
        return None
    inverse = np.linalg.inv(curvature)
    covariance = inverse @ (np.cov(scores.T).reshape(inverse.shape) * len(scores)) @ inverse
    # The scatter of a few blocks understates the error.
    shares = np.abs(weights * np.trace(sums[:, df, dg], axis1=1, axis2=2))  # h
    freedom = max(shares.sum() ** 2 / (shares**2).sum() - unknowns, 1)  # n
    covariance *= (1 + unknowns / freedom) * (1 + 3 / freedom) ** 2
    step, error = inverse @ scores.sum(axis=0), np.sqrt(np.diag(covariance))
    return np.pad(step, (0, 3 - unknowns)), np.pad(error, (0, 3 - unknowns))

"""Measure a band's shift against the reference, from a few windows of their detail.

Bands may be correlated in one place and anti-correlated in the next, as sunlit ones are with
thermal ones. So every block of pixels has a correlation of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tircal_stream.calibration.registration.detail import Image, gradient
from tircal_stream.calibration.registration.offsets import GroundOffset, Shift
from tircal_stream.instrument.spectral.model import Floats

MOST_LINES = 8  # that a band is looked for at, either way
_GROUPS = 4  # of detectors, each with its own shift in lines
_LINES_TO_A_GROUP = 16  # that the first search looks at
_PEAK_COLUMNS = 5  # either side of a peak, that are still part of it
_LEAST_PROMINENCE = 2.0  # of the best match over any other
_LEAST_LINES = 6  # in a scan, to measure a shift in lines
_BLOCK_LINES, _BLOCK_COLUMNS = 32, 64
_LEAST_BLOCKS = 4
_BEST_CORRELATION = 0.95  # a better one gives a block no more weight
_MOST_ROUNDS = 8
# In pixels:
_SETTLED = 0.03
_METHOD_ERROR = 0.015  # of interpolating, which no number of pixels averages out
_MOST_ERROR = 0.2
_MOST_REFINED = 2.5  # from the first search's
_ZERO_WITHIN_ERRORS = 3


class Window(NamedTuple):
    """The band's detail is wider than the reference's, by the same margin at either side."""

    reference: Image
    band: Image

    @property
    def margin(self) -> int:
        return int(self.band.shape[2] - self.reference.shape[2]) // 2


def measure(windows: Sequence[Window]) -> GroundOffset:
    start = _search(windows) if windows else None
    if start is None:
        return GroundOffset("unknown")
    shift = np.array(start)
    for _ in range(_MOST_ROUNDS):
        step, error = _refine(windows, Shift(*shift))
        shift += step
        if not np.abs(shift - start).max() < _MOST_REFINED:
            break
        if (np.abs(step) < np.maximum(_SETTLED, error / 2)).all() and error.max() < _MOST_ERROR:
            error = np.hypot(error, _METHOD_ERROR).round(3)
            shift = np.where(np.abs(shift) < _ZERO_WITHIN_ERRORS * error, 0, shift).round(3)
            return GroundOffset("measured", tuple(shift.tolist()), tuple(error.tolist()))
    return GroundOffset("unknown")


def _correlations(window: Window) -> tuple[Floats, Floats]:
    """Squared, as (group, lag in lines, lag in columns), and each group's middle detector."""
    scans, detectors, columns = window.band.shape
    reach = min(MOST_LINES, detectors // 4) if detectors >= _LEAST_LINES else 0
    size = -(-columns // 64) * 64
    reference, band = (np.nan_to_num(image) for image in window)
    spectra = np.fft.rfft(np.pad(band, ((0, 0), (reach, reach), (0, 0))), size)
    groups = np.array_split(
        np.arange(detectors), max(min(_GROUPS, detectors // _LINES_TO_A_GROUP), 1)
    )
    found = []
    for group in groups:
        lines = group[:: max(len(group) * scans // _LINES_TO_A_GROUP, 1)]
        own = np.fft.rfft(reference[:, lines], size).conj()
        crossed = [(own * spectra[:, lines + lag]).sum(axis=(0, 1)) for lag in range(2 * reach + 1)]
        energy = (reference[:, lines] ** 2).sum() * (band[:, lines] ** 2).sum()
        found.append(np.fft.irfft(crossed, size)[:, : 2 * window.margin + 1] ** 2 / (energy or 1))
    return np.array(found), np.array([group.mean() for group in groups])


def _search(windows: Sequence[Window]) -> Shift | None:
    """The shift to about a pixel, unless no one match stands out."""
    each = [_correlations(window) for window in windows]
    squares, middles = np.sum([pair[0] for pair in each], axis=0), each[0][1]
    scores = squares.max(axis=1).sum(axis=0)
    peak = int(scores.argmax())
    rivals = scores[np.abs(np.arange(len(scores)) - peak) > _PEAK_COLUMNS]
    if not rivals.size or not scores[peak] > _LEAST_PROMINENCE * rivals.max():
        return None
    lags, weights = (
        squares[..., peak].argmax(axis=1) - squares.shape[1] // 2,
        squares[..., peak].max(axis=1),
    )
    sound = weights > weights.max() / 4
    slope = (
        np.polyfit(middles[sound], lags[sound], 1, w=weights[sound])[0] if sound.sum() > 1 else 0
    )
    first = np.average(lags - slope * middles, weights=weights * sound)
    last = first + slope * (windows[0].band.shape[1] - 1)
    return Shift(float(peak - windows[0].margin), float(first), float(last))


def _cubic_weights(fraction: Floats) -> list[Image]:
    """Catmull-Rom's, for the places from one before to two after."""
    t = fraction.astype(np.float32)
    twice = (
        t * (t * (2 - t) - 1),
        t * t * (3 * t - 5) + 2,
        t * (t * (4 - 3 * t) + 1),
        t * t * (t - 1),
    )
    return [np.asarray(each / 2, np.float32) for each in twice]


def _shifted(window: Window, shift: Shift) -> Image:
    """The band's detail at the reference's pixels."""
    detectors, width = window.reference.shape[1:]
    whole, fraction = divmod(shift.columns + window.margin, 1)
    edge = int(_MOST_REFINED) + 3
    padded = np.pad(window.band, ((0, 0), (0, 0), (edge, edge)), constant_values=np.nan)
    image = np.zeros_like(window.reference)
    for tap, weight in enumerate(_cubic_weights(np.array(fraction)), int(whole) + edge - 1):
        image += weight * padded[..., tap : tap + width]
    if detectors < _LEAST_LINES:
        return image
    lines, fractions = np.divmod(shift.lines(detectors), 1)
    padded, result = (
        np.pad(image, ((0, 0), (1, 1), (0, 0)), constant_values=np.nan),
        np.zeros_like(image),
    )
    for tap, weights in enumerate(_cubic_weights(fractions)):
        result += weights[:, None] * padded[:, np.clip(lines.astype(int) + tap, 0, detectors + 1)]
    return result


def _in_blocks(image: Image) -> Image:
    """(block, pixel), padded with zeros."""
    lines = image.reshape(-1, image.shape[2])
    height = min(_BLOCK_LINES, max(len(lines) // 4, 1))
    lines = np.pad(lines, ((0, -len(lines) % height), (0, -lines.shape[1] % _BLOCK_COLUMNS)))
    blocks = lines.reshape(len(lines) // height, height, -1, _BLOCK_COLUMNS).swapaxes(1, 2)
    return blocks.reshape(-1, height * _BLOCK_COLUMNS)


def _block_sums(window: Window, shift: Shift) -> Floats:
    """For each block, the sums of the products of these: the reference, its slope for each unknown,
    and then the same of the shifted band."""
    detectors, terms = window.reference.shape[1], []
    along = np.linspace(0, 1, detectors, dtype=np.float32)[:, None]
    for image in (window.reference, _shifted(window, shift)):
        terms += [image, gradient(image, 2)]
        if detectors >= _LEAST_LINES:
            down = gradient(image, 1)
            terms += [down * (1 - along), down * along]
    lacking = np.isnan(sum(terms))
    blocks = np.stack([_in_blocks(np.where(lacking, 0, term)) for term in terms], axis=1)
    return np.asarray(blocks @ blocks.swapaxes(1, 2), np.float64)


def _refine(windows: Sequence[Window], shift: Shift) -> tuple[Floats, Floats]:
    """A step of Newton's method, and its standard error from the scatter between the blocks.

    Each sum pairs the reference with the band, so that the noise of neither biases it.
    """
    sums = np.concatenate([_block_sums(window, shift) for window in windows])
    band = sums.shape[1] // 2
    sums = sums[(sums[:, 0, 0] > 0) & (sums[:, band, band] > 0)]
    if len(sums) < _LEAST_BLOCKS:
        return np.full(3, np.nan), np.full(3, np.nan)
    size = np.sqrt(sums[:, 0, 0] * sums[:, band, band])
    correlation = sums[:, 0, band] / size
    weights = correlation / size / (1 - np.minimum(correlation**2, _BEST_CORRELATION**2))
    pulls = weights[:, None] * (sums[:, 0, band + 1 :] - sums[:, 1:band, band]) / 2
    curvature = np.tensordot(weights, sums[:, 1:band, band + 1 :], 1)
    curvature = (curvature + curvature.T) / 2
    if np.linalg.eigvalsh(curvature).min() <= 0:
        return np.full(3, np.nan), np.full(3, np.nan)
    inverse = np.linalg.inv(curvature)
    covariance = inverse @ (np.cov(pulls.T).reshape(inverse.shape) * len(pulls)) @ inverse
    # The scatter of a few blocks understates the error, as Student's t allows for.
    shares = np.abs(weights * np.trace(sums[:, 1:band, band + 1 :], axis1=1, axis2=2))
    freedom = max(shares.sum() ** 2 / (shares**2).sum() - len(inverse), 1)
    covariance *= (1 + len(inverse) / freedom) * (1 + 3 / freedom) ** 2
    unmeasured = (0, 3 - len(inverse))
    return np.pad(inverse @ pulls.sum(axis=0), unmeasured), np.pad(
        np.sqrt(np.diag(covariance)), unmeasured
    )

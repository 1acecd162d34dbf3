"""Match blocks of two images of the same ground: arrays in, tie points out.

The images may differ in units, in time of day and in cloud. So only their fine detail is compared,
each block may be correlated or anti-correlated, and a match counts only if other blocks agree.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from tircal_stream.geo.layers import Image

_LEAST_AGREEING = 4  # blocks
_LEAST_SHARE = 0.15  # of the blocks, that must agree
_LEAST_FILLED = 0.6  # of a block's pixels, that must have a value
_MOST_TURN = np.radians(5)
_FINEST, _COARSEST = 0.5, 1.0  # the detail lies between Gaussian blurs of so many pixels
_MOST_PAIRS = 4000
_BEST_CORRELATION = 0.9  # a better one gives a block no more weight


class Ties(NamedTuple):
    """Places are complex numbers, column + i row, so that a turn is a product."""

    ours: NDArray[Any]
    theirs: NDArray[Any]  # where the reference has the same ground
    weights: NDArray[Any]


_NO_TIES = Ties(*np.empty((3, 0)))


def detail_of(image: Image) -> Image:
    """Scale an image's detail to 1, so that cloud and shores outweigh nothing. Gaps are 0."""
    known = np.isfinite(image)
    if not known.any():
        return np.zeros_like(image)

    def local_mean(values: Image, sigma: float) -> Image:
        pair = np.stack([np.where(known, values, 0), known]).astype(np.float32)
        total, share = ndimage.gaussian_filter(pair, (0, sigma, sigma), truncate=3)
        return np.asarray(total / np.maximum(share, 1e-6))

    image = image - np.float32(image[known].mean())
    detail = np.where(known, local_mean(image, _FINEST) - local_mean(image, _COARSEST), 0)
    power = ndimage.uniform_filter(detail**2, 9).clip(0)
    # The floor keeps the rounding errors of a flat area from passing for texture.
    return np.asarray(detail / np.sqrt(power + 0.01 * power[known].mean() + 1e-30), np.float32)


def _vertex(before: Any, peak: Any, after: Any) -> Any:
    return (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12)


def best_matches(ours: Image, theirs: Image, block: int, reach: int) -> Ties:
    """Match each block within `reach` pixels. `ours` is 0 within that distance of its edges."""
    size = block + 2 * reach
    if min(ours.shape) < size:
        return _NO_TIES
    blocks = sliding_window_view(ours[reach:-reach, reach:-reach], (block, block))[::block, ::block]
    windows = sliding_window_view(theirs, (size, size))[::block, ::block]
    filled = (blocks != 0).mean(axis=(2, 3)) >= _LEAST_FILLED
    rows, columns = np.nonzero(filled & windows.any(axis=(2, 3)))
    blocks, windows = blocks[rows, columns], windows[rows, columns]
    shape, lags = (fft.next_fast_len(size, real=True),) * 2, 2 * reach + 1
    crossed = fft.irfft2(fft.rfft2(windows, shape) * fft.rfft2(blocks, shape).conj(), shape)
    surfaces = np.abs(crossed[:, :lags, :lags]) / (blocks**2).sum(axis=(1, 2))[:, None, None]
    down, across = np.divmod(surfaces.reshape(-1, lags**2).argmax(axis=1), lags)
    inside = np.flatnonzero((np.minimum(down, across) > 0) & (np.maximum(down, across) < lags - 1))
    down, across = down[inside], across[inside]
    along_rows = [surfaces[inside, down + step, across] for step in (-1, 0, 1)]
    along_columns = [surfaces[inside, down, across + step] for step in (-1, 0, 1)]
    lag = across + _vertex(*along_columns) + 1j * (down + _vertex(*along_rows))
    middles = (columns + 1j * rows)[inside] * block + (block - 1) / 2 * (1 + 1j)
    squares = np.minimum(along_rows[1], _BEST_CORRELATION) ** 2
    return Ties(middles + reach * (1 + 1j), middles + lag, squares / (1 - squares))


def agreeing(ties: Ties, tolerance: float) -> Ties:
    """The most that one shift and one small turn explain; none if chance could give so many."""
    first, second = np.triu_indices(len(ties.ours), 1)
    step = len(first) // _MOST_PAIRS + 1
    first, second = first[::step], second[::step]
    turns = np.angle(
        (ties.theirs[second] - ties.theirs[first]) / (ties.ours[second] - ties.ours[first])
    )
    first, turns = first[np.abs(turns) < _MOST_TURN], turns[np.abs(turns) < _MOST_TURN]
    if not first.size:
        return _NO_TIES
    turned = np.exp(1j * turns)[:, None] * (ties.ours - ties.ours[first, None])
    residuals = np.abs(ties.theirs[first, None] + turned - ties.theirs)
    agree = residuals[np.minimum(residuals / tolerance, 1).sum(axis=1).argmin()] < tolerance
    if agree.sum() < max(_LEAST_AGREEING, _LEAST_SHARE * len(agree)):
        return _NO_TIES
    return Ties(*(each[agree] for each in ties))

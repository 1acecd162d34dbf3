"""How much of a camera's noise is each pixel's own, and how much a row, a column or a frame shares.

An uncooled camera's whole picture flickers, and its readout adds stripes. Neither averages down
over pixels, and slow flicker hardly does over frames.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration.kernels.views import OUTLIER_SIGMAS
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product.calibrations.measured_errors import Parts
from tircal_stream.product.calibrations.residuals import widening

_SAMPLED_LINES, _SAMPLED_FRAMES = 64, 256
_NOISY_FACTOR = 5.0  # over the median; a few such pixels would outweigh all the others


class Noise(NamedTuple):
    """That of some frames of a steady source. Variances are in counts."""

    frames: int
    fresh_frames: float  # how many they are worth, if each had a flicker of its own
    pixel: float = 0.0
    stripes: float = 0.0
    flicker: float = 0.0

    def left_in_median(self, per_count: float, quantum: float) -> Parts:
        """The variances of each pixel's median over the frames, if a count is `per_count`.

        `quantum` is 1 for whole counts, whose median is rounded as they are, and else 0.
        """
        shared = np.array([self.flicker, self.flicker + self.stripes, sum(self[2:])])
        if self.frames > 2 and shared[-1] > 0:
            # The medians of two normal series with the correlation r covary as asin(r).
            shared = shared[-1] * np.arcsin(shared / shared[-1])
        flicker, stripes, pixel = np.diff(shared, prepend=0) * per_count**2
        flicker = min(flicker / self.fresh_frames, self.flicker * per_count**2)
        rounding = min((quantum * per_count) ** 2 / 12, pixel) if self.frames > 2 else 0
        return float(pixel / self.frames + rounding), float(stripes / self.frames), float(flicker)


def _sample(size: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, size, min(size, most), endpoint=False).astype(np.intp)


def split_images(images: Floats) -> tuple[float, float]:
    """The variance of (image, y, x) values within an image: the pixels' own, and their stripes'.

    This is a two-way analysis of variance. The values' mean must be 0 in each image.
    """
    _, rows, columns = images.shape
    if min(rows, columns) < 2:
        return float(np.mean(images**2)), 0.0
    of_rows, of_columns = images.mean(axis=2, keepdims=True), images.mean(axis=1, keepdims=True)
    rest = images - of_rows - of_columns
    pixel = np.mean(rest**2) * rows * columns / (rows - 1) / (columns - 1)
    by_row = np.mean(of_rows**2) * rows / (rows - 1) - pixel / columns
    by_column = np.mean(of_columns**2) * columns / (columns - 1) - pixel / rows
    return float(pixel), float(max(by_row, 0) + max(by_column, 0))


def measure_noise(frames: NDArray[Any], level: NDArray[Any], sigma: NDArray[Any]) -> Noise:
    """From a sample of (frame, y, x) counts, with each pixel's median and standard deviation."""
    rows, columns = (_sample(size, _SAMPLED_LINES) for size in level.shape)
    level, sigma = level[np.ix_(rows, columns)], sigma[np.ix_(rows, columns)]
    if len(frames) < 2 or np.isnan(level).all():
        return Noise(len(frames), len(frames))
    sample = frames[np.ix_(_sample(len(frames), _SAMPLED_FRAMES), rows, columns)]
    changes = sample.astype(np.float64) - level
    # Fill values and hits are left out, as they are from the standard deviation.
    sound = np.abs(changes) <= OUTLIER_SIGMAS * sigma
    sound &= sigma <= _NOISY_FACTOR * (np.nanmedian(sigma) or math.inf)
    whole = sound.sum(axis=(1, 2)) > sound.any(axis=0).sum() / 2
    changes, sound, count = np.where(sound, changes, 0)[whole], sound[whole], int(whole.sum())
    if count < 2:
        return Noise(len(frames), len(frames))
    changes -= sound * changes.sum(axis=0) / np.maximum(sound.sum(axis=0), 1)
    means = changes.sum(axis=(1, 2)) / sound.sum(axis=(1, 2))
    within = np.where(sound, changes - means[:, None, None], 0)
    pixel, stripes = np.array(split_images(within)) * count / (count - 1) / sound.mean()
    flicker = means.var(ddof=1) - pixel / level.size - stripes / np.mean(level.shape)
    if flicker <= 0:
        return Noise(len(frames), len(frames), pixel, stripes)
    # The flicker is taken to forget its past at the rate that neighbouring frames show.
    memory = max(means[1:] @ means[:-1] / (means @ means) + 1 / count, 0)
    fresh = max(count * (1 - memory) / (1 + memory), 2)
    unseen = (1 - 1 / count) / (1 - 1 / fresh)  # slow flicker hides in the frames' own mean
    return Noise(len(frames), fresh, pixel, stripes, flicker * unseen)


def pooled(noises: Sequence[Noise]) -> list[Noise]:
    """Each with the variances that all of them give together."""
    weights = np.array([(noise.frames - 1) * any(noise[2:]) for noise in noises])
    if not weights.any():
        return list(noises)
    pixel, stripes, flicker = np.average([noise[2:] for noise in noises], 0, weights)
    return [noise._replace(pixel=pixel, stripes=stripes, flicker=flicker) for noise in noises]


def noise_factors(noises: Sequence[Noise], median_variance: float) -> Parts | None:
    """Each part over the pixels' median variance, or None if no noise is known.

    That median falls short if frames are few, and a flicker has only as many samples as frames.
    """
    typical = pooled(noises)[0]
    if not any(typical[2:]) or not median_variance > 0:
        return None
    freedom = max(sum(noise.fresh_frames - 1 for noise in noises), 1)
    variances = typical.pixel, typical.stripes, typical.flicker * widening(freedom) ** 2
    pixel, stripes, flicker = (float(each / median_variance) for each in variances)
    return pixel, stripes, flicker


def stripe_share(patterns: Floats, chosen: NDArray[np.bool_]) -> float:
    """How much of the variance of the `chosen` (image, y, x) patterns is in stripes."""
    rows, columns = (_sample(size, _SAMPLED_LINES) for size in patterns.shape[1:])
    sample = patterns[np.ix_(np.flatnonzero(chosen), rows, columns)]
    if not np.isfinite(sample).any(axis=(1, 2)).all():
        return 0.0
    pixel, stripes = split_images(np.nan_to_num(sample - np.nanmean(sample, (1, 2), keepdims=True)))
    return stripes / (pixel + stripes or 1)

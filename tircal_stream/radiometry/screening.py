"""Which views can be believed. Arrays are (scan, band, detector)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument
from tircal_stream.radiometry.views import Levels
from tircal_stream.spectral.model import Floats

Mask = NDArray[np.bool_]

_CONTRAST_ERRORS = 6.0
_FROZEN_LEAST_VIEWS = 8
_FROZEN_SIGMA = 2.0


def drop_frozen(cold: Levels, hot: Levels) -> tuple[Levels, Levels, Mask]:
    """Reject rows of identical views from a detector that ought to be noisy.

    One such row is a dropout filled with a constant; two are a stuck detector.
    """
    frozen = [(views.variance == 0) & (views.used >= _FROZEN_LEAST_VIEWS) for views in (cold, hot)]
    if not (frozen[0].any() or frozen[1].any()):
        return cold, hot, frozen[0]
    lively = (cold.robust_sigma > _FROZEN_SIGMA) | (hot.robust_sigma > _FROZEN_SIGMA)
    lively |= lively.mean(axis=-1, keepdims=True) > 0.5
    stuck = frozen[0] & frozen[1] & lively
    return cold.without(frozen[0] & lively), hot.without(frozen[1] & lively), stuck


def contrast_noise(cold: Levels, hot: Levels, variance: Floats) -> Floats:
    """The least hot-cold difference to believe: one count's noise, or more if views are few."""
    of_means = _CONTRAST_ERRORS**2 * (1 / np.maximum(cold.used, 1) + 1 / np.maximum(hot.used, 1))
    return np.asarray(np.sqrt(np.fmax(variance, 0) * np.maximum(of_means, 1)))


def lack_contrast(
    instrument: Instrument, bands: Sequence[Band], contrast: Floats, noise: Floats
) -> Mask:
    """Lines whose hot minus cold counts are within the noise, or of the wrong sign."""
    dead = np.abs(contrast) <= noise
    if instrument.gain_sign == "any":
        return dead
    backwards = (-contrast if instrument.gain_sign == "positive" else contrast) > noise
    if backwards.any():
        swapped = 2 * backwards.sum(axis=(0, 2)) > np.isfinite(contrast).sum(axis=(0, 2))
        if swapped.any():
            raise InputError(
                f"In band '{bands[swapped.argmax()].name}', hot_counts and cold_counts look "
                f'swapped: their difference goes against gain_sign = "{instrument.gain_sign}". '
                "Exchange them, or change gain_sign in an instrument file."
            )
    return np.asarray(dead | backwards)


def blackbody_at_fault(dead: Mask, cold: Levels, hot: Levels) -> Mask:
    """Lines without contrast in scans where so many lack it that a blackbody must have failed."""
    seen = cold.usable & hot.usable
    mostly = 2 * dead.sum(axis=-1, keepdims=True) > seen.sum(axis=-1, keepdims=True)
    # A live detector's counts still scatter, unless the data has no noise at all.
    alive = dead & (cold.variance + hot.variance > 0)
    return np.asarray(dead & mostly & (alive | ~alive.any(axis=-1, keepdims=True)))

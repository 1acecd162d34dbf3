"""Which views can be believed. Arrays are (scan, band, detector)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument
from tircal_stream.radiometry.views import Levels
from tircal_stream.spectral.model import Floats

Mask = NDArray[np.bool_]

_CONTRAST_ERRORS = 6.0
_WEAK_CONTRAST = 0.1  # of the band's median, where no noise can be measured
_JUMP_SIGMAS = 10.0
_SPLIT_FACTOR = 20.0


def _lively(views: Levels) -> Mask:
    """Rows with too much scatter for as many views ever to be identical by chance."""
    sigma, used = np.sqrt(views.variance) / views.step, views.used
    return np.asarray(((sigma > 2) & (used >= 8)) | ((sigma > 0.7) & (used >= 24)))


def _jumps(views: Levels, lively: Mask) -> Mask:
    """Rows far from a lively row of the same detector in the scan before or after."""
    step, found = np.abs(np.diff(views.level, axis=0)), np.zeros_like(lively)
    reach = np.where(lively, _JUMP_SIGMAS * np.sqrt(views.variance), np.inf)
    found[1:] |= step > reach[:-1]
    found[:-1] |= step > reach[1:]
    return found


def drop_false_views(cold: Levels, hot: Levels) -> tuple[Levels, Levels, Mask]:
    """Reject rows that no detector gave, and say which detectors are stuck.

    A dropout can leave a constant in place of all of a row's views, or of just the half that
    defeats a median. But a clamped view of space is constant too, so it takes other evidence.
    """
    rows = (cold, hot)
    sigmas = [np.where(views.variance > 0, np.sqrt(views.variance), np.nan) for views in rows]
    false = [own > _SPLIT_FACTOR * other for own, other in (sigmas, sigmas[::-1])]
    constant = [(views.variance == 0) & (views.used >= 8) for views in rows]
    stuck = constant[0] & constant[1]
    if constant[0].any() or constant[1].any():
        lively = [_lively(views) for views in rows]
        peers = [each.mean(axis=-1, keepdims=True) > 0.5 for each in lively]
        jumps = [_jumps(*pair) for pair in zip(rows, lively, strict=True)]
        # With one count for both blackbodies, the Earth counts are stuck too.
        stuck &= (peers[0] & peers[1]) | ((cold.level == hot.level) & (jumps[0] | jumps[1]))
        for own, views in enumerate(rows):
            alone = lively[1 - own] & (peers[own] | (views.level == 0))
            false[own] |= stuck | (constant[own] & (alone | jumps[own]))
    return cold.without(false[0]), hot.without(false[1]), stuck


def contrast_noise(cold: Levels, hot: Levels, variance: Floats) -> Floats:
    """The least hot-cold difference to believe: one count's noise, or more if views are few."""
    of_means = _CONTRAST_ERRORS**2 * (1 / np.maximum(cold.used, 1) + 1 / np.maximum(hot.used, 1))
    noise = np.sqrt(variance * np.maximum(of_means, 1))
    if np.isnan(noise).any():
        typical = finite_median(np.abs(hot.level - cold.level), -1)[..., None]
        noise = np.where(np.isnan(noise), np.fmax(_WEAK_CONTRAST * typical, 0), noise)
    return np.asarray(noise)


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

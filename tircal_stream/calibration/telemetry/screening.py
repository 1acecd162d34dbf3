"""What one scan's views say of themselves. Arrays are (scan, band, detector).

These are the faults that may last for a whole granule, and so cannot be told by the gain of the
scans nearby: a row of views without noise, and a line without contrast.
"""

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Mask, finite_median
from tircal_stream.calibration.coefficients.blackbodies import ThermalBands
from tircal_stream.calibration.telemetry.neighbours import Bounds, running_median
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.calibration.telemetry.views import Levels, Views, pooled_variance
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument
from tircal_stream.instrument.spectral.model import Floats

NOISE_REACH = 4  # scans either side that show how noisy a row should be

_CONTRAST_ERRORS = 6.0
_WEAK_CONTRAST = 0.1  # of the band's median, where no noise can be measured
_LEAST_VIEWS = 8  # to judge a row by its scatter
_SPLIT_FACTOR = 20.0
_LEAST_VISIBLE_NOISE = 0.7  # count steps
_NO_CHANCE = 1e-5


class ScreenedViews(Struct, frozen=True):
    cold: Levels
    hot: Levels
    noise_variance: Floats  # of one count, even where the line is dead
    least_contrast: Floats  # hot minus cold counts, below which there is only noise
    dead: Mask  # the detector does not respond, so its Earth counts mean nothing either
    backwards: Mask  # the contrast goes against `gain_sign`
    measured: Mask  # both views gave a level


def screen_views(
    group: ThermalBands, views: Views, temperatures: tuple[Temperatures, Temperatures]
) -> ScreenedViews:
    instrument = group.instrument
    cold, hot, stuck = drop_false_rows(*views, instrument.cold.space)
    # A stored gain and one sound blackbody beat a guess at the other's temperature.
    if not temperatures[0].measured:
        cold = cold.without(group.has_table)
    if not temperatures[1].measured:
        hot = hot.without(group.has_table)

    noise_variance = pooled_variance(cold, hot)
    contrast, least_contrast = hot.level - cold.level, _least_contrast(cold, hot, noise_variance)
    dead = np.abs(contrast) <= least_contrast
    sign = {"any": 0, "positive": 1, "negative": -1}[instrument.gain_sign]
    backwards = -sign * contrast > least_contrast

    if group.has_any_table:
        lines = np.zeros(contrast.shape)
        cold_counts, hot_counts = (
            group.table_counts(lines + r) for r in group.radiances(temperatures)
        )
        # A band made for lava may see little contrast on board, and be healthy all the same.
        should_see_contrast = np.abs(hot_counts - cold_counts) > 2 * least_contrast
        failed = should_see_contrast & _hot_blackbody_failed(dead | backwards, cold, hot)
        hot = hot.without(failed)
        dead &= ~group.has_table | (should_see_contrast & ~failed)
    dead |= stuck
    return ScreenedViews(
        cold.without(dead),
        hot.without(dead),
        noise_variance,
        least_contrast,
        dead,
        backwards,
        np.isfinite(contrast),
    )


def refuse_swapped(instrument: Instrument, band: Band, backwards: int, measured: int) -> None:
    """From how many of a band's lines, in the whole granule, are backwards and are measured."""
    if 2 * backwards > measured:
        raise InputError(
            f"In band '{band.name}', hot_counts and cold_counts look swapped: their difference "
            f'goes against gain_sign = "{instrument.gain_sign}". Exchange them, or change '
            "gain_sign in an instrument file."
        )


def drop_false_rows(cold: Levels, hot: Levels, cold_is_space: bool) -> tuple[Levels, Levels, Mask]:
    """Reject rows of views whose scatter no detector gives, and say which detectors are stuck.

    A dropout or a clip can leave a constant in place of all of a row's views, or of just the half
    that defeats a median.
    """
    # Electronics may clamp the view of space, so a noisy blackbody says nothing against it.
    cold_constant = _wrongly_constant(cold, None if cold_is_space else hot)
    hot_constant = _wrongly_constant(hot, cold)
    return (
        cold.without(cold_constant | _split(cold, hot)),
        hot.without(hot_constant | _split(hot, cold)),
        cold_constant & hot_constant,
    )


def _split(views: Levels, other: Levels) -> Mask:
    wide: Mask = views.variance > _SPLIT_FACTOR**2 * other.variance
    if not np.count_nonzero(wide):
        return wide
    comparable = (other.variance > 0) & (np.minimum(views.used, other.used) >= _LEAST_VIEWS)
    return np.asarray(wide & comparable)


def _wrongly_constant(views: Levels, other: Levels | None) -> Mask:
    """Rows of identical views, where the noise that should be there makes that no chance.

    The noise is shown by the same row in the scans nearby, by the band's other detectors, or by
    the `other` blackbody.
    """
    constant: Mask = (views.variance == 0) & (views.used >= _LEAST_VIEWS)
    if not np.count_nonzero(constant):
        return constant
    noise = _noise_in_steps(views)
    noise = np.fmax(noise, finite_median(noise, -1)[..., None])
    if other is not None:
        noise = np.fmax(noise, _noise_in_steps(other))
    visible = np.fmax(noise, _LEAST_VISIBLE_NOISE)
    chance_of_a_repeat = 1 / (np.sqrt(2 * np.pi) * visible)
    unlikely = chance_of_a_repeat ** np.maximum(views.used - 1, 0) < _NO_CHANCE
    return np.asarray(constant & (noise > _LEAST_VISIBLE_NOISE) & unlikely)


def _noise_in_steps(views: Levels) -> Floats:
    noise = np.where(views.usable, np.sqrt(views.variance) / views.step, np.nan)
    return running_median(noise, NOISE_REACH, Bounds.unbroken(len(noise), NOISE_REACH))


def _least_contrast(cold: Levels, hot: Levels, noise_variance: Floats) -> Floats:
    """The least hot-cold difference to believe: one count's noise, or more if views are few."""
    of_means = _CONTRAST_ERRORS**2 * (1 / np.maximum(cold.used, 1) + 1 / np.maximum(hot.used, 1))
    noise = np.sqrt(noise_variance * np.maximum(of_means, 1))
    if np.count_nonzero(np.isnan(noise)):
        typical = finite_median(np.abs(hot.level - cold.level), -1)[..., None]
        noise = np.where(np.isnan(noise), np.fmax(_WEAK_CONTRAST * typical, 0), noise)
    return np.asarray(noise)


def _hot_blackbody_failed(no_contrast: Mask, cold: Levels, hot: Levels) -> Mask:
    """Lines without contrast in scans where so many lack it that the detectors are not to blame."""
    measured = cold.usable & hot.usable
    mostly = 2 * no_contrast.sum(axis=-1, keepdims=True) > measured.sum(axis=-1, keepdims=True)
    # A live detector's counts still scatter, unless the data has no noise at all.
    alive = no_contrast & (cold.variance + hot.variance > 0)
    return np.asarray(no_contrast & mostly & (alive | ~alive.any(axis=-1, keepdims=True)))

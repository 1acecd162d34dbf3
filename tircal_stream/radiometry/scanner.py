"""A scanner band's coefficients, from its blackbody views and any laboratory calibration."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Blackbody, Instrument, Planck
from tircal_stream.radiometry.coefficients import Coefficients, band_inverse, line_flags
from tircal_stream.radiometry.laboratory import FlatField, Table
from tircal_stream.radiometry.thermometers import Temperatures
from tircal_stream.radiometry.views import Levels, Reference, make_reference, pooled_variance
from tircal_stream.spectral.model import BandModel, Floats

Mask = NDArray[np.bool_]

_CONTRAST_ERRORS = 6.0
_FROZEN_LEAST_VIEWS = 8
_FROZEN_SIGMA = 2.0
_STAND_IN_KELVIN = (280.0, 320.0)


@dataclass(frozen=True)
class _Point:
    """One end of the two-point line. Variances are in counts and in radiance."""

    counts: Floats
    counts_variance: Floats
    radiance: Floats
    radiance_variance: Floats


def scanner_coefficients(
    instrument: Instrument,
    band: Band,
    planck: Planck,
    views: tuple[Levels, Levels],
    temperatures: tuple[Temperatures, Temperatures],
    stored: Table | FlatField | None = None,
) -> Coefficients:
    """Steps 3 to 6 for one band. Pairs are (cold, hot)."""
    cold, hot, stuck = _drop_frozen(*views)
    if not band.thermal:
        flat_field = stored if isinstance(stored, FlatField) else None
        return _reflective(instrument, band, cold, hot, stuck, flat_field)

    model = band.model(planck)
    table = stored if isinstance(stored, Table) else None
    by_table = table is not None and band.prefers_table
    blackbodies = (instrument.cold, instrument.hot)
    if table is not None:
        # A stored gain and one sound blackbody beat a guess at the other's temperature.
        cold, hot = (
            levels.without(np.array(not known.measured))
            for levels, known in zip((cold, hot), temperatures, strict=True)
        )

    variance = pooled_variance(cold, hot)
    dead, failed = _lack_contrast(instrument, band, cold, hot, variance)
    if table is not None:
        own = [
            _radiance(model, band, blackbody, known.kelvin)[:, None]
            + np.zeros(instrument.detectors)
            for blackbody, known in zip(blackbodies, temperatures, strict=True)
        ]
        expected = np.abs(table.counts_at(own[1]) - table.counts_at(own[0]))
        visible = expected > 2 * _contrast_noise(cold, hot, variance)
        hot = hot.without(dead & failed & visible)
        dead &= ~failed & visible
    dead |= stuck
    references = [
        make_reference(levels.without(dead), known.kelvin, variance, instrument)
        for levels, known in zip((cold, hot), temperatures, strict=True)
    ]
    low, high = (
        _point(model, band, *parts)
        for parts in zip(blackbodies, references, temperatures, strict=True)
    )
    count_variance = np.fmax(references[0].count_variance, references[1].count_variance)
    fallback = references[0].borrowed | references[1].borrowed
    fallback |= not (temperatures[0].measured and temperatures[1].measured)

    with np.errstate(all="ignore"):
        gain, offset, floor, growth, centre = _two_point(low, high)
        shift = None
        if table is not None:
            line, shift, anchored = _stored_line(table, model, low, high)
            faint = np.abs(high.counts - low.counts) <= _contrast_noise(cold, hot, variance)
            replaced = ~np.isfinite(gain) | faint | by_table
            gain, offset, floor, growth, centre = np.where(
                replaced, line, (gain, offset, floor, growth, centre)
            )
            fallback |= (~anchored if by_table else replaced) & np.isfinite(gain)
            if by_table:
                fallback |= np.isnan(low.counts) | np.isnan(high.counts)
        noise = np.abs(gain) * np.sqrt(count_variance)

    flags = line_flags(band, np.isfinite(gain * offset) & (gain != 0) & ~dead, fallback)
    return _blank_idle_lines(
        Coefficients(
            band=band,
            inverse=band_inverse(band, planck),
            gain=gain,
            offset=offset,
            noise=noise,
            floor=floor + np.nan_to_num(noise * noise),
            growth=growth,
            centre=centre,
            flags=flags,
            unresponsive=dead,
            response=table if by_table else None,
            setting=shift if by_table else None,
        )
    )


def _blank_idle_lines(coefficients: Coefficients) -> Coefficients:
    idle = ~coefficients.working
    for values in (coefficients.gain, coefficients.offset, coefficients.noise):
        values[idle] = np.nan
    return coefficients


def _drop_frozen(cold: Levels, hot: Levels) -> tuple[Levels, Levels, Mask]:
    """Reject rows of identical views from a detector that ought to be noisy.

    One such row is a dropout filled with a constant; two are a stuck detector.
    """
    rows = (cold, hot)
    noisy = [np.nan_to_num(views.robust_sigma) > _FROZEN_SIGMA for views in rows]
    lively = noisy[0] | noisy[1]
    lively |= lively.mean(axis=1, keepdims=True) > 0.5
    frozen = [lively & (v.variance == 0) & (v.used >= _FROZEN_LEAST_VIEWS) for v in rows]
    return cold.without(frozen[0]), hot.without(frozen[1]), frozen[0] & frozen[1]


def _contrast_noise(cold: Levels, hot: Levels, variance: Floats) -> Floats:
    """The least hot-cold difference to believe: one count's noise, or more if views are few."""
    of_means = _CONTRAST_ERRORS**2 * (1 / np.maximum(cold.used, 1) + 1 / np.maximum(hot.used, 1))
    return np.asarray(np.sqrt(np.nan_to_num(variance) * np.maximum(of_means, 1)))


def _lack_contrast(
    instrument: Instrument, band: Band, cold: Levels, hot: Levels, variance: Floats
) -> tuple[Mask, Mask]:
    """Lines that do not tell the blackbodies apart, and scans where so many fail that the fault
    must lie with a blackbody."""
    contrast, noise = hot.level - cold.level, _contrast_noise(cold, hot, variance)
    dead = np.abs(contrast) <= noise
    seen = np.isfinite(contrast)
    if instrument.gain_sign != "any":
        backwards = ~dead & seen & ((contrast < 0) == (instrument.gain_sign == "positive"))
        if 2 * backwards.sum() > seen.sum():
            raise InputError(
                f"In band '{band.name}', hot_counts and cold_counts look swapped: their difference "
                f'goes against gain_sign = "{instrument.gain_sign}". Exchange them, or change '
                "gain_sign in an instrument file."
            )
        dead |= backwards
    # A live detector's counts still scatter when its blackbody fails.
    alive = dead & (cold.variance + hot.variance > 0)
    mostly = 2 * dead.sum(axis=1, keepdims=True) > seen.sum(axis=1, keepdims=True)
    return dead, mostly & (alive | ~alive.any(axis=1, keepdims=True))


def _radiance(model: BandModel, band: Band, blackbody: Blackbody, kelvin: Floats) -> Floats:
    if blackbody.space:
        return np.full(kelvin.shape, band.space_radiance)
    radiance = blackbody.emissivity * model.radiance(kelvin)
    if blackbody.emissivity < 1:
        radiance += (1 - blackbody.emissivity) * model.radiance(blackbody.surround_temperature or 0)
    return np.asarray(radiance)


def _point(
    model: BandModel, band: Band, blackbody: Blackbody, seen: Reference, known: Temperatures
) -> _Point:
    # Detectors share their scan's temperature, except beside gaps: integrate each run once.
    flat = np.nan_to_num(seen.kelvin).ravel()
    starts = np.flatnonzero(np.diff(flat, prepend=-1.0))
    kelvin, runs = seen.kelvin.ravel()[starts], np.diff(starts, append=flat.size)
    error = np.nan_to_num(model.slope(kelvin)) * blackbody.emissivity * known.uncertainty
    radiance, variance = (
        np.repeat(values, runs).reshape(seen.level.shape)
        for values in (_radiance(model, band, blackbody, kelvin), error * error)
    )
    return _Point(seen.level, seen.level_variance, radiance, variance)


def _two_point(low: _Point, high: _Point) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Gain, offset, and the line's variance as (floor, growth, centre)."""
    span, contrast = high.radiance - low.radiance, high.counts - low.counts
    # Blackbodies that the thermometers cannot tell apart give no gain.
    distinct = span > 3 * np.sqrt(low.radiance_variance + high.radiance_variance)
    gain = np.where(distinct, span / contrast, np.nan)
    offset = (low.radiance * high.counts - high.radiance * low.counts) / contrast
    at_low, at_high = (p.counts_variance * gain * gain + p.radiance_variance for p in (low, high))
    # (1 - f)^2 at_low + f^2 at_high at the fraction f of the span, with the square completed.
    share = np.nan_to_num(at_low / (at_low + at_high))
    return gain, offset, share * at_high, (at_low + at_high) / span**2, low.radiance + share * span


def _stored_line(
    table: Table, model: BandModel, low: _Point, high: _Point
) -> tuple[tuple[Floats, ...], Floats, Mask]:
    """The table's chord between the blackbodies, moved onto whichever views are usable.

    Returns the terms of `_two_point`, the shift in counts, and where a view gave one.
    """
    shifts = np.stack([p.counts - table.counts_at(p.radiance) for p in (low, high)])
    usable = np.isfinite(shifts)
    anchors = np.maximum(usable.sum(axis=0), 1)
    shift = np.where(usable, shifts, 0).sum(axis=0) / anchors

    wide = high.radiance - low.radiance > model.slope(_STAND_IN_KELVIN[0]) * 5
    ends = [
        np.where(wide, point.radiance, model.radiance(kelvin))
        for point, kelvin in zip((low, high), _STAND_IN_KELVIN, strict=True)
    ]
    counts = [table.counts_at(end) + shift for end in ends]
    gain = (ends[1] - ends[0]) / (counts[1] - counts[0])
    errors = np.stack([p.counts_variance * gain * gain + p.radiance_variance for p in (low, high)])
    floor = np.where(usable, errors, 0).sum(axis=0) / anchors**2
    zeros = np.zeros_like(gain)
    return (gain, ends[0] - gain * counts[0], floor, zeros, zeros), shift, usable[0] | usable[1]


def _reflective(
    instrument: Instrument,
    band: Band,
    cold: Levels,
    hot: Levels,
    stuck: Mask,
    stored: FlatField | None,
) -> Coefficients:
    """Corrected counts are (count - dark) / flat, where both blackbodies count as dark."""
    weights = [np.where(views.usable, views.used, 0) for views in (cold, hot)]
    used = weights[0] + weights[1]
    total = np.nan_to_num(cold.level) * weights[0] + np.nan_to_num(hot.level) * weights[1]
    flat = np.ones(instrument.detectors) if stored is None else stored.flat
    if band.flat_field is not None:
        flat = np.array(band.flat_field)
    with np.errstate(all="ignore"):
        both = replace(cold, level=total / used, used=used)
        seen = make_reference(both, np.zeros(len(used)), pooled_variance(cold, hot), instrument)
        dark, fallback = seen.level, seen.borrowed
        if stored is not None:
            dark, fallback = np.where(np.isnan(dark), stored.dark, dark), fallback | np.isnan(dark)
        gain = np.where(flat > 0, 1 / flat, np.nan) + np.zeros_like(dark)
    zeros = np.zeros_like(dark)
    return _blank_idle_lines(
        Coefficients(
            band=band,
            inverse=None,
            gain=gain,
            offset=-dark * gain,
            noise=gain * np.sqrt(seen.count_variance),
            floor=zeros,
            growth=zeros,
            centre=zeros,
            flags=line_flags(band, np.isfinite(dark * gain) & ~stuck, fallback),
            unresponsive=stuck,
        )
    )

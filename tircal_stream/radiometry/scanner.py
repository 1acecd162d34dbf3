"""A scanner's coefficients, from its blackbody views and any laboratory calibration.

Arrays are (scan, band, detector). Bands go together because, for one scan, NumPy's cost per call
would otherwise exceed that of calibrating the pixels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tircal_stream.instrument import Band, Blackbody, Instrument, Planck
from tircal_stream.radiometry import screening
from tircal_stream.radiometry.coefficients import Coefficients, band_inverse, is_working, line_flags
from tircal_stream.radiometry.laboratory import FlatField, Table
from tircal_stream.radiometry.reflective import reflective_coefficients
from tircal_stream.radiometry.screening import Mask
from tircal_stream.radiometry.thermometers import Temperatures
from tircal_stream.radiometry.views import Levels, Reference, make_reference, pooled_variance
from tircal_stream.spectral.model import BandModel, Floats

_STAND_IN_KELVIN = (280.0, 320.0)
_LEAST_CHORD_KELVIN = 5.0
_SLOPE_KELVIN = 0.01
_TABLE_GAIN_CHANGE = 0.1


class _Point(NamedTuple):
    """One end of the two-point line."""

    counts: Floats
    counts_variance: Floats
    radiance: Floats
    radiance_variance: Floats


class _Line(NamedTuple):
    """The line, and its variance in the form that `Coefficients` explains."""

    gain: Floats
    offset: Floats
    floor: Floats
    growth: Floats
    centre: Floats


@dataclass(frozen=True)
class _Bands:
    """Thermal bands, with each one's model and its table if it has one."""

    bands: Sequence[Band]
    models: Sequence[BandModel]
    tables: Sequence[Table | None]

    def radiance(self, blackbody: Blackbody, kelvin: Floats) -> Floats:
        """(band, ...) radiance of a blackbody at these temperatures."""
        if blackbody.space:
            return np.array([np.full(kelvin.shape, band.space_radiance) for band in self.bands])
        radiance = blackbody.emissivity * np.array([m.radiance(kelvin) for m in self.models])
        if blackbody.emissivity < 1:
            surround = np.full(kelvin.shape, blackbody.surround_temperature)
            radiance += (1 - blackbody.emissivity) * self.radiance(Blackbody(), surround)
        return np.asarray(radiance)

    def table_counts(self, radiance: Floats) -> Floats:
        """The counts that the tables give for a radiance; NaN without a table."""
        counts = np.full(radiance.shape, np.nan)
        for index, table in enumerate(self.tables):
            if table is not None:
                counts[:, index] = table.counts_at(radiance[:, index])
        return counts


def scanner_coefficients(
    instrument: Instrument,
    bands: Sequence[Band],
    planck: Planck,
    views: tuple[Levels, Levels],
    temperatures: tuple[Temperatures, Temperatures],
    stored: Mapping[str, Table | FlatField | None],
) -> dict[str, Coefficients]:
    """Each band's coefficients, by name. Pairs are (cold, hot)."""
    found = {}
    for index, band in enumerate(bands):
        if not band.thermal:
            maps, own = stored.get(band.name), (views[0].bands([index]), views[1].bands([index]))
            found[band.name] = reflective_coefficients(
                instrument, band, own, maps if isinstance(maps, FlatField) else None
            )
    if indices := [index for index, band in enumerate(bands) if band.thermal]:
        thermal = [bands[index] for index in indices]
        tables = [
            table if isinstance(table := stored.get(b.name), Table) else None for b in thermal
        ]
        group = _Bands(thermal, [band.model(planck) for band in thermal], tables)
        own = views[0].bands(indices), views[1].bands(indices)
        with np.errstate(all="ignore"):
            found |= _thermal(instrument, group, planck, own, temperatures)
    return {band.name: found[band.name] for band in bands}


def _thermal(
    instrument: Instrument,
    group: _Bands,
    planck: Planck,
    views: tuple[Levels, Levels],
    temperatures: tuple[Temperatures, Temperatures],
) -> dict[str, Coefficients]:
    """The whole chain from view levels to the line, top to bottom."""
    blackbodies = (instrument.cold, instrument.hot)
    tabled = np.array([[table is not None] for table in group.tables])
    by_table = tabled & np.array([[band.prefers_table] for band in group.bands])

    cold, hot, stuck = screening.drop_false_views(*views)
    # A stored gain and one sound blackbody beat a guess at the other's temperature.
    cold = cold if temperatures[0].measured else cold.without(tabled)
    hot = hot if temperatures[1].measured else hot.without(tabled)

    variance = pooled_variance(cold, hot)
    least_contrast = screening.contrast_noise(cold, hot, variance)
    dead = screening.lack_contrast(instrument, group.bands, hot.level - cold.level, least_contrast)
    if tabled.any():
        low_counts, high_counts = (
            group.table_counts(group.radiance(blackbody, known.kelvin).T[..., None] + 0 * cold.used)
            for blackbody, known in zip(blackbodies, temperatures, strict=True)
        )
        # A band made for lava may see little contrast on board, and be healthy all the same.
        visible = np.abs(high_counts - low_counts) > 2 * least_contrast
        failed = screening.blackbody_at_fault(dead, cold, hot)
        hot = hot.without(failed & visible)
        dead &= ~tabled | (visible & ~failed)
    dead |= stuck

    references = [
        make_reference(levels.without(dead), known.kelvin, variance, instrument)
        for levels, known in zip((cold, hot), temperatures, strict=True)
    ]
    low, high = map(_point, (group, group), blackbodies, references, temperatures)
    measured = temperatures[0].measured and temperatures[1].measured
    line, shift = _two_point(low, high, measured), np.empty(0)
    fallback = references[0].borrowed | references[1].borrowed
    fallback |= not measured

    if tabled.any():
        stored, shift = _stored_line(group, low, high, instrument.stored_gain_uncertainty)
        faint = np.abs(high.counts - low.counts) <= least_contrast
        replaced = tabled & (by_table | faint | ~np.isfinite(line.gain))
        line = _Line(*np.where(replaced, stored, line))
        # A table vouches for a line only while both views bear its gain out.
        expected = group.table_counts(high.radiance) - group.table_counts(low.radiance)
        allowed = _TABLE_GAIN_CHANGE * np.abs(expected) + 2 * least_contrast
        confirmed = np.abs(high.counts - low.counts - expected) <= allowed
        fallback |= np.where(by_table, ~confirmed, replaced)

    calibrated: Mask = np.isfinite(line.gain * line.offset) & (line.gain != 0) & ~dead
    flags = line_flags(group.bands, calibrated, fallback)
    gain, offset = np.where(is_working(flags), line[:2], np.nan)
    noise = np.abs(gain) * np.sqrt(np.fmax(*(seen.count_variance for seen in references)))
    floor = line.floor + np.fmax(noise * noise, 0)
    arrays: list[Any] = [gain, offset, noise, floor, line.growth, line.centre, flags, dead]
    by_band = [[array[:, index] for array in arrays] for index in range(len(group.bands))]
    for index in np.flatnonzero(by_table).tolist():
        by_band[index] += [group.tables[index], shift[:, index]]
    return {
        band.name: Coefficients(
            band,
            band_inverse(band, planck),
            *by_band[index],
        )
        for index, band in enumerate(group.bands)
    }


def _point(group: _Bands, blackbody: Blackbody, seen: Reference, known: Temperatures) -> _Point:
    # Detectors share their scan's temperature, except beside gaps: integrate each run once.
    flat = np.fmax(seen.kelvin, 0).ravel()
    starts = np.ones(flat.size, bool)
    np.not_equal(flat[1:], flat[:-1], out=starts[1:])
    kelvin = seen.kelvin.ravel()[starts]
    radiance = group.radiance(blackbody, kelvin[:, None] + (0, _SLOPE_KELVIN))
    error = (radiance[..., 1] - radiance[..., 0]) * (known.uncertainty / _SLOPE_KELVIN)
    places = np.arange(len(group.bands))[:, None], starts.cumsum().reshape(seen.level.shape) - 1
    return _Point(
        seen.level, seen.level_variance, radiance[..., 0][places], np.fmax(error * error, 0)[places]
    )


def _two_point(low: _Point, high: _Point, measured: bool) -> _Line:
    span, contrast = high.radiance - low.radiance, high.counts - low.counts
    # Blackbodies that the thermometers cannot tell apart give no gain.
    distinct = span > 3 * measured * np.sqrt(low.radiance_variance + high.radiance_variance)
    gain = np.where(distinct, span / contrast, np.nan)
    offset = (low.radiance * high.counts - high.radiance * low.counts) / contrast
    at_low, at_high = (p.counts_variance * gain * gain + p.radiance_variance for p in (low, high))
    # (1 - f)^2 at_low + f^2 at_high at the fraction f of the span, with the square completed.
    share = np.fmax(at_low / (at_low + at_high), 0)
    return _Line(
        gain, offset, share * at_high, (at_low + at_high) / span**2, low.radiance + share * span
    )


def _stored_line(group: _Bands, low: _Point, high: _Point, drift: float) -> tuple[_Line, Floats]:
    """The table's chord between the blackbodies, moved onto whichever views are usable, and that
    shift in counts."""
    shifts = np.stack([p.counts - group.table_counts(p.radiance) for p in (low, high)])
    usable = np.isfinite(shifts)
    anchors = np.maximum(usable.sum(axis=0), 1)
    shift = np.where(usable, shifts, 0).sum(axis=0) / anchors

    kelvin = np.array([*_STAND_IN_KELVIN, _STAND_IN_KELVIN[0] + _LEAST_CHORD_KELVIN])
    start, end, near = group.radiance(Blackbody(), kelvin).T[..., None]
    wide = high.radiance - low.radiance > near - start
    ends = np.where(wide, low.radiance, start), np.where(wide, high.radiance, end)
    counts = [group.table_counts(radiance) + shift for radiance in ends]
    gain = (ends[1] - ends[0]) / (counts[1] - counts[0])
    errors = np.stack([p.counts_variance * gain * gain + p.radiance_variance for p in (low, high)])
    floor = np.where(usable, errors, 0).sum(axis=0) / anchors**2
    anchor = np.where(usable, [low.radiance, high.radiance], 0).sum(axis=0) / anchors
    return _Line(
        gain, ends[0] - gain * counts[0], floor, np.full_like(gain, drift**2), anchor
    ), shift

"""A band's correction, from sites on the ground whose temperature was measured as it passed."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from tircal_stream.calibration.chain.transfer import Transfer
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Band, Instrument, Planck
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.tables import quantities
from tircal_stream.io.tables.records import Column, Records, read_records
from tircal_stream.io.text import dates
from tircal_stream.lab.fitting.assessment import Figures, robust_sigma
from tircal_stream.lab.plots import Panel, Trace
from tircal_stream.lab.regression import regress
from tircal_stream.product.reports import figures

_log = logging.getLogger("tircal_stream")

_COLUMNS = (
    Column("band", ("channel",)),
    Column("radiance", ("measured radiance", "sensor radiance")),
    Column("skin_temperature", ("skin", "t skin", "surface temperature")),
    Column("emissivity"),
    Column("transmittance", ("transmission", "tau")),
    Column("upwelling", ("upwelling radiance", "path radiance")),
    Column("downwelling", ("downwelling radiance",)),
    Column("time", ("date", "date time"), required=False),
    Column("site", required=False),
)
_LEAST_MATCHUPS = 8
_LEAST_RANGE = 5.0  # K, in the middle 80% of them
_OUTLIER_SIGMAS = 3.5
_MOST_PAIRED = 1000  # match-ups in the first line, whose cost grows with their square
_YEAR = 365.25 * 86_400
_LEAST_YEARS = 0.1
_MOST_GAIN_CHANGE = 0.25


@dataclass(frozen=True)
class MatchupFit:
    """One band's line from measured to predicted radiance. Errors are standard errors.

    Attributes:
        radiance_correction: The band's own correction and then this line, as that key's value.
        gain: The line's slope.
        gain_error: Its error.
        offset: Its offset, in W m-2 sr-1 um-1.
        offset_error: Its error.
        bias: The mean of the measured temperature minus the predicted one, in K.
        bias_error: Its error.
        drift: How fast that changes once the line is applied, in K a year; NaN without times.
        drift_error: Its error.
        rms: The scatter that the line leaves, in K.
        matchups: The number that were used.
        rejected_lines: The lines of the table that were rejected, as cloud is.
        site_bias: What the line leaves at each site, in K.
    """

    radiance_correction: list[float]
    gain: float
    gain_error: float
    offset: float
    offset_error: float
    bias: float
    bias_error: float
    drift: float
    drift_error: float
    rms: float
    matchups: int
    rejected_lines: list[int]
    site_bias: dict[str, float]


@dataclass(frozen=True)
class Matchups(Figures):
    """The result of `lab.matchups`.

    Attributes:
        bands: Each band's `MatchupFit`.
        refused: For each band that has none, the reason.
    """

    bands: dict[str, MatchupFit]
    refused: dict[str, str]


class _Points(NamedTuple):
    measured: Floats
    predicted: Floats
    years: Floats
    lines: Floats
    sites: Floats


def _years(table: Records) -> Floats:
    """Read the match-ups' times in years. They are NaN if unknown, as the line needs none."""
    try:
        if table.has("time"):
            cells = [table.text(row, "time") for row in table.rows]
            return np.array([1970 + seconds / _YEAR for seconds in dates.parse_dates(cells)])
    except ValueError as error:
        _log.warning("%s gives no drift: %s. Write dates as 2024-06-01.", table.subject, error)
    return np.full(len(table.rows), np.nan)


def _read(path: Path, instrument: Instrument, planck: Planck) -> dict[Band, _Points]:
    table = read_records(path, "The table", _COLUMNS)
    measured, up, down = (
        quantities.radiance(table, name) for name in ("radiance", "upwelling", "downwelling")
    )
    emissivity, passed = (quantities.share(table, n) for n in ("emissivity", "transmittance"))
    skin = quantities.kelvin(table, "skin_temperature", allow_missing=True)
    whole = quantities.complete_rows(table, [measured, up, down, emissivity, passed, skin])
    bands = []
    for row in table.rows:
        try:
            bands.append(instrument.band(table.text(row, "band")))
        except InputError as error:
            raise InputError(f"{table.subject}, line {row.line}: {error}") from error
    years, lines = _years(table), np.array([row.line for row in table.rows])
    sites = np.array([table.text(row, "site") for row in table.rows], object)
    points = {}
    for band in (band for band in instrument.bands if band in bands):
        own = whole & [each == band for each in bands]
        leaving = emissivity * band.model(planck).radiance(skin) + (1 - emissivity) * down
        predicted = passed * leaving + up
        points[band] = _Points(*(each[own] for each in (measured, predicted, years, lines, sites)))
    return points


def _require_enough(kelvin: Floats) -> None:
    if len(kelvin) < _LEAST_MATCHUPS:
        found = counted(len(kelvin), "usable match-up")
        raise InputError(f"it has {found}, which is too few. A line needs {_LEAST_MATCHUPS}.")
    if (span := np.ptp(np.quantile(kelvin, [0.1, 0.9]))) < _LEAST_RANGE:
        raise InputError(
            f"its match-ups span {span:.1f} K, which is too narrow a range to tell a gain from an "
            f"offset. Add warmer or colder ones, to span {_LEAST_RANGE:g} K or more."
        )


def _mean_by_site(values: Floats, sites: Floats) -> dict[str, float]:
    names, places = np.unique(sites, return_inverse=True)
    means = np.bincount(places, values) / np.bincount(places)
    return {name: float(mean) for name, mean in zip(names, means, strict=True) if name}


def _fit(band: Band, points: _Points, planck: Planck) -> tuple[MatchupFit, list[Panel]]:
    kelvin_of, (measured, predicted, years, lines, sites) = band.model(planck).temperature, points
    _require_enough(true := kelvin_of(predicted))
    # Cloud moves the measured radiance, so at first that is the one that is explained.
    some = np.random.default_rng(0).permutation(len(measured))[:_MOST_PAIRED]
    slope, intercept = scipy.stats.siegelslopes(measured[some], predicted[some])
    residuals = measured - intercept - slope * predicted
    kept = np.abs(residuals) <= (_OUTLIER_SIGMAS + 1) * robust_sigma(residuals) + 1e-4
    for _ in range(3):
        _require_enough(true[kept])
        line = regress([1, measured[kept]], predicted[kept])
        offset, gain = line.coefficients.tolist()
        residuals = offset + gain * measured - predicted
        used, kept = kept, np.abs(residuals) <= _OUTLIER_SIGMAS * line.scatter + 1e-4
    if not abs(gain - 1) < _MOST_GAIN_CHANGE:
        raise InputError(
            f"its match-ups call for a gain of {gain:.3g}. Check that they are of this band, and "
            "that every radiance is in W m-2 sr-1 um-1."
        )
    before, after = kelvin_of(measured) - true, kelvin_of(offset + gain * measured) - true
    bias, dated = regress([1], before[used]), used & ~np.isnan(years)
    drift = np.nan, np.nan
    if dated.sum() >= _LEAST_MATCHUPS and np.ptp(years[dated]) >= _LEAST_YEARS:
        # Beside the scene's temperature, or the seasons would pass for a drift.
        trend = regress([1, true[dated], years[dated] - years[dated].mean()], after[dated])
        drift = float(trend.coefficients[2]), float(trend.errors[2])
    fit = MatchupFit(
        list(Transfer(curve=band.correction).followed_by((offset, gain, 0.0)).curve),
        gain,
        float(line.errors[1]),
        offset,
        float(line.errors[0]),
        float(bias.coefficients[0]),
        float(bias.errors[0]),
        drift[0],
        drift[1],
        float(np.sqrt(np.mean(after[used] ** 2))),
        int(used.sum()),
        lines[~used].tolist(),
        _mean_by_site(after[used], sites[used]),
    )
    ends = np.array([predicted.min(), predicted.max()])
    against_scene = [
        Trace("points", predicted[used], (measured - predicted)[used], "used"),
        Trace("rejected", predicted[~used], (measured - predicted)[~used], "rejected"),
        Trace("curve", ends, (ends - offset) / gain - ends, "fit"),
    ]
    along, axis = (true, "predicted temperature (K)") if np.isnan(fit.drift) else (years, "year")
    left = [Trace("points", along[used], after[used])]
    units = f"radiance ({figures.RADIANCE_UNITS})"
    title = f"{band.name}: a bias of {fit.bias:+.2f} K"
    return fit, [
        Panel(title, f"predicted {units}", "measured minus predicted", against_scene),
        Panel(f"{band.name}: once corrected", axis, "measured minus predicted (K)", left),
    ]


def fit_matchups(
    path: Path, instrument: Instrument, planck: Planck
) -> tuple[Matchups, list[Panel]]:
    fits, refused, panels = {}, {}, []
    for band, points in _read(path, instrument, planck).items():
        try:
            fits[band.name], own = _fit(band, points, planck)
            panels += own
        except InputError as error:
            refused[band.name] = f"Band {band.name} in {path} cannot be fitted: {error}"
    if not fits:
        raise InputError("\n".join(refused.values()))
    for reason in refused.values():
        _log.warning("%s", reason)
    return Matchups(fits, refused), panels

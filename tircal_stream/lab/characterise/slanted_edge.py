"""The modulation transfer function (MTF) from a slanted edge, after ISO 12233."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.lab.characterise.targets import Target, pixel_noise
from tircal_stream.lab.fitting.assessment import Figures, robust_sigma
from tircal_stream.lab.plots import Panel, Trace

_FREQUENCIES = np.linspace(0, 1, 101).round(2)
_NYQUIST = 50  # its place among them
_BIN = 0.25  # pixels
_LEAST_CONTRAST = 8  # times the noise
_LEAST_DEGREES = 1.0
_LEAST_DRIFT = 1.5  # pixels, that the edge moves across the region
_MOST_SCATTER = 1.0  # pixels, of the edge about its line
_WIDEST_GAP = 0.3  # pixels, between the distances that are sampled
_OUTLIER_SIGMAS = 6
_TRIALS = 200
_SETTLED_SHARE, _SETTLED_SIGMAS = 0.002, 4.5  # of the step, and of the profile's noise


@dataclass(frozen=True)
class Mtf(Figures):
    """The result of `lab.mtf`. Frequencies are in cycles a pixel, and errors are standard errors.

    Attributes:
        frequency: From 0 to 1, across the edge.
        mtf: The modulation that is passed at each.
        mtf_error: The error of each.
        mtf_nyquist: That at 0.5.
        mtf_nyquist_error: Its error.
        mtf50: The frequency at which it has fallen to a half; NaN if it never does.
        mtf50_error: Its error.
        angle: The degrees between the edge and the nearest axis.
        angle_error: Its error.
        orientation: That axis: "vertical" or "horizontal".
    """

    frequency: list[float]
    mtf: list[float]
    mtf_error: list[float]
    mtf_nyquist: float
    mtf_nyquist_error: float
    mtf50: float
    mtf50_error: float
    angle: float
    angle_error: float
    orientation: str


def _no_edge(target: Target, cause: str) -> InputError:
    return InputError(
        f"There is no edge to measure in {target.label}: {cause}. Choose a --region that one "
        "straight edge crosses, with a uniform field on either side."
    )


def _smoothed(values: Floats) -> Floats:
    """Prepare an image for finding the edge: fill bad pixels from neighbours, and drop hot ones."""
    nearest = scipy.ndimage.distance_transform_edt(
        np.isnan(values), return_distances=False, return_indices=True
    )
    return np.asarray(scipy.ndimage.median_filter(values[tuple(nearest)], 3))


def _edge_line(target: Target, smooth: Floats) -> tuple[Floats, float]:
    """The edge's column as a polynomial in the row, and the standard error of its slope."""
    steps, rows = np.diff(smooth), np.arange(len(smooth))
    steps, columns = steps * np.sign(steps.sum()), np.arange(steps.shape[1]) + 0.5
    places = columns[scipy.ndimage.gaussian_filter1d(steps, 1.5).argmax(axis=1)]
    line = np.array(scipy.stats.theilslopes(places, rows)[:2])
    for half_width in (12, 8, 8):
        offsets = (columns - np.polyval(line, rows)[:, None]) / half_width
        weights = steps * np.cos(np.pi / 2 * offsets.clip(-1, 1)) ** 2
        totals = weights.sum(axis=1)
        places = (
            weights @ columns / np.where(totals > max(np.median(totals), 0) / 2, totals, np.nan)
        )
        residuals = places - np.polyval(line, rows)
        kept = np.abs(residuals - _median(residuals)) <= 4 * robust_sigma(residuals) + 0.05
        if kept.sum() < max(len(rows) / 2, 4):
            raise _no_edge(target, "most lines show none")
        line, covariance = np.polyfit(rows[kept], places[kept], 1, cov=True)
    if np.std((places - np.polyval(line, rows))[kept]) > _MOST_SCATTER:
        raise _no_edge(target, "it is not straight")
    return line, float(np.sqrt(covariance[0, 0]))


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan


def _binned(distances: Floats, values: Floats, statistic: Any) -> tuple[Floats, Floats, Floats]:
    """Bin the pixels by distance, and give each bin's distance, value and number of pixels."""
    bins = np.floor(distances / _BIN).astype(int)
    bins -= bins.min()
    used, counts = np.unique(bins, return_counts=True)
    places, levels = (np.array(statistic(each, bins, used)) for each in (distances, values))
    return places, levels, counts.astype(float)


def _taper(distances: Floats, flat: float, end: float) -> Floats:
    falling = ((np.abs(distances) - flat) / (end - flat)).clip(0, 1)
    return np.asarray(np.cos(np.pi / 2 * falling) ** 2)


def _settling(places: Floats, levels: Floats, errors: Floats) -> float:
    """How far from the edge its overshoot, ringing, halo or ghost can be told from the noise.

    Each side is compared with a line through its outer half, which allows for uneven lighting.
    """
    furthest, least = 0.0, _SETTLED_SHARE * np.ptp(levels)
    bins = round(1 / _BIN)
    for side in (places < 0, places > 0):
        distances = np.abs(places[side])
        outer = distances > distances.max() / 2
        terms, own_errors = np.vander(distances, 2), errors[side]
        inverse = np.linalg.pinv(terms[outer] / own_errors[outer, None])
        line = terms @ (inverse @ (levels[side] / own_errors)[outer])
        line_errors = np.sqrt(np.sum(terms @ (inverse @ inverse.T) * terms, axis=1))
        residuals = scipy.ndimage.uniform_filter1d(levels[side] - line, bins)
        noise = np.hypot(own_errors / np.sqrt(bins), line_errors)
        # The outer half's own scatter tells of a fixed pattern, which the pixels' noise does not.
        noise = np.maximum(noise, robust_sigma(residuals[outer]))
        unsettled = ~outer & (np.abs(residuals) > np.maximum(least, _SETTLED_SIGMAS * noise))
        furthest = max(furthest, distances[unsettled].max(initial=0))
    return furthest


def _transfer(places: Floats, profiles: Floats, rise: float, settling: float) -> Floats:
    """The MTF of each profile. Where it has settled only slow changes count: the rest is noise."""
    middles, slopes = (places[1:] + places[:-1]) / 2, np.diff(profiles)
    width = max(rise, settling)
    core, reach = _taper(middles, 1.25 * width, 2 * width), max(16, 6 * rise, 3 * settling)
    tails = (1 - core) * _taper(middles, reach / 2, reach)
    weights = core[:, None] + tails[:, None] * np.exp(-2 * (np.pi * rise * _FREQUENCIES) ** 2)
    spectra = np.abs(slopes @ (weights * np.exp(-2j * np.pi * middles[:, None] * _FREQUENCIES)))
    # Binning and differencing have each blurred it by one bin.
    return np.asarray(spectra / spectra[:, :1] / np.sinc(_FREQUENCIES * _BIN) ** 2)


def _half_point(mtf: Floats) -> float:
    if not (below := int(np.argmax(mtf < 0.5))):
        return np.nan
    return float(np.interp(0.5, mtf[[below, below - 1]], _FREQUENCIES[[below, below - 1]]))


def _check_angle(target: Target, shape: tuple[int, ...], line: Floats, distances: Floats) -> None:
    angle = np.degrees(np.arctan(abs(line[0])))
    if angle < _LEAST_DEGREES or abs(line[0]) * shape[0] < _LEAST_DRIFT:
        raise InputError(
            f"The edge in {target.label} is too close to an axis: at {angle:.1f}° it crosses "
            f"{abs(line[0]) * shape[0]:.1f} pixels. Turn the target to an angle of about 5°."
        )
    near = np.sort(np.r_[distances[np.abs(distances) < 2], -2, 2])
    if np.diff(near).max() > _WIDEST_GAP:
        raise InputError(
            f"At an angle of {angle:.1f}°, the edge in {target.label} meets every line's pixels at "
            "the same few places. Turn the target to an angle of about 5°."
        )


def _rise(target: Target, places: Floats, levels: Floats, noise: float) -> float:
    """The pixels in which the profile goes from 10% to 90%."""
    if not places[0] < -1 < 1 < places[-1]:
        raise _no_edge(target, "it lies too near the region's side")
    low, high = (np.median(levels[side]) for side in (places < 0, places > 0))
    shares = (levels - low) / ((high - low) or 1)
    may_overshoot = (places > places[0] / 2) & (places < places[-1] / 2)
    shares = np.where(may_overshoot, shares.clip(0, 1), shares)
    strays = np.abs(shares - np.sort(shares))
    if abs(high - low) <= _LEAST_CONTRAST * noise or np.quantile(strays, 0.9) > 0.25:
        raise _no_edge(target, "its two sides are not each of one level")
    start = places[places < 0][shares[places < 0] < 0.1].max()
    stop = places[places > 0][shares[places > 0] > 0.9].min()
    if min(-places[0], places[-1]) < 1.5 * (stop - start):
        raise _no_edge(target, "it lies too near the region's side")
    return float(stop - start - _BIN)


def measure_edge(target: Target) -> tuple[Mtf, list[Panel]]:
    values, noise = target.values, pixel_noise(target.values)
    smooth = _smoothed(values)
    down, across = (abs(np.diff(smooth, axis=axis).mean()) for axis in (0, 1))
    if np.ptp(np.quantile(smooth, [0.02, 0.98])) <= _LEAST_CONTRAST / 2 * noise:
        raise _no_edge(target, "it is uniform within its noise")
    if down > across:
        values, smooth = values.T, smooth.T
    line, slope_error = _edge_line(target, smooth)
    known = ~np.isnan(values)
    rows, columns = np.nonzero(known)
    distances, values = (columns - np.polyval(line, rows)) / np.hypot(1, line[0]), values[known]

    places, levels, _ = _binned(distances, values, scipy.ndimage.median)
    rise = _rise(target, places, levels, noise)
    _check_angle(target, known.shape, line, distances)
    residuals = values - np.interp(distances, places, levels)
    allowance = _BIN * np.abs(np.interp(distances, places, np.gradient(levels, places)))
    kept = np.abs(residuals) <= _OUTLIER_SIGMAS * noise + allowance + 0.01 * np.ptp(levels)
    places, levels, counts = _binned(distances[kept], values[kept], scipy.ndimage.mean)

    scatter = np.random.default_rng(0).standard_normal((_TRIALS, len(levels)))
    level_errors = max(robust_sigma(residuals), 1e-9 * np.ptp(levels)) / np.sqrt(counts)
    profiles = levels + np.vstack([0 * levels, scatter * level_errors])
    settling = _settling(places, levels, level_errors)
    mtf, *trials = _transfer(places, profiles, max(rise, 1), settling)
    errors = np.std(trials, axis=0)
    result = Mtf(
        _FREQUENCIES.tolist(),
        mtf.tolist(),
        errors.tolist(),
        float(mtf[_NYQUIST]),
        float(errors[_NYQUIST]),
        _half_point(mtf),
        float(np.std([_half_point(each) for each in trials])),
        float(np.degrees(np.arctan(abs(line[0])))),
        float(np.degrees(slope_error / (1 + line[0] ** 2))),
        "horizontal" if down > across else "vertical",
    )
    near, shown = (np.abs(each) < max(5 * rise, 2 * settling) for each in (distances, places))
    profile = [
        Trace("pixels", distances[near & kept], values[near & kept], "pixels"),
        Trace("curve", places[shown], levels[shown], "their means"),
    ]
    curves = [
        Trace("curve", _FREQUENCIES, mtf, "MTF"),
        Trace("guide", _FREQUENCIES, mtf + errors, "one standard error"),
        Trace("guide", _FREQUENCIES, mtf - errors),
        Trace("points", [0.5], [result.mtf_nyquist], f"{result.mtf_nyquist:.3f} at Nyquist"),
    ]
    return result, [
        Panel(f"The edge, at {result.angle:.1f}°", "distance (pixels)", "value", profile),
        Panel("Modulation transfer", "frequency (cycles a pixel)", "MTF", curves),
    ]

"""The figures that describe a spectral response."""

from dataclasses import dataclass

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.lab.fitting.assessment import Figures, robust_sigma
from tircal_stream.lab.plots import Panel, Trace

_LIMIT = 0.01  # of the peak
_TRIALS = 100


@dataclass(frozen=True)
class Response(Figures):
    """The result of `lab.response`. Wavelengths are in µm, and errors are standard errors.

    Attributes:
        centroid: The mean wavelength, weighted by the whole response.
        centroid_error: Its error.
        fwhm: The width between the outermost points at half of the peak.
        fwhm_error: Its error.
        middle: The wavelength halfway between those points.
        limits: Where the response first falls to 1% of its peak, outside those points, or the
            table's end if it does not.
        limits_error: The error of each.
        out_of_band: The share of the response's area that lies beyond those limits.
        out_of_band_error: Its error.
    """

    centroid: float
    centroid_error: float
    fwhm: float
    fwhm_error: float
    middle: float
    limits: list[float]
    limits_error: list[float]
    out_of_band: float
    out_of_band_error: float


def _falls_to(microns: Floats, shares: Floats, level: float, start: int) -> float:
    """The first wavelength from `start` on at which the response is down to `level`."""
    if not (below := np.flatnonzero(shares[start:] < level)).size:
        return float(microns[-1])
    pair = start + below[0] - np.arange(2)
    return float(np.interp(level, shares[pair], microns[pair]))


def _figures(microns: Floats, response: Floats) -> Floats:
    """The centroid, the width, the middle, the two limits and the share outside them."""
    shares = response / response.max()
    first, last = np.flatnonzero(shares >= 0.5)[[0, -1]]
    (left, right), (low, high) = (
        (
            _falls_to(microns[::-1], shares[::-1], level, len(shares) - 1 - first),
            _falls_to(microns, shares, level, last),
        )
        for level in (0.5, _LIMIT)
    )
    area, inside = np.trapezoid(shares, microns), np.unique(microns.clip(low, high))
    outside = 1 - np.trapezoid(np.interp(inside, microns, shares), inside) / area
    centroid = np.trapezoid(shares * microns, microns) / area
    return np.array([centroid, right - left, (left + right) / 2, low, high, outside])


def describe_response(
    microns: Floats, response: Floats, label: str
) -> tuple[Response, list[Panel]]:
    shares = response / response.max()
    if max(shares[0], shares[-1]) >= 0.5 or len(shares) < 5:
        raise InputError(
            f"{label} does not fall below half of its peak at both ends, or has too few rows, so "
            "it has no width. Measure a wider range."
        )
    figures = _figures(microns, shares)
    # The error of the sampling is about a third of the change when every other row is left out.
    rows = np.unique(np.r_[0 : len(shares) : 2, shares.argmax(), len(shares) - 1])
    of_sampling = (_figures(microns[rows], shares[rows]) - figures) / 3
    noise = robust_sigma(np.diff(shares, 3)) / np.sqrt(20)
    trials = shares + np.random.default_rng(0).normal(0, noise, (_TRIALS, len(shares)))
    errors = np.hypot(of_sampling, np.std([_figures(microns, each) for each in trials], axis=0))
    (centroid, width, middle, low, high, outside), error = figures.tolist(), errors.tolist()
    result = Response(
        centroid, error[0], width, error[1], middle, [low, high], error[3:5], outside, error[5]
    )
    near = np.abs(microns - middle) < high - low
    band = [
        Trace("curve", microns[near], shares[near]),
        Trace("guide", middle + np.array([-0.5, 0.5]) * width, [0.5, 0.5], "width at half height"),
        Trace("points", [low, high], np.interp([low, high], microns, shares), "1% limits"),
    ]
    decades = np.log10(np.where(shares > 0, shares, np.nan))
    whole = [Trace("curve", microns, decades), Trace("points", [low, high], [-2, -2])]
    return result, [
        Panel(f"{centroid:.3f} µm, {width:.3f} µm wide", "wavelength (µm)", "response", band),
        Panel(f"{outside:z.2%} out of band", "wavelength (µm)", "log10 of the response", whole),
    ]

"""The modulation of a bar target, from a profile fitted to all of its pixels."""

from dataclasses import dataclass

import numpy as np
import scipy

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.lab.characterise.targets import Target, pixel_noise
from tircal_stream.lab.fitting.assessment import Figures, robust_sigma
from tircal_stream.lab.plots import Panel, Trace

_LEAST_PERIODS = 2.0
_LEAST_PROMINENCE = 6  # of the bars' frequency, in times the spectrum's median
_MOST_MISFIT = 0.35  # of the bars' own rms
_MOST_PIXELS = 100_000  # that the fit looks at
_SIGNIFICANCE = 12  # the fall in chi-square for which the profile is more than a sine


@dataclass(frozen=True)
class Bars(Figures):
    """The result of `lab.bars`. Errors are standard errors.

    Attributes:
        modulation: (max - min) / (max + min) of the fitted profile.
        modulation_error: Its error.
        frequency: That of the bars, in cycles a pixel.
        frequency_error: Its error.
    """

    modulation: float
    modulation_error: float
    frequency: float
    frequency_error: float


def _profile(turns: Floats, mean: float, swing: float, squareness: float, duty: float) -> Floats:
    """Shape a wave that spans `mean` ± `swing`: a sine at a `squareness` of 0, then squarer."""
    steepness = np.sqrt(squareness + 1e-6)
    shape, low, high = (
        np.tanh(steepness * (each - duty)) for each in (np.cos(2 * np.pi * turns), -1, 1)
    )
    return np.asarray(mean + swing * (2 * (shape - low) / (high - low) - 1))


def _no_bars(target: Target, cause: str) -> InputError:
    return InputError(
        f"There are no bars to measure in {target.label}: {cause}. Choose a --region that lies "
        "wholly within the bars, and spans three or more."
    )


def _strongest_wave(target: Target) -> Floats:
    """Find the image's strongest wave, in cycles a pixel down and across."""
    values = target.values.clip(*np.nanquantile(target.values, [0.005, 0.995]))
    shape = [max(size, min(8 * size, 2048)) for size in values.shape]
    spectrum = np.abs(np.fft.rfft2(np.nan_to_num(values - np.nanmean(values)), shape))
    down, across = np.unravel_index(spectrum.argmax(), spectrum.shape)
    wave = np.array([np.fft.fftfreq(shape[0])[down], across / shape[1]])
    if spectrum.max() <= _LEAST_PROMINENCE * np.median(spectrum):
        raise _no_bars(target, "no frequency stands out from the noise")
    if np.abs(wave) @ values.shape < _LEAST_PERIODS:
        raise _no_bars(target, "its pattern does not repeat")
    return wave


def measure_bars(target: Target) -> tuple[Bars, list[Panel]]:
    wave, known = _strongest_wave(target), np.argwhere(~np.isnan(target.values))
    known = np.random.default_rng(0).permutation(known)[:_MOST_PIXELS]
    scale = float(np.nanstd(target.values))
    values, places = target.values[tuple(known.T)] / scale, known - known.mean(axis=0)
    start = np.mean((values - values.mean()) * np.exp(-2j * np.pi * places @ wave))
    noise = max(pixel_noise(target.values) / scale, 0.02 * abs(start))

    def residuals(fit: Floats) -> Floats:
        """Take the wave, the phase, and then the profile's own parameters from `fit`."""
        return _profile(places @ fit[:2] + fit[2], *np.r_[fit[3:], 0, 0][:4]) - values

    robust = {"loss": "huber", "f_scale": 3 * noise, "x_scale": "jac"}
    first = [*wave, np.angle(start) / (2 * np.pi), np.median(values), 2 * abs(start)]
    best = scipy.optimize.least_squares(residuals, first, **robust)
    bounds = [-np.inf] * 5 + [0, -0.7], [np.inf] * 5 + [2500, 0.7]
    square = scipy.optimize.least_squares(residuals, [*best.x, 2, 0], bounds=bounds, **robust)
    if 2 * (best.cost - square.cost) > _SIGNIFICANCE * noise**2:
        best = square
    mean, swing, residual = best.x[3], abs(best.x[4]), robust_sigma(best.fun)
    typical = np.quantile(np.abs(best.fun), 0.95) / 1.96
    if typical**2 - noise**2 > (_MOST_MISFIT * swing) ** 2 / 2:
        raise _no_bars(target, "one pattern does not fill it")
    if mean <= 0.95 * swing:
        raise InputError(
            f"The bars in {target.label} go below zero, so they have no modulation. Give radiance, "
            "or counts less their dark level."
        )
    sizes = np.maximum(np.linalg.norm(best.jac, axis=0), 1e-12)
    covariance = np.linalg.pinv((best.jac / sizes).T @ (best.jac / sizes)) / np.outer(sizes, sizes)
    frequency, slopes = np.hypot(*best.x[:2]), np.array([-swing / mean**2, 1 / mean])
    along = best.x[:2] / frequency
    result = Bars(
        float(swing / mean),
        float(residual * np.sqrt(slopes @ covariance[3:5, 3:5] @ slopes)),
        float(frequency),
        float(residual * np.sqrt(along @ covariance[:2, :2] @ along)),
    )
    turns, even = (places @ best.x[:2] + best.x[2] + 0.25) % 1, np.linspace(0, 1, 200)
    shown = np.abs(best.fun) < 6 * noise + swing
    series = [
        Trace("pixels", turns[shown] / frequency, scale * values[shown], "pixels"),
        Trace(
            "curve",
            even / frequency,
            scale * _profile(even - 0.25, *np.r_[best.x[3:], 0, 0][:4]),
            "fit",
        ),
    ]
    title = f"Bars of {1 / frequency:.2f} pixels: a modulation of {result.modulation:.1%}"
    return result, [Panel(title, "place within a period (pixels)", "value", series)]

"""Float32 fits of a band's inverse Planck function for the kernels, each checked as it is made."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import BandModel

f32 = np.float32

_RATIONAL_DEGREE = 5
_RATIONAL_RANGES = ((180, 420), (200, 400), (210, 370), (230, 350), (260, 340))
_RATIONAL_KELVIN = 2e-4
_LOG_TERMS = (9, 15, 21)
_FIT_COLDEST = 130.0


class RationalFit(NamedTuple):
    """T = numerator(L) / denominator(L), highest power first, for lowest <= L <= highest."""

    lowest: f32
    highest: f32
    numerator: tuple[f32, ...]
    denominator: tuple[f32, ...]


class LogFit(NamedTuple):
    """1 / T = y * polynomial(y * y_scale - 1), with y = ln(1 + k1 / L); straight past y_limit."""

    k1: f32
    y_limit: f32
    y_scale: f32
    cold_slope: f32
    coefficients: tuple[f32, ...]


class InverseFit(NamedTuple):
    ordinary: RationalFit
    general: LogFit


@lru_cache(maxsize=256)
def fit_inverse(model: BandModel) -> InverseFit:
    return InverseFit(_fit_rational(model), _fit_logarithmic(model))


def _singles(values: Iterable[float]) -> tuple[f32, ...]:
    return tuple(f32(value) for value in values)


def _fit_rational(model: BandModel) -> RationalFit:
    """The fit over the widest range of Earth scenes that it can hold; failing all, over none."""
    powers = np.arange(_RATIONAL_DEGREE, -1, -1)
    for coldest, hottest in _RATIONAL_RANGES:
        kelvin = 1 / np.interp(chebyshev.chebpts2(200), (-1, 1), (1 / coldest, 1 / hottest))
        radiance = model.radiance(kelvin)
        scale = np.sqrt(radiance[0] * radiance[-1])
        basis = (radiance[:, None] / scale) ** powers
        system = np.hstack([basis, -kelvin[:, None] * basis[:, :-1]])
        # Linearised least squares, reweighted by the last denominator (Sanathanan and Koerner).
        below = (1 + radiance / scale) ** _RATIONAL_DEGREE
        for _ in range(4):
            weighted = system / below[:, None]
            norms = np.linalg.norm(weighted, axis=0)
            solution = np.linalg.lstsq(weighted / norms, kelvin / below, rcond=None)[0] / norms
            top, bottom = solution[: len(powers)], np.append(solution[len(powers) :], 1.0)
            below = basis @ bottom
        with np.errstate(all="ignore"):
            to_monic = scale ** (_RATIONAL_DEGREE - powers) / bottom[0]
            numerator, denominator = _singles(top * to_monic), _singles(bottom * to_monic)
        # Positive terms rule out both a pole and cancellation.
        if all(1e-30 < term < 1e30 for term in numerator + denominator):
            fitted = np.polyval(numerator, radiance) / np.polyval(denominator, radiance)
            if np.abs(fitted - kelvin).max() < _RATIONAL_KELVIN:
                return RationalFit(f32(radiance[0]), f32(radiance[-1]), numerator, denominator)
    ones = _singles(np.ones(len(powers)))
    return RationalFit(f32(np.inf), f32(0), ones, ones)


def _fit_logarithmic(model: BandModel) -> LogFit:
    coldest = max(_FIT_COLDEST, model.coldest)
    kelvin = 1 / np.interp(chebyshev.chebpts2(400), (-1, 1), (1e-5, 1 / coldest))
    y = model.log_term(model.radiance(kelvin))
    allowed = np.select(
        [kelvin < 150, kelvin <= 500, kelvin <= 1400], [5e-3, 3e-4, 2e-3], 1e-4 * kelvin
    )
    x = 2 * y / y[-1] - 1
    for terms in _LOG_TERMS if coldest <= 150 else ():
        series = chebyshev.chebfit(x, 1 / (kelvin * y), terms - 1, w=kelvin**2 * y / allowed)
        coefficients = _singles(chebyshev.cheb2poly(series)[::-1])
        reciprocal = y * np.polyval(coefficients, x)
        if (np.abs(1 / reciprocal - kelvin) < allowed).all() and (np.diff(reciprocal) > 0).all():
            slope = (1 / kelvin[-1] - 1 / kelvin[-2]) / (y[-1] - y[-2])
            return LogFit(f32(model.k1), f32(y[-1]), f32(2 / y[-1]), f32(slope), coefficients)
    raise InputError(
        "its radiance cannot be inverted to 1 mK between 150 and 500 K. "
        "Check the band's wavelength, width and response, and trim noise far outside the passband."
    )

"""The inverse Planck function in float32, without branches, so that loops over it vectorise."""

import numpy as np

from tircal_stream.calibration._jit import bits_float, float_bits, inline, multiply_add
from tircal_stream.instrument.spectral.inverse import LogFit, RationalFit

f32 = np.float32
i32 = np.int32

_TINY = f32(1e-30)


@inline
def _polynomial(x: f32, coefficients: tuple[f32, ...]) -> f32:
    total = coefficients[0]
    for term in range(1, len(coefficients)):
        total = multiply_add(total, x, coefficients[term])
    return total


@inline
def _log_ratio(numerator: f32, denominator: f32) -> f32:
    """ln(numerator / denominator) of positive floats, with a single division.

    The difference of their bit patterns gives the nearest power of two; the rest is 2 atanh(s)
    with |s| < 0.21. `np.log` would keep the loop scalar.
    """
    power = i32(i32(float_bits(numerator) - float_bits(denominator) + i32(1 << 22)) >> 23)
    scaled = bits_float(i32(float_bits(denominator) + i32(power << 23)))
    s = (numerator - scaled) / (numerator + scaled)
    series = _polynomial(s * s, (f32(2 / 9), f32(2 / 7), f32(2 / 5), f32(2 / 3), f32(2)))
    return multiply_add(f32(power), f32(0.6931471805599453), s * series)


@inline
def ordinary_temperature(radiance: f32, fit: RationalFit) -> f32:
    """The temperature of a radiance within the fit's range, at a third of the logarithm's cost."""
    below = fit.denominator
    # Its first term is 1, and adders are idle where multipliers are not.
    denominator = radiance + below[1]
    for term in range(2, len(below)):
        denominator = multiply_add(denominator, radiance, below[term])
    return _polynomial(radiance, fit.numerator) / denominator


@inline
def any_temperature(radiance: f32, fit: LogFit) -> tuple[f32, f32]:
    """Temperature and dT/dL of any positive radiance. An unused result costs nothing."""
    k1, y_limit, y_scale, cold_slope, coefficients = fit
    radiance = radiance if radiance > _TINY else _TINY
    y = _log_ratio(radiance + k1, radiance)
    fitted = y if y < y_limit else y_limit
    x = multiply_add(fitted, y_scale, f32(-1))
    ratio = coefficients[0]
    ratio_slope = f32(0)
    for term in range(1, len(coefficients)):
        ratio_slope = multiply_add(ratio_slope, x, ratio)
        ratio = multiply_add(ratio, x, coefficients[term])
    kelvin = f32(1) / multiply_add(y - fitted, cold_slope, fitted * ratio)
    slope = multiply_add(fitted * y_scale, ratio_slope, ratio)
    return kelvin, kelvin * kelvin * slope * k1 / (radiance * (radiance + k1))

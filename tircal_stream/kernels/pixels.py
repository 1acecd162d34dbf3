"""The fused kernel: counts to radiance, temperature, uncertainty and flags, a line at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.kernels.compiler import inline, kernel
from tircal_stream.kernels.planck import Inverse, any_temperature, ordinary_temperature
from tircal_stream.kernels.primitives import bits_float, exact_float, float_bits, multiply_add

f32 = np.float32
i32 = np.int32
u8 = np.uint8

Limits = tuple[Any, Any, Any, Any]  # lowest, highest, saturation, fill; of `exact_float`'s type
Curve = tuple[f32, f32, f32, f32, f32]

_MISSING = u8(Quality.MISSING)
_SATURATED = u8(Quality.SATURATED)
_NONPOSITIVE = u8(Quality.NONPOSITIVE_RADIANCE)
_NO_VALUE = u8(NO_VALUE)
_NAN = f32(np.nan)
_HUGE = f32(1e30)


@inline
def _radiance(count: Any, column_offset: f32, curve: Curve) -> f32:
    pivot, per_radiance, q0, q1, q2 = curve
    z = multiply_add(column_offset, per_radiance, f32(count - pivot))
    return multiply_add(multiply_add(q2, z, q1), z, q0)


@inline
def _assume_ordinary(
    counts: NDArray[Any],
    limits: Limits,
    curve: Curve,
    column_offset: NDArray[f32],
    inverse: Inverse | None,
    radiance: NDArray[f32],
    temperature: NDArray[f32],
) -> bool:
    """Calibrate a line as if no pixel needed a flag or the logarithm, and say whether that held.

    Extremes are tracked on bit patterns, which order non-negative floats and put NaN outside any
    range: integer minima vectorise, and leave the multipliers free.
    """
    least_count = least_value = i32(0x7FFFFFFF)
    most_count = most_value = i32(0)
    for column in range(counts.size):
        count = exact_float(counts[column])
        value = _radiance(count, column_offset[column], curve)
        radiance[column] = value
        bits = float_bits(f32(count))
        least_count, most_count = min(least_count, bits), max(most_count, bits)
        if inverse is not None:
            temperature[column] = ordinary_temperature(value, inverse[0])
            bits = float_bits(value)
        else:
            bits = float_bits(abs(value))
        least_value, most_value = min(least_value, bits), max(most_value, bits)

    lowest, highest, saturation, fill = limits
    low, high = bits_float(least_count), bits_float(most_count)
    floor, ceiling = f32(0), _HUGE
    if inverse is not None:
        floor, ceiling = inverse[0][0], inverse[0][1]
    return bool(
        (least_count >= 0)
        & (low > f32(lowest))
        & (high < f32(min(highest, saturation)))
        & ~((low <= f32(fill)) & (f32(fill) <= high))
        & (least_value >= float_bits(floor))
        & (most_value <= float_bits(ceiling))
    )


@inline
def _flag_exceptions(
    counts: NDArray[Any],
    limits: Limits,
    inverse: Inverse | None,
    radiance: NDArray[f32],
    temperature: NDArray[f32],
    quality: NDArray[u8],
) -> None:
    """Put right what `_assume_ordinary` got wrong. An ordinary pixel keeps its very bits."""
    lowest, highest, saturation, fill = limits
    for column in range(counts.size):
        count = exact_float(counts[column])
        value = radiance[column]
        flags = quality[column]
        finite = (abs(value) < _HUGE) | (flags & _NO_VALUE != 0)
        valid = (count >= lowest) & (count <= highest) & (count != fill) & finite
        flags = u8(flags | (_SATURATED if count >= saturation else u8(0)))
        flags = flags if valid else u8(flags | _MISSING)
        if inverse is not None:
            flags = flags if value > f32(0) else u8(flags | _NONPOSITIVE)
        causes = u8(flags & _NO_VALUE)
        radiance[column] = value if causes == 0 else _NAN
        quality[column] = flags if causes == 0 else causes
    if inverse is not None:
        for column in range(counts.size):
            value = radiance[column]
            ordinary = (value >= inverse[0][0]) & (value <= inverse[0][1])
            assumed, exact = temperature[column], any_temperature(value, inverse[1])[0]
            kelvin = assumed if ordinary else exact
            temperature[column] = kelvin if value > f32(0) else _NAN


@inline
def _propagate_errors(
    counts: NDArray[Any],
    terms: NDArray[f32],
    column_offset: NDArray[f32],
    inverse: Inverse | None,
    radiance: NDArray[f32],
    radiance_error: NDArray[f32],
    temperature_error: NDArray[f32],
) -> None:
    pivot, per_radiance, q1, q2 = terms[0], terms[1], terms[3], terms[4]
    floor, growth, centre = terms[5], terms[6], terms[7]
    for column in range(counts.size):
        from_pivot = f32(exact_float(counts[column]) - pivot)
        z = multiply_add(column_offset[column], per_radiance, from_pivot)
        distance = from_pivot - centre
        spread = np.sqrt(multiply_add(growth * distance, distance, floor))
        error = spread * abs(multiply_add(q2 + q2, z, q1))
        value = radiance[column]
        radiance_error[column] = _NAN if np.isnan(value) else error
        if inverse is not None:
            error *= any_temperature(value, inverse[1])[1]
            temperature_error[column] = error if value > f32(0) else _NAN


@kernel
def calibrate_pixels(
    counts: NDArray[Any],
    marks: NDArray[u8] | None,
    limits: Limits,
    terms: NDArray[f32],
    line_flags: NDArray[u8],
    column_offset: NDArray[f32],
    inverse: Inverse | None,
    radiance: NDArray[f32],
    temperature: NDArray[f32],
    errors: tuple[NDArray[f32], NDArray[f32]] | None,
    quality: NDArray[u8],
) -> None:
    """Calibrate (line, column) counts. `marks` are flags that an earlier step raised.

    `terms` holds, for each line, (pivot, counts per unit radiance, q0, q1, q2, floor, growth,
    centre). With d = count - pivot and z = d + the column's offset in counts, radiance is
    q0 + q1 z + q2 z^2, and the variance of z is floor + growth (d - centre)^2. The pivot lies
    where radiance is zero, so float32 loses nothing to cancellation in cold scenes.
    Without `inverse` (a reflective band) the temperature arrays are left alone.
    """
    for line in range(counts.shape[0]):
        own = terms[line]
        curve = (own[0], own[1], own[2], own[3], own[4])
        ordinary = _assume_ordinary(
            counts[line], limits, curve, column_offset, inverse, radiance[line], temperature[line]
        )
        inherited = raised = line_flags[line]
        for column in range(counts.shape[1]):
            flags = inherited
            if marks is not None:
                flags = u8(flags | marks[line, column])
                raised = u8(raised | flags)
            quality[line, column] = flags
        if not ordinary or raised & _NO_VALUE:
            _flag_exceptions(
                counts[line], limits, inverse, radiance[line], temperature[line], quality[line]
            )
        if errors is not None:
            _propagate_errors(
                counts[line],
                own,
                column_offset,
                inverse,
                radiance[line],
                errors[0][line],
                errors[1][line],
            )

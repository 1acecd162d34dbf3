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

# Lowest, highest, floor, ceiling and fill, as in a `Range`; of `exact_float`'s type.
Limits = tuple[Any, Any, Any, Any, Any]
Curve = tuple[f32, f32, f32, f32, f32]

MOST_BITS = i32(0x7FFFFFFF)

_MISSING = u8(Quality.MISSING)
_SATURATED = u8(Quality.SATURATED)
_NONPOSITIVE = u8(Quality.NONPOSITIVE_RADIANCE)
_NO_VALUE = u8(NO_VALUE)
_NAN = f32(np.nan)
_HUGE = f32(1e30)
_MOST_OVER_K1 = f32(1e4)  # millions of kelvins: an undeclared fill value, not a measurement


@inline
def _radiance(
    count: Any, column_offset: NDArray[f32] | None, column: int, curve: Curve
) -> tuple[f32, f32]:
    """Radiance, and its slope against the count."""
    pivot, per_radiance, q0, q1, q2 = curve
    z, chord = f32(count - pivot), q1
    slope = q1
    if column_offset is not None:
        z = multiply_add(column_offset[column], per_radiance, z)
        chord, slope = multiply_add(q2, z, q1), multiply_add(q2 + q2, z, q1)
    return multiply_add(chord, z, q0), slope


@inline
def all_ordinary(least_bits: i32, most_bits: i32, limits: Limits) -> bool:
    """Whether counts whose float32 bit patterns lie between these are sure to need no flag.

    Bit patterns order non-negative floats and put NaN outside any range. Integer minima
    vectorise, and leave the multipliers free.
    """
    lowest, highest, floor, ceiling, fill = limits
    low, high = bits_float(least_bits), bits_float(most_bits)
    return bool(
        (least_bits >= 0)
        & (low > f32(max(lowest, floor)))
        & (high < f32(min(highest, ceiling)))
        & ~((low <= f32(fill)) & (f32(fill) <= high))
    )


@inline
def _assume_ordinary(
    counts: NDArray[Any],
    limits: Limits,
    curve: Curve,
    column_offset: NDArray[f32] | None,
    inverse: Inverse | None,
    line_flags: u8,
    radiance: NDArray[f32],
    temperature: NDArray[f32],
    quality: NDArray[u8],
) -> bool:
    """Calibrate a line as if no pixel needed a flag or the logarithm, and say whether that held."""
    least_count = least_value = MOST_BITS
    most_count = most_value = i32(0)
    for column in range(counts.size):
        count = exact_float(counts[column])
        value = _radiance(count, column_offset, column, curve)[0]
        radiance[column] = value
        quality[column] = line_flags
        bits = float_bits(f32(count))
        least_count, most_count = min(least_count, bits), max(most_count, bits)
        if inverse is not None:
            temperature[column] = ordinary_temperature(value, inverse[0])
            bits = float_bits(value)
        else:
            bits = float_bits(abs(value))
        least_value, most_value = min(least_value, bits), max(most_value, bits)

    floor, ceiling = f32(0), _HUGE
    if inverse is not None:
        floor, ceiling = inverse[0][0], inverse[0][1]
    return bool(
        all_ordinary(least_count, most_count, limits)
        & (least_value >= float_bits(floor))
        & (most_value <= float_bits(ceiling))
    )


@inline
def is_valid(count: Any, limits: Limits) -> bool:
    lowest, highest, _, _, fill = limits
    return bool((count >= lowest) & (count <= highest) & (count != fill))


@inline
def is_clipped(count: Any, limits: Limits) -> bool:
    _, _, floor, ceiling, _ = limits
    return bool((count <= floor) | (count >= ceiling))


@inline
def _blank(
    counts: NDArray[Any],
    limits: Limits,
    inverse: Inverse | None,
    line_flags: u8,
    radiance: NDArray[f32],
    temperature: NDArray[f32],
    quality: NDArray[u8],
) -> None:
    """A line that has no coefficients."""
    for column in range(counts.size):
        valid = is_valid(exact_float(counts[column]), limits)
        quality[column] = line_flags if valid else u8(line_flags | _MISSING)
        radiance[column] = _NAN
        if inverse is not None:
            temperature[column] = _NAN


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
    absurd = _HUGE
    if inverse is not None:
        absurd = inverse[1][0] * _MOST_OVER_K1
    for column in range(counts.size):
        count = exact_float(counts[column])
        value = radiance[column]
        flags = quality[column]
        finite = (abs(value) < absurd) | (flags & _NO_VALUE != 0)
        valid = is_valid(count, limits) & finite
        flags = u8(flags | (_SATURATED if is_clipped(count, limits) else u8(0)))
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
    column_offset: NDArray[f32] | None,
    inverse: Inverse | None,
    radiance: NDArray[f32],
    radiance_error: NDArray[f32],
    temperature_error: NDArray[f32],
) -> None:
    curve = (terms[0], terms[1], terms[2], terms[3], terms[4])
    floor, growth, centre = terms[5], terms[6], terms[7]
    for column in range(counts.size):
        count = exact_float(counts[column])
        distance = f32(count - curve[0]) - centre
        spread = np.sqrt(multiply_add(growth * distance, distance, floor))
        error = spread * abs(_radiance(count, column_offset, column, curve)[1])
        value = radiance[column]
        radiance_error[column] = _NAN if np.isnan(value) else error
        if inverse is not None:
            error *= any_temperature(value, inverse[1])[1]
            temperature_error[column] = error if value > f32(0) else _NAN


@kernel
def line_terms(
    lines: NDArray[np.float64], correction: tuple[float, float, float], terms: NDArray[f32]
) -> None:
    """Work out `calibrate_pixels`' terms in float64.

    `lines` is (5, line): gain, offset, and the floor, growth and centre of the variance, all in
    linear radiance.
    """
    c0, c1, c2 = correction
    root = -2 * c0 / (c1 + np.sqrt(max(c1 * c1 - 4 * c0 * c2, 0.0)))
    for line in range(terms.shape[0]):
        gain, offset, own = lines[0, line], lines[1, line], terms[line]
        own[0] = (root - offset) / gain
        at_pivot = offset + gain * own[0]
        own[1] = 1 / gain
        own[2] = c0 + (c1 + c2 * at_pivot) * at_pivot
        own[3] = (c1 + 2 * c2 * at_pivot) * gain
        own[4] = c2 * gain * gain
        own[5] = lines[2, line] / (gain * gain)
        own[6] = lines[3, line]
        own[7] = (lines[4, line] - at_pivot) / gain


@kernel
def calibrate_pixels(
    counts: NDArray[Any],
    marks: NDArray[u8] | None,
    limits: Limits,
    terms: NDArray[f32],
    line_flags: NDArray[u8],
    column_offset: NDArray[f32] | None,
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
    Without `column_offset`, q2 is taken as 0 too, which saves a sixth of the multiplications.
    Without `inverse` (a reflective band) the temperature arrays are left alone.
    """
    for line in range(counts.shape[0]):
        own = terms[line]
        curve = (own[0], own[1], own[2], own[3], own[4])
        inherited = raised = line_flags[line]
        images = radiance[line], temperature[line], quality[line]
        if inherited & _NO_VALUE:
            _blank(counts[line], limits, inverse, inherited, *images)
            ordinary = True
        else:
            ordinary = _assume_ordinary(
                counts[line], limits, curve, column_offset, inverse, inherited, *images
            )
        if marks is not None:
            for column in range(counts.shape[1]):
                quality[line, column] |= marks[line, column]
                raised = u8(raised | marks[line, column])
        if not ordinary or (raised != inherited and raised & _NO_VALUE):
            _flag_exceptions(counts[line], limits, inverse, *images)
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

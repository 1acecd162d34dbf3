"""The fused kernel: counts to radiance, temperature, uncertainty and flags, a line at a time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import (
    TILE_PIXELS,
    exact_float,
    finish_streaming,
    float_bits,
    inline,
    items_to_boundary,
    kernel,
    multiply_add,
    stream,
)
from tircal_stream.calibration.kernels.curves import Curve, curve_of
from tircal_stream.calibration.kernels.planck import any_temperature, ordinary_temperature
from tircal_stream.calibration.kernels.validity import (
    MOST_BITS,
    Limits,
    all_ordinary,
    is_clipped,
    is_valid,
)
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument.spectral.inverse import InverseFit

f32 = np.float32
i32 = np.int32
u8 = np.uint8

_MISSING = u8(Quality.MISSING)
_SATURATED = u8(Quality.SATURATED)
_NONPOSITIVE = u8(Quality.NONPOSITIVE_RADIANCE)
_NO_VALUE = u8(NO_VALUE)
_NAN = f32(np.nan)
_HUGE = f32(1e30)
_MOST_OVER_K1 = f32(1e4)  # millions of kelvins: an undeclared fill value, not a measurement


class Line(NamedTuple):
    """The counts of one line or a part of it, and the room for their results."""

    first_column: int
    counts: NDArray[Any]
    radiance: NDArray[f32]
    temperature: NDArray[f32]
    quality: NDArray[u8]


class Optics(NamedTuple):
    """What follows a curve that is the detector's own. With M the mirror's radiance, each column
    has x = scale * the curve + emission * M + offset, and then the correction of x."""

    scale: NDArray[f32]
    emission: NDArray[f32]
    offset: NDArray[f32]
    correction: tuple[f32, f32, f32]


@inline
def _radiance_and_slope(
    count: Any,
    column_offset: NDArray[f32] | None,
    optics: Optics | None,
    signed_column: int,
    curve: Curve,
) -> tuple[f32, f32]:
    column = np.uint64(signed_column)  # an index that may be negative would keep the loop scalar
    z, chord, slope = f32(count - curve.dark_count), curve.slope, curve.slope
    if column_offset is not None:
        z = multiply_add(column_offset[column], curve.counts_per_radiance, z)
        chord = multiply_add(curve.bend, z, curve.slope)
        slope = multiply_add(curve.bend + curve.bend, z, curve.slope)
    if optics is not None:
        detected = multiply_add(multiply_add(curve.bend, z, curve.slope), z, curve.residual)
        added = multiply_add(optics.emission[column], curve.mirror_radiance, optics.offset[column])
        x, (c0, c1, c2) = multiply_add(detected, optics.scale[column], added), optics.correction
        slope = multiply_add(curve.bend + curve.bend, z, curve.slope) * optics.scale[column]
        return multiply_add(multiply_add(c2, x, c1), x, c0), slope * multiply_add(c2 + c2, x, c1)
    return multiply_add(chord, z, curve.residual), slope


@inline
def _assume_ordinary(
    line: Line,
    limits: Limits,
    curve: Curve,
    column_offset: NDArray[f32] | None,
    optics: Optics | None,
    inverse: InverseFit | None,
    line_flags: u8,
) -> bool:
    """Calibrate a line as if no pixel needed a flag or the logarithm, and say whether that held."""
    first, counts, radiance, temperature, quality = line
    least_count = least_radiance = MOST_BITS
    most_count = most_radiance = i32(0)
    for column in range(counts.size):
        count = exact_float(counts[column])
        value = _radiance_and_slope(count, column_offset, optics, first + column, curve)[0]
        radiance[column] = value
        quality[column] = line_flags
        bits = float_bits(f32(count))
        least_count, most_count = min(least_count, bits), max(most_count, bits)
        if inverse is not None:
            temperature[column] = ordinary_temperature(value, inverse.ordinary)
            bits = float_bits(value)
            least_radiance, most_radiance = min(least_radiance, bits), max(most_radiance, bits)
        else:
            # No minimum: one that is sure to pass would keep the loop scalar.
            most_radiance = max(most_radiance, float_bits(abs(value)))

    lowest, highest = f32(0), _HUGE
    if inverse is not None:
        lowest, highest = inverse.ordinary.lowest, inverse.ordinary.highest
    return bool(
        all_ordinary(least_count, most_count, limits)
        & (least_radiance >= float_bits(lowest))
        & (most_radiance <= float_bits(highest))
    )


@inline
def _blank(line: Line, limits: Limits, inverse: InverseFit | None, line_flags: u8) -> None:
    """A line that has no coefficients."""
    _, counts, radiance, temperature, quality = line
    for column in range(counts.size):
        valid = is_valid(exact_float(counts[column]), limits)
        quality[column] = line_flags if valid else u8(line_flags | _MISSING)
        radiance[column] = _NAN
        if inverse is not None:
            temperature[column] = _NAN


@inline
def _add_marks(line: Line, marks: NDArray[u8], line_flags: u8) -> bool:
    """Add an earlier step's flags, and say whether the values can stand as they are."""
    raised = line_flags
    for column in range(marks.size):
        line.quality[column] |= marks[column]
        raised = u8(raised | marks[column])
    return bool(raised == line_flags or not raised & _NO_VALUE)


@inline
def _flag_exceptions(line: Line, limits: Limits, inverse: InverseFit | None) -> None:
    """Put right what `_assume_ordinary` got wrong. An ordinary pixel keeps its very bits."""
    _, counts, radiance, temperature, quality = line
    absurd = _HUGE
    if inverse is not None:
        absurd = inverse.general.k1 * _MOST_OVER_K1
    for column in range(counts.size):
        count = exact_float(counts[column])
        value = radiance[column]
        flags = quality[column]
        plausible = (abs(value) < absurd) | (flags & _NO_VALUE != 0)
        valid = is_valid(count, limits) & plausible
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
            ordinary = (value >= inverse.ordinary.lowest) & (value <= inverse.ordinary.highest)
            assumed, exact = temperature[column], any_temperature(value, inverse.general)[0]
            kelvin = assumed if ordinary else exact
            temperature[column] = kelvin if value > f32(0) else _NAN


@inline
def _propagate_errors(
    line: Line,
    curve: Curve,
    column_offset: NDArray[f32] | None,
    optics: Optics | None,
    inverse: InverseFit | None,
    radiance_error: NDArray[f32],
    temperature_error: NDArray[f32],
) -> None:
    first, counts, radiance = line.first_column, line.counts, line.radiance
    for column in range(counts.size):
        count = exact_float(counts[column])
        distance = f32(count - curve.dark_count) - curve.surest_distance
        variance = multiply_add(curve.variance_growth * distance, distance, curve.least_variance)
        slope = _radiance_and_slope(count, column_offset, optics, first + column, curve)[1]
        error, value = np.sqrt(variance) * abs(slope), radiance[column]
        radiance_error[column] = _NAN if np.isnan(value) else error
        if inverse is not None:
            error *= any_temperature(value, inverse.general)[1]
            temperature_error[column] = error if value > f32(0) else _NAN


@kernel
def calibrate_pixels(
    first: int,
    stop: int,
    counts: NDArray[Any],
    marks: NDArray[u8] | None,
    limits: Limits,
    curves: NDArray[f32],
    line_flags: NDArray[u8],
    column_offset: NDArray[f32] | None,
    optics: Optics | None,
    inverse: InverseFit | None,
    radiance: NDArray[f32],
    temperature: NDArray[f32],
    errors: tuple[NDArray[f32], NDArray[f32]] | None,
    quality: NDArray[u8],
    tiles: NDArray[f32] | None,
) -> None:
    """Calibrate some lines of (line, column) counts. `marks` are flags that an earlier step raised.

    The results are as high as the counts, or only as one strip.
    With neither `column_offset` nor `optics` the curves' bend is taken as 0, which saves a sixth of
    the multiplications. Without `inverse` (a reflective band) the temperatures are left alone.
    Radiance and temperature are streamed by way of the two `tiles`, if there are any.
    """
    columns = counts.shape[1]
    for index in range(first, stop):
        row, curve = index % quality.shape[0], curve_of(curves[index])
        # Every tile but the first starts a cache line.
        start, end = 0, columns if tiles is None else items_to_boundary(radiance[row])
        while start < columns:
            line = Line(
                start,
                counts[index, start:end],
                radiance[row] if tiles is None else tiles[0],
                temperature[row] if tiles is None else tiles[1],
                quality[row, start:end],
            )
            inherited = line_flags[index]
            ordinary = True
            if inherited & _NO_VALUE:
                _blank(line, limits, inverse, inherited)
            else:
                ordinary = _assume_ordinary(
                    line, limits, curve, column_offset, optics, inverse, inherited
                )
            if marks is not None:
                ordinary &= _add_marks(line, marks[index, start:end], inherited)
            if not ordinary:
                _flag_exceptions(line, limits, inverse)
            if errors is not None:
                of_radiance, of_temperature = errors[0][row, start:], errors[1][row, start:]
                _propagate_errors(
                    line, curve, column_offset, optics, inverse, of_radiance, of_temperature
                )
            if tiles is not None:
                stream(line.radiance, radiance[row, start:end])
                if inverse is not None:
                    stream(line.temperature, temperature[row, start:end])
            start, end = end, end + TILE_PIXELS
    if tiles is not None:
        finish_streaming()

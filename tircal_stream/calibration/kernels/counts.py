"""Steps before the fused kernel: TDI summation, and laboratory responses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import exact_float, float_bits, inline, kernel, multiply_add
from tircal_stream.calibration.kernels.validity import (
    MOST_BITS,
    Limits,
    all_ordinary,
    is_clipped,
    is_valid,
)
from tircal_stream.flags import Quality

f32 = np.float32
u8 = np.uint8

_MISSING = u8(Quality.MISSING)
_SATURATED = u8(Quality.SATURATED)


@inline
def _mark(counts: NDArray[Any], limits: Limits, marks: NDArray[u8]) -> None:
    for column in range(counts.size):
        count = exact_float(counts[column])
        flag = _SATURATED if is_clipped(count, limits) else u8(0)
        marks[column] |= flag if is_valid(count, limits) else _MISSING


@kernel
def sum_stages(
    reads: NDArray[Any],
    lag: int,
    read_limits: Limits,
    sum_limits: Limits,
    sums: NDArray[Any],
    marks: NDArray[u8],
) -> None:
    """Sum (stage, line, column) reads, and mark each sum missing or saturated.

    Stage k sees ground column c at read c + k * lag. `sums` has `exact_float`'s type, in which
    256 stages of 16-bit reads add up exactly. A missing sum is 0.
    """
    stages, lines, columns = reads.shape
    reach = min(abs(lag) * (stages - 1), columns)
    first = reach if lag < 0 else 0
    width = columns - reach
    for line in range(lines):
        for column in range(columns):
            sums[line, column] = 0
            marks[line, column] = _MISSING
        total, marked = sums[line, first : first + width], marks[line, first : first + width]
        for column in range(width):
            marked[column] = 0
        ordinary = True
        for stage in range(stages):
            shifted = reads[stage, line, first + stage * lag :]
            least, most = MOST_BITS, np.int32(0)
            for column in range(width):
                read = exact_float(shifted[column])
                total[column] += read
                bits = float_bits(f32(read))
                least, most = min(least, bits), max(most, bits)
            if not all_ordinary(least, most, read_limits):
                ordinary = False
                _mark(shifted[:width], read_limits, marked)
        least, most = MOST_BITS, np.int32(0)
        for column in range(width):
            bits = float_bits(f32(total[column]))
            least, most = min(least, bits), max(most, bits)
        if not (ordinary and all_ordinary(least, most, sum_limits)):
            _mark(total, sum_limits, marked)
            for column in range(width):
                missing = marked[column] & _MISSING != 0
                total[column] = f32(0) if missing else total[column]
                marked[column] = _MISSING if missing else marked[column]


@kernel
def apply_table(
    counts: NDArray[Any],
    knots: NDArray[f32],
    slopes: NDArray[f32],
    first_radiance: NDArray[f32],
    shifts: NDArray[f32],
    scales: NDArray[f32],
    linear: NDArray[f32],
) -> None:
    """Look (scan, detector, column) counts up in their detectors' tables.

    For each line, the table's counts are first multiplied by its scale and moved by its shift.
    Segment k runs from knots[detector, k] to the next knot; the end segments run on for ever.
    Adding up each segment's share needs no search, so the loop vectorises.
    """
    scans, detectors, columns = counts.shape
    segments = slopes.shape[1]
    for scan in range(scans):
        for detector in range(detectors):
            line, result = counts[scan, detector], linear[scan, detector]
            scale = scales[scan, detector]
            for column in range(columns):
                result[column] = first_radiance[detector]
            for segment in range(segments):
                start = scale * knots[detector, segment] + shifts[scan, detector]
                length = scale * (knots[detector, segment + 1] - knots[detector, segment])
                least = f32(-np.inf) if segment == 0 else f32(0)
                most = f32(np.inf) if segment == segments - 1 else length
                slope = slopes[detector, segment] / scale
                for column in range(columns):
                    share = f32(line[column] - start)
                    share = share if share > least else least
                    share = share if share < most else most
                    result[column] = multiply_add(share, slope, result[column])


@kernel
def apply_maps(
    counts: NDArray[Any],
    gain: NDArray[f32],
    offset: NDArray[f32],
    curve: tuple[f32, f32, f32],
    linear: NDArray[f32],
) -> None:
    """Apply per-pixel gain and offset, then a quadratic, to (frame, pixel) counts."""
    c0, c1, c2 = curve
    for frame in range(counts.shape[0]):
        for pixel in range(counts.shape[1]):
            value = multiply_add(f32(counts[frame, pixel]), gain[pixel], offset[pixel])
            linear[frame, pixel] = multiply_add(multiply_add(c2, value, c1), value, c0)


@kernel
def subtract_pattern(counts: NDArray[Any], pattern: NDArray[f32], strength: NDArray[f32]) -> None:
    """From (frame, pixel) counts, in place. Each frame has its own strength."""
    for frame in range(counts.shape[0]):
        for pixel in range(counts.shape[1]):
            counts[frame, pixel] -= strength[frame] * pattern[pixel]

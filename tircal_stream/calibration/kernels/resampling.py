"""Resample a band within each scan: shift it to another band's ground, and average its lines.

Images are (scan, detector, column). `parts` are the three of the radiance's standard error, of
which only the first, the independent one, is added in quadrature.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import float_bits, inline, kernel, multiply_add
from tircal_stream.calibration.kernels.planck import any_temperature, ordinary_temperature
from tircal_stream.calibration.kernels.validity import MOST_BITS
from tircal_stream.flags import Quality
from tircal_stream.instrument.spectral.inverse import InverseFit
from tircal_stream.instrument.spectral.model import Floats

f32 = np.float32
u8 = np.uint8
Plane = NDArray[f32]
Flags = NDArray[u8]
Parts = tuple[Plane, Plane, Plane]

_NAN = f32(np.nan)
_NOT_SEEN = u8(Quality.NOT_SEEN)
_NONPOSITIVE = u8(Quality.NONPOSITIVE_RADIANCE)
_ALL = u8(0xFF)
_BUT_REPAIRED = u8(0xFF ^ Quality.REPAIRED)
_BUT_NONPOSITIVE = u8(0xFF ^ Quality.NONPOSITIVE_RADIANCE)


@inline
def _neighbours(position: float) -> tuple[int, int, f32]:
    """The places either side, and the second's weight. With a weight of 0 it is the first."""
    first = math.floor(position)
    weight = f32(position - first)
    return first, first + 1 if weight > 0 else first, weight


@inline
def _blend(top: Plane, bottom: Plane, step: int, down: f32, across: f32, out: Plane) -> None:
    top_right, bottom_right = top[step:], bottom[step:]
    for c in range(out.size):
        upper = multiply_add(across, top_right[c] - top[c], top[c])
        lower = multiply_add(across, bottom_right[c] - bottom[c], bottom[c])
        out[c] = multiply_add(down, lower - upper, upper)


@inline
def _add_variance(errors: Plane, step: int, across: f32, weight: f32, out: Plane) -> None:
    """That of a line's independent errors after blending along it, times `weight`."""
    right, stay = errors[step:], f32(1) - across
    for c in range(out.size):
        near, far = stay * errors[c], across * right[c]
        out[c] += weight * (near * near + far * far)


@inline
def _fill(line: Plane, value: f32) -> None:
    for column in range(line.size):
        line[column] = value


@inline
def _not_seen(values: Plane, flags: Flags) -> None:
    for column in range(values.size):
        values[column], flags[column] = _NAN, _NOT_SEEN


@inline
def _seen_columns(shift: float, columns: int) -> tuple[int, int]:
    left, right, _ = _neighbours(shift)
    first = min(max(-left, 0), columns)
    return first, max(min(columns - right, columns), first)


@kernel
def shift_image(
    values: Plane,
    flags: Flags,
    lines: Floats,
    shift: float,
    wanted: Flags,
    out: Plane,
    out_flags: Flags,
) -> None:
    """out[d, c] = values[lines[d], c + shift], bilinearly, for each `wanted` (scan, d)."""
    scans, detectors, columns = values.shape
    left, right, across = _neighbours(shift)
    first, stop = _seen_columns(shift, columns)
    for scan in range(scans):
        for line in range(detectors):
            if not wanted[scan, line]:
                continue
            result, result_flags = out[scan, line], out_flags[scan, line]
            if first == stop or not 0 <= lines[line] <= detectors - 1:
                _not_seen(result, result_flags)
                continue
            _not_seen(result[:first], result_flags[:first])
            _not_seen(result[stop:], result_flags[stop:])
            top, bottom, down = _neighbours(lines[line])
            start, step, seen = first + left, right - left, result_flags[first:stop]
            _blend(
                values[scan, top, start:],
                values[scan, bottom, start:],
                step,
                down,
                across,
                result[first:stop],
            )
            a, b = flags[scan, top, start:], flags[scan, top, start + step :]
            c, d = flags[scan, bottom, start:], flags[scan, bottom, start + step :]
            for column in range(seen.size):
                seen[column] = u8(a[column] | b[column] | c[column] | d[column])
            blended = result[first:stop]
            for column in range(seen.size):
                seen[column] &= _BUT_REPAIRED if np.isnan(blended[column]) else _ALL


@kernel
def shift_errors(parts: Parts, lines: Floats, shift: float, out: Parts, shared: Plane) -> None:
    """The errors of `shift_image`'s results. Neighbouring lines draw on the same detector, so
    `shared` gets the covariance of each one's independent error with that of the line before."""
    scans, detectors, columns = shared.shape
    left, right, across = _neighbours(shift)
    first, stop = _seen_columns(shift, columns)
    start, step = first + left, right - left
    for scan in range(scans):
        last_top, last_bottom, last_down = -1, -1, f32(0)
        for line in range(detectors):
            for part in out:
                _fill(part[scan, line], _NAN)
            _fill(shared[scan, line], f32(0))
            if first == stop or not 0 <= lines[line] <= detectors - 1:
                continue
            top, bottom, down = _neighbours(lines[line])
            for index in range(1, len(parts)):
                errors, result = parts[index][scan], out[index][scan, line, first:stop]
                _blend(errors[top, start:], errors[bottom, start:], step, down, across, result)
            independent = out[0][scan, line, first:stop]
            _fill(independent, f32(0))
            for source, weight in ((top, f32(1 - down)), (bottom, down)):
                own = parts[0][scan, source, start:]
                before = f32(
                    (source == last_top) * (1 - last_down) + (source == last_bottom) * last_down
                )
                _add_variance(own, step, across, weight * weight, independent)
                _add_variance(own, step, across, weight * before, shared[scan, line, first:stop])
            for column in range(independent.size):
                independent[column] = np.sqrt(independent[column])
            last_top, last_bottom, last_down = top, bottom, down


@kernel
def average_image(values: Plane, flags: Flags, out: Plane, out_flags: Flags, used: Plane) -> None:
    """Of (group, line, column) into (group, column), leaving out the pixels that have no value.

    `used` gets the number that went into each mean. A mean of none has the flags of all.
    """
    groups, lines, columns = values.shape
    for group in range(groups):
        total, raised, count = out[group], out_flags[group], used[group]
        for column in range(columns):
            total[column], raised[column], count[column] = 0, 0, 0
        for line in range(lines):
            own, own_flags = values[group, line], flags[group, line]
            for column in range(columns):
                has_value = not np.isnan(own[column])
                total[column] += own[column] if has_value else f32(0)
                count[column] += f32(1) if has_value else f32(0)
                raised[column] |= own_flags[column] if has_value else u8(0)
        for column in range(columns):
            total[column] /= count[column]
        for line in range(lines):
            own_flags = flags[group, line]
            for column in range(columns):
                raised[column] |= own_flags[column] if count[column] == 0 else u8(0)


@kernel
def average_errors(
    values: Plane, parts: Parts, shared: Plane | None, used: Plane, out: Parts
) -> None:
    """The errors of `average_image`'s results. `shared` is that of `shift_errors`."""
    groups, lines, columns = values.shape
    for group in range(groups):
        for index in range(len(parts)):
            total = out[index][group]
            _fill(total, f32(0))
            for line in range(lines):
                own, errors = values[group, line], parts[index][group, line]
                for column in range(columns):
                    term = errors[column] * errors[column] if index == 0 else errors[column]
                    total[column] += f32(0) if np.isnan(own[column]) else term
                if shared is not None and index == 0 and line > 0:
                    before, covariance = values[group, line - 1], shared[group, line]
                    for column in range(columns):
                        both = not np.isnan(own[column] + before[column])
                        total[column] += f32(2) * covariance[column] if both else f32(0)
            for column in range(columns):
                summed = np.sqrt(total[column]) if index == 0 else total[column]
                total[column] = summed / used[group, column]


@inline
def _temperatures(radiance: Plane, inverse: InverseFit, kelvin: Plane, flags: Flags) -> None:
    """As the fused kernel does: every pixel as an ordinary one, and again only if need be."""
    least, most = MOST_BITS, np.int32(0)
    lowest, highest = inverse.ordinary.lowest, inverse.ordinary.highest
    for column in range(radiance.size):
        value = radiance[column]
        kelvin[column] = ordinary_temperature(value, inverse.ordinary)
        bits = float_bits(lowest if np.isnan(value) else value)
        least, most = min(least, bits), max(most, bits)
    if least < float_bits(lowest) or most > float_bits(highest):
        for column in range(radiance.size):
            value = radiance[column]
            exact = any_temperature(value, inverse.general)[0] if value > 0 else _NAN
            kelvin[column] = kelvin[column] if (value >= lowest) & (value <= highest) else exact
            flags[column] |= _NONPOSITIVE if value <= 0 else u8(0)


@kernel
def finish_resampling(
    first: int,
    stop: int,
    values: Plane,
    flags: Flags,
    inverse: InverseFit | None,
    radiance: Plane,
    temperature: Plane,
    quality: Flags,
) -> None:
    """Copy some (line, column) results, which may go into one strip, with their temperatures."""
    for line in range(first, stop):
        row = line % len(quality)
        own, own_flags, copy, copied_flags = values[line], flags[line], radiance[row], quality[row]
        for column in range(own.size):
            copy[column], copied_flags[column] = own[column], own_flags[column] & _BUT_NONPOSITIVE
        if inverse is not None:
            _temperatures(own, inverse, temperature[row], copied_flags)


@kernel
def finish_errors(
    first: int,
    stop: int,
    values: Plane,
    parts: Parts,
    inverse: InverseFit,
    errors: tuple[Plane, Plane],
    out_parts: Parts | None,
) -> None:
    """The same for their standard errors."""
    for line in range(first, stop):
        row = line % len(errors[0])
        own, of_radiance, of_temperature = values[line], errors[0][row], errors[1][row]
        a, b, c = parts[0][line], parts[1][line], parts[2][line]
        for column in range(own.size):
            value = own[column]
            error = np.sqrt(a[column] * a[column] + b[column] * b[column] + c[column] * c[column])
            per_unit = any_temperature(value, inverse.general)[1]
            of_radiance[column] = error
            of_temperature[column] = error * per_unit if value > 0 else _NAN
        if out_parts is not None:
            for index in range(len(parts)):
                part, copy = parts[index][line], out_parts[index][row]
                for column in range(own.size):
                    copy[column] = part[column]

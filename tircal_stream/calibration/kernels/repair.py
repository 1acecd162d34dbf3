"""Estimate pixels that have no value. Arrays are (scan, detector, column); scans never mix."""

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import inline, kernel
from tircal_stream.calibration.kernels.planck import any_temperature
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument.spectral.inverse import InverseFit

f32 = np.float32
u8 = np.uint8
Plane = NDArray[f32]
Flags = NDArray[u8]

SHORT_GAP = 4  # lines
LONGEST_GAP = 32  # that is interpolated if nothing better can be done

_NO_VALUE = u8(NO_VALUE)
UNTRUSTED = u8(NO_VALUE | Quality.SATURATED)
_REPAIRED = u8(Quality.REPAIRED)
_NONPOSITIVE = u8(Quality.NONPOSITIVE_RADIANCE)
_TRIAL_COLUMNS = 4


@inline
def is_hole(flags: u8) -> bool:
    return bool((flags & _NO_VALUE != 0) & (flags & _REPAIRED == 0))


@inline
def has_hole(line: Flags) -> bool:
    # Gathering the bytes themselves vectorises ten times better than gathering truth values.
    causes = u8(0)
    for column in range(line.size):
        flags = line[column]
        causes = u8(causes | (u8(0) if flags & _REPAIRED else flags))
    return bool(causes & _NO_VALUE != 0)


@inline
def _has_pixel_without(line: Flags, unwanted: u8) -> bool:
    least = unwanted
    for column in range(line.size):
        least = min(least, u8(line[column] & unwanted))
    return bool(least == 0)


@inline
def worth_repairing(quality: Flags) -> bool:
    """Whether a scan has both holes and pixels to learn from."""
    holes = trusted = False
    for line in range(quality.shape[0]):
        holes = holes or has_hole(quality[line])
        trusted = trusted or _has_pixel_without(quality[line], UNTRUSTED)
    return holes and trusted


@inline
def _has_no_value(line: Flags) -> bool:
    return not _has_pixel_without(line, _NO_VALUE)


@inline
def _lies_in_longer_gap(quality: Flags, line: int, longest: int) -> bool:
    """Whether whole lines alone make it so, which spares a search from each of their pixels."""
    top = bottom = line
    while bottom < len(quality) and bottom - top <= longest and _has_no_value(quality[bottom]):
        bottom += 1
    while line < bottom and top > 0 and bottom - top <= longest and _has_no_value(quality[top - 1]):
        top -= 1
    return bottom - top > longest


@kernel
def find_holes(quality: Flags, found: Flags) -> None:
    """Mark each (scan, detector) that has a hole, in the scans that have pixels to learn from."""
    for scan in range(quality.shape[0]):
        worth = worth_repairing(quality[scan])
        for line in range(quality.shape[1]):
            found[scan, line] = worth and has_hole(quality[scan, line])


@inline
def _interpolation_error(
    values: Plane, quality: Flags, above: int, line: int, below: int, column: int, weight: float
) -> float:
    """The rms miss of the same interpolation, tried on known pixels nearby."""
    lines, columns = values.shape
    first, last = min(above, line), max(below, line)
    squares, trials, reach = 0.0, 0, max(last - first - 1, _TRIAL_COLUMNS)
    for step in range(-2, 3):
        shift = step * (last - first + 1)
        if first + shift < 0 or last + shift >= lines:
            continue
        top, middle, bottom = above + shift, line + shift, below + shift
        for c in range(max(column - reach, 0), min(column + reach + 1, columns)):
            if (quality[top, c] | quality[middle, c] | quality[bottom, c]) & UNTRUSTED == 0:
                guess = values[top, c] + weight * (values[bottom, c] - values[top, c])
                squares += (guess - values[middle, c]) * (guess - values[middle, c])
                trials += 1
    if trials == 0:
        return float(abs(values[below, column] - values[above, column]))
    return float(np.sqrt(squares / trials))


@kernel
def fill_gaps(values: Plane, errors: Plane | None, quality: Flags, longest: int) -> None:
    """Interpolate between the detectors either side of a gap of up to `longest` lines. At a
    scan's edge, copy across a short one."""
    scans, lines, columns = values.shape
    for scan in range(scans):
        image, flags = values[scan], quality[scan]
        if not worth_repairing(flags):
            continue
        for line in range(lines):
            if not has_hole(flags[line]) or _lies_in_longer_gap(flags, line, longest):
                continue
            for column in range(columns):
                if not is_hole(flags[line, column]):
                    continue
                above, below = line - 1, line + 1
                while above >= 0 and line - above <= longest and flags[above, column] & _NO_VALUE:
                    above -= 1
                while below < lines and below - above <= longest + 1:
                    if flags[below, column] & _NO_VALUE == 0:
                        break
                    below += 1
                most = SHORT_GAP if above < 0 or below == lines else longest
                if below - above > most + 1 or (above < 0 and below == lines):
                    continue
                above, below = (below if above < 0 else above), (above if below == lines else below)
                if (flags[above, column] | flags[below, column]) & UNTRUSTED:
                    continue
                weight = (line - above) / (below - above) if below > above else 0.0
                start = image[above, column]
                image[line, column] = start + weight * (image[below, column] - start)
                flags[line, column] |= _REPAIRED
                if errors is not None:
                    miss = _interpolation_error(image, flags, above, line, below, column, weight)
                    errors[scan, line, column] = max(miss, errors[scan, above, column])


@kernel
def finish_repairs(
    radiance: Plane,
    temperature: Plane,
    errors: tuple[Plane, Plane] | None,
    quality: Flags,
    inverse: InverseFit | None,
    bounds: tuple[float, float],
) -> None:
    """Give (line, column) estimates their temperature, and withdraw any outside `bounds`."""
    for line in range(quality.shape[0]):
        raised = u8(0)
        for column in range(quality.shape[1]):
            raised = u8(raised | quality[line, column])
        if raised & _REPAIRED == 0:
            continue
        for column in range(quality.shape[1]):
            if quality[line, column] & _REPAIRED == 0:
                continue
            value = radiance[line, column]
            if not bounds[0] < value < bounds[1]:
                quality[line, column] ^= _REPAIRED
                radiance[line, column] = np.nan
                if errors is not None:
                    errors[0][line, column] = np.nan
            elif inverse is not None:
                if value > 0:
                    temperature[line, column], per_unit = any_temperature(value, inverse.general)
                    if errors is not None:
                        errors[1][line, column] = errors[0][line, column] * per_unit
                else:
                    quality[line, column] |= _NONPOSITIVE

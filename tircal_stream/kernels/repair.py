"""Estimate pixels that have no value. Arrays are (scan, detector, column); scans never mix."""

import numpy as np
from numpy.typing import NDArray

from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.kernels.compiler import inline, kernel
from tircal_stream.kernels.planck import any_temperature
from tircal_stream.spectral.inverse import InverseFit

f32 = np.float32
u8 = np.uint8
Plane = NDArray[f32]
Flags = NDArray[u8]

SHORT_GAP = 4  # lines
MOST_GUIDES = 32

_NO_VALUE = u8(NO_VALUE)
_UNTRUSTED = u8(NO_VALUE | Quality.SATURATED)
_REPAIRED = u8(Quality.REPAIRED)
_NONPOSITIVE = u8(Quality.NONPOSITIVE_RADIANCE)
_TILE = 64
_MARGIN_LINES = 10
_MARGIN_COLUMNS = 16
_SAMPLES_PER_TERM = 8
_TRIAL_COLUMNS = 4
_LEAST_MISFIT = 0.1  # of the residual variance


@inline
def _is_hole(flags: u8) -> bool:
    return bool((flags & _NO_VALUE != 0) & (flags & _REPAIRED == 0))


@inline
def _has_hole(line: Flags) -> bool:
    found = u8(0)
    for column in range(line.size):
        found = u8(found | (u8(1) if _is_hole(line[column]) else u8(0)))
    return bool(found != 0)


@inline
def _worth_repairing(quality: Flags) -> bool:
    """Whether a scan has both holes and pixels to learn from."""
    holes = trusted = u8(0)
    for line in range(quality.shape[0]):
        for column in range(quality.shape[1]):
            flags = quality[line, column]
            holes = u8(holes | (u8(1) if _is_hole(flags) else u8(0)))
            trusted = u8(trusted | (u8(1) if flags & _UNTRUSTED == 0 else u8(0)))
    return bool(holes & trusted != 0)


@inline
def _interpolation_error(
    values: Plane, quality: Flags, above: int, line: int, below: int, column: int, weight: float
) -> float:
    """The rms miss of the same interpolation, tried on known pixels nearby."""
    lines, columns = values.shape
    first, last = min(above, line), max(below, line)
    squares, trials = 0.0, 0
    for step in range(-2, 3):
        shift = step * (last - first + 1)
        if first + shift < 0 or last + shift >= lines:
            continue
        top, middle, bottom = above + shift, line + shift, below + shift
        for c in range(max(column - _TRIAL_COLUMNS, 0), min(column + _TRIAL_COLUMNS + 1, columns)):
            if (quality[top, c] | quality[middle, c] | quality[bottom, c]) & _UNTRUSTED == 0:
                guess = values[top, c] + weight * (values[bottom, c] - values[top, c])
                squares += (guess - values[middle, c]) * (guess - values[middle, c])
                trials += 1
    if trials == 0:
        return float(abs(values[below, column] - values[above, column]))
    return float(np.sqrt(squares / trials))


@kernel
def fill_short_gaps(values: Plane, errors: Plane | None, quality: Flags) -> None:
    """Interpolate between the detectors either side of a short gap; at a scan's edge, copy."""
    scans, lines, columns = values.shape
    for scan in range(scans):
        image, flags = values[scan], quality[scan]
        if not _worth_repairing(flags):
            continue
        for line in range(lines):
            if not _has_hole(flags[line]):
                continue
            for column in range(columns):
                if not _is_hole(flags[line, column]):
                    continue
                above, below = line - 1, line + 1
                while above >= 0 and line - above <= SHORT_GAP and flags[above, column] & _NO_VALUE:
                    above -= 1
                while below < lines and below - above <= SHORT_GAP + 1:
                    if flags[below, column] & _NO_VALUE == 0:
                        break
                    below += 1
                if below - above > SHORT_GAP + 1 or (above < 0 and below == lines):
                    continue
                above, below = (below if above < 0 else above), (above if below == lines else below)
                if (flags[above, column] | flags[below, column]) & _UNTRUSTED:
                    continue
                weight = (line - above) / (below - above) if below > above else 0.0
                start = image[above, column]
                image[line, column] = start + weight * (image[below, column] - start)
                flags[line, column] |= _REPAIRED
                if errors is not None:
                    miss = _interpolation_error(image, flags, above, line, below, column, weight)
                    errors[scan, line, column] = max(miss, errors[scan, above, column])


@inline
def _trusted_guides(guide_quality: Flags, scan: int, line: int, column: int) -> int:
    """One bit for each guide band that measured this pixel."""
    mask = 0
    for guide in range(guide_quality.shape[0]):
        if guide_quality[guide, scan, line, column] & _UNTRUSTED == 0:
            mask |= 1 << guide
    return mask


@inline
def _load_terms(
    guides: Plane, mask: int, scan: int, line: int, column: int, terms: NDArray[np.float64]
) -> int:
    """Put 1 and the masked guides' radiances in `terms`, and return how many that makes."""
    terms[0] = 1.0
    count = 1
    for guide in range(guides.shape[0]):
        if mask >> guide & 1:
            terms[count] = guides[guide, scan, line, column]
            count += 1
    return count


@inline
def _sweep(moments: NDArray[np.float64], size: int) -> None:
    """Solve the normal equations in place, leaving out terms that add nothing.

    The upper triangle holds the sums of products, the target last. Afterwards the last column
    holds the coefficients and the residual sum of squares, and the rest minus the inverse.
    """
    for row in range(size + 1):
        for other in range(row):
            moments[row, other] = moments[other, row]
    negligible = 0.0
    for row in range(1, size):
        negligible = max(negligible, 1e-13 * moments[row, row])
    for pivot in range(size):
        useful = pivot == 0 or moments[pivot, pivot] > negligible
        scale = 1.0 / moments[pivot, pivot] if useful else 0.0
        for row in range(size + 1):
            for other in range(size + 1):
                if row != pivot and other != pivot:
                    moments[row, other] -= moments[row, pivot] * moments[pivot, other] * scale
        for row in range(size + 1):
            moments[row, pivot] = moments[pivot, row] = moments[row, pivot] * scale
        moments[pivot, pivot] = -scale


@inline
def _learn(
    image: Plane,
    flags: Flags,
    guides: Plane,
    guide_quality: Flags,
    mask: int,
    scan: int,
    box: tuple[int, int, int, int],
    work: NDArray[np.float64],
) -> float:
    """Regress the target on the masked guides around `box`: the residual variance, or NaN."""
    moments, terms = work[1:], work[0]
    for row in range(moments.shape[0]):
        for other in range(moments.shape[1]):
            moments[row, other] = 0.0
    top, bottom, left, right = box
    size = samples = 0
    for line in range(max(top - _MARGIN_LINES, 0), min(bottom + _MARGIN_LINES, image.shape[0])):
        for c in range(
            max(left - _MARGIN_COLUMNS, 0), min(right + _MARGIN_COLUMNS, image.shape[1])
        ):
            if flags[line, c] & _UNTRUSTED:
                continue
            if _trusted_guides(guide_quality, scan, line, c) & mask == mask:
                size = _load_terms(guides, mask, scan, line, c, terms)
                terms[size] = image[line, c]
                samples += 1
                for row in range(size + 1):
                    for other in range(row, size + 1):
                        moments[row, other] += terms[row] * terms[other]
    if samples == 0 or samples < _SAMPLES_PER_TERM * size:
        return np.nan
    _sweep(moments, size)
    return float(max(moments[size, size], 0.0) / (samples - size))


@inline
def _known_errors(
    errors: Plane, noise: Plane, flags: Flags, box: tuple[int, int, int, int]
) -> tuple[float, float]:
    """Mean variances around `box`: of the detectors' noise, and of the rest of the calibration."""
    top, bottom, left, right = box
    of_noise = total = 0.0
    samples = 0
    for line in range(max(top - _MARGIN_LINES, 0), min(bottom + _MARGIN_LINES, errors.shape[0])):
        for column in range(left, right):
            if flags[line, column] & _UNTRUSTED == 0 and not np.isnan(noise[line]):
                of_noise += noise[line] * noise[line]
                total += errors[line, column] * errors[line, column]
                samples += 1
    return of_noise / max(samples, 1), max(total - of_noise, 0.0) / max(samples, 1)


@inline
def _next_mask(
    flags: Flags, guide_quality: Flags, scan: int, box: tuple[int, int, int, int], after: int
) -> int:
    """The least set of guides above `after` that some hole in `box` has; 0 if there is none."""
    least = 0
    for line in range(box[0], box[1]):
        for column in range(box[2], box[3]):
            if _is_hole(flags[line, column]):
                mask = _trusted_guides(guide_quality, scan, line, column)
                if mask > after and (least == 0 or mask < least):
                    least = mask
    return least


@inline
def _fill_box(
    values: Plane,
    errors: tuple[Plane, Plane] | None,
    flags: Flags,
    guides: Plane,
    guide_quality: Flags,
    scan: int,
    box: tuple[int, int, int, int],
    work: NDArray[np.float64],
) -> None:
    moments, terms = work[1:], work[0]
    if errors is not None:
        noise, calibration = _known_errors(errors[0][scan], errors[1][scan], flags, box)
    available = _next_mask(flags, guide_quality, scan, box, 0)
    while available:
        mask, variance = available, np.nan
        while mask:
            variance = _learn(values[scan], flags, guides, guide_quality, mask, scan, box, work)
            if not np.isnan(variance):
                break
            mask &= mask - 1  # too few pixels have all these guides, so do with one fewer
        if mask == 0:
            available = _next_mask(flags, guide_quality, scan, box, available)
            continue
        for line in range(box[0], box[1]):
            for column in range(box[2], box[3]):
                if not _is_hole(flags[line, column]):
                    continue
                if _trusted_guides(guide_quality, scan, line, column) != available:
                    continue
                size = _load_terms(guides, mask, scan, line, column, terms)
                estimate = 0.0
                for row in range(size):
                    estimate += moments[row, size] * terms[row]
                values[scan, line, column] = estimate
                flags[line, column] |= _REPAIRED
                if errors is not None:
                    leverage = 0.0
                    for row in range(size):
                        for other in range(size):
                            leverage -= terms[row] * moments[row, other] * terms[other]
                    # The residuals hold the known detectors' noise; an estimate does not.
                    misfit = max(variance - noise, _LEAST_MISFIT * variance)
                    total = misfit + variance * max(leverage, 0.0) + calibration
                    errors[0][scan, line, column] = np.sqrt(total)
        available = _next_mask(flags, guide_quality, scan, box, available)


@kernel
def fill_from_guides(
    values: Plane,
    errors: tuple[Plane, Plane] | None,
    quality: Flags,
    guides: Plane,
    guide_quality: Flags,
    work: NDArray[np.float64],
) -> None:
    """Predict holes from the (band, scan, detector, column) guides at the same pixel.

    Each run of damaged lines in each tile of columns learns its own regression from the pixels
    around it. `errors` pairs the radiance errors with each (scan, detector)'s noise.
    `work` is (guides + 3, guides + 2).
    """
    scans, lines, columns = values.shape
    for scan in range(scans):
        flags = quality[scan]
        if not _worth_repairing(flags):
            continue
        for left in range(0, columns, _TILE):
            right = min(left + _TILE, columns)
            top = 0
            while top < lines:
                bottom = top
                while bottom < lines and _has_hole(flags[bottom, left:right]):
                    bottom += 1
                if bottom > top:
                    box = (top, bottom, left, right)
                    _fill_box(values, errors, flags, guides, guide_quality, scan, box, work)
                top = bottom + 1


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

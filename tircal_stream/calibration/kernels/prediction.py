"""Predict a wide gap from other bands, which have been resampled to the same ground.

Images are (detector, column), and the predictors' have one more axis first. A set of them is a mask
with one bit for each. Sums are kept for each column until the end, so that their loops vectorise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import inline, kernel
from tircal_stream.calibration.kernels.repair import (
    LONGEST_GAP,
    UNTRUSTED,
    Flags,
    Plane,
    has_hole,
    is_hole,
)
from tircal_stream.flags import Quality
from tircal_stream.instrument.spectral.model import Floats

u8 = np.uint8

MOST_PREDICTORS = 32
MARGIN_LINES = 10
_REPAIRED = u8(Quality.REPAIRED)
_TILE = 64
_MARGIN_COLUMNS = 16
_SAMPLES_PER_TERM = 8
_LEAST_MISFIT = 0.1  # of the residual variance
_TRIED_LINES = 3  # one in so many


class Box(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int


class Scan(NamedTuple):
    values: Plane
    flags: Flags
    predictors: Plane
    predictor_flags: Flags


class Room(NamedTuple):
    """A kernel cannot allocate."""

    terms: Floats  # (term, column): 1, the chosen predictors and the target, or all 0
    sums: Floats  # (term, term, column)
    moments: Floats  # (term, term)
    masks: NDArray[np.int64]  # (column,)
    estimates: Floats  # (column,)

    @classmethod
    def for_predictors(cls, count: int) -> "Room":
        terms, width = count + 2, _TILE + 2 * _MARGIN_COLUMNS
        shapes = (terms, width), (terms, terms, width), (terms, terms)
        first, second, third = map(np.empty, shapes)
        return cls(first, second, third, np.empty(width, np.int64), np.empty(width))


@inline
def _load_masks(scan: Scan, line: int, left: int, right: int, masks: NDArray[np.int64]) -> None:
    """The predictors that measured each pixel."""
    for column in range(right - left):
        masks[column] = 0
    for predictor in range(len(scan.predictors)):
        flags, bit = scan.predictor_flags[predictor, line, left:right], 1 << predictor
        for column in range(flags.size):
            masks[column] |= bit if flags[column] & UNTRUSTED == 0 else 0


@inline
def _load_terms(scan: Scan, mask: int, line: int, left: int, right: int, terms: Floats) -> int:
    """Fill in the chosen predictors wherever the first term is not 0, and count the terms."""
    size, used = 1, terms[0]
    for predictor in range(len(scan.predictors)):
        if mask >> predictor & 1:
            values, term = scan.predictors[predictor, line, left:right], terms[size]
            for column in range(values.size):
                term[column] = values[column] if used[column] > 0 else 0.0
            size += 1
    return size


@inline
def _load_known(scan: Scan, mask: int, line: int, left: int, right: int, room: Room) -> int:
    """The terms of the pixels that the target and the chosen predictors all measured."""
    flags, values, used = scan.flags[line, left:right], scan.values[line, left:right], room.terms[0]
    _load_masks(scan, line, left, right, room.masks)
    for column in range(flags.size):
        known = (flags[column] & UNTRUSTED == 0) & (room.masks[column] & mask == mask)
        used[column] = 1.0 if known else 0.0
    size = _load_terms(scan, mask, line, left, right, room.terms)
    target = room.terms[size]
    for column in range(flags.size):
        target[column] = values[column] if used[column] > 0 else 0.0
    return size


@inline
def _around(box: Box, image: Plane) -> Box:
    return Box(
        max(box.top - MARGIN_LINES, 0),
        min(box.bottom + MARGIN_LINES, image.shape[0]),
        max(box.left - _MARGIN_COLUMNS, 0),
        min(box.right + _MARGIN_COLUMNS, image.shape[1]),
    )


@inline
def _add_products(total: Floats, first: Floats, second: Floats, width: int, is_first: bool) -> None:
    for column in range(width):
        total[column] = first[column] * second[column] + (0.0 if is_first else total[column])


@inline
def _sum(values: Floats, width: int) -> float:
    total = 0.0
    for column in range(width):
        total += values[column]
    return total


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
def _learn(scan: Scan, mask: int, box: Box, room: Room) -> float:
    """Regress the target on the chosen predictors around `box`: the residual variance, or NaN."""
    top, bottom, left, right = _around(box, scan.values)
    size, width, terms = 0, right - left, room.terms
    for line in range(top, bottom):
        size = _load_known(scan, mask, line, left, right, room)
        if line == top or _is_any(terms[0], width):
            for row in range(size + 1):
                for other in range(row, size + 1):
                    _add_products(
                        room.sums[row, other], terms[row], terms[other], width, line == top
                    )
    for row in range(size + 1):
        for other in range(row, size + 1):
            room.moments[row, other] = _sum(room.sums[row, other], width)
    samples = room.moments[0, 0]
    if samples < _SAMPLES_PER_TERM * size:
        return np.nan
    _sweep(room.moments, size)
    return float(max(room.moments[size, size], 0.0) / (samples - size))


@inline
def _is_any(used: Floats, width: int) -> bool:
    count = 0
    for column in range(width):
        count += used[column] > 0
    return count > 0


@inline
def _estimate(size: int, width: int, room: Room) -> None:
    """From the terms that are loaded."""
    estimates = room.estimates
    for column in range(width):
        estimates[column] = 0.0
    for row in range(size):
        term, coefficient = room.terms[row], room.moments[row, size]
        for column in range(width):
            estimates[column] += coefficient * term[column]


@inline
def _usual_variance(scan: Scan, mask: int, box: Box, room: Room) -> float:
    """That of a Gaussian with the residuals' mean size. A few sharp edges inflate their rms."""
    top, bottom, left, right = _around(box, scan.values)
    total = samples = 0.0
    for line in range(top, bottom):
        size = _load_known(scan, mask, line, left, right, room)
        _estimate(size, right - left, room)
        for column in range(right - left):
            total += abs(room.estimates[column] - room.terms[size, column])
            samples += room.terms[0, column]
    return np.pi / 2 * (total / samples) ** 2


@inline
def _interpolation_variance(scan: Scan, box: Box) -> float:
    """What a straight line across such a gap misses, tried above and below; infinite if unknown."""
    values, flags, span = scan.values, scan.flags, box.bottom - box.top + 1
    if box.top == 0 or box.bottom == len(values) or span > LONGEST_GAP + 1:
        return np.inf
    squares, trials = 0.0, 0
    for above in (box.top - 1 - span, box.bottom):
        below = above + span
        if above < 0 or below >= len(values):
            continue
        for line in range(above + 1, below, _TRIED_LINES):
            weight = (line - above) / span
            for c in range(box.left, box.right):
                if (flags[above, c] | flags[line, c] | flags[below, c]) & UNTRUSTED == 0:
                    miss = (
                        values[above, c]
                        + weight * (values[below, c] - values[above, c])
                        - values[line, c]
                    )
                    squares, trials = squares + miss * miss, trials + 1
    return squares / trials if trials else np.inf


@inline
def _known_errors(errors: Plane, noise: Plane, flags: Flags, box: Box) -> tuple[float, float]:
    """Mean variances around `box`: of the detectors' noise, and of the rest of the calibration."""
    top, bottom, _, _ = _around(box, errors)
    of_noise = total = 0.0
    samples = 0
    for line in range(top, bottom):
        for column in range(box.left, box.right):
            if flags[line, column] & UNTRUSTED == 0:
                of_noise += 0.0 if np.isnan(noise[line]) else noise[line] * noise[line]
                total += errors[line, column] * errors[line, column]
                samples += 1
    return of_noise / max(samples, 1), max(total - of_noise, 0.0) / max(samples, 1)


@inline
def _next_mask(scan: Scan, box: Box, after: int, masks: NDArray[np.int64]) -> int:
    """The least set of predictors above `after` that some hole in `box` has; 0 if there is none."""
    least = none = 1 << MOST_PREDICTORS
    for line in range(box.top, box.bottom):
        flags = scan.flags[line, box.left : box.right]
        _load_masks(scan, line, box.left, box.right, masks)
        for column in range(flags.size):
            least = min(
                least, masks[column] if is_hole(flags[column]) & (masks[column] > after) else none
            )
    return 0 if least == none else least


@inline
def _leverage(room: Room, size: int, column: int) -> float:
    leverage = 0.0
    for row in range(size):
        for other in range(size):
            leverage -= (
                room.terms[row, column] * room.moments[row, other] * room.terms[other, column]
            )
    return max(leverage, 0.0)


@inline
def _fill_box(scan: Scan, errors: Plane | None, noise: Plane, box: Box, room: Room) -> None:
    left, right, used = box.left, box.right, room.terms[0]
    of_interpolation = _interpolation_variance(scan, box)
    if errors is not None:
        of_noise, of_calibration = _known_errors(errors, noise, scan.flags, box)
    available = _next_mask(scan, box, 0, room.masks)
    while available:
        mask, variance = available, np.nan
        while mask:
            variance = _learn(scan, mask, box, room)
            if not np.isnan(variance):
                break
            mask &= mask - 1  # too few pixels have all these predictors, so do with one fewer
        if variance <= of_interpolation:
            if errors is not None:
                # The residuals hold the known detectors' noise; an estimate does not.
                usual = _usual_variance(scan, mask, box, room)
                least = max(usual - of_noise, _LEAST_MISFIT * usual) + of_calibration
            for line in range(box.top, box.bottom):
                flags, values = scan.flags[line, left:right], scan.values[line, left:right]
                _load_masks(scan, line, left, right, room.masks)
                for column in range(flags.size):
                    chosen = is_hole(flags[column]) & (room.masks[column] == available)
                    used[column] = 1.0 if chosen else 0.0
                size = _load_terms(scan, mask, line, left, right, room.terms)
                _estimate(size, flags.size, room)
                for column in range(flags.size):
                    values[column] = room.estimates[column] if used[column] > 0 else values[column]
                    flags[column] |= _REPAIRED if used[column] > 0 else u8(0)
                if errors is not None:
                    for column in range(flags.size):
                        if used[column] > 0:
                            total = least + variance * _leverage(room, size, column)
                            errors[line, left + column] = np.sqrt(total)
        available = _next_mask(scan, box, available, room.masks)


@kernel
def fill_from_predictors(scan: Scan, errors: Plane | None, noise: Plane, room: Room) -> None:
    """Each run of damaged lines in each tile of columns learns its own regression from the pixels
    around it. It is left as it is if interpolation would do better. `noise` is each detector's.
    """
    lines, columns = scan.values.shape
    for left in range(0, columns, _TILE):
        right = min(left + _TILE, columns)
        top = 0
        while top < lines:
            bottom = top
            while bottom < lines and has_hole(scan.flags[bottom, left:right]):
                bottom += 1
            if bottom > top:
                _fill_box(scan, errors, noise, Box(top, bottom, left, right), room)
            top = bottom + 1

"""Each line's curve from counts to radiance, in the form that the fused kernel evaluates."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import inline, kernel
from tircal_stream.instrument.spectral.model import Floats

f32 = np.float32


class Curve(NamedTuple):
    """With `distance` = count - dark_count, and z = distance + the column's offset in counts:

        radiance = residual + slope * z + bend * z^2
        variance of z = least_variance + variance_growth * (distance - surest_distance)^2

    Counting from the dark count, float32 loses nothing to cancellation in cold scenes.
    """

    dark_count: f32  # where radiance is zero
    counts_per_radiance: f32
    residual: f32  # the radiance at `dark_count`, as that was rounded
    slope: f32
    bend: f32
    least_variance: f32
    variance_growth: f32
    surest_distance: f32
    mirror_radiance: f32


def tabulate_curves(
    gain: Floats,
    offset: Floats,
    variance: tuple[Floats, Floats, Floats],
    correction: tuple[float, float, float],
) -> NDArray[f32]:
    """A row of `Curve`'s fields for each line, worked out in float64.

    Linear radiance is offset + gain * count. `variance` is its least variance, the growth of that
    and the radiance at which it is least. `correction` is the quadratic that follows.
    """
    c0, c1, c2 = map(float, correction)
    corrected_to_zero = -2 * c0 / (c1 + math.sqrt(max(c1 * c1 - 4 * c0 * c2, 0.0)))
    table = np.zeros((gain.size, len(Curve._fields)), f32)
    least, growth, surest = variance
    lines = gain.ravel(), offset.ravel(), least.ravel(), growth.ravel(), surest.ravel()
    fill_curves(lines, (c0, c1, c2), corrected_to_zero, table)
    return table


@kernel
def fill_curves(
    lines: tuple[Floats, Floats, Floats, Floats, Floats],
    correction: tuple[float, float, float],
    corrected_to_zero: float,
    table: NDArray[f32],
) -> None:
    gains, offsets, least_variance, variance_growth, surest_radiance = lines
    c0, c1, c2 = correction
    for line in range(len(table)):
        gain, offset, row = gains[line], offsets[line], table[line]
        dark_count = f32((corrected_to_zero - offset) / gain)
        linear = offset + gain * dark_count
        row[0] = dark_count
        row[1] = 1 / gain
        row[2] = c0 + (c1 + c2 * linear) * linear
        row[3] = (c1 + 2 * c2 * linear) * gain
        row[4] = c2 * gain * gain
        row[5] = least_variance[line] / (gain * gain)
        row[6] = variance_growth[line]
        row[7] = (surest_radiance[line] - linear) / gain


def add_nonlinearity(table: NDArray[f32], terms: Floats) -> None:
    """Add a (count - Dc) (count - Dh) to straight lines. `terms` has those three for each."""
    bend, cold, hot = terms.T
    dark_count = table[:, Curve._fields.index("dark_count")].astype(np.float64)
    for name, change in (
        ("residual", bend * (dark_count - cold) * (dark_count - hot)),
        ("slope", bend * (2 * dark_count - cold - hot)),
        ("bend", bend),
    ):
        table[:, Curve._fields.index(name)] += change


def set_mirror_radiance(table: NDArray[f32], radiance: Floats) -> None:
    table[:, Curve._fields.index("mirror_radiance")] = radiance


@inline
def curve_of(row: NDArray[f32]) -> Curve:
    return Curve(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8])

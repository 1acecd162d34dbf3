"""Each line's curve from counts to radiance, in the form that the fused kernel evaluates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.kernels.compiler import inline
from tircal_stream.spectral.model import Floats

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
    least_variance, variance_growth, surest_radiance = variance
    c0, c1, c2 = correction
    with np.errstate(all="ignore"):
        corrected_to_zero = -2 * c0 / (c1 + np.sqrt(max(c1 * c1 - 4 * c0 * c2, 0.0)))
        dark_count = ((corrected_to_zero - offset) / gain).astype(f32)
        linear = offset + gain * dark_count
        fields = (
            dark_count,
            1 / gain,
            c0 + (c1 + c2 * linear) * linear,
            (c1 + 2 * c2 * linear) * gain,
            c2 * gain * gain,
            least_variance / (gain * gain),
            variance_growth,
            (surest_radiance - linear) / gain,
        )
        table = np.empty((*gain.shape, len(Curve._fields)), f32)
        for index, values in enumerate(fields):
            table[..., index] = values
    return table.reshape(-1, table.shape[-1])


@inline
def curve_of(row: NDArray[f32]) -> Curve:
    return Curve(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])

"""Split each pixel's standard error into its independent, structured and common parts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import exact_float, kernel, multiply_add
from tircal_stream.flags import Quality
from tircal_stream.instrument.spectral.model import Floats

f32 = np.float32
Plane = NDArray[f32]

_REPAIRED = np.uint8(Quality.REPAIRED)
_TINY = f32(1e-30)


def tabulate_parts(gain: Floats, offset: Floats, parts: Floats) -> Plane:
    """A row of `Coefficients.parts` for each line, in counts and not in radiance.

    A camera's rows end in the growth and the centre of the independent part. Others get none.
    """
    gain, offset, table = gain[..., None], offset[..., None], np.zeros((*parts.shape[:-1], 9))
    table[..., : parts.shape[-1]] = parts
    with np.errstate(all="ignore"):
        table[..., [0, 1, 4]] /= gain * gain
        table[..., [3, 6, 8]] = (table[..., [3, 6, 8]] - offset) / gain
        return table.astype(f32).reshape(-1, table.shape[-1])


@kernel
def split_errors(
    first: int,
    stop: int,
    counts: NDArray[Any],
    variances: Plane,
    errors: Plane,
    parts: tuple[Plane, Plane, Plane],
) -> None:
    """The corrections scale all three alike, so only their shares have to be worked out."""
    for index in range(first, stop):
        row, own, line = index % errors.shape[0], variances[index], counts[index]
        total, independent, structured, common = (
            errors[row],
            parts[0][row],
            parts[1][row],
            parts[2][row],
        )
        pixel_least, pixel_growth, pixel_centre = own[0], own[7], own[8]
        line_least, line_growth, line_centre = own[1], own[2], own[3]
        granule_least, granule_growth, granule_centre = own[4], own[5], own[6]
        for column in range(line.size):
            count = exact_float(line[column])
            distance = f32(count - pixel_centre)
            of_pixel = multiply_add(pixel_growth * distance, distance, pixel_least)
            distance = f32(count - line_centre)
            of_line = multiply_add(line_growth * distance, distance, line_least)
            distance = f32(count - granule_centre)
            of_granule = multiply_add(granule_growth * distance, distance, granule_least)
            scale = total[column] / np.sqrt(of_pixel + of_line + of_granule + _TINY)
            independent[column] = scale * np.sqrt(of_pixel)
            structured[column] = scale * np.sqrt(of_line)
            common[column] = scale * np.sqrt(of_granule)


@kernel
def split_repaired(
    errors: Plane, quality: NDArray[np.uint8], parts: tuple[Plane, Plane, Plane]
) -> None:
    """Neighbouring estimates err alike, so all of their error counts as structured."""
    for line in range(quality.shape[0]):
        for column in range(quality.shape[1]):
            if quality[line, column] & _REPAIRED:
                parts[0][line, column] = parts[2][line, column] = 0
                parts[1][line, column] = errors[line, column]

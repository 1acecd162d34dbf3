"""A camera's errors that come of shared noise, and of the noise and sparseness of its series."""

import numpy as np
from msgspec.structs import replace

from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.laboratory import CameraBand
from tircal_stream.calibration.coefficients.variance import Variance


def with_series_errors(frames: Coefficients, maps: CameraBand) -> Coefficients:
    """Share the noise out among the parts, and add each exposure's `covariances`.

    The `parts` gain two columns, for the growth and the centre of the independent one.
    """
    seconds, ones = frames.integration_time, np.ones(frames.gain.shape)
    assert seconds is not None
    weights = np.transpose([np.interp(seconds, maps.times, own) for own in np.eye(len(maps.times))])
    factors = weights @ [exposure.noise_factors for exposure in maps.exposures]
    covariances = np.tensordot(weights, [exposure.covariances for exposure in maps.exposures], 1)
    excess = np.zeros(len(seconds)) if frames.housing_excess is None else frames.housing_excess
    at_zero = np.column_stack(np.broadcast_arrays(1, 0, excess))  # the terms at no radiance
    noise_variance = np.nan_to_num(frames.noise**2)

    def added(part: int) -> Variance:
        own = covariances[:, part]
        with_offset = np.einsum("fij,fj->fi", own, at_zero)
        terms = (with_offset * at_zero).sum(axis=1), with_offset[:, 1], own[:, 1, 1]
        line = Variance.of_line(*(term[:, None] * ones for term in terms))
        return line._replace(least=line.least + factors[:, part, None] * noise_variance)

    independent, structured, common = map(added, range(3))
    least = np.maximum(frames.least_variance - noise_variance, 0)
    total = Variance(least, frames.variance_growth, frames.surest_radiance)
    total = total.plus(independent).plus(structured).plus(common)
    if (parts := frames.parts) is not None:
        before = np.moveaxis(parts, -1, 0)
        of_pixel = np.maximum(before[0] - noise_variance, 0) + independent.least
        shared = *structured.plus(Variance(*before[1:4])), *common.plus(Variance(*before[4:]))
        parts = np.stack([of_pixel, *shared, independent.growth, independent.centre], axis=-1)
    return replace(
        frames,
        least_variance=total.least,
        variance_growth=total.growth,
        surest_radiance=total.centre,
        parts=parts,
    )

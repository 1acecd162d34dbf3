"""A band whose line from counts to radiance is stated, and not measured."""

import numpy as np

from tircal_stream.calibration.coefficients.coefficients import Coefficients, is_working, line_flags
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Exposure
from tircal_stream.calibration.coefficients.variance import Variance
from tircal_stream.instrument import Band, Instrument

_ROUNDING_VARIANCE = 1 / 12  # of whole counts: all the noise that is known


def _variances(band: Band, instrument: Instrument, whole_counts: bool) -> tuple[float, float]:
    """That of one pixel's radiance, and that of the gain as a share."""
    assert band.fixed_calibration is not None
    rounding = band.fixed_calibration[1] ** 2 * _ROUNDING_VARIANCE * whole_counts
    return rounding, instrument.stored_gain_uncertainty**2


def fixed_coefficients(
    instrument: Instrument, band: Band, scans: int, whole_counts: bool, with_parts: bool
) -> Coefficients:
    """Repeat a scanner band's stated line for each (scan, detector)."""
    assert band.fixed_calibration is not None
    always = np.ones((scans, 1, instrument.detectors), bool)
    flags = line_flags([band], always, ~always)[:, 0]
    ones, (offset, gain) = np.where(is_working(flags), 1.0, np.nan), band.fixed_calibration
    rounding, of_gain = _variances(band, instrument, whole_counts)
    common, nothing = Variance(0 * ones, of_gain * ones, 0 * ones), Variance.none(flags.shape)
    return Coefficients(
        band=band,
        gain=gain * ones,
        offset=offset * ones,
        noise=np.nan * ones,
        least_variance=rounding * ones,
        variance_growth=common.growth,
        surest_radiance=common.centre,
        flags=flags,
        unresponsive=~always[:, 0],
        parts=np.stack([rounding * ones, *nothing, *common], axis=-1) if with_parts else None,
    )


def fixed_maps(
    instrument: Instrument, band: Band, shape: tuple[int, int], whole_counts: bool
) -> CameraBand:
    """Spread a camera band's stated line over (y, x) maps, such as a laboratory would give."""
    assert band.fixed_calibration is not None
    offset, gain, noise = (
        np.broadcast_to(each, shape) for each in (*band.fixed_calibration, np.nan)
    )
    rounding, of_gain = _variances(band, instrument, whole_counts)
    exposure = Exposure(
        gain,
        offset,
        noise,
        curve=np.array([0.0, 1.0, 0.0]),
        pattern_variance=rounding,
        fit_variance=np.array([0.0, of_gain, 0.0]),
    )
    return CameraBand(np.zeros(1), (exposure,), np.zeros(shape, bool))

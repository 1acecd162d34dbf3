"""A reflective band's dark subtraction and flat field."""

import numpy as np
from msgspec.structs import replace

from tircal_stream.arraymath import Indices, Mask
from tircal_stream.calibration.coefficients.coefficients import Coefficients, is_working, line_flags
from tircal_stream.calibration.coefficients.laboratory import FlatField
from tircal_stream.calibration.telemetry.borrowing import Lenders
from tircal_stream.calibration.telemetry.neighbours import Bounds, compare_with_neighbours
from tircal_stream.calibration.telemetry.screening import drop_false_rows
from tircal_stream.calibration.telemetry.smoothing import Observation, smooth
from tircal_stream.calibration.telemetry.views import Levels, Views, contrast_error, pooled_variance
from tircal_stream.instrument import Band, Instrument
from tircal_stream.instrument.spectral.model import Floats


def reflective_coefficients(
    instrument: Instrument, band: Band, views: Views, stored: FlatField | None, stretch: Indices
) -> Coefficients:
    """Corrected counts are (count - dark) / flat, where both blackbodies count as dark.

    `stretch` numbers the scans between gaps in time.
    """
    flat = np.ones(instrument.detectors) if stored is None else stored.flat
    if band.flat_field is not None:
        flat = np.array(band.flat_field)
    with np.errstate(all="ignore"):
        cold, hot, stuck = drop_false_rows(*views, instrument.cold.space)
        dark, noise_variance, fallback = _dark(instrument, cold, hot, stretch)
        if stored is not None:
            dark, fallback = np.where(np.isnan(dark), stored.dark, dark), fallback | np.isnan(dark)
        flags = line_flags([band], np.isfinite(dark) & (flat > 0) & ~stuck, fallback)[:, 0]
        gain = np.where(is_working(flags), 1 / flat, np.nan)
    zeros = np.zeros_like(gain)
    return Coefficients(
        band=band,
        gain=gain,
        offset=-dark[:, 0] * gain,
        noise=gain * np.sqrt(noise_variance[:, 0]),
        least_variance=zeros,
        variance_growth=zeros,
        surest_radiance=zeros,
        flags=flags,
        unresponsive=stuck[:, 0],
    )


def _dark(
    instrument: Instrument, cold: Levels, hot: Levels, stretch: Indices
) -> tuple[Floats, Floats, Mask]:
    """Each line's dark count, the variance of one count, and whether they are borrowed."""
    used = cold.used * cold.usable + hot.used * hot.usable
    dark = np.nansum([cold.level * cold.used, hot.level * hot.used], axis=0) / used
    noise_variance = pooled_variance(cold, hot)
    if len(dark) == 1:
        return dark, noise_variance, np.zeros(dark.shape, bool)

    # The dark count may jump from scan to scan, but then both views jump together.
    compared = compare_with_neighbours(
        hot.level - cold.level, contrast_error(cold, hot), Bounds.unbroken(len(dark)), scale=dark
    )
    both = replace(cold, level=dark, used=used).without(compared.faulty)
    observation = Observation.of(both, np.zeros(len(dark)), noise_variance, instrument)
    if instrument.smooth_scans > 1:
        noise = compared.scatter / 2
        [observation] = smooth(
            [observation], both.usable, stretch, instrument.smooth_scans, noise, dark
        )
    lenders = Lenders.find(~both.usable, both.usable, stretch, instrument.max_gap_scans)
    return lenders.fill(observation.level), lenders.fill(noise_variance), lenders.borrowers

"""A reflective band's dark subtraction and flat field."""

from dataclasses import replace

import numpy as np

from tircal_stream.instrument import Band, Instrument
from tircal_stream.radiometry.coefficients import Coefficients, is_working, line_flags
from tircal_stream.radiometry.laboratory import FlatField
from tircal_stream.radiometry.screening import drop_false_views
from tircal_stream.radiometry.views import Levels, make_reference, pooled_variance


def reflective_coefficients(
    instrument: Instrument, band: Band, views: tuple[Levels, Levels], stored: FlatField | None
) -> Coefficients:
    """Corrected counts are (count - dark) / flat, where both blackbodies count as dark."""
    cold, hot, stuck = drop_false_views(*views)
    used = cold.used * cold.usable + hot.used * hot.usable
    total = np.nansum([cold.level * cold.used, hot.level * hot.used], axis=0)
    flat = np.ones(instrument.detectors) if stored is None else stored.flat
    if band.flat_field is not None:
        flat = np.array(band.flat_field)
    with np.errstate(all="ignore"):
        both = replace(cold, level=total / used, used=used)
        seen = make_reference(both, np.zeros(len(used)), pooled_variance(cold, hot), instrument)
        dark, fallback, stuck = seen.level[:, 0], seen.borrowed[:, 0], stuck[:, 0]
        if stored is not None:
            dark, fallback = np.where(np.isnan(dark), stored.dark, dark), fallback | np.isnan(dark)
        flags = line_flags(
            [band], (np.isfinite(dark) & (flat > 0) & ~stuck)[:, None], fallback[:, None]
        )[:, 0]
        gain = np.where(is_working(flags), 1 / flat, np.nan)
    noise, zeros = gain * np.sqrt(seen.count_variance[:, 0]), np.zeros_like(dark)
    return Coefficients(band, None, gain, -dark * gain, noise, zeros, zeros, zeros, flags, stuck)

"""The peers' arithmetic: NumPy in float32, with the same band model and flags as ours.

They take plain means of views and thermometers, which is less work than our robust ones.
"""

import numpy as np

C1, C2 = 1.191042e8, 14387.752
f32 = np.float32


def band_polynomial(band):
    """1 / T as a degree-6 polynomial in ln(1 + k1 / L), highest power first."""
    kelvin = np.linspace(150, 500, 200)
    log_term = np.log1p(C1 / band.wavelength**5 / band.radiance(kelvin))
    return np.polyfit(log_term, 1 / kelvin, 6, w=kelvin**2).astype(f32)


def two_point(band, cold, hot, cold_kelvin, hot_kelvin):
    """Gain and offset from (..., detector) view means and (...) temperatures."""
    if not band.thermal:
        return np.ones_like(cold), -(cold + hot) / 2
    low, high = (
        np.asarray(band.radiance(kelvin))[..., None] for kelvin in (cold_kelvin, hot_kelvin)
    )
    gain = (high - low) / (hot - cold)
    return gain, low - gain * cold


def temperature(radiance, band, polynomial):
    with np.errstate(all="ignore"):
        log_term = np.log(f32(C1 / band.wavelength**5) / radiance + f32(1))
        reciprocal = log_term * polynomial[0]
        for term in polynomial[1:-1]:
            reciprocal += term
            reciprocal *= log_term
        reciprocal += polynomial[-1]
        return np.reciprocal(reciprocal, out=reciprocal)


def radiance_and_flags(counts, gain, offset, band, instrument):
    """Of (..., detector, column[, tdi]) counts."""
    if counts.ndim > gain.ndim + 1:
        # Stage by stage: NumPy reduces a short last axis far more slowly.
        top, stages = 2**instrument.adc_bits - 1, np.moveaxis(counts, -1, 0)
        counts, greatest = stages[0].astype(np.uint32, order="C"), stages[0].copy()
        for stage in stages[1:]:
            stage = np.ascontiguousarray(stage)
            counts += stage
            np.maximum(greatest, stage, out=greatest)
        missing, saturated = greatest > top, greatest == top
    else:
        counts = np.ascontiguousarray(counts)
        missing = counts > int(instrument.valid_counts[1])
        saturated = counts >= int(instrument.saturation_count)
    radiance = counts.astype(f32)
    radiance *= gain.astype(f32)[..., None]
    radiance += offset.astype(f32)[..., None]
    if any(band.column_offset):
        radiance += np.polyval(band.column_offset[::-1], np.arange(counts.shape[-1])).astype(f32)
    quality = saturated.view(np.uint8) * np.uint8(2)
    quality[missing], radiance[missing] = 1, np.nan
    bad = list(band.bad_detectors)
    quality[..., bad, :], radiance[..., bad, :] = 4, np.nan
    return radiance, quality


def calibrate(counts, gain, offset, band, polynomial, instrument):
    """Radiance, flags and, for a thermal band, temperature."""
    radiance, quality = radiance_and_flags(counts, gain, offset, band, instrument)
    if not band.thermal:
        return radiance, quality
    kelvin, nonpositive = temperature(radiance, band, polynomial), radiance <= 0
    quality[nonpositive] |= 32
    kelvin[nonpositive] = np.nan
    return radiance, quality, kelvin

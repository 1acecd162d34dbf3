"""Float64 NumPy twins of the chain, written from the equations and sharing no code with it."""

import numpy as np


def radiance(band, kelvin):
    shift, scale = band.band_correction or (0, 1)
    kelvin = shift + scale * np.asarray(kelvin, float)[..., None]
    if band.quadrature:
        microns, weights = np.array(band.quadrature).T
    else:
        nodes, weights = np.polynomial.legendre.leggauss(40 if band.bandwidth else 1)
        microns, weights = band.wavelength + nodes * (band.bandwidth or 0) / 2, weights / 2
    return 1.191042e8 / microns**5 / np.expm1(14387.752 / microns / kelvin) @ weights


def temperature(band, value):
    kelvin = np.geomspace(60, 20_000, 60_000)
    with np.errstate(all="ignore"):
        found = 1 / np.interp(np.log(value), np.log(radiance(band, kelvin)), 1 / kelvin)
    return np.where(value > 0, found, np.nan)


def view_level(views, statistic):
    """Over the first axis, with NaN for unusable views."""
    median = np.nanmedian(views, axis=0)
    if statistic == "robust":
        sigma = np.maximum(1.4826 * np.nanmedian(np.abs(views - median), axis=0), 1)
        views = np.where(np.abs(views - median) > 8 * sigma, np.nan, views)
    level = median if statistic == "median" else np.nanmean(views, axis=0)
    return np.where(4 * np.isfinite(views).sum(axis=0) >= len(views), level, np.nan)


def smooth(values, width):
    starts = np.clip(np.arange(len(values)) - width // 2, 0, max(len(values) - width, 0))
    return np.array([values[start : start + width].mean(axis=0) for start in starts])


def chain(members, instrument):
    """The product's main members, from a granule with no faults."""

    def summed(name):
        return members[name].reshape(*members[name].shape[:4], -1).sum(axis=-1, dtype=float)

    width, counts = instrument.smooth_scans, summed("counts")
    levels = [
        smooth(view_level(summed(name).swapaxes(0, 1), instrument.view_statistic), width)
        for name in ("cold_counts", "hot_counts")
    ]
    result = {name: [] for name in ("gain", "offset", "radiance", "brightness_temperature")}
    for index, band in enumerate(instrument.bands):
        glows = []
        for name, body in (("cold", instrument.cold), ("hot", instrument.hot)):
            kelvin = np.polyval(
                body.temperature_correction[::-1], members[f"{name}_temperature"].mean(axis=1)
            )
            mirrored = (1 - body.emissivity) * radiance(band, body.surround_temperature or 300)
            glow = body.emissivity * radiance(band, smooth(kelvin, width)) + mirrored
            glows.append(
                np.full_like(glow, band.space_radiance)[:, None] if body.space else glow[:, None]
            )
        (rc, rh), (dc, dh) = glows, (level[..., index] for level in levels)
        gain, offset = (rc - rh) / (dc - dh), (rh * dc - rc * dh) / (dc - dh)
        linear = offset[..., None] + gain[..., None] * counts[..., index].swapaxes(1, 2)
        linear += band.column_offset[0] + band.column_offset[1] * np.arange(linear.shape[-1])
        value = np.polyval(band.radiance_correction[::-1], linear).reshape(-1, linear.shape[-1])
        for name, array in zip(
            result, (gain, offset, value, temperature(band, value)), strict=True
        ):
            result[name].append(array)
    return {name: np.array(values) for name, values in result.items()}


def running_median(values, either_side, first, stop):
    """Of one series: the known values centred on each time, sliding inward at the bounds."""
    result, width = [], 2 * either_side + 1
    for time in range(len(values)):
        known = [t for t in range(first[time], stop[time]) if np.isfinite(values[t])]
        centre = sum(t < time for t in known)
        start = max(min(centre - either_side, len(known) - width), 0)
        result.append(np.median(values[known[start : start + width]]) if known else np.nan)
    return np.array(result)

"""Everything that turns one band's counts into radiance, for a run of scans."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.errors import InputError
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument import Band, Planck
from tircal_stream.radiometry.laboratory import CameraBand, Table
from tircal_stream.spectral.inverse import InverseFit, fit_inverse
from tircal_stream.spectral.model import Floats

NEDT_KELVIN = 300.0


@dataclass(frozen=True)
class Coefficients:
    """Arrays are (scan, detector). Linear radiance L is offset + gain * count, unless `response`
    gives it. Its variance is floor + growth * (L - centre)^2, of which noise^2 is the detector's.
    """

    band: Band
    inverse: InverseFit | None
    gain: Floats
    offset: Floats
    noise: Floats
    floor: Floats
    growth: Floats
    centre: Floats
    flags: NDArray[np.uint8]
    unresponsive: NDArray[np.bool_]
    response: Table | CameraBand | None = None
    setting: Floats | None = None  # a table's shift in counts, or each frame's integration time

    def __getitem__(self, scans: slice) -> "Coefficients":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        cut: dict[str, Any] = {k: v[scans] for k, v in values.items() if isinstance(v, np.ndarray)}
        return replace(self, **cut)

    @property
    def working(self) -> NDArray[np.bool_]:
        return np.asarray(self.flags & np.uint8(NO_VALUE) == 0)

    def kernel_terms(self) -> NDArray[np.float32]:
        """The per-line terms of `calibrate_pixels`, worked out in float64."""
        c0, c1, c2 = self.band.correction
        working = self.working
        direct = working & (self.response is None)
        gain, offset = np.where(direct, self.gain, 1.0), np.where(direct, self.offset, 0.0)
        root = -2 * c0 / (c1 + np.sqrt(max(c1 * c1 - 4 * c0 * c2, 0)))
        terms = np.empty((*gain.shape, 8), np.float32)
        with np.errstate(all="ignore"):
            terms[..., 0] = (root - offset) / gain
            at_pivot = offset + gain * terms[..., 0]
            terms[..., 1] = 1 / gain
            terms[..., 2] = c0 + (c1 + c2 * at_pivot) * at_pivot
            terms[..., 3] = (c1 + 2 * c2 * at_pivot) * gain
            terms[..., 4] = c2 * gain * gain
            terms[..., 5] = self.floor / (gain * gain)
            terms[..., 6] = self.growth
            terms[..., 7] = (self.centre - at_pivot) / gain
        return terms.reshape(-1, 8)


def band_inverse(band: Band, planck: Planck) -> InverseFit | None:
    try:
        return fit_inverse(band.model(planck)) if band.thermal else None
    except (InputError, np.linalg.LinAlgError) as error:
        raise InputError(f"Band '{band.name}': {error}") from error


def line_flags(
    band: Band, calibrated: NDArray[np.bool_], fallback: NDArray[np.bool_]
) -> NDArray[np.uint8]:
    """Each line's one flag: a known bad detector first, then no coefficients, then a stand-in."""
    flags = np.where(calibrated, fallback * int(Quality.FALLBACK_CALIBRATION), Quality.UNCALIBRATED)
    first, last = band.rows or (0, flags.shape[1])
    flags[:, [d - first for d in band.bad_detectors if first <= d < last]] = Quality.BAD_DETECTOR
    return flags.astype(np.uint8)


def noise_to_nedt(noise: Floats, band: Band, planck: Planck) -> Floats:
    """Noise in linear radiance, as kelvin at NEDT_KELVIN."""
    c0, c1, c2 = band.correction
    model = band.model(planck)
    steepness = np.sqrt(max(c1 * c1 + 4 * c2 * (model.radiance(NEDT_KELVIN) - c0), 0))
    return np.asarray(noise * steepness / model.slope(NEDT_KELVIN))


def camera_coefficients(
    band: Band, planck: Planck, maps: CameraBand, seconds: Floats
) -> Coefficients:
    """For frames with these integration times; a frame whose time is NaN is uncalibrated."""
    shape = (len(seconds), len(maps.bad))
    timed = np.broadcast_to(np.isfinite(seconds)[:, None], shape)
    by_row = [np.nan_to_num(finite_median(e.noise, 1)) for e in maps.exposures]
    noise = np.stack([np.interp(seconds, maps.times, row) for row in np.transpose(by_row)], axis=1)
    zeros, never = np.zeros(shape), np.zeros(shape, bool)
    return Coefficients(
        band=band,
        inverse=band_inverse(band, planck),
        gain=np.ones(shape),
        offset=zeros,
        noise=noise,
        floor=noise * noise,
        growth=zeros,
        centre=zeros,
        flags=line_flags(band, timed, never),
        unresponsive=never,
        response=maps,
        setting=seconds,
    )

"""Everything that turns one band's counts into radiance, for a run of scans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.errors import InputError
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument import Band, Planck
from tircal_stream.kernels.curves import tabulate_curves
from tircal_stream.radiometry.laboratory import CameraBand, Table
from tircal_stream.spectral.inverse import InverseFit, fit_inverse
from tircal_stream.spectral.model import Floats

NEDT_KELVIN = 300.0

_NO_VALUE, _BAD_DETECTOR = np.uint8(NO_VALUE), np.uint8(Quality.BAD_DETECTOR)
_UNCALIBRATED, _FALLBACK = np.uint8(Quality.UNCALIBRATED), np.uint8(Quality.FALLBACK_CALIBRATION)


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
    table_scale: Floats | None = None  # counts = setting + table_scale * the table's counts

    def __getitem__(self, scans: slice) -> "Coefficients":
        return self._with_arrays(lambda array: array[scans])

    def copy(self) -> "Coefficients":
        """With arrays of their own, which keep no longer run of scans alive."""
        return self._with_arrays(np.copy)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The fields that vary from scan to scan."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def _with_arrays(self, change: Callable[[NDArray[Any]], Any]) -> "Coefficients":
        return replace(self, **{name: change(array) for name, array in self.arrays().items()})

    @property
    def working(self) -> NDArray[np.bool_]:
        return is_working(self.flags)

    def kernel_terms(self) -> NDArray[np.float32]:
        """The per-line terms of `calibrate_pixels`."""
        gain, offset = self.gain, self.offset
        if self.response is not None:
            gain, offset = np.ones(gain.shape), np.zeros(gain.shape)
        variance = self.floor, self.growth, self.centre
        return tabulate_curves(gain, offset, variance, self.band.correction)


def band_inverse(band: Band, planck: Planck) -> InverseFit | None:
    try:
        return fit_inverse(band.model(planck)) if band.thermal else None
    except (InputError, np.linalg.LinAlgError) as error:
        raise InputError(f"Band '{band.name}': {error}") from error


def is_working(flags: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return np.asarray(flags & _NO_VALUE == 0)


def line_flags(
    bands: Sequence[Band], calibrated: NDArray[np.bool_], fallback: NDArray[np.bool_]
) -> NDArray[np.uint8]:
    """The one flag of each (scan, band, detector): known bad, else uncalibrated, else fallback."""
    flags = np.where(calibrated, fallback * _FALLBACK, _UNCALIBRATED)
    for index, band in enumerate(bands):
        first, last = band.rows or (0, flags.shape[-1])
        if listed := [d - first for d in band.bad_detectors if first <= d < last]:
            flags[:, index, listed] = _BAD_DETECTOR
    return flags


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
        flags=line_flags([band], timed[:, None], never[:, None])[:, 0],
        unresponsive=never,
        response=maps,
        setting=seconds,
    )

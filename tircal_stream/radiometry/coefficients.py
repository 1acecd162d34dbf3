"""Everything that turns one band's counts into radiance, for a run of scans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument import Band
from tircal_stream.radiometry.laboratory import CameraBand
from tircal_stream.spectral.model import Floats

NEDT_KELVIN = 300.0

_NO_VALUE, _BAD_DETECTOR = np.uint8(NO_VALUE), np.uint8(Quality.BAD_DETECTOR)
_UNCALIBRATED, _FALLBACK = np.uint8(Quality.UNCALIBRATED), np.uint8(Quality.FALLBACK_CALIBRATION)


@dataclass(frozen=True)
class Coefficients:
    """Arrays are (scan, detector). Linear radiance L is offset + gain * count, unless a
    laboratory's response gives it. Its variance is

        least_variance + variance_growth * (L - surest_radiance)^2
    """

    band: Band
    gain: Floats
    offset: Floats
    noise: Floats  # the detector's own, as radiance; its square is part of `least_variance`
    least_variance: Floats
    variance_growth: Floats
    surest_radiance: Floats
    flags: NDArray[np.uint8]
    unresponsive: NDArray[np.bool_]
    # With a table, counts = table_shift + table_scale * the table's counts.
    table_shift: Floats | None = None
    table_scale: Floats | None = None
    integration_time: Floats | None = None  # (scan,): of a camera's frames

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

    def for_linear_radiance(self) -> "Coefficients":
        """For values that a laboratory's response has turned into linear radiance already."""
        return replace(self, gain=np.ones(self.gain.shape), offset=np.zeros(self.gain.shape))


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


def camera_coefficients(band: Band, maps: CameraBand, seconds: Floats) -> Coefficients:
    """For frames with these integration times; a frame whose time is NaN is uncalibrated."""
    shape = (len(seconds), len(maps.bad))
    timed = np.broadcast_to(np.isfinite(seconds)[:, None], shape)
    by_row = [np.nan_to_num(finite_median(e.noise, 1)) for e in maps.exposures]
    noise = np.stack([np.interp(seconds, maps.times, row) for row in np.transpose(by_row)], axis=1)
    zeros, never = np.zeros(shape), np.zeros(shape, bool)
    return Coefficients(
        band=band,
        gain=np.ones(shape),
        offset=zeros,
        noise=noise,
        least_variance=noise * noise,
        variance_growth=zeros,
        surest_radiance=zeros,
        flags=line_flags([band], timed[:, None], never[:, None])[:, 0],
        unresponsive=never,
        integration_time=seconds,
    )

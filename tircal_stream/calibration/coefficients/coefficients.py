"""Everything that turns one band's counts into radiance, for a run of scans."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict, replace
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.calibration.coefficients.laboratory import CameraBand
from tircal_stream.calibration.coefficients.variance import Variance
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument import Band
from tircal_stream.instrument.spectral.model import BandModel, Floats

NEDT_KELVIN = 300.0

_NO_VALUE, _BAD_DETECTOR = np.uint8(NO_VALUE), np.uint8(Quality.BAD_DETECTOR)
_UNCALIBRATED, _FALLBACK = np.uint8(Quality.UNCALIBRATED), np.uint8(Quality.FALLBACK_CALIBRATION)


class Coefficients(Struct, frozen=True):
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
    housing_excess: Floats | None = None  # (scan,): see `HousingRange.excess`
    mirror_radiance: Floats | None = None  # (scan,): for a band that has a scan response
    # (scan, detector, 3): a, Dc and Dh, which add a (count - Dc) (count - Dh) to linear radiance.
    nonlinearity: Floats | None = None
    # (scan, detector, 7), on request: the variance that is independent, and then the `Variance`s
    # that are structured and common. A camera's have two more: the independent part's growth with
    # the radiance, and the radiance from which that counts.
    parts: Floats | None = None

    def __getitem__(self, scans: slice) -> "Coefficients":
        return replace(self, **{name: array[scans] for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The fields that vary from scan to scan."""
        values = asdict(self)
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    @property
    def working(self) -> NDArray[np.bool_]:
        return is_working(self.flags)

    def missing_in(self, scans: NDArray[np.bool_]) -> "Coefficients":
        """Flag as missing, and not as uncalibrated, the scans in which the band was off."""
        lines = scans[:, None]
        gain, offset = np.where(lines, np.nan, [self.gain, self.offset])
        flags = np.where(lines, np.uint8(Quality.MISSING), self.flags)
        return replace(self, gain=gain, offset=offset, flags=flags)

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
    return np.where(_listed_as_bad(tuple(bands), flags.shape[-1]), _BAD_DETECTOR, flags)


@lru_cache(maxsize=64)
def _listed_as_bad(bands: tuple[Band, ...], detectors: int) -> NDArray[np.bool_]:
    """(band, detector)"""
    listed = np.zeros((len(bands), detectors), bool)
    for index, band in enumerate(bands):
        first, last = band.rows or (0, detectors)
        listed[index, [d - first for d in band.bad_detectors if first <= d < last]] = True
    return listed


def camera_coefficients(
    band: Band,
    maps: CameraBand,
    seconds: Floats,
    housing_kelvin: Floats,
    model: BandModel,
    with_parts: bool,
) -> Coefficients:
    """Compute (frame, row) coefficients. The two series are (frame,), with NaN if unknown."""
    shape = (len(seconds), len(maps.bad))
    ones, never = np.ones(shape), np.zeros(shape, bool)

    def by_frame(values: Sequence[Any]) -> Floats:
        """(frame, figure), from each exposure's figures."""
        figures = np.reshape(values, (len(maps.times), -1)).T
        return np.stack([np.interp(seconds, maps.times, each) for each in figures], axis=1)

    noise = by_frame([finite_median(each.noise, 1) for each in maps.exposures])
    pattern = by_frame([each.pattern_variance for each in maps.exposures])
    independent = np.nan_to_num(noise * noise) + pattern
    least, growth, centre = by_frame([each.fit_variance for each in maps.exposures]).T[..., None]
    offset, excess, flagged = np.zeros(shape), None, never
    if maps.housing is not None:
        share = by_frame([each.housing_share for each in maps.exposures])
        excess, kelvin = maps.housing.excess(housing_kelvin, model), housing_kelvin[:, None]
        is_unknown = np.isnan(kelvin) & maps.has_housing_term
        offset, flagged = (
            offset - share * excess[:, None],
            is_unknown | maps.housing.is_far(kelvin),
        )
        least = least * (1 + maps.housing.beyond(kelvin) ** 2)
        least = least + is_unknown * (share * maps.housing.unknown_error(model)) ** 2
    common = Variance(least * ones, growth * ones, centre * ones)
    timed = np.isfinite(seconds)[:, None] & ~never
    return Coefficients(
        band=band,
        gain=ones,
        offset=offset,
        noise=noise,
        least_variance=independent + common.least,
        variance_growth=common.growth,
        surest_radiance=common.centre,
        flags=line_flags([band], timed[:, None], (flagged | never)[:, None])[:, 0],
        unresponsive=never,
        integration_time=seconds,
        housing_excess=excess,
        parts=np.stack([independent, *Variance.none(shape), *common], -1) if with_parts else None,
    )

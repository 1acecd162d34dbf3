"""A camera's maps, absolute line and bad pixels, from a laboratory series."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.calibration.coefficients.counts import Clips
from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import BandModel, Floats
from tircal_stream.lab.fitting import measuring, shared_noise
from tircal_stream.lab.fitting.absolute_fit import fit_absolute
from tircal_stream.lab.fitting.assessment import BandAssessment, SetPoint, robust_sigma
from tircal_stream.lab.fitting.housing_fit import housing_pattern
from tircal_stream.product.calibrations.measured_errors import Level, MeasuredErrors
from tircal_stream.product.calibrations.residuals import is_separable
from tircal_stream.product.calibrations.store import BadPixel

MAP_KELVIN = (278.15, 313.15)

_WEAK, _WEAK_LOCALLY, _STRONG_LOCALLY = 0.3, 0.6, 1.6  # responses, against the median
_HOT_SIGMAS = 5.5
_READOUT_PATTERN = 0.02  # more high offsets than this are whole rows or columns, which maps remove
_NOISY_FACTOR = 2.5
_ERRATIC_FACTOR = 8.0


@dataclass(frozen=True)
class SetPointImages:
    """One band at one integration time. Images are (setpoint, y, x)."""

    seconds: float
    kelvin: Floats
    levels: NDArray[Any]
    sigmas: NDArray[Any]
    clipped: NDArray[np.bool_]
    frames: NDArray[np.int64]  # at each set point
    quantum: float  # 1 for whole counts, 0 for floats
    radiance: Floats  # the source's
    housing_kelvin: Floats  # NaN if the series does not state it
    housing_excess: Floats  # see `HousingRange.excess`
    noises: list[shared_noise.Noise]

    @property
    def saturated(self) -> NDArray[np.bool_]:
        return measuring.saturated_setpoints(self.clipped)

    @property
    def kept(self) -> NDArray[np.intp]:
        return np.flatnonzero(~self.saturated & (np.isfinite(self.levels).mean(axis=(1, 2)) > 0.5))

    @property
    def usable(self) -> bool:
        return len(np.unique(self.kelvin[self.kept])) >= 2

    @property
    def shows_the_housing(self) -> bool:
        housing = self.housing_kelvin[self.kept]
        return bool(np.isfinite(housing).all()) and is_separable(self.kelvin[self.kept], housing)

    def map_points(self, wanted: tuple[float, float]) -> list[NDArray[np.intp]]:
        """The set points at the two temperatures nearest to those `wanted`."""
        kept, kelvin = self.kept, self.kelvin[self.kept]
        lower = kept[kelvin < kelvin.max()]
        low = lower[np.abs(self.kelvin[lower] - wanted[0]).argmin()]
        higher = kept[kelvin > self.kelvin[low]]
        high = higher[np.abs(self.kelvin[higher] - wanted[1]).argmin()]
        return [kept[kelvin == self.kelvin[each]] for each in (low, high)]

    def map_levels(self, wanted: tuple[float, float]) -> list[Floats]:
        return [
            self.levels[each].mean(axis=0, dtype=np.float64) for each in self.map_points(wanted)
        ]


def local_median(image: Floats) -> Floats:
    """Of every third pixel in a square of 19, wide enough to see past a cluster of bad ones."""
    padded = np.pad(np.nan_to_num(image, nan=float(np.nanmedian(image))), 9, mode="symmetric")
    return np.asarray(np.median(sliding_window_view(padded, (19, 19))[..., ::3, ::3], axis=(2, 3)))


def _high_offsets(level: Floats, least_sigma: float) -> NDArray[np.bool_]:
    def outliers(image: Floats) -> NDArray[np.bool_]:
        excess = image - local_median(image)
        return np.asarray(excess > _HOT_SIGMAS * max(robust_sigma(excess), least_sigma))

    found = outliers(level)
    if found.mean() > _READOUT_PATTERN:
        for axis in (0, 1):
            level = level - np.expand_dims(finite_median(level, axis), axis)
        found = outliers(level)
    return found


def find_bad_pixels(
    low: Floats,
    high: Floats,
    sigma: Floats,
    clipped: NDArray[np.bool_],
    freedom: int,
    quantum: float,
) -> NDArray[np.uint8]:
    """From the levels at two uniform sources, and the noise with its degrees of freedom."""
    response = high - low
    typical, noise = float(np.nanmedian(response)), float(np.nanmedian(sigma))
    if not abs(typical) > 3 * noise:
        raise InputError(
            "The two uniform sources differ by no more than the noise, so they give no maps."
        )
    locally = response / local_median(response)
    silent = ~(response / typical > _WEAK) | ~(locally > _WEAK_LOCALLY)
    # A few frames can be alike, or far apart, by chance.
    stuck = (silent | (noise > quantum and freedom >= 30)) & (sigma == 0) & (freedom > 0)
    noisy = sigma > max(_NOISY_FACTOR, 1 + 7 / math.sqrt(2 * max(freedom, 1))) * max(
        noise, quantum / 2, 1e-6 * abs(typical)
    )
    hot = (
        clipped
        | (locally > _STRONG_LOCALLY)
        | _high_offsets(low * np.sign(typical), max(noise, 0.01 * abs(typical)))
    )
    kinds = [BadPixel.STUCK, BadPixel.DEAD, BadPixel.HOT, BadPixel.NOISY]
    return np.select([stuck, silent & ~clipped, hot, noisy], kinds).astype(np.uint8)


def uniformity_maps(low: Floats, high: Floats, good: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Gain and offset that bring each pixel to the band's median at both sources."""
    middle_low, middle_high = np.median(low[good]), np.median(high[good])
    span = np.where(good, high - low, np.nan)
    return (middle_high - middle_low) / span, (middle_low * high - middle_high * low) / span


def _noise(images: SetPointImages) -> Floats:
    """NaN if no set point has two frames."""
    repeated = images.kept[images.frames[images.kept] > 1]
    if not repeated.size:
        return np.full(images.levels.shape[1:], np.nan)
    return np.asarray(np.sqrt(np.mean(images.sigmas[repeated].astype(np.float64) ** 2, axis=0)))


def _corrected(images: SetPointImages, gain: Floats, offset: Floats) -> Floats:
    """The kept set points after the maps, NaN where they clip."""
    return np.where(images.clipped[images.kept], np.nan, gain * images.levels[images.kept] + offset)


def _bad_pixels(images: SetPointImages, wanted: tuple[float, float]) -> NDArray[np.uint8]:
    points, (low, high) = np.concatenate(images.map_points(wanted)), images.map_levels(wanted)
    freedom = int((images.frames[images.kept] - 1).sum())
    noise = _noise(images) if freedom else np.zeros(low.shape)
    bad = find_bad_pixels(
        low,
        high,
        noise,
        np.asarray(images.clipped[points].any(axis=0)),
        freedom,
        images.quantum,
    )
    # A pixel that follows no smooth response cannot be calibrated, however quiet it is.
    corrected = _corrected(images, *uniformity_maps(low, high, bad == 0))
    departure = np.fmax.reduce(
        np.abs(corrected - np.nanmedian(corrected, axis=(1, 2), keepdims=True))
    )
    erratic = departure > max(
        _ERRATIC_FACTOR * np.nanmedian(departure),
        3 * np.median(noise),
        3 * images.quantum,
        1e-5 * np.nanmedian(np.abs(high - low)),
    )
    return np.where(erratic, np.uint8(BadPixel.NOISY), bad)


def _measured_errors(
    images: SetPointImages, wanted: tuple[float, float], corrected: Floats, per_count: float
) -> MeasuredErrors:
    """`corrected` are the kept set points after the maps, and `per_count` is a typical gain."""
    kept, points = images.kept, images.map_points(wanted)
    noises = shared_noise.pooled([images.noises[index] for index in kept])
    variances = np.array([noise.left_in_median(per_count, images.quantum) for noise in noises])

    def level(own: NDArray[np.intp]) -> Level:
        pixel, stripes, flicker = variances[np.isin(kept, own)].mean(axis=0) / len(own)
        return Level(float(images.radiance[own[0]]), (float(pixel), float(stripes), float(flicker)))

    median_noise = finite_median(_noise(images).ravel(), 0)
    errors = MeasuredErrors(
        shared_noise.noise_factors(noises, float(median_noise) ** 2),
        tuple(variances.mean(axis=0).tolist()),
        (level(points[0]), level(points[1])),
    )
    if not (others := ~np.isin(kept, np.concatenate(points))).any():
        return errors
    terms = polynomial.polyvander(images.radiance[kept[others]], 1)
    of_maps = (terms @ errors.map_covariances().sum(axis=0) * terms).sum(axis=1)
    return msgspec.structs.replace(
        errors,
        pattern_noise=float(np.sum(of_maps + variances[others, :2].sum(axis=1)) / (len(kept) - 2)),
        pattern_stripes=shared_noise.stripe_share(corrected, others),
    )


def _fit_exposure(
    images: SetPointImages,
    good: NDArray[np.bool_],
    model: BandModel,
    wanted: tuple[float, float],
    clips: Clips,
    housing_share: float | None,
    found: BandAssessment,
) -> tuple[dict[str, Any], MeasuredErrors]:
    """A `housing_share` of None is to be fitted."""
    low, high = images.map_levels(wanted)
    gain, offset = uniformity_maps(low, high, good)
    corrected, kelvin = _corrected(images, gain, offset), images.kelvin[images.kept]
    counts, per_kelvin = np.nanmean(corrected, axis=(1, 2)), model.slope(kelvin)
    fit = fit_absolute(
        counts,
        images.radiance[images.kept],
        per_kelvin,
        images.housing_excess[images.kept],
        housing_share,
    )
    intercept, slope, curve = fit.intercept, fit.slope, fit.curve
    in_maps, judged = np.concatenate(images.map_points(wanted)), {}
    for place, index in enumerate(images.kept):
        kelvin_per_count = abs(slope) / per_kelvin[place]
        noise = (
            np.nanmedian(np.abs(gain) * images.sigmas[index])
            if images.frames[index] > 1
            else np.nan
        )
        judged[int(index)] = SetPoint(
            kelvin[place],
            images.seconds,
            held_out=fit.held_out and index not in in_maps,
            mean_counts=counts[place],
            nedt=noise * kelvin_per_count,
            accuracy=fit.accuracy[place],
            linearity=fit.linearity[place],
            fixed_pattern_before=np.nanstd(images.levels[index][good]) * kelvin_per_count,
            fixed_pattern_after=np.nanstd(corrected[place]) * kelvin_per_count,
            housing_temperature=images.housing_kelvin[index],
        )
    found.setpoints += [
        judged.get(index) or SetPoint(images.kelvin[index], images.seconds, bool(saturated))
        for index, saturated in enumerate(images.saturated)
    ]
    hottest = math.nan
    clip = clips.floor if slope < 0 else clips.ceiling
    if math.isfinite(clip):
        hottest = model.temperature(
            polynomial.polyval(intercept + slope * np.nanmedian(gain * clip + offset), curve)
        )
    found.saturation_temperatures.append(
        {"integration_time": images.seconds, "temperature": hottest}
    )
    members = {
        "gain_map": gain,
        "offset_map": offset,
        "noise": _noise(images),
        "slope": slope,
        "intercept": intercept,
        "nonlinearity": curve,
        "housing_share": fit.housing_share,
    }
    per_count = abs(slope) * float(np.nanmedian(np.abs(gain)))
    return members, _measured_errors(images, wanted, corrected, per_count)


def count_bad(bad: NDArray[np.uint8]) -> dict[str, int]:
    return {name.lower(): int((bad == kind).sum()) for name, kind in BadPixel.__members__.items()}


def _without_housing_pattern(images: SetPointImages) -> tuple[SetPointImages, Floats]:
    if not images.shows_the_housing:
        return images, np.zeros(images.levels.shape[1:])
    usable = np.where(images.clipped, np.nan, images.levels)[images.kept]
    pattern = housing_pattern(usable, images.housing_excess[images.kept])
    levels = images.levels - images.housing_excess[:, None, None] * pattern
    return replace(images, levels=levels.astype(images.levels.dtype)), pattern


class BandFit(NamedTuple):
    members: dict[str, NDArray[Any]]  # of the calibration
    assessment: BandAssessment
    errors: list[MeasuredErrors]  # at each integration time


def fit_band(
    by_time: list[SetPointImages], model: BandModel, wanted: tuple[float, float], clips: Clips
) -> BandFit:
    """A pixel that is bad at any integration time is bad at all."""
    with np.errstate(divide="ignore", invalid="ignore"):
        levelled, patterns = zip(*map(_without_housing_pattern, by_time), strict=True)
        bad = np.zeros(by_time[0].levels.shape[1:], np.uint8)
        for images in levelled:
            bad = np.where(bad == 0, _bad_pixels(images, wanted), bad)

        def fitted(images: SetPointImages, share: float | None, found: BandAssessment) -> Any:
            return _fit_exposure(images, bad == 0, model, wanted, clips, share, found)

        # The housing's share of the view is the same at a time that does not show it.
        showing = [images for images in levelled if images.shows_the_housing]
        shares = [fitted(images, None, BandAssessment())[0]["housing_share"] for images in showing]
        usual = float(np.mean(shares)) if shares else 0.0
        found = BandAssessment(bad=count_bad(bad), housing_share=usual if shares else math.nan)
        fits = [fitted(e, None if e.shows_the_housing else usual, found) for e in levelled]
    exposures, errors = zip(*fits, strict=True)
    members = {name: np.array([each[name] for each in exposures]) for name in exposures[0]}
    members = {"bad_pixels": bad, "housing_pattern": np.array(patterns), **members}
    return BandFit(members, found, list(errors))

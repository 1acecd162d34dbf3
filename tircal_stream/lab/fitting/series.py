"""From a laboratory series to a calibration, one set point in memory at a time."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream import provenance
from tircal_stream.calibration.coefficients.counts import Clips
from tircal_stream.calibration.coefficients.housing import HousingRange
from tircal_stream.calibration.telemetry.views import reduce_views
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Band, Planck
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.lab.fitting import assessment, camera_fit, measuring, scanner_fit
from tircal_stream.lab.fitting.assessment import BandAssessment
from tircal_stream.lab.fitting.shared_noise import Noise, measure_noise
from tircal_stream.lab.fitting.source import LaboratorySource
from tircal_stream.pipeline.execution.reading import count_rules
from tircal_stream.product.calibrations.measured_errors import MeasuredErrors
from tircal_stream.product.calibrations.store import Calibration, Facts
from tircal_stream.readers.decoding.raw_layout import Series
from tircal_stream.scratch import Scratch

Arrays = dict[str, NDArray[Any]]

_STEADY_HOUSING_KELVIN = 2.0
_KEPT_BYTES = 48  # for each pixel of each set point: its level, its noise and the fit's temporaries


class _Fit(NamedTuple):
    arrays: Arrays
    bands: dict[str, BandAssessment]
    warnings: list[str]
    errors: dict[str, list[MeasuredErrors]]  # a camera's


class _Settings(NamedTuple):
    planck: Planck
    emitter: LaboratorySource
    map_kelvin: tuple[float, float]
    housing: HousingRange | None
    assumed_ceiling: float | None  # the count at which later granules will be taken to saturate


def fit_series(
    series: Series,
    planck: Planck,
    max_memory: int,
    emitter: LaboratorySource,
    map_kelvin: tuple[float, float] = camera_fit.MAP_KELVIN,
    progress: Callable[[Sequence[int]], Iterable[int]] = iter,
) -> Calibration:
    source, cube = series.source, series.source.counts
    if len(np.unique(series.kelvin)) < 2:
        raise InputError(f"{source.label} needs set points at two or more temperatures.")
    shape = (cube.detectors, cube.columns) if source.is_camera else (cube.bands, cube.detectors)
    measuring.check_memory(cube, cube.scans * math.prod(shape) * _KEPT_BYTES, max_memory)

    rules = count_rules(source, cube)
    kept, stated = rules.keeping_clipped(), rules.summed_clips(cube.stages)
    levels, sigmas = np.empty(
        (2, cube.scans, *shape), np.float32 if source.is_camera else np.float64
    )
    scratch, log = Scratch(), ReadLog()
    noises: dict[str, list[Noise]] = {band.name: [] for band in source.bands}
    for point in progress(range(cube.scans)):
        frames = range(series.frames[point])
        reads, absent = cube.read(range(point, point + 1), frames, scratch, log)
        if source.is_camera:
            lost = None if absent is None else absent[:, 0, 0]
            levels[point], sigmas[point] = measuring.over_frames(
                reads[:, 0, 0], lost, kept, scratch
            )
            for each in source.bands:
                rows = slice(*each.rows or (None,))
                noises[each.name].append(
                    measure_noise(reads[:, 0, 0, rows], levels[point, rows], sigmas[point, rows])
                )
            continue
        for band in range(cube.bands):
            lost = None if absent is None else absent[band]
            reduced = reduce_views(
                reads[band], lost, kept, source.instrument.view_statistic, scratch
            )
            levels[point, band], sigmas[point, band] = reduced[0, 0], np.sqrt(reduced[1, 0])
    del scratch, reads, absent
    clips = _clips(series, levels, sigmas, stated)

    gap_warnings, assumed, housing = _lost_setpoints(series, levels), None, None
    is_unlimited = not source.instrument.limits_counts and set(clips.values()) == {stated}
    if source.is_camera:
        housing = _housing_range(series)
        if is_unlimited and cube.dtype.kind != "f" and np.isfinite(levels).any():
            assumed = 2.0 ** int(np.nanmax(levels)).bit_length() - 1
    settings = _Settings(planck, emitter, map_kelvin, housing, assumed)
    try:
        if source.is_camera:
            fit = _fit_camera(series, levels, sigmas, noises, clips, settings)
        else:
            fit = _fit_scanner(series, levels, sigmas, clips, settings)
    except InputError as error:
        raise InputError(" ".join([*gap_warnings, str(error)])) from error
    warnings = fit.warnings + gap_warnings + assessment.misfit_warnings(fit.bands)
    if is_unlimited:
        outcome = (
            "saturated scenes may go unflagged" if assumed is None else f"{assumed:.0f} is assumed"
        )
        warnings.append(
            f"No set point saturates and the instrument states no saturation_count, so {outcome}. "
            "Set it in the instrument file."
        )
    if log.absent:
        warnings.append(
            f"Treated {counted(len(set(log.absent)), 'absent input chunk')} as missing."
        )
    by_band = {
        name: (
            ends.floor if ends.floor > stated.floor else None,
            ends.ceiling if ends.ceiling < stated.ceiling else None,
        )
        for name, ends in clips.items()
    }
    alike = len(set(by_band.values())) == 1
    floor, ceiling = by_band[source.bands[0].name] if alike else (None, None)
    facts = Facts(
        planck,
        tdi_stages=cube.stages if cube.has_tdi else None,
        saturation_count=ceiling,
        floor_count=floor,
        assumed_saturation_count=assumed,
        history=provenance.history(f"lab fit {source.label}{emitter.flags}"),
        housing_range=settings.housing and (settings.housing.lowest, settings.housing.highest),
        band_clips={} if alike else by_band,
    )
    report = assessment.as_json(fit.bands, warnings)
    report["source_uncertainty"] = emitter.uncertainty
    calibration = Calibration(source.instrument, facts, fit.arrays, report)
    report["warnings"] += calibration.unknown_errors(source.bands, wholly=True)
    return calibration.with_errors(fit.errors)


def _housing_range(series: Series) -> HousingRange | None:
    source, kelvin = series.source, series.source.telemetry.housing_temperatures
    if source.telemetry.housing_problem:
        raise InputError(source.telemetry.housing_problem)
    if kelvin is None:
        return None
    if np.isnan(kelvin).any():
        raise InputError(f"Every set point of {source.label} needs a valid housing_temperature.")
    return HousingRange(float(kelvin.min()), float(kelvin.max()))


def _lost_setpoints(series: Series, levels: NDArray[Any]) -> list[str]:
    """Warn of set points whose counts are mostly missing, as under a narrow valid_counts."""
    missing = np.array([np.isnan(level).mean() > 0.5 for level in levels])
    if not missing.any():
        return []
    listed = ", ".join(f"{kelvin:g}" for kelvin in np.unique(series.kelvin[missing]))
    cause = "fill, or not stored"
    if limits := series.source.instrument.valid_counts:
        cause = f"outside valid_counts ({limits[0]:g} to {limits[1]:g}), {cause}"
    return [f"Most counts at {listed} K are missing: they are {cause}."]


def _clips(
    series: Series, levels: NDArray[Any], sigmas: NDArray[Any], stated: Clips
) -> dict[str, Clips]:
    """Find where each band's counts end: as stated, or sooner if the series shows it."""
    source = series.source
    parts: list[Any] = list(range(len(source.bands)))
    if source.is_camera:
        parts = [slice(*band.rows or (None,)) for band in source.bands]
    found = measuring.find_clips(
        [levels[:, part] for part in parts],
        [sigmas[:, part] for part in parts],
        series.kelvin,
        share=not source.instrument.limits_counts,
    )
    return {band.name: stated.within(ends) for band, ends in zip(source.bands, found, strict=True)}


def _fit_camera(
    series: Series,
    levels: NDArray[Any],
    sigmas: NDArray[Any],
    noises: dict[str, list[Noise]],
    clips: dict[str, Clips],
    settings: _Settings,
) -> _Fit:
    source, instrument = series.source, series.source.instrument
    seconds = source.telemetry.integration_times
    if seconds is None:
        seconds = np.full(len(levels), instrument.integration_time or 0.0)
    elif not (seconds > 0).all():
        raise InputError(f"Every set point of {source.label} needs a positive integration_time.")
    times, groups = np.unique(seconds.round(9), return_inverse=True)

    housing = source.telemetry.housing_temperatures
    if housing is None:
        housing = np.full(len(levels), np.nan)

    def images(band: Band, group: int) -> camera_fit.SetPointImages:
        chosen, rows = groups == group, slice(*band.rows or (None,))
        level, sigma = levels[chosen, rows], sigmas[chosen, rows]
        model, excess = band.model(settings.planck), np.zeros(len(level))
        if settings.housing:
            excess = settings.housing.excess(housing[chosen], model)
        return camera_fit.SetPointImages(
            times[group],
            series.kelvin[chosen],
            level,
            sigma,
            measuring.is_saturated(level, sigma, clips[band.name]),
            series.frames[chosen],
            float(source.counts.dtype.kind != "f"),
            settings.emitter.radiance(model, series.kelvin[chosen]),
            housing[chosen],
            excess,
            list(itertools.compress(noises[band.name], chosen)),
        )

    by_band = [[images(band, group) for group in range(len(times))] for band in source.bands]
    usable = [all(each[group].usable for each in by_band) for group in range(len(times))]
    if not any(usable):
        raise InputError(
            f"No integration time of {source.label} has two valid, unsaturated set points."
        )
    fits = {
        band.name: camera_fit.fit_band(
            [own for own, keep in zip(each, usable, strict=True) if keep],
            band.model(settings.planck),
            settings.map_kelvin,
            clips[band.name].within(Clips(ceiling=settings.assumed_ceiling or math.inf)),
        )
        for band, each in zip(source.bands, by_band, strict=True)
    }
    members = [fit.members for fit in fits.values()]
    arrays = {name: np.stack([member[name] for member in members]) for name in members[0]}
    arrays |= {"band": np.array(list(fits)), "integration_time": times[usable]}
    warnings = [
        f"The series at {time * 1e6:g} µs is left out: it has under two valid, unsaturated "
        "set points."
        for time in times[np.logical_not(usable)]
    ]
    if not arrays["housing_share"].any():
        del arrays["housing_share"], arrays["housing_pattern"]
        if settings.housing and np.ptp(settings.housing) > _STEADY_HOUSING_KELVIN:
            warnings.append(
                "The housing's temperature varies, but not apart from the source's, so its term "
                "cannot be fitted. Take the same set points at two housing temperatures."
            )
    bands = {name: fit.assessment for name, fit in fits.items()}
    return _Fit(arrays, bands, warnings, {name: fit.errors for name, fit in fits.items()})


def _fit_scanner(
    series: Series,
    levels: NDArray[Any],
    sigmas: NDArray[Any],
    clips: dict[str, Clips],
    settings: _Settings,
) -> _Fit:
    source = series.source
    kelvin, groups = np.unique(series.kelvin, return_inverse=True)
    levels, sigmas = (
        np.stack(
            [
                np.ma.masked_invalid(values[groups == g]).mean(axis=0).filled(np.nan)
                for g in range(len(kelvin))
            ]
        )
        for values in (levels, sigmas)
    )
    members: dict[str, list[Any]] = {}
    bands, warnings = {}, []
    for index, band in enumerate(source.bands):
        level, sigma = levels[:, index], sigmas[:, index]
        if band.thermal:
            model = band.model(settings.planck)
            radiance = settings.emitter.radiance(model, kelvin)
            counts, found = scanner_fit.fit_table(
                kelvin, radiance, level, sigma, source.counts.columns, model, clips[band.name]
            )
            row = {"band": band.name, "counts": counts, "radiance": radiance}
            if np.isnan(counts).all():
                warnings.append(
                    f"{band.name} gets no table: it has under two distinct, unsaturated set points."
                )
        else:
            dark, flat, found = scanner_fit.fit_flat_field(kelvin, level, sigma, clips[band.name])
            row = {"reflective_band": band.name, "dark": dark, "flat": flat}
            if math.isnan(found.flat_field_scatter):
                warnings.append(
                    f"{band.name} gets a dark map but no flat field: no set point lights it."
                )
        bands[band.name] = found
        for name, value in row.items():
            members.setdefault(name, []).append(value)
    arrays = {name: np.array(values) for name, values in members.items()}
    if "dark" not in arrays and np.isnan(arrays["counts"]).all():
        raise InputError(f"No band of {source.label} has two distinct, unsaturated set points.")
    return _Fit(arrays, bands, warnings, {})

"""New maps for a camera in orbit, from frames of two uniform scenes."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from tircal_stream.arraymath import Mask, finite_median
from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.lab.fitting import camera_fit, measuring
from tircal_stream.lab.fitting.shared_noise import Noise, measure_noise
from tircal_stream.pipeline.coefficients.camera_pass import integration_times
from tircal_stream.pipeline.execution.reading import band_rules
from tircal_stream.product.calibrations.measured_errors import Level
from tircal_stream.product.calibrations.store import Calibration
from tircal_stream.readers import Source
from tircal_stream.scratch import Scratch

_log = logging.getLogger("tircal_stream")
MOST_FRAMES = 200
_LEAST_KELVIN_APART = 10.0
_UNIFORM_KELVIN = 0.5


@dataclass(frozen=True)
class BandRenewal:
    """What `lab.renew` changed in one band.

    Attributes:
        scene_temperatures: Those of the colder and the warmer scene, in K.
        fixed_pattern_removed: The scatter from pixel to pixel that the old maps left in each, in K.
        new_bad_pixels: The number of pixels that have gone bad.
    """

    scene_temperatures: list[float]
    fixed_pattern_removed: list[float]
    new_bad_pixels: int


class _Scene(NamedTuple):
    """Each pixel of a uniform scene, over the frames at its commonest integration time."""

    seconds: float
    level: Floats
    sigma: Floats
    clipped: Mask
    frames: int
    housing_kelvin: float
    noise: dict[str, Noise]  # by band; it includes the ground's texture as that passes


def _measure(source: Source, calibration: Calibration) -> _Scene:
    cube = source.counts
    calibration.check_fits(source.instrument, cube.columns, None, calibration.facts.planck)
    seconds = integration_times(source, calibration.arrays["integration_time"])
    times, counts = np.unique(seconds[np.isfinite(seconds)], return_counts=True)
    if not times.size or counts.max() < 3:
        raise InputError(f"{source.label} needs three or more frames at one integration time.")
    time = times[counts.argmax()]
    calibration.for_camera(source.bands[0]).check_times(np.array([time]), source.label)
    chosen = np.flatnonzero(seconds == time)
    chosen = chosen[:: -(-len(chosen) // MOST_FRAMES)]
    frames = np.empty((len(chosen), cube.detectors, cube.columns), cube.dtype)
    lost, scratch = np.zeros(frames.shape, bool), Scratch()
    for slot, frame in enumerate(chosen):
        reads, absent = cube.read(range(frame, frame + 1), [0], scratch, ReadLog())
        frames[slot], lost[slot] = reads[0, 0, 0], False if absent is None else absent[0, 0, 0]
    rules = band_rules(source, cube, calibration)
    kept = rules[source.bands[0].name].keeping_clipped()
    level, sigma = measuring.over_frames(frames, lost, kept, scratch)
    clipped, noise = np.zeros(level.shape, bool), {}
    for band in source.bands:
        rows, clips = slice(*band.rows or (None,)), rules[band.name].summed_clips(stages=1)
        clipped[rows] = measuring.is_saturated(level[rows], sigma[rows], clips)
        noise[band.name] = measure_noise(frames[:, rows], level[rows], sigma[rows])
    housing = np.nan
    if source.telemetry.housing_temperatures is not None:
        housing = float(finite_median(source.telemetry.housing_temperatures[chosen], 0))
    if np.isnan(housing) and "housing_share" in calibration.arrays:
        raise InputError(
            f"The calibration needs the housing_temperature of {source.label}, which has none. "
            f"{source.telemetry.housing_problem}".strip()
        )
    return _Scene(time, level, sigma, clipped, len(chosen), housing, noise)


def renew_maps(
    calibration: Calibration, scenes: tuple[Source, Source]
) -> tuple[Calibration, dict[str, BandRenewal]]:
    """The renewed calibration, and each band's figures. The absolute scale stays as it was."""
    if not calibration.instrument.is_camera:
        raise InputError(
            f"{calibration.label} is a scanner's calibration, which has no maps to renew."
        )
    measured = [_measure(scene, calibration) for scene in scenes]
    arrays, figures = {name: values.copy() for name, values in calibration.arrays.items()}, {}
    freedom = sum(scene.frames - 1 for scene in measured)
    quantum = float(scenes[0].counts.dtype.kind != "f")
    errors = {}
    for band in calibration.instrument.bands:
        index, rows = calibration.index(band), slice(*band.rows or (None,))
        maps, model = calibration.for_camera(band), band.model(calibration.facts.planck)
        # In the old calibration's linear radiance, which takes out the integration time.
        radiances, of_housing, noises, clipped = [], [], [], np.zeros(maps.bad.shape, bool)
        variances = []
        for scene in measured:
            exposure = maps.at(scene.seconds)
            excess = (
                maps.housing.excess(np.array(scene.housing_kelvin), model) if maps.housing else 0
            )
            counts = scene.level[rows] - excess * exposure.housing_pattern
            radiances.append(exposure.offset + exposure.gain * counts)
            of_housing.append(excess * exposure.housing_share)
            noises.append(scene.sigma[rows])
            per_count = float(np.nanmedian(np.abs(exposure.gain)))
            variances.append(scene.noise[band.name].left_in_median(per_count, quantum))
            clipped |= scene.clipped[rows] & ~maps.bad
        if clipped.mean() > measuring.SATURATED_SHARE or np.isnan(radiances).all(axis=(1, 2)).any():
            raise InputError(f"A scene is saturated or missing in '{band.name}'. Choose another.")
        medians = np.nanmedian(radiances, axis=(1, 2))
        low, high = (radiances[place] for place in np.argsort(medians))
        seen = np.polynomial.polynomial.polyval(medians, exposure.curve) - np.array(of_housing)
        kelvin = model.temperature(seen[np.argsort(medians)])
        if not kelvin[1] - kelvin[0] >= _LEAST_KELVIN_APART:
            raise InputError(
                f"In '{band.name}' the scenes are at {kelvin[0]:.1f} and {kelvin[1]:.1f} K. "
                "They must "
                f"differ by {_LEAST_KELVIN_APART:g} K or more."
            )
        noise = np.hypot(*noises) / np.sqrt(2)
        count = np.nanmedian(np.abs(exposure.gain))
        with np.errstate(invalid="ignore", divide="ignore"):
            found = camera_fit.find_bad_pixels(
                low / count, high / count, noise, clipped, freedom, quantum
            )
            bad = np.where(maps.bad, arrays["bad_pixels"][index], found)
            gain, offset = camera_fit.uniformity_maps(low, high, bad == 0)
        slope, intercept = (arrays[name][index][:, None, None] for name in ("slope", "intercept"))
        arrays["gain_map"][index] *= gain
        arrays["offset_map"][index] = (
            gain * arrays["offset_map"][index] + ((gain - 1) * intercept + offset) / slope
        )
        arrays["bad_pixels"][index] = bad
        levels = Level(float(seen[0]), variances[0]), Level(float(seen[1]), variances[1])
        errors[band.name] = [
            replace(old, map_levels=levels) for old in calibration.measured_errors(band)
        ]
        for image, temperature in zip((low, high), kelvin, strict=True):
            if (
                broad := np.std(camera_fit.local_median(image)) / model.slope(temperature)
            ) > _UNIFORM_KELVIN:
                _log.warning(
                    "In %s the scene at %.0f K has %.1f K of broad structure, which goes into the "
                    "maps. Use it only if the camera, not the ground, has changed so.",
                    band.name,
                    temperature,
                    broad,
                )
        figures[band.name] = BandRenewal(
            scene_temperatures=kelvin.tolist(),
            fixed_pattern_removed=[
                float(np.std(r[bad == 0]) / model.slope(k))
                for r, k in zip((low, high), kelvin, strict=True)
            ],
            new_bad_pixels=int(((bad != 0) & ~maps.bad).sum()),
        )
    action = f"lab renew {scenes[0].label} {scenes[1].label}"
    return calibration.revised(arrays, action).with_errors(errors), figures

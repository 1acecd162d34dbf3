"""A camera's first pass: its stored calibration, at each frame's integration time."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from tircal_stream.calibration.coefficients.camera_errors import with_series_errors
from tircal_stream.calibration.coefficients.coefficients import camera_coefficients
from tircal_stream.calibration.coefficients.fixed import fixed_maps
from tircal_stream.calibration.coefficients.laboratory import CameraBand
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Band
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.pipeline.coefficients.first_pass import (
    CoefficientArrays,
    FirstPass,
    Segment,
    coefficient_arrays,
)
from tircal_stream.pipeline.options import Options
from tircal_stream.product import journal
from tircal_stream.product.calibrations.store import Calibration
from tircal_stream.product.layout import CameraLayout, Member, member
from tircal_stream.readers import Source

_SAME_HOUSING_KELVIN = 0.5


class CameraPass(FirstPass):
    def __init__(
        self,
        source: Source,
        bands: Sequence[Band],
        scans: range,
        options: Options,
        calibration: Calibration | None,
    ) -> None:
        self._planck, self._with_parts = options.planck, options.needs_parts
        self._with_errors = options.uncertainty
        self.responses = self._maps = {
            band.name: _maps(source, band, calibration)
            for band in source.bands  # since a step may need one that is not asked for
            if band in bands or _has_maps(band, calibration)
        }
        any_maps = self._maps[bands[0].name]
        self._seconds = np.zeros(source.counts.scans)  # a stated line holds at any
        if calibration is not None:
            self._seconds = integration_times(source, any_maps.times)
        self._chosen_seconds = chosen = self._seconds[scans.start : scans.stop]
        self._exposures = np.unique(chosen[np.isfinite(chosen)])
        if not self._exposures.size:
            raise InputError(f"No frame of {source.label} has a positive integration_time.")
        any_maps.check_times(self._exposures, source.label)
        self.new_layout = partial(CameraLayout, exposures=len(self._exposures))
        self.bands_without_noise = () if calibration else bands
        self.warnings = []
        if untimed := int(np.isnan(chosen).sum()):
            frames = counted(untimed, "frame")
            self.warnings.append(f"No integration time, and so no calibration, for {frames}.")
        self._housing = np.full(source.counts.scans, np.nan)
        if source.telemetry.housing_temperatures is not None:
            self._housing = source.telemetry.housing_temperatures
        housing = self._housing[scans.start : scans.stop]
        self.warnings += _housing_warnings(any_maps, housing, source.telemetry.housing_problem)
        if options.uncertainty and calibration:
            self.advice = [
                *calibration.unknown_errors(bands),
                *_left_out(calibration, any_maps, housing, options.needs_parts),
            ]

    def segment(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment:
        part, coefficients = slice(scans.start, scans.stop), {}
        for band in bands:
            frames = camera_coefficients(
                band,
                self._maps[band.name],
                self._seconds[part],
                self._housing[part],
                band.model(self._planck),
                self._with_parts,
            )
            if self._with_errors:
                frames = with_series_errors(frames, self._maps[band.name])
            coefficients[band.name] = frames
        return Segment(scans, coefficients)

    def members(self) -> list[Member]:
        return [
            member("integration_time", ("frame",), self._chosen_seconds),
            member("exposure", ("exposure",), self._exposures),
        ]

    def coefficient_chunks(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, CoefficientArrays]]:
        """The maps hold for every frame, so they all go with the first segment."""
        for index in range(len(self._exposures) if number == 0 else 0):
            yield index, self.coefficient_part(range(index, index + 1), bands, journal.Record())

    def coefficient_part(
        self, part: range, bands: Sequence[Band], record: journal.Record
    ) -> CoefficientArrays:
        maps = [self._maps[band.name].at(self._exposures[part.start]) for band in bands]
        return {
            name: each[:, None]
            for name, each in coefficient_arrays(bands, maps, self._planck).items()
        }


def _has_maps(band: Band, calibration: Calibration | None) -> bool:
    return (calibration.index(band) if calibration else band.fixed_calibration) is not None


def _maps(source: Source, band: Band, calibration: Calibration | None) -> CameraBand:
    if calibration is not None:
        return calibration.for_camera(band)
    if band.fixed_calibration is None:
        raise InputError(
            f"'{source.instrument.name}' is a frame camera with no blackbodies, so it needs "
            "--calibration. Make one with `tircal lab fit`, or give its bands a fixed_calibration."
        )
    return fixed_maps(source.instrument, band, source.image_shape, source.counts.dtype.kind != "f")


def _left_out(
    calibration: Calibration, maps: CameraBand, housing: Floats, with_parts: bool
) -> list[str]:
    """What the uncertainty lacks because the calibration cannot know it."""
    advice, history = [], calibration.facts.history
    if np.isnan(maps.exposures[0].noise).all():
        advice.append(
            "The calibration's series had one frame at each set point, so the uncertainty "
            "leaves out the noise."
        )
    elif with_parts and not calibration.has_measured_errors:
        advice.append(
            "The calibration does not say how much noise a frame, a row or a column shares, so all "
            "of it counts as independent. Fit it again to measure that."
        )
    if maps.housing is not None and not maps.has_housing_term:
        lowest, highest = maps.housing
        if (np.abs(housing - housing.clip(lowest, highest)) > _SAME_HOUSING_KELVIN).any():
            advice.append(
                "The housing is not at the series' temperature, and the calibration has no term "
                "for it. The error from that is unknown, and the uncertainty leaves it out."
            )
    if "lab renew" in history:
        advice.append(
            "The maps were renewed from scenes. Any pattern that those had is unknown, and the "
            "uncertainty leaves it out."
        )
    if "lab crosscal" in history:
        advice.append(
            "The line was renewed against a reference. That reference's own error is unknown, and "
            "the uncertainty leaves it out."
        )
    return advice


def _housing_warnings(maps: CameraBand, kelvin: Floats, problem: str) -> list[str]:
    if maps.housing is None:
        return []
    warnings = []
    if maps.has_housing_term and (missing := int(np.isnan(kelvin).sum())):
        warnings.append(
            f"The calibration needs each frame's housing_temperature. It is lacking for "
            f"{counted(missing, 'frame')}, which are flagged. {problem}".strip()
        )
    if far := int(maps.housing.is_far(kelvin).sum()):
        warnings.append(
            f"The housing of {counted(far, 'frame')} is far from the laboratory's "
            f"{maps.housing.lowest:.1f} to {maps.housing.highest:.1f} K, so they are flagged."
        )
    return warnings


def integration_times(source: Source, calibrated: Floats) -> Floats:
    """Each frame's: the granule's own, else the instrument's, else the calibration's only one.

    NaN if it is invalid. A calibration whose series stated no time has 0, and so have its frames.
    """
    calibration_is_timed = calibrated[0] > 0
    if source.telemetry.integration_times is not None:
        valid = source.telemetry.integration_times > 0
        if calibration_is_timed:
            return np.where(valid, source.telemetry.integration_times, np.nan)
        if len(np.unique(source.telemetry.integration_times[valid])) > 1:
            raise InputError(
                f"{source.label} has several integration times, and the calibration's series "
                "stated none. Fit it again with an integration_time."
            )
        return np.where(valid, 0.0, np.nan)
    if calibration_is_timed and source.instrument.integration_time is not None:
        return np.full(source.counts.scans, source.instrument.integration_time)
    if len(calibrated) > 1:
        raise InputError(
            f"{source.label} has no integration_time. Add that array, or set integration_time in "
            "the instrument file."
        )
    return np.full(source.counts.scans, calibrated[0])

"""A camera's first pass: its stored calibration, at each frame's integration time."""

from collections.abc import Iterator, Sequence

import numpy as np

from tircal_stream.calibration.store import Calibration
from tircal_stream.chain.building import noise_to_nedt
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Band, Planck
from tircal_stream.pipeline.first_pass import CoefficientArrays, FirstPass, Segment
from tircal_stream.product import journal
from tircal_stream.product.layout import Small, small
from tircal_stream.radiometry.coefficients import camera_coefficients
from tircal_stream.sources import Source
from tircal_stream.spectral.model import Floats


class CameraPass(FirstPass):
    exposures: Floats

    def __init__(
        self,
        source: Source,
        bands: Sequence[Band],
        scans: range,
        planck: Planck,
        calibration: Calibration | None,
    ) -> None:
        if calibration is None:
            raise InputError(
                f"'{source.instrument.name}' is a frame camera with no blackbodies, so it needs "
                "--calibration. Make one with `tircal lab fit`."
            )
        self._planck = planck
        self.responses = self._maps = {band.name: calibration.for_camera(band) for band in bands}
        any_maps = self._maps[bands[0].name]
        self._seconds = integration_times(source, any_maps.times)
        chosen = self._seconds[scans.start : scans.stop]
        self.exposures = np.unique(chosen[np.isfinite(chosen)])
        if not self.exposures.size:
            raise InputError(f"No frame of {source.label} has a positive integration_time.")
        any_maps.check_times(self.exposures, source.label)
        self.warnings = []
        if untimed := int(np.isnan(chosen).sum()):
            frames = counted(untimed, "frame")
            self.warnings.append(f"No integration time, and so no calibration, for {frames}.")

    def segment(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment:
        seconds = self._seconds[scans.start : scans.stop]
        return Segment(
            scans, {b.name: camera_coefficients(b, self._maps[b.name], seconds) for b in bands}
        )

    def members(self, scans: range) -> list[Small]:
        return [
            small("integration_time", "frame", self._seconds[scans.start : scans.stop]),
            small("exposure", "exposure", self.exposures),
        ]

    def coefficient_chunks(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, CoefficientArrays]]:
        """The maps hold for every frame, so they all go with the first segment."""
        if number == 0:
            for index in range(len(self.exposures)):
                yield index, self._arrays(self.exposures[index : index + 1], bands)

    def coefficient_part(
        self, scans: range, part: range, bands: Sequence[Band], record: journal.Record
    ) -> CoefficientArrays:
        return self._arrays(self.exposures[part.start : part.stop], bands)

    def _arrays(self, times: Floats, bands: Sequence[Band]) -> CoefficientArrays:
        by_band = [[self._maps[band.name].at(time) for time in times] for band in bands]
        nedt = [
            [noise_to_nedt(exposure.noise, band, self._planck) for exposure in exposures]
            for band, exposures in zip(bands, by_band, strict=True)
        ]
        return {
            "gain": np.array([[each.gain for each in exposures] for exposures in by_band]),
            "offset": np.array([[each.offset for each in exposures] for exposures in by_band]),
            "nedt": np.array(nedt),
        }


def integration_times(source: Source, calibrated: Floats) -> Floats:
    """Each frame's: the granule's own, else the instrument's, else the calibration's only one.

    NaN if it is invalid. A calibration whose series stated no time has 0, and so have its frames.
    """
    calibration_is_timed = calibrated[0] > 0
    if source.integration_times is not None:
        valid = source.integration_times > 0
        if calibration_is_timed:
            return np.where(valid, source.integration_times, np.nan)
        if len(np.unique(source.integration_times[valid])) > 1:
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

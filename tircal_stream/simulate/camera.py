"""A simulated frame camera: pixels with their own gain, offset, dark current and faults."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Instrument
from tircal_stream.simulate import physics
from tircal_stream.simulate.flight import Overpass
from tircal_stream.simulate.physics import FILL, glow, rng
from tircal_stream.simulate.scenario import CameraEvent, Event, Faults, Scenario
from tircal_stream.simulate.scene import Scene

SETPOINTS = tuple(273.15 + celsius for celsius in (-9, -5, 5, 20, 40, 60, 70, 80))
# Of the usual time: for 2250 µs, 1250 to 2750 µs in five steps.
TIME_FACTORS = tuple(step / 18 for step in (10, 13, 16, 19, 22))
BAD_KINDS = ("dead", "stuck", "hot", "noisy")

_TOP = 2**14 - 1
_PEDESTAL = 0.06
_DARK = 0.1  # of the well, in the usual time
_USUAL_HOUSING_KELVIN = 293.0
_FULL_WELL_KELVIN = 365.0  # in the usual time


class Camera:
    def __init__(
        self, instrument: Instrument, scenario: Scenario, surface: NDArray[Any] | None = None
    ) -> None:
        if scenario.faults != Faults() or scenario.tdi or scenario.bands:
            raise InputError("faults, tdi and bands are for scanners. A camera takes bad_pixels.")
        scenario.check_events(CameraEvent, instrument.name)
        self.instrument, self.scenario, self.bands = instrument, scenario, instrument.bands
        self.scans = scenario.scans or instrument.nominal.scans
        self.columns = scenario.columns or instrument.nominal.columns
        self.usual_time = instrument.integration_time or 2e-3
        self.integration_times = np.resize(
            scenario.integration_times or self.usual_time, self.scans
        )
        stated = scenario.housing_temperatures
        self.housing_kelvin = np.resize(stated, self.scans) if stated else None
        self._rows = [slice(*band.rows or (None,)) for band in self.bands]
        self._scene = Scene(scenario.seed, self.columns, scenario.temperature, surface)
        self.overpass = None
        if scenario.flight:
            self.overpass = Overpass(
                instrument, scenario, scenario.flight, self.scans, self.columns
            )
        self._top = min(
            instrument.saturation_count or (instrument.valid_counts or (0, _TOP))[1], FILL - 1
        )

        shape, random = (instrument.detectors, self.columns), rng(scenario.hardware_seed, 30)
        down, across = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
        gain, offset, dark, noise, aged_gain, aged_offset = random.standard_normal(
            (6, *shape)
        ).clip(-4, 4)
        self._gain = (
            (1 - 0.05 * (down**2 + across**2))
            * (1 + 0.02 * gain)
            * (1 + scenario.ageing * aged_gain)
        )
        self._offset = _PEDESTAL + 0.006 * offset + 0.1 * scenario.ageing * aged_offset
        self._dark = _DARK * (1 + 0.05 * dark)
        self._noise = np.exp(0.1 * noise)
        self._housing_share = scenario.housing_share * (1 + 0.2 * (down**2 + across**2))
        self._full_well = np.ones((shape[0], 1))
        for band, rows in zip(self.bands, self._rows, strict=True):
            self._full_well[rows] = glow(band, _FULL_WELL_KELVIN) / (1 - _DARK)
            self._noise[rows] *= (
                scenario.nedt * physics.glow_per_kelvin(band) / self._full_well[rows]
            )

        count = min(scenario.bad_pixels, gain.size // 100)
        if all(band.fixed_calibration for band in self.bands):
            count = 0
        places = random.permutation(gain.size)[: count * len(BAD_KINDS)].reshape(
            len(BAD_KINDS), count
        )
        self.bad = {
            kind: np.unravel_index(place, shape)
            for kind, place in zip(BAD_KINDS, places, strict=True)
        }
        self._gain[self.bad["dead"]] = 0
        self._dark[self.bad["hot"]] *= 3
        self._noise[self.bad["noisy"]] *= 6

    def truth(self, frame: int) -> NDArray[np.float32]:
        """Give the (band, y, x) temperature in K. Each frame moves on by one band's rows."""
        if self.overpass:
            return self.overpass.truth(frame)
        height = self._rows[0].stop - self._rows[0].start
        lines = [
            range((frame + n) * height, (frame + n + 1) * height) for n in range(len(self.bands))
        ]
        return np.stack(
            [self._scene.image(band, span) for band, span in zip(self.bands, lines, strict=True)]
        )

    def _expose(
        self,
        radiances: list[NDArray[Any]],
        seconds: float,
        housing: float | None,
        frames: int,
        key: tuple[int, ...],
    ) -> NDArray[np.uint16]:
        radiance = np.zeros(self._gain.shape)
        for band, rows, values in zip(self.bands, self._rows, radiances, strict=True):
            radiance[rows] = values
            if housing is not None:  # the pedestal has the rest
                warmer = glow(band, housing) - glow(band, _USUAL_HOUSING_KELVIN)
                radiance[rows] += self._housing_share[rows] * warmer
        well = (self._gain * radiance / self._full_well + self._dark) * seconds / self.usual_time
        nonlinearity = self.scenario.nonlinearity
        share = self._offset + (1 - _PEDESTAL) * physics.compress(
            well, 0.02 if nonlinearity is None else nonlinearity
        )
        for band, rows in zip(self.bands, self._rows, strict=True):
            if band.fixed_calibration:  # its maker's electronics have made the pixels alike
                offset, gain = band.fixed_calibration
                share[rows] = (radiance[rows] - offset) / gain / self._top
        counts = rng(self.scenario.seed, *key).standard_normal((frames, *share.shape), np.float32)
        counts *= (self._noise * self._top * (1 - _PEDESTAL)).astype(np.float32)
        counts += (share * self._top).astype(np.float32)
        down, across = self.bad["stuck"]
        counts[:, down, across] = self._top // 3
        return np.rint(counts.clip(0, self._top, out=counts), out=counts).astype(np.uint16)

    def frame(self, frame: int) -> NDArray[np.uint16]:
        """The frame as it reaches the ground."""
        events: dict[str, Event] = {
            event.kind: event
            for event in self.scenario.events
            if frame in event.scans_of(self.scans)
        }
        if "repeated_frames" in events:
            frame = max(events["repeated_frames"].start - 1, 0)
        counts = self._as_taken(frame)
        if "other_gain_mode" in events:
            amplified = counts * (1 + events["other_gain_mode"].size)
            counts = np.rint(amplified.clip(0, self._top)).astype(np.uint16)
        if "flipped_frames" in events:
            counts = counts[:, ::-1]
        if "blank_frames" in events:
            counts = np.full_like(counts, np.clip(events["blank_frames"].size, 0, self._top))
        return counts

    def _as_taken(self, frame: int) -> NDArray[np.uint16]:
        scenario = self.scenario
        radiances = [
            physics.before_correction(
                band, glow(band, kelvin + scenario.bias) * (1 + scenario.gain_error)
            )
            for band, kelvin in zip(self.bands, self.truth(frame), strict=True)
        ]
        housing = None if self.housing_kelvin is None else self.housing_kelvin[frame]
        seconds = self.integration_times[frame]
        return np.asarray(self._expose(radiances, seconds, housing, 1, (31, frame))[0])

    def setpoint(
        self, number: int, kelvin: float, seconds: float, frames: int, housing: float | None = None
    ) -> NDArray[np.uint16]:
        source = kelvin, self.scenario.source_emissivity, self.scenario.source_surround
        radiances = [physics.grey_glow(band, *source) for band in self.bands]
        return self._expose(radiances, seconds, housing, frames, (32, number))

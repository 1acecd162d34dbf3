"""A simulated scanner: its detectors, blackbodies and thermometers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Blackbody, Instrument
from tircal_stream.simulate import focal_plane, physics
from tircal_stream.simulate.faults import FaultPlan
from tircal_stream.simulate.physics import FILL, glow, rng
from tircal_stream.simulate.scenario import ScannerEvent, Scenario
from tircal_stream.simulate.scene import Scene
from tircal_stream.simulate.timeline import Timeline

Floats = NDArray[np.float64]
Reads = NDArray[np.uint16]

SETPOINTS = (278.0, 300.0, 328.0, 360.0, 400.0, *map(float, range(450, 751, 50)))

_PEDESTAL = 0.08  # of the count range, at no radiance
_FULL_SCALE_KELVIN = 400.0
_LEAST_NOISE = 0.8  # counts
_DRIFT_SCANS = 150
_MIRROR_KELVIN = 285.0
_DEFAULT_KELVIN = (285.0, 320.0)


@dataclass(frozen=True)
class Detectors:
    """One band's detectors. Counts are shares of the range, and radiance of its full scale."""

    full_scale: float
    gain: Floats
    offset: Floats
    noise: Floats
    phase: Floats
    shortfall: Floats  # of the signal at full scale


class Scanner:
    def __init__(
        self, instrument: Instrument, scenario: Scenario, surface: NDArray[Any] | None = None
    ) -> None:
        self.instrument, self.scenario = instrument, scenario
        nominal = instrument.nominal
        self.bands = (
            tuple(map(instrument.band, scenario.bands)) if scenario.bands else instrument.bands
        )
        self.scans, self.columns = (
            scenario.scans or nominal.scans,
            scenario.columns or nominal.columns,
        )
        self.views, self.stages = nominal.views, max(scenario.tdi, 1)
        scenario.check_events(ScannerEvent, instrument.name)
        self._timeline = Timeline(scenario.events, self.scans, scenario.seed)
        self.scan_times = self._timeline.scan_times(nominal.scan_seconds or 1.0)
        self._scene = Scene(scenario.seed, self.columns, scenario.temperature, surface)
        self._set_count_range()
        self.detectors = [self._make_detectors(band) for band in self.bands]
        shape = (
            len(self.bands),
            self.stages,
            self.scans,
            instrument.detectors,
            self.columns,
            self.views,
        )
        empty = [instrument.band(name) for name in scenario.faults.empty_bands]
        positions = [self.bands.index(band) for band in empty if band in self.bands]
        # Without adc_bits only the sum is checked, so a bad read must spoil that by itself.
        top = self._top if self._per_read else self._top * self.stages
        self.faults = FaultPlan(scenario.faults, scenario.seed, shape, positions, min(top, FILL))
        for band, detector in self.faults.dead:
            self.detectors[band].gain[detector] = 0
        for band, detector in self.faults.noisy:
            self.detectors[band].noise[detector] = 6 * np.median(self.detectors[band].noise)

    def _set_count_range(self) -> None:
        """One read's range, and what a read above it becomes."""
        instrument = self.instrument
        lowest, highest = instrument.valid_counts or (0, FILL - 1)
        saturation = instrument.saturation_count
        if instrument.saturates_at_low_counts:
            lowest, saturation = saturation or 0, None
        self._per_read = bool(self.scenario.tdi and instrument.adc_bits)
        if self._per_read:
            lowest, saturation = 0, (2 ** (instrument.adc_bits or 0) - 1) * self.stages
        top = min(highest, FILL - 1) if saturation is None else saturation
        self._bottom, self._top = max(lowest, 0) / self.stages, int(np.ceil(top / self.stages))
        self._overflow = (
            self._top if saturation is not None and (self._per_read or self.stages == 1) else FILL
        )
        if not self._bottom + 50 < self._top < FILL:
            raise InputError(
                f"The counts of '{instrument.name}' do not fit the simulator's 16 bits."
            )

    @property
    def _span(self) -> float:
        return self._top - self._bottom

    def _make_detectors(self, band: Band) -> Detectors:
        random = rng(self.scenario.hardware_seed, 20, self.instrument.bands.index(band))
        gain, offset, noise, phase = random.standard_normal((4, self.instrument.detectors)).clip(
            -3, 3
        )
        full_scale, share = 1.0, 3e-4
        if band.thermal:
            full_scale = float(glow(band, band.saturation_temperature or _FULL_SCALE_KELVIN))
            share = (
                self.scenario.nedt * physics.glow_per_kelvin(band) / full_scale * (1 - _PEDESTAL)
            )
        typical = max(share, _LEAST_NOISE / (self._span * np.sqrt(self.stages)))
        spread = self.scenario.nonlinearity_spread * random.standard_normal(len(gain)).clip(-3, 3)
        gain, offset = 1 + 0.025 * gain, _PEDESTAL + 0.008 * offset
        if band.fixed_calibration:
            gain, offset = (
                np.full(len(gain), each) for each in self._stated_line(band, full_scale)
            )
        shortfall = (self.scenario.nonlinearity or 0.0) * (1 + spread)
        return Detectors(full_scale, gain, offset, typical * np.exp(0.2 * noise), phase, shortfall)

    def _stated_line(self, band: Band, full_scale: float) -> tuple[float, float]:
        """The gain and the offset of detectors that their maker's figures describe."""
        assert band.fixed_calibration is not None
        at_no_counts, per_count = band.fixed_calibration
        reads = (np.array([0, full_scale]) - at_no_counts) / per_count / self.stages
        dark, bright = (reads - self._bottom) / self._span
        if self.instrument.gain_sign == "negative":
            dark, bright = 1 - dark, 1 - bright
        return (bright - dark) / (1 - _PEDESTAL), dark

    def mirror_kelvin(self, scan: int) -> float:
        stated = self.scenario.housing_temperatures or (_MIRROR_KELVIN,)
        return stated[scan % len(stated)]

    def _off_mirror(self, band: Band, radiance: Any, reflectance: Any, scan: int) -> Any:
        own_glow = float(glow(band, self.mirror_kelvin(scan))) if band.thermal else 0.0
        return physics.off_mirror(radiance, reflectance, own_glow)

    def noise(self, band: int) -> Floats:
        """Each detector's true noise in radiance, rounding included."""
        own = self.detectors[band]
        share = np.sqrt(own.noise**2 + 1 / (12 * self._span**2 * self.stages))
        return np.asarray(share * own.full_scale / (1 - _PEDESTAL) / np.maximum(own.gain, 1e-9))

    def _observe(
        self,
        band: int,
        radiance: NDArray[Any],
        scan: int | None,
        key: tuple[int, ...],
        lag: int = 0,
    ) -> Reads:
        """(stage, detector, column) reads of (detector, column) linear radiance."""
        own, scenario = self.detectors[band], self.scenario
        wander = (
            0
            if scan is None or self.bands[band].fixed_calibration
            else scenario.drift * np.sin(2 * np.pi * scan / _DRIFT_SCANS + own.phase)
        )
        gain, offset = own.gain * (1 + wander), own.offset + wander * _PEDESTAL
        if scan is not None and scenario.events:
            gain = gain * self._timeline.gain(scan, len(gain))
            offset = offset + self._timeline.offset(scan, len(gain)) * self._view_span(band)
        gain = (gain / own.full_scale)[:, None].astype(np.float32)
        if scan is not None and (side := scan % self.instrument.mirror_sides):
            reflectance = 1 - side * scenario.mirror_difference
            radiance = self._off_mirror(self.bands[band], radiance, reflectance, scan)
        if self.bands[band].is_nonlinear:
            counts_per_radiance = gain * (1 - _PEDESTAL) * self._span * self.stages
            bend = np.reshape(self.bands[band].nonlinearity, (-1, 1)) * counts_per_radiance**2
            radiance = physics.signal_behind(radiance, bend)
        shortfall = own.shortfall[:, None].astype(np.float32)
        share = physics.compress(gain * radiance.astype(np.float32), shortfall)
        share = share * (1 - _PEDESTAL) + offset[:, None].astype(np.float32)
        falling = self.instrument.gain_sign == "negative"
        clean = self._bottom + self._span * (1 - share if falling else share)
        well = self._timeline.well(self.bands[band].name)
        sigma = (own.noise * self._span * np.sqrt(self.stages))[:, None].astype(np.float32)
        random = rng(scenario.seed, *key, self.instrument.bands.index(self.bands[band]))
        reads = np.empty((self.stages, *clean.shape), np.uint16)
        for stage in range(self.stages):
            counts = random.standard_normal(clean.shape, np.float32)
            counts *= sigma
            counts += np.roll(clean, stage * lag, axis=-1) if lag else clean
            if falling:
                np.maximum(counts, np.ceil(self._top - well * self._span), out=counts)
            elif well < 1:
                np.minimum(counts, self._bottom + well * self._span, out=counts)
            np.rint(counts, out=counts)
            counts[counts >= self._top] = self._overflow
            counts[counts < self._bottom] = FILL
            reads[stage] = counts
        return reads

    def truth(self, scan: int, aligned: bool = False) -> NDArray[np.float32]:
        """(band, detector, column) brightness temperature; in a reflective band, reflectance.

        It is what each band sees, or if `aligned` what it would see in the reference band's place.
        """
        lines = range(scan * self.instrument.detectors, (scan + 1) * self.instrument.detectors)
        scenario, images = self.scenario, []
        for band in self.bands:
            offset = focal_plane.offset_of(self.instrument, band)
            if aligned or offset is None or scenario.temperature or not scenario.band_offsets:
                images.append(self._scene.image(band, lines))
            else:
                images.append(focal_plane.shifted_image(self._scene, band, lines, offset))
        return np.stack(images)

    def _nominal_kelvin(self, which: int) -> float:
        blackbody = self._blackbody(which)
        middle = sum(blackbody.valid_temperature) / 2 if blackbody.valid_temperature else None
        return blackbody.nominal_temperature or middle or _DEFAULT_KELVIN[which]

    def _blackbody(self, which: int) -> Blackbody:
        return (self.instrument.cold, self.instrument.hot)[which]

    def _core_kelvin(self, which: int, seconds: NDArray[Any]) -> Floats:
        """What a perfect thermometer in the cold (0) or the hot (1) blackbody would read."""
        at_rest = self._nominal_kelvin(which) + 0.15 + 0.1 * np.sin(seconds / 200 + which)
        return np.asarray(at_rest + self._timeline.warming(which, self._scan_at(seconds)))

    def _scan_at(self, seconds: NDArray[Any]) -> Floats:
        return np.asarray(np.interp(seconds, self.scan_times, np.arange(self.scans)))

    def _radiance_span(self, band: Band) -> float:
        """Between the blackbodies as the granule starts; a tenth of full scale if it is unlit."""
        cold, hot = (self._blackbody_radiance(which, band, 0) for which in (0, 1))
        return hot - cold if band.thermal else 0.1

    def _view_span(self, band: int) -> float:
        """Give the span between the blackbodies as a share of the count range."""
        full_scale = self.detectors[band].full_scale
        return self._radiance_span(self.bands[band]) / full_scale * (1 - _PEDESTAL)

    def _blackbody_radiance(self, which: int, band: Band, scan: int) -> float:
        blackbody = self._blackbody(which)
        if not band.thermal or blackbody.space:
            return band.space_radiance
        core = self._core_kelvin(which, self.scan_times[scan])
        skin = sum(
            term * core**power for power, term in enumerate(blackbody.temperature_correction)
        )
        mirrored = (1 - blackbody.emissivity) * glow(band, blackbody.surround_temperature or 100)
        return float(blackbody.emissivity * glow(band, skin) + mirrored)

    def earth(self, scan: int) -> Reads:
        """Simulate one scan's (band, stage, detector, column) reads of the Earth."""
        scenario, reads = self.scenario, []
        for index, (band, scene) in enumerate(zip(self.bands, self.truth(scan), strict=True)):
            radiance = (
                glow(band, scene + scenario.bias) * (1 + scenario.gain_error)
                if band.thermal
                else scene
            )
            linear = physics.before_correction(band, radiance)
            if band.scan_response:
                angles = np.linspace(-1, 1, self.columns)
                reflectance = sum(term * angles**n for n, term in enumerate(band.scan_response))
                linear = self._off_mirror(band, linear, reflectance, scan)
            reads.append(self._observe(index, linear, scan, (21, scan), self.instrument.tdi_lag))
        self.faults.damage("counts", scan, stacked := np.stack(reads))
        return stacked

    def _uniform(self, radiances: Sequence[Any], scan: int | None, key: tuple[int, ...]) -> Reads:
        shape = (self.instrument.detectors, self.views)
        return np.stack(
            [self._observe(i, np.full(shape, r), scan, key) for i, r in enumerate(radiances)]
        )

    def blackbody(self, which: int, scan: int) -> Reads:
        """Simulate (band, stage, detector, view) reads of the cold (0) or the hot (1) blackbody."""
        radiances = [self._blackbody_radiance(which, band, scan) for band in self.bands]
        if not self.scenario.events:
            reads = self._uniform(radiances, scan, (22 + which, scan))
        else:
            stray = self._timeline.stray_light(which, scan, (self.instrument.detectors, self.views))
            lit = [
                r + stray * self._radiance_span(b)
                for r, b in zip(radiances, self.bands, strict=True)
            ]
            reads = self._uniform(lit, scan, (22 + which, scan))
            full_range = -self._span if self.instrument.gain_sign == "negative" else self._span
            for band, own in enumerate(reads):
                self._timeline.replace_views(which, scan, own, self._view_span(band) * full_range)
        self.faults.damage(("cold", "hot")[which], scan, reads)
        return reads

    def setpoint(self, number: int, kelvin: float) -> Reads:
        """Simulate (band, stage, detector, view) reads of a source that lights every band."""
        source = kelvin, self.scenario.source_emissivity, self.scenario.source_surround
        radiances = [
            float(
                physics.grey_glow(b, *source) / (1 if b.thermal else 1.6 * glow(b, SETPOINTS[-1]))
            )
            for b in self.bands
        ]
        return self._uniform(radiances, None, (24, number))

    def thermometer_bias(self, which: int) -> float:
        """By how many K all of one blackbody's thermometers read too high."""
        return self._draw_bias(which, rng(self.scenario.seed, 25, which))

    def _draw_bias(self, which: int, random: np.random.Generator) -> float:
        bias = random.normal(0, self._blackbody(which).temperature_uncertainty)
        return bias if self.scenario.thermometer_error else 0.0

    def thermometers(self, which: int, seconds: NDArray[Any]) -> Floats:
        """Simulate (reading, sensor) kelvin, with 0 for a reading that was lost."""
        scenario, faults = self.scenario, self.scenario.faults
        random = rng(scenario.seed, 25, which)
        sensors = len(self._blackbody(which).sensor_polynomials) or self.instrument.nominal.sensors
        bias = self._draw_bias(which, random)
        kelvin = self._core_kelvin(which, seconds)[:, None] + random.normal(
            bias, 0.01, (len(seconds), sensors)
        )
        if sensors > 1:
            kelvin += scenario.sensor_spread * np.linspace(-0.5, 0.5, sensors)
        if scenario.thermometer_step:
            kelvin = np.rint(kelvin / scenario.thermometer_step) * scenario.thermometer_step
        self._timeline.spoil_readings(which, self._scan_at(seconds), kelvin)
        if scenario.sensors_in_turn:
            turn = np.arange(len(seconds)) % (sensors + 1)
            kelvin[turn[:, None] != np.arange(sensors)] = 0
        for sensor in random.permutation(sensors)[: faults.lying_sensors]:
            kelvin[:, sensor] += random.choice([-60, -3, 2, 5, np.nan])
        for start in random.integers(len(seconds), size=faults.thermometer_gaps):
            kelvin[start : start + random.integers(1, 4)] = 0
        kelvin[np.isin(seconds, self.scan_times[self.faults.lost_scans])] = 0
        return (
            np.zeros_like(kelvin) if faults.dead_thermometers == ("cold", "hot")[which] else kelvin
        )

    def thermometer_counts(self, which: int, seconds: NDArray[Any]) -> Floats:
        """Simulate (reading, sensor) counts, through each sensor's `sensor_polynomials`."""
        polynomials, kelvin = (
            self._blackbody(which).sensor_polynomials,
            self.thermometers(which, seconds),
        )
        counts = np.transpose(list(map(physics.sensor_counts, kelvin.T, polynomials)))
        return np.where(kelvin == 0, 0, counts)

    @property
    def reading_times(self) -> Floats:
        """Once a second, from before the first scan to after the last."""
        return np.arange(-1.4, self.scan_times[-1] + 2)

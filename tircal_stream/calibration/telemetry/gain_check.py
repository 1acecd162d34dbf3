"""Test each line's gain against the same detector's in the scans around it: gain is slow.

A line that fails has an input that jumped. That input is dropped, and later borrowed. Arrays are
(scan, band, detector), for one band.
"""

from functools import cached_property

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.telemetry.held_readings import Correction
from tircal_stream.calibration.telemetry.history import GainHistory, gain_departure
from tircal_stream.calibration.telemetry.neighbours import (
    LONGEST_FAULT,
    Bounds,
    Comparison,
    compare_with_neighbours,
    running_median,
    steps,
    typical_step,
)
from tircal_stream.calibration.telemetry.telemetry import Telemetry, is_pure_gain_change
from tircal_stream.instrument.spectral.model import Floats

_MOST_WANDER = 0.01  # a share of the gain


class GainTest(Struct, frozen=True, dict=True):
    telemetry: Telemetry
    history: GainHistory
    bounds: Bounds
    compared: Comparison  # of the responsivity

    @classmethod
    def of(cls, telemetry: Telemetry, history: GainHistory) -> "GainTest":
        bounds = Bounds.of(history.setting)
        compared = compare_with_neighbours(
            telemetry.responsivity, telemetry.noise, bounds, least_scatter=history.jitter
        )
        return cls(telemetry, history, bounds, compared)

    @cached_property
    def failed(self) -> Mask:
        """Lines that leave their neighbours, alone or with their whole band."""
        measured = np.isfinite(self.telemetry.responsivity)
        failed = measured & (self.compared.faulty | self.history.faulty[:, None, None])
        if self.history.is_short and failed.any():
            # So few scans can hide a real wander of the gain, which moves both views in proportion.
            slight = np.abs(self.compared.departure / self.compared.expected) < _MOST_WANDER
            failed &= ~(slight & self._moved_in_proportion(dark_scatter=0.0))
        return failed

    @property
    def reversed(self) -> Mask:
        """Lines whose counts run the other way from their detector's usual ones."""
        return np.asarray(self.telemetry.responsivity * self.history.usual_responsivity < 0)

    def at_fault(self) -> tuple[Mask, Mask]:
        """The lines whose cold and whose hot reference must go: the view with its temperature.

        A reference stays only if it plainly kept still while the other jumped.
        """
        if not self.failed.any():
            return self.failed, self.failed
        fault = np.abs(self.compared.departure * self.telemetry.span)
        cold_still, hot_still = (
            np.maximum(np.abs(jump), step) < fault / 3
            for jump, step in zip(self._jumps, self.offset_steps, strict=True)
        )
        faulty = self.failed & ~self._maybe_commanded
        return faulty & (hot_still | ~cold_still), faulty & (cold_still | ~hot_still)

    def corrections(self, gain_tolerance: float | None) -> tuple[Correction, Correction]:
        """Find the corrections to the cold and the hot reference of the lines that stay."""
        compared = self.compared
        cold, hot = self.history.cold[:, None, None], self.history.hot[:, None, None]
        usual, suspect = self.history.usual_responsivity, self.history.suspect[:, None, None]
        if gain_tolerance is not None:
            _, too_far = gain_departure(
                compared.expected, compared.expected_error, usual, gain_tolerance
            )
            suspect = suspect | too_far
        if suspect.any():
            # Stray light on the hot blackbody is the usual cause, but not the only one.
            excursion = Correction.where(suspect, compared.expected / usual)
            cold, hot = cold | excursion.flag_only(), hot | excursion
        if self.failed.any():
            ratio = self.telemetry.responsivity / compared.expected
            unproven = Correction.where(self._maybe_commanded, ratio).flag_only()
            cold, hot = cold | unproven, hot | unproven
        return cold, hot

    @cached_property
    def offset_steps(self) -> tuple[Floats, Floats]:
        """How far each view usually moves from one scan to the next, beyond what its blackbody
        explains. In counts."""
        usual = self.history.usual_responsivity
        cold, hot = (
            typical_step(steps(counts) - usual * steps(radiance), self.bounds)
            for counts, radiance in self._references
        )
        return cold, hot

    @cached_property
    def contrast_step(self) -> Floats:
        """The same for the difference between the views."""
        return typical_step(steps(self.telemetry.responsivity), self.bounds) * self.telemetry.span

    @property
    def _references(self) -> list[tuple[Floats, Floats]]:
        inputs = self.telemetry
        return [(inputs.cold.level, inputs.cold_radiance), (inputs.hot.level, inputs.hot_radiance)]

    @cached_property
    def _jumps(self) -> list[Floats]:
        """How far each view lies from where its neighbours and its temperature put it."""

        def departure(values: Floats) -> Floats:
            return values - running_median(values, LONGEST_FAULT, self.bounds)

        return [
            departure(counts) - self.compared.expected * departure(radiance)
            for counts, radiance in self._references
        ]

    @cached_property
    def _maybe_commanded(self) -> Mask:
        """Failed lines that look like a change of gain, where the granule ends too soon to tell.

        They keep their own views, with the flag.
        """
        pure = self._moved_in_proportion(self.offset_steps[0])
        return self.failed & pure & self.history.near_an_end[:, None, None]

    def _moved_in_proportion(self, dark_scatter: Floats | float) -> Mask:
        change, cold_radiance = self.compared.departure, self.telemetry.cold_radiance
        dark_change = self._jumps[0] - change * cold_radiance
        return is_pure_gain_change(change, dark_change, dark_scatter, cold_radiance)

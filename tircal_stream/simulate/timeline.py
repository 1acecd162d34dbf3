"""What a scenario's events do to a scanner, scan by scan: real changes, and faults of telemetry."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.simulate.physics import rng
from tircal_stream.simulate.scenario import Event

Floats = NDArray[np.float64]

_BLACKBODIES = ("cold", "hot")
_MOST_VIEWS = 0.7


class Timeline:
    def __init__(self, events: Sequence[Event], scans: int, seed: int) -> None:
        self._events, self._scans, self._seed = events, scans, seed

    def _of_kind(self, kind: str, which: int | None = None) -> Iterator[tuple[Event, range]]:
        """The events of a kind, on one blackbody if `which` is given, each with its scans."""
        for event in self._events:
            if event.kind == kind and (which is None or event.blackbody == _BLACKBODIES[which]):
                yield event, event.scans_of(self._scans)

    def _during(self, kind: str, scan: int, which: int | None = None) -> Iterator[Event]:
        return (event for event, scans in self._of_kind(kind, which) if scan in scans)

    # Real changes, which the Earth counts share.

    def scan_times(self, period: float) -> Floats:
        times = np.arange(self._scans, dtype=np.float64) * period
        for event, scans in self._of_kind("time_gap"):
            times[scans.start :] += event.size
        return times

    def gain(self, scan: int, detectors: int) -> Floats:
        """Each detector's gain, against that of its electronics at rest."""
        gain = np.ones(detectors)
        for event in self._during("gain_change", scan):
            gain[event.detectors] *= 1 + event.size
        for event in self._during("mirror_sides", scan):
            gain *= 1 + event.size * (scan % 2)
        for event, scans in self._of_kind("gain_drift"):
            gain *= 1 + event.size * _progress(scan, scans)
        return gain

    def offset(self, scan: int, detectors: int) -> Floats:
        """Each detector's extra offset, as a share of the span between the views."""
        offset = np.zeros(detectors)
        for event in self._during("offset_jumps", scan):
            jumps = rng(self._seed, 40, scan).normal(0, abs(event.size), detectors)
            offset[event.detectors] += jumps[event.detectors]
        return offset

    def warming(self, which: int, scan: NDArray[Any]) -> Floats:
        """Kelvin that a blackbody has gained by these scans, which need not be whole."""
        warming = np.zeros(np.shape(scan))
        for event, scans in self._of_kind("warm_up", which):
            warming += event.size * _progress(scan, scans)
        return warming

    def well(self, band: str) -> float:
        """The share of its count range at which a band clips."""
        shares = [e.size for e, _ in self._of_kind("shallow_well") if e.band in (None, band)]
        return min(shares, default=1.0)

    # Faults, which only the telemetry suffers.

    def stray_light(self, which: int, scan: int, shape: tuple[int, int]) -> Floats:
        """What the (detector, view) views see beyond their blackbody, as a share of the span."""
        light = np.zeros(shape)
        for event in self._during("wrong_views", scan, which):
            light[event.detectors] += event.size
        for event in self._during("most_views", scan, which):
            light[event.detectors, : round(_MOST_VIEWS * shape[1])] += event.size
        for event, scans in self._of_kind("sunlight", which):
            light += event.size * np.sin(np.pi * _progress(scan, scans)) ** 2
        return light

    def replace_views(self, which: int, scan: int, reads: NDArray[Any], span: float) -> None:
        """Spoil (stage, detector, view) reads in place. `span` is hot minus cold counts."""
        for event in self._during("zeroed_views", scan, which):
            reads[:, event.detectors] = 0
        for event in self._during("clipped_views", scan, which):
            rows = reads[:, event.detectors]
            limit = np.rint(np.median(rows, axis=-1, keepdims=True) - event.size * span)
            rows[...] = np.minimum(rows, limit) if span > 0 else np.maximum(rows, limit)

    def spoil_readings(self, which: int, scan: NDArray[Any], kelvin: Floats) -> None:
        """Spoil (reading, sensor) kelvin in place. `scan` says when each reading was taken."""

        def spoilt(kind: str) -> Iterator[tuple[Event, slice]]:
            for event, scans in self._of_kind(kind, which):
                start, stop = np.searchsorted(np.rint(scan), [scans.start, scans.stop])
                if stop > start:
                    yield event, slice(start, stop)

        for event, readings in spoilt("thermometer_spike"):
            kelvin[readings, event.sensors] += event.size
        for event, readings in spoilt("thermometer_freeze"):
            kelvin[readings, event.sensors] = kelvin[readings.start, event.sensors]
        for event, readings in spoilt("thermometer_dropout"):
            kelvin[readings, event.sensors] = 0


def _progress(scan: Any, scans: range) -> Any:
    return np.clip((scan - scans.start) / max(len(scans), 1), 0, 1)

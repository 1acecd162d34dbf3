"""Where a scenario's faults fall, and what they do to the counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.simulate.physics import FILL, rng
from tircal_stream.simulate.scenario import Faults

MEMBERS = ("counts", "cold", "hot")
_ALL = slice(None)


@dataclass(frozen=True)
class Event:
    """Some reads of some members become `value`, or rise by it."""

    members: tuple[str, ...]
    scans: range
    band: slice
    detectors: slice
    columns: slice  # or views
    value: int
    stage: slice
    adds: bool = False


class FaultPlan:
    def __init__(
        self,
        faults: Faults,
        seed: int,
        shape: tuple[int, int, int, int, int, int],
        empty: list[int],
        top: int,
    ) -> None:
        """`shape` is (band, stage, scan, detector, column, view); `top` is a saturated read."""
        self._random, self._shape, self._top = rng(seed, 10), shape, top
        self.lost_scans = sorted({self._pick(2).start for _ in range(faults.lost_scans)})
        self.dead, self.noisy = (
            [(self._pick(0).start, self._pick(3).start) for _ in range(count)]
            for count in (faults.dead_detectors, faults.noisy_detectors)
        )
        self.events = list(self._events(faults, empty, top))

    def _pick(self, axis: int, longest: int = 1) -> slice:
        start = int(self._random.integers(self._shape[axis]))
        return slice(
            start,
            min(start + int(self._random.integers(1, max(longest, 1) + 1)), self._shape[axis]),
        )

    def _events(self, faults: Faults, empty: list[int], top: int) -> Iterator[Event]:
        pick, random = self._pick, self._random
        scans, views = range(self._shape[2]), self._shape[5]

        def view() -> tuple[str]:
            return (MEMBERS[random.integers(1, 3)],)

        for _ in range(faults.dropouts):
            yield Event(("counts",), scans[pick(2)], pick(0), pick(3, 40), pick(4, 400), FILL, _ALL)
        for _ in range(faults.bad_reads):
            value = int(random.choice([FILL, top]))
            yield Event(("counts",), scans[pick(2)], pick(0), pick(3), pick(4), value, pick(1))
        for count, value in ((faults.view_fill, FILL), (faults.saturated_views, top)):
            for _ in range(count):
                yield Event(
                    view(), scans[pick(2)], pick(0), pick(3), pick(5, views // 3), value, pick(1)
                )
        for _ in range(faults.cosmic_rays):
            hit = int(random.integers(top // 20, top // 3))
            yield Event(view(), scans[pick(2)], pick(0), pick(3), pick(5), hit, pick(1), adds=True)
        for _ in range(faults.view_gaps):
            yield Event(view(), scans[pick(2, 6)], pick(0), pick(3, 64), _ALL, FILL, _ALL)
        for _ in range(faults.frozen_views):
            yield Event(view(), scans[pick(2)], pick(0), pick(3), _ALL, 0, _ALL)
        for _ in range(faults.stuck_detectors):
            value, run = int(random.integers(top // 10, top // 2)), scans[pick(2, len(scans))]
            run = scans if random.random() < 0.5 else run
            yield Event(MEMBERS, run, pick(0), pick(3), _ALL, value, _ALL)
        if faults.failed_blackbody != "none":
            yield Event((faults.failed_blackbody,), scans, _ALL, _ALL, _ALL, FILL, _ALL)
        for scan in self.lost_scans:
            yield Event(MEMBERS, scans[scan : scan + 1], _ALL, _ALL, _ALL, FILL, _ALL)
        for band in empty:
            yield Event(MEMBERS, scans, slice(band, band + 1), _ALL, _ALL, FILL, _ALL)

    def damage(self, member: str, scan: int, reads: NDArray[Any]) -> None:
        """Spoil one scan's (band, stage, detector, column) reads in place."""
        for event in self.events:
            if member in event.members and scan in event.scans:
                part = reads[event.band, event.stage, event.detectors, event.columns]
                raised = np.where(
                    part == FILL, FILL, np.minimum(part + np.int64(event.value), self._top)
                )
                part[...] = raised if event.adds else event.value

"""The sides of a scan mirror take turns, and each side's scans are calibrated as a granule."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.arraymath import Indices, Mask
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.telemetry.clock import scan_period, scan_seconds
from tircal_stream.calibration.telemetry.history import Excursion, GainHistory
from tircal_stream.instrument.spectral.model import Floats


class Side(Struct, frozen=True):
    scans: Indices  # of the granule, ascending

    def places(self, scans: range) -> slice:
        """Where those of its scans that are among `scans` lie in its own sequence."""
        first, stop = np.searchsorted(self.scans, [scans.start, scans.stop]).tolist()
        return slice(first, stop)

    def around(self, scans: range, reach: int) -> slice:
        """The same, with `reach` more of its own on either side."""
        places = self.places(scans)
        return slice(max(places.start - reach, 0), min(places.stop + reach, len(self.scans)))


def mirror_sides(count: int, scans: int, scan_times: Floats | None) -> list[Side]:
    """Those that have any scans. The mirror goes on turning while scans are lost."""
    turns, seconds = np.arange(scans), scan_seconds(scan_times)
    if count > 1 and seconds is not None:
        periods = np.diff(seconds, prepend=seconds[0]) / scan_period(seconds)
        turns = np.cumsum(np.clip(np.rint(periods), 1, 2**31).astype(np.int64))
    sides = (np.flatnonzero((turns - turns[0]) % count == side) for side in range(count))
    return [Side(each) for each in sides if each.size]


def interleaved(parts: Sequence[NDArray[Any]], scans: Sequence[Indices]) -> NDArray[Any]:
    """Each side's values for its `scans`, in the order of the granule."""
    if len(parts) == 1:
        return parts[0].copy()
    return np.concatenate(parts)[np.argsort(np.concatenate(scans))]


def interleaved_coefficients(
    parts: Sequence[Coefficients], scans: Sequence[Indices]
) -> Coefficients:
    by_side = [part.arrays() for part in parts]
    arrays: dict[str, Any] = {
        name: interleaved([own[name] for own in by_side], scans) for name in by_side[0]
    }
    return replace(parts[0], **arrays)


class BandHistory(Struct, frozen=True):
    """A band's history on each side. Its properties are by the granule's own scans."""

    sides: Sequence[Side]
    by_side: Sequence[GainHistory]

    def _of_granule(self, values: Callable[[GainHistory], Mask]) -> Mask:
        return interleaved(list(map(values, self.by_side)), [side.scans for side in self.sides])

    @property
    def contradicted(self) -> Mask:
        return self._of_granule(lambda history: history.contradicted)

    @property
    def seen(self) -> Mask:
        return self._of_granule(lambda history: history.seen)

    @property
    def excursions(self) -> list[Excursion]:
        """Those that the sides share are one."""
        found = [
            Excursion(
                int(side.scans[each.first_scan]), int(side.scans[each.last_scan]), each.departure
            )
            for side, history in zip(self.sides, self.by_side, strict=True)
            for each in history.excursions
        ]
        merged: list[Excursion] = []
        for each in sorted(found, key=lambda excursion: excursion.first_scan):
            if merged and each.first_scan <= merged[-1].last_scan + 1:
                last = merged.pop()
                departure = max(last.departure, each.departure, key=abs)
                each = Excursion(last.first_scan, max(last.last_scan, each.last_scan), departure)
            merged.append(each)
        return merged

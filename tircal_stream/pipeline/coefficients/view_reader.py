"""Read a scanner's views and reduce them to levels, keeping the scans that were read last."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tircal_stream.calibration.telemetry.views import Levels, Views, reduce_views
from tircal_stream.instrument import Band
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.pipeline.execution.reading import band_rules, note_read
from tircal_stream.product import journal
from tircal_stream.product.calibrations.store import Calibration
from tircal_stream.readers import Source
from tircal_stream.readers.decoding.cube import Cube
from tircal_stream.scratch import Scratch

VIEW_PIECE_BYTES = 1_000_000


def view_piece_scans(cube: Cube) -> int:
    """How many scans of views to read at once: whole chunks, if they are of a modest size."""
    scan_bytes = cube.bands * cube.stages * cube.detectors * cube.columns * cube.dtype.itemsize
    scans = max(VIEW_PIECE_BYTES // scan_bytes, 1)
    return scans - scans % cube.scan_step or scans


class _Kept(NamedTuple):
    scans: range
    reduced: Floats  # (blackbody, the arrays of `Levels`, scan, detector)


class ViewReader:
    """Neighbouring segments need many of the same scans, so each band's last run is kept."""

    def __init__(self, source: Source, calibration: Calibration | None) -> None:
        self._source, self._cubes = source, source.telemetry.views or ()
        self._rules = [band_rules(source, cube, calibration) for cube in self._cubes]
        self._kept: dict[str, _Kept] = {}

    def run(self, scans: range, bands: Sequence[Band], record: journal.Record) -> list[Views]:
        """Each band's views of consecutive scans."""
        by_kept_scans: dict[range, list[Band]] = {}
        for band in bands:
            kept = self._kept.get(band.name)
            by_kept_scans.setdefault(kept.scans if kept else range(0), []).append(band)
        for kept_scans, alike in by_kept_scans.items():
            if scans[0] not in kept_scans or scans[-1] not in kept_scans:
                self._move(kept_scans, scans, alike, record)
        views = []
        for band in bands:
            kept_scans, reduced = self._kept[band.name]
            start = scans.start - kept_scans.start
            views.append(self._views(reduced[:, :, start : start + len(scans)]))
        return views

    def sample(self, scans: Sequence[int], bands: Sequence[Band]) -> list[Views]:
        """Each band's views of some ascending scans, which are neither kept nor recorded."""
        runs = [range(scan, scan + 1) for scan in scans]
        return [self._views(each) for each in self._read(runs, bands, journal.Record())]

    def _views(self, reduced: Floats) -> Views:
        cold, hot = (
            Levels.of(each[:, :, None], cube.dtype.kind != "f")
            for each, cube in zip(reduced, self._cubes, strict=True)
        )
        return cold, hot

    def _move(self, old: range, new: range, bands: Sequence[Band], record: journal.Record) -> None:
        shared = range(max(old.start, new.start), min(old.stop, new.stop))
        if not shared:
            for band in bands:
                self._kept.pop(band.name, None)
            for band, fresh in zip(bands, self._read([new], bands, record), strict=True):
                self._kept[band.name] = _Kept(new, fresh)
            return
        earlier, later = range(new.start, shared.start), range(shared.stop, new.stop)
        for band, fresh in zip(bands, self._read([earlier, later], bands, record), strict=True):
            kept = self._kept[band.name].reduced[
                :, :, shared.start - old.start : shared.stop - old.start
            ]
            parts = [fresh[:, :, : len(earlier)], kept, fresh[:, :, len(earlier) :]]
            self._kept[band.name] = _Kept(new, np.concatenate(parts, axis=2))

    def _read(
        self, runs: Sequence[range], bands: Sequence[Band], record: journal.Record
    ) -> list[Floats]:
        """For each band, the runs' reduced views end to end."""
        source = self._source
        indices = source.stored_indices(bands)
        ascending, statistic = sorted(indices), source.instrument.view_statistic
        shape = (2, 4, sum(map(len, runs)), source.counts.detectors)
        results = {index: np.empty(shape) for index in indices}
        for which, member in enumerate(("cold", "hot")):
            cube, scratch, done = self._cubes[which], Scratch(), 0
            for piece in _pieces(runs, view_piece_scans(cube)):
                log = ReadLog(source.tolerate_damage)
                reads, absent = cube.read(piece, ascending, scratch, log)
                note_read(record, member, piece, ascending, log)
                for position, index in enumerate(ascending):
                    results[index][which, :, done : done + len(piece)] = reduce_views(
                        reads[position],
                        None if absent is None else absent[position],
                        self._rules[which][source.bands[index].name],
                        statistic,
                        scratch,
                    )
                done += len(piece)
        return [results[index] for index in indices]


def _pieces(runs: Sequence[range], step: int) -> list[range]:
    """The runs, cut at every multiple of `step`."""
    return [
        range(max(start, run.start), min(start + step, run.stop))
        for run in runs
        if run
        for start in range(run.start - run.start % step, run.stop, step)
    ]

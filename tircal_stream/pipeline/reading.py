"""What both passes need in order to read counts: the rules for them, and a record of each read."""

from collections.abc import Sequence
from dataclasses import replace

from tircal_stream.calibration.store import Calibration
from tircal_stream.product import journal
from tircal_stream.radiometry.counts import UNKNOWN_CLIPS, Clips, CountRules
from tircal_stream.sources import Source
from tircal_stream.sources.cube import Cube
from tircal_stream.storage.arrays import ReadLog


def count_rules(source: Source, cube: Cube, measured: Clips = UNKNOWN_CLIPS) -> CountRules:
    """The instrument's rules, tightened by the file's format and by what a laboratory saw."""
    rules = CountRules.of(source.instrument, cube.dtype, cube.has_tdi, cube.fill, measured)
    return replace(rules, read=replace(rules.read, lowest=max(rules.read.lowest, cube.lowest)))


def band_rules(
    source: Source, cube: Cube, calibration: Calibration | None
) -> dict[str, CountRules]:
    """Each band's rules, by name."""
    if calibration is None:
        return dict.fromkeys((band.name for band in source.bands), count_rules(source, cube))
    return {
        band.name: count_rules(source, cube, calibration.clips(band, source.instrument))
        for band in source.bands
    }


def note_read(
    record: journal.Record, member: str, scans: range, bands: Sequence[int], log: ReadLog
) -> None:
    record.reads.add(journal.Read(member, scans.start, scans.stop, tuple(bands), log.digest))
    record.absent.update(log.absent)
    record.damaged.update(log.damaged)

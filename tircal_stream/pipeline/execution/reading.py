"""What both passes need in order to read counts: the rules for them, and a record of each read."""

from collections.abc import Sequence

from msgspec.structs import replace

from tircal_stream.calibration.coefficients.counts import UNKNOWN_CLIPS, Clips, CountRules
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.product import journal
from tircal_stream.product.calibrations.store import Calibration
from tircal_stream.readers import Source
from tircal_stream.readers.decoding.cube import Cube


def count_rules(
    source: Source, cube: Cube, measured: Clips = UNKNOWN_CLIPS, stored_index: int = 0
) -> CountRules:
    """The instrument's rules, tightened by the file's attributes and by what a laboratory saw."""
    stated = cube.conventions[stored_index]
    rules = CountRules.of(source.instrument, cube.dtype, cube.has_tdi, stated.fill, measured)
    lowest, highest = max(rules.read.lowest, stated.lowest), min(rules.read.highest, stated.highest)
    return replace(rules, read=replace(rules.read, lowest=lowest, highest=highest))


def band_rules(
    source: Source, cube: Cube, calibration: Calibration | None
) -> dict[str, CountRules]:
    """Each band's rules, by name."""
    rules = {}
    for band, index in zip(source.bands, source.stored_indices(source.bands), strict=True):
        measured = calibration.clips(band, source.instrument) if calibration else UNKNOWN_CLIPS
        rules[band.name] = count_rules(source, cube, measured, index)
    return rules


def note_read(
    record: journal.Record, member: str, scans: range, bands: Sequence[int], log: ReadLog
) -> None:
    record.reads.add(
        journal.Read(member, scans.start, scans.stop, tuple(bands), log.digest, log.incomplete)
    )
    record.absent.update(log.absent)
    record.damaged.update(log.damaged)

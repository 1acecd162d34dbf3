"""Tell input that has arrived since an earlier run from input that has changed.

What has only arrived (absent chunks, lacking readings, more scans) lets a resume go on. Any other
difference is refused, since it most likely means that the product is of another granule.
"""

import zlib

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Mask
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product import journal
from tircal_stream.readers import Source
from tircal_stream.scratch import Scratch


def _has_arrived(values: Floats) -> Mask:
    """Room that a writer has not reached holds NaN, or Zarr's default of 0, perhaps in Celsius."""
    return np.asarray(np.isfinite(values) & (values != 0) & (values != 273.15))


def opening_of(source: Source) -> journal.Opening:
    series = {}
    for name, values in source.small_inputs().items():
        arrived = _has_arrived(values := values.ravel())
        mask = zlib.compress(np.packbits(arrived).tobytes(), 1)
        series[name] = journal.ArrivedValues(len(values), mask, journal.checksum(values[arrived]))
    return journal.Opening(source.counts.scans, source.form(), series)


def extends(source: Source, earlier: journal.Opening) -> bool:
    """Whether the source has every scan, reading and time that it had, and is read as it was."""
    if source.form() != earlier.form or source.counts.scans < earlier.scans:
        return False
    now = source.small_inputs()
    for name, then in earlier.series.items():
        if name not in now or now[name].size < then.size:
            return False
        bits = np.frombuffer(zlib.decompress(then.arrived), np.uint8)
        arrived = np.unpackbits(bits, count=then.size).astype(bool)
        if journal.checksum(now[name].ravel()[: then.size][arrived]) != then.digest:
            return False
    return True


class Reread(Struct, frozen=True):
    """An earlier run's reads, against what the input holds now."""

    filled_in: list[journal.Read]
    changed: list[journal.Read]
    unchanged_chunks: set[str]


def read_again(source: Source, record: journal.Record) -> Reread:
    """Fetch, without decoding, all that an earlier run used."""
    result, scratch = Reread([], [], set()), Scratch()
    for member, cube in source.cubes().items():
        reads = sorted(read for read in record.reads if read.member == member)
        awaited = np.zeros(cube.scans, bool)
        awaited[record.opening.scans if record.opening else cube.scans :] = True
        for read in reads:
            awaited[read.start : read.stop] |= read.incomplete
        for read in reads:
            digests = cube.digests(range(read.start, read.stop), read.bands, scratch)
            # A chunk changes as a whole when any of its scans is filled in.
            step = cube.scan_step
            chunk_scans = slice(read.start // step * step, -(-read.stop // step) * step)
            if sum(digests.values()) % 2**64 == read.digest:
                result.unchanged_chunks.update(digests)
            elif awaited[chunk_scans].any():
                result.filled_in.append(read)
            else:
                result.changed.append(read)
    return result


def is_input_of(source: Source, record: journal.Record) -> bool:
    """Whether an earlier run read this granule. Another mostly shows in the first block."""
    if not (record.opening and record.reads and extends(source, record.opening)):
        return False
    first = journal.Record(opening=record.opening, reads={min(record.reads)})
    return not (read_again(source, first).changed or read_again(source, record).changed)

"""The second pass: read a block of counts, run the chain on it, and store the images."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import xxhash
from msgspec import Struct
from numpy.typing import NDArray

from tircal_stream.calibration.chain.building import Chain
from tircal_stream.calibration.chain.running import BandInput, Block, Sink, run_chain
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.pipeline.coefficients.first_pass import Segment
from tircal_stream.pipeline.execution.plan import Task
from tircal_stream.pipeline.execution.reading import note_read
from tircal_stream.product import journal
from tircal_stream.product.chunks import ChunkSink, ChunkWriter
from tircal_stream.readers import Source
from tircal_stream.scratch import Scratch, keep_freed_blocks

AnySink = TypeVar("AnySink", bound=Sink)


class Outcome(Struct, frozen=True):
    task: Task
    record: journal.Record
    seconds: float
    stage_seconds: dict[str, float]


def run_block(
    source: Source,
    chain: Chain,
    segment: Segment,
    chunks: Iterable[tuple[range, Sequence[Band], AnySink]],
    scratch: Scratch,
    record: journal.Record,
) -> Iterator[tuple[range, Sequence[Band], AnySink]]:
    """Read a segment's counts once, and calibrate each chunk's scans and bands into its sink.

    Each chunk is yielded when it is done, and before the next is begun.
    """
    block = read_block(source, chain, segment, scratch, record)
    for scans, bands, sink in chunks:
        record.spoilt_frames |= run_chain(chain, block, scans, bands, sink, scratch)
        yield scans, bands, sink


def read_block(
    source: Source, chain: Chain, segment: Segment, scratch: Scratch, record: journal.Record
) -> Block:
    """The counts that go with a segment's coefficients. They last until `scratch` reads again."""
    scans, bands = segment.scans, [each.band for each in segment.bands.values()]
    indices = source.stored_indices(bands)
    ascending, log = sorted(set(indices)), ReadLog(source.tolerate_damage)
    # First, since the reads share a buffer, and the last block's chunk may still be decoded.
    earlier = _earlier_reads(source, scans, ascending, chain.earlier_scans, scratch)
    reads, absent = source.counts.read(scans, ascending, scratch, log)
    note_read(record, "counts", scans, ascending, log)
    inputs = {}
    for band, index in zip(bands, indices, strict=True):
        position, rows = ascending.index(index), slice(*band.rows or (None,))
        inputs[band.name] = BandInput(
            reads=reads[position, :, :, rows],
            absent=None if absent is None else absent[position, :, :, rows],
            coefficients=segment.bands[band.name],
            earlier=None if earlier is None else earlier[position, 0, :, rows],
        )
    return Block(scans, inputs)


def _earlier_reads(
    source: Source, scans: range, bands: Sequence[int], count: int, scratch: Scratch
) -> NDArray[Any] | None:
    """Any damage to them is reported by the block that they belong to."""
    earlier = range(max(scans.start - count, 0), scans.start)
    if not earlier:
        return None
    return np.array(source.counts.read(earlier, bands, scratch, ReadLog(tolerate_damage=True))[0])


def made_with(chain: Chain, segment: Segment, band: Band, scans: range) -> str:
    """A digest of all but the counts that some scans of one band's images depend on.

    Views that arrive later can change the coefficients of any scan, so a resume compares these.
    """
    digest = xxhash.xxh3_64(chain.findings_used(band).encode())
    for each in chain.bands_to_read([band]):
        for array in segment.bands[each.name].arrays().values():
            digest.update(array[segment.part(scans)].tobytes())
    return digest.hexdigest()


def run_task(
    source: Source,
    writer: ChunkWriter,
    chain: Chain,
    task: Task,
    segment: Segment,
    scratch: Scratch,
    stopping: Callable[[], bool] = bool,
) -> Outcome:
    started, record = time.perf_counter(), journal.Record()
    scratch.seconds.clear()
    if writer.encoding.compressor != "fast":
        keep_freed_blocks(2 * writer.layout.chunk_pixels * np.dtype(np.float32).itemsize)
    layout, sink = writer.layout, ChunkSink(writer, scratch, record)
    chunks = ((layout.scans_of(n, n + 1), bands, sink) for n, bands in task.wanted)
    for scans, bands, _ in run_block(source, chain, segment, chunks, scratch, record):
        for band in bands:
            flags = writer.image_keys(band, layout.chunks_of(scans).start)[-1]
            record.made_with[flags] = made_with(chain, segment, band, scans)
        if stopping():
            break
    return Outcome(task, record, time.perf_counter() - started, dict(scratch.seconds))

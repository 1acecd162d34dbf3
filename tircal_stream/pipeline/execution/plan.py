"""Cut a granule into chunks, segments and blocks."""

import math
from collections.abc import Iterator

from msgspec import Struct

from tircal_stream.calibration.chain.building import Chain
from tircal_stream.instrument import Band
from tircal_stream.product.layout import Layout
from tircal_stream.readers import Source

CHUNK_PIXELS = 1 << 20
SEGMENT_LINES = 36_000  # over all bands


class Task(Struct, frozen=True):
    """One read of the source, and the (row, band) chunks to make from it."""

    scans: range
    bands: tuple[Band, ...]  # all that are read, with those that the steps need
    wanted: tuple[tuple[int, tuple[Band, ...]], ...]  # each row, with its bands


class Plan(Struct, frozen=True):
    workers: int
    block_rows: int
    block_bands: int
    peak_bytes: int
    compilers: int = 0  # processes, which end before the workers start; with none, we compile
    compiles_first: bool = False  # there is no room, or no processor, to work beside them


def chunking(source: Source, scans: range) -> tuple[int, int]:
    """Scans in an image chunk and in a segment. Where it can, a chunk lines up with the input's.

    Neither depends on workers or memory, so a run can be resumed with others.
    """
    lines, columns = source.image_shape
    most = max(SEGMENT_LINES // (lines * len(source.bands)), 1)
    chunk = min(max(CHUNK_PIXELS // (lines * columns), 1), most, len(scans))
    step = source.counts.scan_step
    if step < source.counts.scans and chunk < len(scans):
        divisors = (size for size in range(chunk, chunk // 4, -1) if step % size == 0)
        chunk = chunk - chunk % step if step <= chunk else next(divisors, chunk)
    stride = math.lcm(chunk, step) if step < source.counts.scans else chunk
    unit = stride if stride <= 4 * most else chunk
    return chunk, max(most - most % unit, unit)


def tasks(
    source: Source, layout: Layout, chain: Chain, plan: Plan, segment: range
) -> Iterator[Task]:
    """The blocks of one segment."""
    if not layout.image_chunks:
        return
    all_rows, groups = layout.chunks_of(segment), _band_groups(source, layout, chain, plan)
    # With one scan to a row, blocks can start on the input's chunks even in a subset of scans.
    lead = (all_rows.start + layout.scans.start // layout.chunk_scans) % plan.block_rows
    for start in range(all_rows.start - lead, all_rows.stop, plan.block_rows):
        rows = range(max(start, all_rows.start), min(start + plan.block_rows, all_rows.stop))
        scans = layout.scans_of(rows.start, rows.stop)
        for bands in groups:
            yield Task(scans, chain.bands_to_read(bands), tuple((row, bands) for row in rows))


def _band_groups(
    source: Source, layout: Layout, chain: Chain, plan: Plan
) -> list[tuple[Band, ...]]:
    """Group the bands to make from one read: all if steps need other bands, or else by chunk."""
    if chain.shared_bands:
        return [layout.bands]
    # A camera's bands are rows of one stored band, and so stay together.
    by_chunk: dict[int, dict[int, list[Band]]] = {}
    for band, index in zip(layout.bands, source.stored_indices(layout.bands), strict=True):
        by_chunk.setdefault(index // source.counts.band_step, {}).setdefault(index, []).append(band)
    return [
        tuple(band for bands in stored[start : start + plan.block_bands] for band in bands)
        for stored in (list(chunk.values()) for chunk in by_chunk.values())
        for start in range(0, len(stored), plan.block_bands)
    ]

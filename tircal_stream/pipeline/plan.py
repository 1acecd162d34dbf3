"""Cut a granule into chunks, segments and blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from tircal_stream.instrument import Band
from tircal_stream.pipeline.options import Options
from tircal_stream.product.layout import Layout
from tircal_stream.sources import Source

CHUNK_PIXELS = 1 << 20
SEGMENT_LINES = 36_000  # over all bands


@dataclass(frozen=True)
class Task:
    """One read of the source, and the (row, band) chunks to make from it."""

    scans: range
    bands: tuple[Band, ...]  # all that are read, guides included
    wanted: tuple[tuple[int, tuple[int, ...]], ...]  # each row, and its positions in `bands`

    def part(self, scans: range) -> slice:
        """Where some of the scans lie among them all."""
        return slice(scans.start - self.scans.start, scans.stop - self.scans.start)


@dataclass(frozen=True)
class Plan:
    workers: int
    block_rows: int
    block_bands: int
    peak_bytes: int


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


def guide_bands(source: Source, options: Options) -> list[Band]:
    """The bands that repairs learn from: all thermal ones, whichever are asked for."""
    if not options.repair or source.is_camera or not options.products:
        return []
    names = {band.name for band in source.bands}
    return [band for band in source.instrument.bands if band.thermal and band.name in names]


def tasks(
    source: Source, layout: Layout, options: Options, plan: Plan, segment: range
) -> Iterator[Task]:
    """The blocks of one segment."""
    first = (segment.start - layout.scans.start) // layout.chunk_scans
    stop = min(first + layout.segment_scans // layout.chunk_scans, layout.rows)
    # With one scan to a row, blocks can start on the input's chunks even in a subset of scans.
    lead = layout.scans.start // layout.chunk_scans
    groups = list(_band_groups(source, layout, options, plan))
    for start in range(first - (first + lead) % plan.block_rows, stop, plan.block_rows):
        rows = range(max(start, first), min(start + plan.block_rows, stop))
        for bands, wanted in groups if rows else ():
            yield Task(
                layout.row_scans(rows.start, rows.stop), bands, tuple((r, wanted) for r in rows)
            )


def _band_groups(
    source: Source, layout: Layout, options: Options, plan: Plan
) -> Iterator[tuple[tuple[Band, ...], tuple[int, ...]]]:
    if guides := guide_bands(source, options):
        bands = (*guides, *(band for band in layout.bands if not band.thermal))
        yield bands, tuple(bands.index(band) for band in layout.bands)
        return
    by_chunk: dict[int, list[Band]] = {}
    for band, index in zip(layout.bands, source.stored_indices(layout.bands), strict=True):
        by_chunk.setdefault(index // source.counts.band_step, []).append(band)
    for sharing in by_chunk.values():
        size = len(sharing) if source.is_camera else plan.block_bands
        for start in range(0, len(sharing), size):
            group = sharing[start : start + size]
            yield tuple(group), tuple(range(len(group)))

"""The second pass: read a block of counts, calibrate it, and store it."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from tircal_stream.instrument import Band
from tircal_stream.pipeline.first_pass import Segment
from tircal_stream.pipeline.plan import Task
from tircal_stream.pipeline.reading import note_read
from tircal_stream.product import journal
from tircal_stream.product.chunks import ChunkWriter
from tircal_stream.radiometry.block import Block, Images, calibrate_block
from tircal_stream.radiometry.coefficients import Coefficients
from tircal_stream.radiometry.counts import CountRules
from tircal_stream.radiometry.frames import EARLIER_FRAMES, judge_frames
from tircal_stream.scratch import Scratch, keep_freed_blocks
from tircal_stream.sources import Source
from tircal_stream.storage.arrays import ReadLog


@dataclass(frozen=True)
class Settings:
    """What every block of a run has in common. It holds no handles, so it can travel."""

    rules: dict[str, CountRules]  # by band name
    repair: bool
    uncertainty: bool
    tolerate_damage: bool
    repair_bounds: dict[str, tuple[float, float]]  # by band name, where packing sets any


@dataclass(frozen=True)
class Outcome:
    task: Task
    record: journal.Record
    seconds: float
    stage_seconds: dict[str, float]


def cut(segment: Segment, start: int, scans: range, bands: Sequence[Band]) -> list[Coefficients]:
    """The coefficients of some scans, from a segment that begins at scan `start`."""
    return [segment[band.name][scans.start - start : scans.stop - start] for band in bands]


def made_with(
    settings: Settings, coefficients: Sequence[Coefficients], index: int, part: slice
) -> str:
    """A digest of all but the counts that some scans of one band's images depend on.

    Views that arrive later can change the coefficients of any scan, so a resume compares these.
    """
    bounds = settings.repair_bounds.get(coefficients[index].band.name) if settings.repair else None
    digest = xxhash.xxh3_64(repr(bounds).encode())
    for each in coefficients if settings.repair else [coefficients[index]]:
        for array in each.arrays().values():
            digest.update(array[part].tobytes())
    return digest.hexdigest()


def _earlier_frames(source: Source, frames: range, scratch: Scratch) -> NDArray[Any]:
    """(frame, y, x) counts that the first of `frames` might repeat. Any damage to them is
    reported by the block that they belong to."""
    cube, earlier = source.counts, range(max(frames.start - EARLIER_FRAMES, 0), frames.start)
    if not earlier:
        return np.empty((0, cube.detectors, cube.columns), cube.dtype)
    reads, _ = cube.read(earlier, [0], scratch, ReadLog(tolerate_damage=True))
    return np.array(reads[0, 0])


class LoadedBlock:
    """Counts read once, to be calibrated a few scans at a time."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        scans: range,
        coefficients: Sequence[Coefficients],
        scratch: Scratch,
        record: journal.Record,
    ) -> None:
        self._settings, self._scans, self._coefficients, self._scratch = (
            settings,
            scans,
            coefficients,
            scratch,
        )
        self._bands = [each.band for each in coefficients]
        indices = source.stored_indices(self._bands)
        ascending, log = sorted(set(indices)), ReadLog(settings.tolerate_damage)
        # First, since the reads share a buffer, and the last block's chunk may still be decoded.
        earlier = _earlier_frames(source, scans, scratch) if source.is_camera else None
        self._reads, self._absent = source.counts.read(scans, ascending, scratch, log)
        self._positions = [ascending.index(index) for index in indices]
        note_read(record, "counts", scans, ascending, log)
        if earlier is not None:
            with scratch.timing("kernel"):
                self._coefficients = [self._screened(c, earlier, record) for c in coefficients]

    def _screened(
        self, coefficients: Coefficients, earlier: NDArray[Any], record: journal.Record
    ) -> Coefficients:
        """A camera band's coefficients, with the flags of its spoilt frames."""
        band = coefficients.band
        rows, valid = slice(*band.rows or (None,)), self._settings.rules[band.name].read
        absent = None if self._absent is None else self._absent[0, 0, :, rows]
        faults = judge_frames(
            self._reads[0, 0, :, rows], absent, earlier[:, rows], valid, coefficients
        )
        for cause in ("blank", "repeated", "mismatched"):
            frames = np.flatnonzero(getattr(faults, cause)) + self._scans.start
            record.spoilt_frames.update((cause, frame) for frame in frames.tolist())
        return faults.applied_to(coefficients)

    def _planes(self, array: NDArray[Any], part: slice, name: str) -> list[NDArray[Any]]:
        planes = []
        for number, (band, position) in enumerate(zip(self._bands, self._positions, strict=True)):
            plane = array[position, :, part, slice(*band.rows or (None,))]
            if not plane.flags.c_contiguous:
                copy = self._scratch.array(f"{name} {number}", plane.shape, plane.dtype)
                copy[...] = plane
                plane = copy
            planes.append(plane)
        return planes

    def calibrate(
        self, scans: range, wanted: Sequence[int], images_for: Callable[[int], Images] | None = None
    ) -> Iterator[tuple[int, Images]]:
        """Without `images_for`, each band's images last only until the next band's."""
        settings = self._settings
        part = slice(scans.start - self._scans.start, scans.stop - self._scans.start)
        with self._scratch.timing("transpose"):
            reads = self._planes(self._reads, part, "row")
        absent = (
            [None] * len(reads)
            if self._absent is None
            else self._planes(self._absent, part, "row mask")
        )
        rules = [settings.rules[band.name] for band in self._bands]
        block = Block(reads, absent, rules, [each[part] for each in self._coefficients])

        def reused(index: int) -> Images:
            return Images.borrow(self._scratch, reads[index].shape[1:], settings.uncertainty)

        def bounds(index: int) -> tuple[float, float]:
            return settings.repair_bounds.get(self._bands[index].name, (-math.inf, math.inf))

        return calibrate_block(
            block, wanted, images_for or reused, self._scratch, bounds if settings.repair else None
        )


def run_task(
    source: Source,
    writer: ChunkWriter,
    settings: Settings,
    task: Task,
    coefficients: Sequence[Coefficients],
    scratch: Scratch,
    stopping: Callable[[], bool] = bool,
) -> Outcome:
    started, record = time.perf_counter(), journal.Record()
    scratch.seconds.clear()
    keep_freed_blocks(2 * writer.layout.chunk_pixels * np.dtype(np.float32).itemsize)
    block = LoadedBlock(source, settings, task.scans, coefficients, scratch, record)
    for row, wanted in task.wanted:
        scans = writer.layout.row_scans(row, row + 1)
        for index, images in block.calibrate(scans, wanted):
            if stopping():
                break
            writer.write_images(task.bands[index], row, images, scratch, record)
            flags = writer.image_keys(task.bands[index], row)[-1]
            record.made_with[flags] = made_with(settings, coefficients, index, task.part(scans))
    return Outcome(task, record, time.perf_counter() - started, dict(scratch.seconds))

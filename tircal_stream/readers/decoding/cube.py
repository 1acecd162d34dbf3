"""Read counts of any dimension order and chunking into (band, tdi, scan, detector, column)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from tircal_stream import limits
from tircal_stream.calibration.kernels.transpose import copy_reordered
from tircal_stream.errors import DamagedChunkError, InputError
from tircal_stream.io.arrays.chunked import (
    ChunkedArray,
    Index,
    ReadLog,
    Reinterpreted,
    Slab,
    consecutive_runs,
    overlaps,
)
from tircal_stream.io.arrays.spill import Spill
from tircal_stream.io.stores.store import Bytes
from tircal_stream.readers.decoding.conventions import Conventions
from tircal_stream.scratch import Scratch

Gap = tuple[Any, ...]  # (place in the result, True or a mask)


class Cube(ABC):
    """An input's Earth counts or blackbody views, read on demand. Views count as `columns`."""

    name: str
    scans: int
    detectors: int
    columns: int
    bands: int
    stages: int
    roles: tuple[str, ...] = ("line", "column")  # of the stored axes
    has_tdi: bool
    dtype: np.dtype[Any]  # of what `read` returns
    conventions: Sequence[Conventions]  # of each band
    scan_step: int  # reads that start on multiples of these decode each chunk once
    band_step: int
    chunk_bytes: int
    decode_copies: int
    decodes_in_slabs = False

    @abstractmethod
    def _read_into(
        self, out: NDArray[Any], scans: range, bands: Sequence[int], scratch: Scratch, log: ReadLog
    ) -> list[Gap]: ...

    @abstractmethod
    def digests(self, scans: range, bands: Sequence[int], scratch: Scratch) -> dict[str, int]:
        """What `read` would add to its log's digest for each chunk, without decoding any."""

    def form(self) -> list[Any]:
        """All but the number of scans that decides what the stored bytes mean, as JSON data."""
        first = self.conventions[0]
        form = [self.columns, self.stages, self.dtype.str, first.fill, self.roles]
        least = 0 if self.dtype.kind == "u" else -math.inf
        for band, own in enumerate(self.conventions):
            if own.markers != first.markers[:1] or own.lowest > least or own.highest < math.inf:
                form.append([band, own.markers, own.lowest, own.highest])
        return form

    def read(
        self, scans: range, bands: Sequence[int], scratch: Scratch, log: ReadLog
    ) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
        """Read ascending `bands` as (band, stage, scan, detector, column), and mask any absent."""
        shape = (len(bands), self.stages, len(scans), self.detectors, self.columns)
        reads = scratch.array("reads", shape, self.dtype)
        gaps = self._read_into(reads, scans, bands, scratch, log)
        log.incomplete |= bool(gaps) or self._is_blank(reads[-1, -1, -1, -1], bands[-1])
        if not gaps:
            return reads, None
        absent = scratch.array("absent", shape, bool)
        absent[...] = False
        for place, mask in gaps:
            by_line = absent.reshape(*shape[:2], -1, self.columns)
            (absent if len(place) == absent.ndim else by_line)[place] |= mask
        np.copyto(reads, 0, where=absent)
        return reads, absent

    def _is_blank(self, line: NDArray[Any], band: int) -> bool:
        """Whether a line holds only what an array is filled with before it is written."""
        unwritten = [0, self.conventions[band].fill]
        if line.dtype.kind != "f":
            unwritten += [-1, np.iinfo(line.dtype).max]
        if float(line[0]) in unwritten:
            return bool((line == line[0]).all())
        return bool(np.isnan(line[0]) and np.isnan(line).all())


def _chunk_digest(key: str, data: Bytes | None) -> int:
    seed = xxhash.xxh3_64_intdigest(key.encode())
    return seed if data is None else xxhash.xxh3_64(data, seed).intdigest()


def _with(slices: tuple[slice, ...], axis: int, other: slice) -> tuple[slice, ...]:
    return (*slices[:axis], other, *slices[axis + 1 :])


def _same_memory(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return (first.ctypes.data, first.strides) == (second.ctypes.data, second.strides)


class StoredCube(Cube):
    """One stored array. `roles` says what each axis is: band, tdi, scan, detector, line or column.

    `names` gives the store's own word for a role, where it has another.
    """

    def __init__(
        self,
        array: ChunkedArray,
        conventions: Conventions,
        roles: Sequence[str],
        detectors: int,
        names: Mapping[str, str] | None = None,
    ) -> None:
        if conventions.dtype != array.dtype:
            array = Reinterpreted(array, conventions.dtype)
        self._array, self.roles, self.name = array, tuple(roles), array.name
        subject = array.subject
        if conventions.is_packed:
            raise InputError(f"{subject} has a scale_factor or add_offset. Store plain counts.")
        if array.dtype.kind not in "iuf":
            raise InputError(f"{subject} holds {array.dtype}, but counts are integers or floats.")
        if 0 in array.shape:
            raise InputError(f"{subject} is empty: its shape is {array.shape}.")
        self._by_line = "line" in roles
        along_track = ("line",) if self._by_line else ("scan", "detector")
        self._axes = ("band", "tdi", *along_track, "column")
        sizes = dict(zip(roles, array.shape, strict=True))
        chunks = dict(zip(roles, array.chunks, strict=True))
        if self._by_line:
            if sizes["line"] % detectors:
                raise InputError(
                    f"{subject} has {sizes['line']} lines, which is no whole number of scans of "
                    f"{detectors} detectors. Is it a granule of another instrument?"
                )
            sizes |= {"scan": sizes["line"] // detectors, "detector": detectors}
            chunks["scan"] = math.lcm(chunks["line"], detectors) // detectors
        for role, size in sizes.items():
            name = (names or {}).get(role, role)
            limits.check_limit(
                f"The '{name}' dimension of {subject}", size, limits.DIMENSIONS[name]
            )
        self.scans, self.detectors, self.columns, self.bands, self.stages = (
            sizes.get(role, 1) for role in ("scan", "detector", "column", "band", "tdi")
        )
        pixels = self.detectors * self.columns
        limits.check_limit(f"The pixel count of one scan of {subject}", pixels, limits.SCAN_PIXELS)
        array.check_limits()
        self.has_tdi = "tdi" in roles
        self.conventions = [conventions] * self.bands
        self._other_markers = [
            marker
            for marker in conventions.markers[1:]
            if conventions.lowest <= marker <= conventions.highest
        ]
        self.dtype = np.dtype(np.float32) if array.dtype == np.float16 else array.dtype
        self.scan_step, self.band_step = chunks.get("scan", 1), chunks.get("band", 1)
        self.chunk_bytes, self.decode_copies = array.chunk_bytes, array.decode_copies
        self.decodes_in_slabs = array.decodes_in_slabs
        self._track_axis = roles.index(along_track[0]) if along_track[0] in roles else None
        self._spill = None if self._track_axis is None else Spill(array, self._track_axis)
        self._long_chunks_digests: dict[Index, int] = {}

    def _span(self, scans: range) -> range:
        """Their places along the stored axis of scans or of lines."""
        per_scan = self.detectors if self._by_line else 1
        return range(scans.start * per_scan, scans.stop * per_scan)

    def _spill_for(self, scans: range) -> Spill | None:
        return self._spill if self._spill and self._spill.suits(self._span(scans)) else None

    def _pieces(self, scans: range, bands: Sequence[int]) -> Iterator[tuple[Index, list[Any]]]:
        """Each chunk to read, with its (part of the chunk, place in the result) pairs."""
        region = {
            "tdi": range(self.stages),
            "scan": scans,
            "detector": range(self.detectors),
            "line": self._span(scans),
            "column": range(self.columns),
        }
        pieces: dict[Index, list[Any]] = {}
        runs = list(consecutive_runs(bands))
        for position, run in runs:
            region["band"] = run
            for index, part, place in overlaps(self._array.chunks, [region[r] for r in self.roles]):
                at = dict(zip(self.roles, place, strict=True))
                within = at.get("band", slice(0, 1))
                at["band"] = slice(within.start + position, within.stop + position)
                where = tuple(at.get(axis, slice(None)) for axis in self._axes)
                if len(runs) == 1 or self.band_step == 1:  # no chunk comes twice, so none is held
                    yield index, [(part, where)]
                else:
                    pieces.setdefault(index, []).append((part, where))
        yield from pieces.items()

    def _arranged(self, stored: NDArray[Any]) -> NDArray[Any]:
        order = [self.roles.index(axis) for axis in self._axes if axis in self.roles]
        spread = tuple(slice(None) if axis in self.roles else None for axis in self._axes)
        return stored.transpose(order)[spread]

    def _as_whole_chunk(self, target: NDArray[Any]) -> NDArray[Any] | None:
        """`target` in the stored order, if a chunk can be decoded straight into it."""
        present = [axis for axis in self._axes if axis in self.roles]
        squeezed = target[tuple(slice(None) if axis in self.roles else 0 for axis in self._axes)]
        stored = squeezed.transpose([present.index(role) for role in self.roles])
        fits = stored.shape == self._array.chunks and stored.dtype == self._array.dtype
        return stored if fits and stored.flags.c_contiguous else None

    def _read_into(
        self, out: NDArray[Any], scans: range, bands: Sequence[int], scratch: Scratch, log: ReadLog
    ) -> list[Gap]:
        if self._by_line:
            out = out.reshape(*out.shape[:2], -1, self.columns)
        gaps: list[Gap] = []
        for index, pairs in self._pieces(scans, bands):
            try:
                with scratch.timing("read"):
                    in_place = self._as_whole_chunk(out[pairs[0][1]])
                    slabs = self._slabs(index, in_place, scans, scratch, log)
                    if slabs is None:
                        gaps += [(place, True) for _, place in pairs]
                        continue
                    for slab in slabs:
                        with scratch.timing("transpose"):
                            gaps += self._place(slab, pairs, out, in_place)
            except DamagedChunkError as error:
                log.damage(self._array.key(index), error)
                gaps += [(place, True) for _, place in pairs]
        return gaps

    def _ends_within(self, index: Index, scans: range) -> bool:
        """Whether no later scan lies in this chunk, so that it is of no use to the next read."""
        if (axis := self._track_axis) is None or scans.stop == self.scans:
            return True
        return (index[axis] + 1) * self._array.chunks[axis] <= self._span(scans).stop

    def _slabs(
        self,
        index: Index,
        in_place: NDArray[Any] | None,
        scans: range,
        scratch: Scratch,
        log: ReadLog,
    ) -> Iterable[Slab] | None:
        """The chunk's values, or None if it is absent."""
        array, identity = self._array, (self._array, index)
        if in_place is None and scratch.last_chunk and scratch.last_chunk[0] == identity:
            log.add(scratch.last_chunk[2])
            return [Slab(0, 0, scratch.last_chunk[1])]
        scratch.last_chunk = None
        spill = self._spill_for(scans)
        if spill and (kept := spill.read(index, self._span(scans), scratch)):
            slab, digest = kept
            log.add(digest)
            return [slab]
        key, data = array.key(index), None
        try:
            data = array.fetch(index, scratch)
        finally:
            log.add(digest := _chunk_digest(key, data))
        if data is None:
            log.absent.append(key)
            return None
        if in_place is not None:
            return [Slab(0, 0, array.decode(index, data, in_place))]
        if array.decodes_in_slabs and self._ends_within(index, scans):
            return array.slabs(index, data, scratch)
        chunk = array.decode(index, data, scratch.array("chunk", array.chunks, array.dtype))
        scratch.last_chunk = identity, chunk, digest
        if spill:
            spill.note_decoded(index, chunk, digest)
        return [Slab(0, 0, chunk)]

    def _place(
        self, slab: Slab, pairs: list[Any], out: NDArray[Any], in_place: NDArray[Any] | None
    ) -> Iterator[Gap]:
        """Copy the wanted parts of a slab to their places, and give any gaps in them."""
        values, along = slab.values, self._axes.index(self.roles[slab.axis])
        is_there = in_place is not None and _same_memory(values, in_place)
        for part, place in pairs:
            wanted = part[slab.axis]
            first = max(wanted.start, slab.start)
            stop = min(wanted.stop, slab.start + values.shape[slab.axis])
            if first >= stop:
                continue
            shift = place[along].start - wanted.start
            part = _with(part, slab.axis, slice(first - slab.start, stop - slab.start))
            place = _with(place, along, slice(first + shift, stop + shift))
            if hasattr(values, "mask"):
                yield place, self._arranged(values.mask[part])
            if not is_there:
                arranged = self._arranged(np.asarray(values)[part])
                # Decoded in place but in Fortran order: source and target overlap.
                overlap = in_place is not None and np.may_share_memory(arranged, in_place)
                copy_reordered(arranged.copy("K") if overlap else arranged, out[place])
            # The kernels know one marker; the others count as gaps in the store.
            for marker in self._other_markers:
                if (marked := out[place] == marker).any():
                    yield place, marked

    def digests(self, scans: range, bands: Sequence[int], scratch: Scratch) -> dict[str, int]:
        digests = {}
        known = self._long_chunks_digests if self._spill_for(scans) else {}
        for index, _ in self._pieces(scans, bands):
            key = self._array.key(index)
            if index not in known:
                try:
                    data = self._array.fetch(index, scratch)
                except DamagedChunkError:
                    data = None
                known[index] = _chunk_digest(key, data)
            digests[key] = known[index]
        return digests


class BandStack(Cube):
    """One stored (line, column) image for each band."""

    def __init__(
        self, arrays: Sequence[ChunkedArray], conventions: Sequence[Conventions], detectors: int
    ) -> None:
        first = arrays[0]
        for array in arrays:
            if len(array.shape) != 2 or array.shape != first.shape:
                raise InputError(
                    f"{array.name} in {array.origin} has shape {array.shape}, but every band "
                    f"needs the same (line, column) shape; {first.name} has {first.shape}."
                )
        self._cubes = [
            StoredCube(array, own, ("line", "column"), detectors)
            for array, own in zip(arrays, conventions, strict=True)
        ]
        self.conventions = conventions
        self.name, self.scans, self.columns = first.name, self._cubes[0].scans, first.shape[1]
        self.detectors, self.bands, self.stages, self.has_tdi = detectors, len(arrays), 1, False
        self.dtype = np.result_type(*(cube.dtype for cube in self._cubes))
        self.scan_step, self.band_step = max(cube.scan_step for cube in self._cubes), 1
        self.chunk_bytes = max(cube.chunk_bytes for cube in self._cubes)
        self.decode_copies = max(cube.decode_copies for cube in self._cubes)

    def _read_into(
        self, out: NDArray[Any], scans: range, bands: Sequence[int], scratch: Scratch, log: ReadLog
    ) -> list[Gap]:
        gaps: list[Gap] = []
        for position, band in enumerate(bands):
            layer = slice(position, position + 1)
            found = self._cubes[band]._read_into(out[layer], scans, [0], scratch, log)
            gaps += [((layer, *place[1:]), mask) for place, mask in found]
        return gaps

    def digests(self, scans: range, bands: Sequence[int], scratch: Scratch) -> dict[str, int]:
        by_band = (self._cubes[band].digests(scans, [0], scratch) for band in bands)
        return {key: digest for digests in by_band for key, digest in digests.items()}

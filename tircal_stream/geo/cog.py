"""Write a cloud-optimised GeoTIFF, a window at a time and in any order.

GDAL's own writer can pass over a failed write and leave a corrupt file. So GDAL gives only the tags
here, and every byte goes to the disk through Python, which raises. Tiles are compressed into a
spool as they come, and are copied into their proper order at the end.
"""

import io
import struct
import zlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.geo.grids import TILE

Tile = NDArray[Any]  # (row, column, band)
Place = tuple[int, int]  # a tile's row and column

_MOST_WAITING = 8  # tiles, for a thread to compress them
_CLASSIC_BYTES = 2**32 - 2**24  # a larger file has to be BigTIFF
# TIFF's tags and types. The tags from _FIRST_GEO_TAG on describe the map, and not its layout.
_SUBFILE, _WIDTH, _HEIGHT, _OFFSETS, _SIZES = 254, 256, 257, 324, 325
_FIRST_GEO_TAG, _NO_DATA = 33550, 42113
_LONG, _LONG8 = 4, 16
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, _LONG: 4, 5: 8, 12: 8}
# What tells GDAL that the file is cloud-optimised: gdal.org/drivers/raster/cog.html
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_PREAMBLE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s\0" % (len(_LAYOUT), _LAYOUT)


class Tag(NamedTuple):
    type: int
    length: int
    data: bytes


class Span(NamedTuple):
    start: int
    size: int


@dataclass
class _Level:
    """The full image or an overview, and where its pieces lie in the spool."""

    height: int
    width: int
    tiles: dict[Place, Span] = field(default_factory=dict)  # compressed
    halves: dict[Place, Span] = field(default_factory=dict)  # at half the size, for the next level

    @property
    def is_last(self) -> bool:
        return max(self.height, self.width) <= TILE

    @property
    def places(self) -> list[Place]:
        rows, columns = range(-(-self.height // TILE)), range(-(-self.width // TILE))
        return [(row, column) for row in rows for column in columns]


class CogWriter:
    """`empty` is what a tile holds where nothing is written, and `halve` makes an overview of one.

    `spool` is an empty file for the writer's own use.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        empty: Tile,
        halve: Callable[[Tile], Tile],
        spool: IO[bytes],
        threads: Executor,
    ) -> None:
        self._empty, self._halve, self._spool, self._threads = empty, halve, spool, threads
        self._levels = [_Level(*shape)]
        self._unfinished: dict[Place, Tile] = {}
        self._waiting: deque[tuple[_Level, Place, Future[tuple[bytes, bytes]]]] = deque()

    def write(self, top: int, left: int, values: Tile) -> None:
        """The windows that share a tile must come in reading order."""
        level, (bottom, right) = self._levels[0], np.add((top, left), values.shape[:2])
        for row in range(top // TILE, -(-bottom // TILE)):
            for column in range(left // TILE, -(-right // TILE)):
                y, x = row * TILE, column * TILE
                part = values[max(y - top, 0) : y + TILE - top, max(x - left, 0) : x + TILE - left]
                tile = self._unfinished.pop((row, column), None)
                tile = self._empty.copy() if tile is None else tile
                tile[max(top - y, 0) : bottom - y, max(left - x, 0) : right - x] = part
                if bottom >= min(y + TILE, level.height) and right >= min(x + TILE, level.width):
                    self._add(level, (row, column), tile)
                else:
                    self._unfinished[row, column] = tile

    def finish(self, path: Path, template: bytes) -> None:
        """`template` is the same file with no tiles, as little-endian classic TIFF."""
        for place, tile in self._unfinished.items():
            self._add(self._levels[0], place, tile)
        self._collect(leaving=0)
        while not self._levels[-1].is_last:
            self._add_overview(self._levels[-1])
        tags = _tags_of(template)
        # Each tile has four bytes before it and after it.
        size = sum(span.size + 8 for level in self._levels for span in level.tiles.values())
        is_big = size > _CLASSIC_BYTES
        start = len(_header(self._levels, tags, is_big, 0))
        with path.open("wb") as file:
            file.write(_header(self._levels, tags, is_big, start))
            for level in reversed(self._levels):
                for place in sorted(level.tiles):
                    data = self._fetch(level.tiles[place])
                    file.writelines((struct.pack("<I", len(data)), data, data[-4:]))

    def _add(self, level: _Level, place: Place, tile: Tile) -> None:
        def encode() -> tuple[bytes, bytes]:
            if np.array_equal(tile, self._empty, equal_nan=True):
                return b"", b""
            return _compressed(tile), b"" if level.is_last else self._halve(tile).tobytes()

        self._waiting.append((level, place, self._threads.submit(encode)))
        self._collect(leaving=_MOST_WAITING)

    def _collect(self, leaving: int) -> None:
        while len(self._waiting) > leaving:
            level, place, future = self._waiting.popleft()
            for spans, data in zip((level.tiles, level.halves), future.result(), strict=True):
                if data:
                    spans[place] = Span(self._spool.seek(0, io.SEEK_END), len(data))
                    self._spool.write(data)

    def _fetch(self, span: Span) -> bytes:
        self._spool.seek(span.start)
        return self._spool.read(span.size)

    def _add_overview(self, finer: _Level) -> None:
        self._levels.append(level := _Level(-(-finer.height // 2), -(-finer.width // 2)))
        for row, column in sorted({(row // 2, column // 2) for row, column in finer.halves}):
            tile = self._empty.copy()
            quarters = tile.reshape(2, TILE // 2, 2, TILE // 2, -1)
            for down, across in np.ndindex(2, 2):
                if span := finer.halves.get((2 * row + down, 2 * column + across)):
                    half = np.frombuffer(self._fetch(span), tile.dtype)
                    quarters[down, :, across] = half.reshape(TILE // 2, TILE // 2, -1)
            self._add(level, (row, column), tile)
        self._collect(leaving=0)


def _compressed(tile: Tile) -> bytes:
    """Deflate, after TIFF's predictor for integers (2) or for floats (3)."""
    rows, _, bands = tile.shape
    lines = tile.reshape(rows, -1)
    if tile.dtype.kind == "f":  # a line's most significant bytes come first, then the next
        lines = lines.view(np.uint8).reshape(rows, -1, tile.itemsize)[..., ::-1]
        lines = lines.transpose(0, 2, 1).reshape(rows, -1)
    differences = lines.copy()
    differences[:, bands:] -= lines[:, :-bands]
    # The search for longer matches finds none in noise, and takes most of the time.
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return deflater.compress(differences.data) + deflater.flush()


def _tags_of(tiff: bytes) -> dict[int, Tag]:
    (start,) = struct.unpack_from("<I", tiff, 4)
    (count,) = struct.unpack_from("<H", tiff, start)
    tags = {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        code, kind, length, offset = struct.unpack_from("<HHII", tiff, entry)
        size = length * _TYPE_BYTES[kind]
        place = offset if size > 4 else entry + 8
        tags[code] = Tag(kind, length, tiff[place : place + size])
    return tags


def _numbers(kind: int, *values: int) -> Tag:
    return Tag(kind, len(values), np.array(values, "<u8" if kind == _LONG8 else "<u4").tobytes())


def _header(levels: list[_Level], tags: dict[int, Tag], is_big: bool, start: int) -> bytes:
    """All that comes before the tiles, which begin at `start` with the smallest overview."""
    directories: list[dict[int, Tag]] = []
    for level in reversed(levels):
        offsets, sizes = dict.fromkeys(level.places, 0), dict.fromkeys(level.places, 0)
        for place, span in sorted(level.tiles.items()):
            offsets[place], sizes[place] = start + 4, span.size
            start += span.size + 8
        own = tags
        if level is not levels[0]:
            own = {c: tag for c, tag in tags.items() if c < _FIRST_GEO_TAG or c == _NO_DATA}
            own[_SUBFILE] = _numbers(_LONG, 1)
        layout = {
            _WIDTH: _numbers(_LONG, level.width),
            _HEIGHT: _numbers(_LONG, level.height),
            _OFFSETS: _numbers(_LONG8 if is_big else _LONG, *offsets.values()),
            _SIZES: _numbers(_LONG, *sizes.values()),
        }
        directories.insert(0, own | layout)
    return _serialised(directories, is_big)


def _serialised(directories: list[dict[int, Tag]], is_big: bool) -> bytes:
    """The directories, and then the values that are too long for them, with the largest last."""
    count, word = (struct.Struct(f"<{code}") for code in ("QQ" if is_big else "HI"))
    header = bytearray(b"II+\0\x08\0\0\0" if is_big else b"II*\0")
    link = len(header)  # where the next directory's offset goes
    header += bytes(word.size) + _PREAMBLE
    long_values = []
    for directory in directories:
        word.pack_into(header, link, len(header))
        header += count.pack(len(directory))
        for code, tag in sorted(directory.items()):
            header += struct.pack("<HH", code, tag.type) + word.pack(tag.length)
            if len(tag.data) > word.size:
                long_values.append((code in (_OFFSETS, _SIZES), len(header), tag.data))
            header += tag.data[: word.size].ljust(word.size, b"\0")
        link = len(header)
        header += bytes(word.size)
    for _, field_offset, data in sorted(long_values):
        word.pack_into(header, field_offset, len(header))
        header += data + bytes(len(data) % 2)
    return bytes(header)

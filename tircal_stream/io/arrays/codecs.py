"""Decompression into a buffer of known size. A chunk's own header is checked, never trusted."""

import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numcodecs
import numpy as np
from numpy.typing import NDArray

from tircal_stream.io.stores.store import Bytes

Buffer = NDArray[np.uint8]
Decompressor = Callable[[Bytes, Buffer], Bytes]

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZSTD_SKIPPABLE = b"\x2a\x4d\x18"  # after a first byte of 0x50 to 0x5f
_BLOSC_HEADER_BYTES = 16
_BLOSC_UNCOMPRESSED = 2
_GZIP_MAGIC = b"\x1f\x8b"
# The settings that we honour, or that matter only when encoding.
_SETTINGS = {
    "transpose": {"order"},
    "bytes": {"endian"},
    "blosc": {"cname", "clevel", "shuffle", "typesize", "blocksize"},
    "zstd": {"level", "checksum"},
    "gzip": {"level"},
    "zlib": {"level"},
}


def is_understood(codec: str, settings: Mapping[str, Any]) -> bool:
    """A codec with any other setting is left to zarr-python."""
    stated = {name for name, value in settings.items() if value is not None} - {"id"}
    return stated <= _SETTINGS.get(codec, set())


def check_length(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(f"it holds {found:,} bytes where {expected:,} are expected")


def _blosc(data: Bytes, out: Buffer) -> Bytes:
    # Blosc believes its header, and would read past the end of a truncated chunk.
    decoded, _, stored = struct.unpack_from("<III", data, 4)
    check_length(len(data), stored)
    check_length(decoded, out.size)
    numcodecs.blosc.decompress(data, out)
    return out


def blosc_in_pieces(
    frame: Buffer, size: int, piece_bytes: int, room: Callable[[int], Buffer]
) -> Iterator[None]:
    """Decode a Blosc frame of `size` bytes about `piece_bytes` at a time, and pause after each.

    `room` gives the place for a piece of the length asked for. The frame is spoilt: its header is
    made to list only the blocks of each piece in turn, so that nothing has to be copied.
    """
    flags, _, decoded, block_bytes, stored = struct.unpack_from("<BBIII", frame.data, 2)
    check_length(len(frame), stored)
    check_length(decoded, size)
    body = frame[_BLOSC_HEADER_BYTES:]
    if flags & _BLOSC_UNCOMPRESSED:
        check_length(len(body), size)
        for piece in (body[start : start + piece_bytes] for start in range(0, size, piece_bytes)):
            room(len(piece))[...] = piece
            yield
        return
    if not 0 < block_bytes <= size:
        raise ValueError(f"its blocks are of {block_bytes:,} bytes")
    starts = body[: 4 * -(-size // block_bytes)].view("<i4")
    every, step = starts.copy(), max(piece_bytes // block_bytes, 1)
    firsts = range(0, size // block_bytes, step)  # a short last block goes with the one before
    for first in firsts:
        stop = len(every) if first == firsts[-1] else first + step
        starts[: stop - first] = every[first:stop]
        length = min(stop * block_bytes, size) - first * block_bytes
        struct.pack_into("<I", frame.data, 4, length)
        _blosc(frame, room(length))
        yield


def _zstd_content_size(data: Bytes) -> int | None:
    header = bytes(data[:18])
    if not header.startswith(_ZSTD_MAGIC):
        raise ValueError("it is not Zstandard data")
    single_segment = header[4] >> 5 & 1
    width = (single_segment, 2, 4, 8)[header[4] >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[header[4] & 3]
    return int.from_bytes(header[start:][:width], "little") + 256 * (width == 2) if width else None


def _zstd(data: Bytes, out: Buffer) -> Bytes:
    while bytes(data[1:4]) == _ZSTD_SKIPPABLE and data[0] >> 4 == 5:
        data = data[8 + struct.unpack_from("<I", data, 4)[0] :]
    size = _zstd_content_size(data)
    if size is not None and size < out.size:
        return numcodecs.zstd.decompress(data)  # more frames may follow
    check_length(size or out.size, out.size)
    numcodecs.zstd.decompress(data, out)
    return out


def _deflate(data: Bytes, out: Buffer) -> Bytes:
    members: list[bytes] = []
    room = out.size + 1
    # A gzip stream may be several, end to end (RFC 1952).
    while not members or (room and bytes(data[:2]) == _GZIP_MAGIC):
        stream = zlib.decompressobj(32 + zlib.MAX_WBITS)  # gzip or zlib framing
        members.append(stream.decompress(data, room))
        if not stream.eof:
            raise ValueError("its compressed stream is cut short or too long")
        data, room = stream.unused_data, room - len(members[-1])
    return b"".join(members)


DECOMPRESSORS: dict[str, Decompressor] = {
    "blosc": _blosc,
    "zstd": _zstd,
    "gzip": _deflate,
    "zlib": _deflate,
}


def strip_crc32c(data: Bytes) -> Bytes:
    return numcodecs.get_codec({"id": "crc32c"}).decode(data)

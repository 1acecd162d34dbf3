"""Decompression into a buffer of known size. A chunk's own header is checked, never trusted."""

import struct
import zlib
from collections.abc import Callable

import numcodecs
import numpy as np
from numpy.typing import NDArray

from tircal_stream.storage.store import Bytes

Buffer = NDArray[np.uint8]
Decompressor = Callable[[Bytes, Buffer], Bytes]

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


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


def _zstd_content_size(data: Bytes) -> int | None:
    header = bytes(data[:18])
    if not header.startswith(_ZSTD_MAGIC):
        raise ValueError("it is not Zstandard data")
    single_segment = header[4] >> 5 & 1
    width = (single_segment, 2, 4, 8)[header[4] >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[header[4] & 3]
    return int.from_bytes(header[start:][:width], "little") + 256 * (width == 2) if width else None


def _zstd(data: Bytes, out: Buffer) -> Bytes:
    size = _zstd_content_size(data)
    if size is not None and size < out.size:
        return numcodecs.zstd.decompress(data)  # more frames may follow
    check_length(size or out.size, out.size)
    numcodecs.zstd.decompress(data, out)
    return out


def _deflate(data: Bytes, out: Buffer) -> Bytes:
    stream = zlib.decompressobj(32 + zlib.MAX_WBITS)  # gzip or zlib framing
    decoded = stream.decompress(data, out.size + 1)
    if not stream.eof:
        raise ValueError("its compressed stream is cut short or too long")
    return decoded


DECOMPRESSORS: dict[str, Decompressor] = {
    "blosc": _blosc,
    "zstd": _zstd,
    "gzip": _deflate,
    "zlib": _deflate,
}


def strip_crc32c(data: Bytes) -> Bytes:
    return numcodecs.get_codec({"id": "crc32c"}).decode(data)

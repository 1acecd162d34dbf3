"""Undo the filters of an HDF5 chunk, among them those for which h5py would need a plugin."""

import bz2
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numcodecs
import numpy as np

from tircal_stream.io.arrays.codecs import DECOMPRESSORS, Buffer, Decompressor, check_length
from tircal_stream.io.stores.store import Bytes

# The numbers under which The HDF Group has registered them.
_DEFLATE, _SHUFFLE, _FLETCHER32 = 1, 2, 3
_BZIP2, _BLOSC, _LZ4, _ZSTD = 307, 32001, 32004, 32015
_CHECKSUM_BYTES = 4
_BLOSC_SNAPPY = (3,)  # as its seventh setting; numcodecs is built without it


class Filter(NamedTuple):
    """One step of a dataset's pipeline, as h5py lists it."""

    code: int
    flags: int
    settings: tuple[int, ...]
    name: bytes


def _bzip2(data: Bytes, out: Buffer) -> Bytes:
    stream = bz2.BZ2Decompressor()
    decoded = stream.decompress(memoryview(data), out.size + 1)
    if not stream.eof:
        raise ValueError("its compressed stream is cut short or too long")
    return decoded


def _lz4(data: Bytes, out: Buffer) -> Bytes:
    """Each block follows its own length, and is left as it was if it did not shrink."""
    size, block_bytes = struct.unpack_from(">QI", data)
    check_length(size, out.size)
    place = struct.calcsize(">QI")
    for start in range(0, size, block_bytes):
        block = out[start : start + block_bytes]
        (length,) = struct.unpack_from(">I", data, place)
        stored = bytes(data[place + 4 : place + 4 + length])
        place += 4 + length
        if length == block.size:
            block[...] = np.frombuffer(stored, np.uint8)
        else:
            numcodecs.lz4.decompress(struct.pack("<I", block.size) + stored, block)
    return out


_PLUGINS: dict[int, Decompressor] = {
    _BZIP2: _bzip2,
    _BLOSC: DECOMPRESSORS["blosc"],
    _LZ4: _lz4,
    _ZSTD: DECOMPRESSORS["zstd"],
}
_DECOMPRESSORS = {_DEFLATE: DECOMPRESSORS["zlib"], **_PLUGINS}


def needs_plugin(filters: Sequence[Filter]) -> bool:
    return any(each.code in _PLUGINS for each in filters)


def are_ours_to_undo(filters: Sequence[Filter]) -> bool:
    """HDF5's own filters are left to it, but for plain gzip, which threads undo side by side."""
    codes = [each.code for each in filters]
    if any(each.code == _SHUFFLE and len(each.settings) != 1 for each in filters):
        return False
    if not needs_plugin(filters):
        return codes in ([], [_DEFLATE], [_SHUFFLE, _DEFLATE])
    if any(each.code == _BLOSC and each.settings[6:7] == _BLOSC_SNAPPY for each in filters):
        return False
    # Between two compressors a chunk would have a size that nothing states.
    return len([code for code in codes if code not in (_SHUFFLE, _FLETCHER32)]) == 1


def undo(filters: Sequence[Filter], data: Bytes, out: Buffer) -> Bytes:
    """The bytes that went into these filters, in `out` or elsewhere. They are as many as `out`."""
    for position, step in reversed(list(enumerate(filters))):
        earlier = [each.code for each in filters[:position]]
        if step.code == _FLETCHER32:
            data = np.frombuffer(numcodecs.Fletcher32().decode(data), np.uint8)
            continue
        size = out.size + _CHECKSUM_BYTES * earlier.count(_FLETCHER32)
        if step.code == _SHUFFLE:
            is_last = not earlier and len(data) == size
            room = out if is_last else np.empty(len(data), np.uint8)
            data = _unshuffle(np.frombuffer(data, np.uint8), step.settings[0], room)
        else:
            room = np.empty(size, np.uint8) if earlier else out
            data = _DECOMPRESSORS[step.code](data, room)
    check_length(len(data), out.size)
    return data


def _unshuffle(data: Buffer, item_bytes: int, out: Buffer) -> Buffer:
    """Bytes that are left over after the last whole item were not moved."""
    whole = len(data) - len(data) % item_bytes
    for byte, plane in enumerate(data[:whole].reshape(item_bytes, -1)):
        out[byte:whole:item_bytes] = plane
    out[whole:] = data[whole:]
    return out

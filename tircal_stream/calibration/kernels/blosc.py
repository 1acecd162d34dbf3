"""Write the standard Blosc container, with LZ4 streams that code only runs of one byte.

Most of Blosc's time goes to searching noise for matches. We know our images: the low bytes of a
pixel are noise, and the high ones change seldom. Every Blosc reader decodes the result.

A frame is a header of 16 bytes, an int32 start for each block, and the blocks. A block has a stream
for each byte plane. A stream is an int32 length and an LZ4 block, or the plane's own bytes if that
length is the plane's. All numbers are little-endian.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import (
    VECTOR_BYTES,
    Call,
    hand_vectorised_kernel,
    inline,
    move_bytes,
    prefetch,
    repeat_mask,
    split_bytes,
    store_int32,
    strip_of,
    trailing_zeros,
)
from tircal_stream.scratch import Scratch

Bytes = NDArray[np.uint8]

_HEADER = struct.Struct("<4B3i")
_HEADER_BYTES = 16
_VERSIONS = (2, 1)  # of the container, and of its LZ4
_SHUFFLED_LZ4 = 0x21
_NOT_SPLIT = 0x10  # Blosc 1 also infers this from a block's size; Blosc2 goes by the flag alone
_BYTES_AHEAD = 1024  # a frame is not in cache, as a strip is
_LEAST_SPLIT = 128  # items: Blosc reads a smaller block as one stream, and so a short last block

# An LZ4 block ends in five literals, and its last match starts twelve bytes or more before its end.
_LAST_LITERALS = 5
_LEAST_MATCH = 4
_LONG = 15  # a length that does not fit the token's four bits goes on in further bytes
_SHORTEST_RUN = 8  # repeats; a shorter one costs more time than its bytes are worth

# A plane is scanned only if enough of a few samples lie in runs. A float's third byte has many
# short runs, but coding those saves little and takes longer than all the rest.
_SAMPLE_SPACING = 509
_LEAST_SHARE_OF_RUNS = {"f": 0.3, "u": 0.04}


@inline
def _shuffle(items: Bytes, size: int, frame: Bytes, start: int, stride: int) -> None:
    """Byte k of item i goes to frame[start + k * stride + i]."""
    count = items.size // size
    whole = count - count % VECTOR_BYTES
    if size == 4:
        for item in range(0, whole, VECTOR_BYTES):
            for plane in range(4):
                prefetch(frame.ctypes, start + plane * stride + item + _BYTES_AHEAD)
            split_bytes(items.ctypes, 4 * item, frame.ctypes, start + item, stride, (0, 1, 2, 3))
    elif size == 2:
        for item in range(0, whole, VECTOR_BYTES):
            split_bytes(items.ctypes, 2 * item, frame.ctypes, start + item, stride, (0, 1))
    elif size == 1:
        move_bytes(frame.ctypes, start, items.ctypes, 0, count)
        whole = count
    else:
        whole = 0
    byte = whole * size
    while byte < items.size:
        frame[start + byte % size * stride + byte // size] = items[byte]
        byte += 1


@inline
def _has_runs(frame: Bytes, start: int, stop: int, least_share: float) -> bool:
    samples = in_runs = 0
    for place in range(start + 1, stop - VECTOR_BYTES, _SAMPLE_SPACING):
        samples += 1
        in_runs += repeat_mask(frame.ctypes, place) & 0xFF == 0xFF
    return samples > 0 and in_runs >= least_share * samples


@inline
def _put_length(coded: Bytes, end: int, length: int) -> int:
    """The part of a length that the token cannot hold."""
    if length >= _LONG:
        length -= _LONG
        while length >= 255:
            coded[end], end, length = 255, end + 1, length - 255
        coded[end], end = length, end + 1
    return end


@inline
def _put_sequence(coded: Bytes, end: int, frame: Bytes, first: int, run: int, stop: int) -> int:
    """Literals from `first` to `run`, and then repeats of the last one up to `stop`, if any."""
    literals, beyond_least = run - first, max(stop - run - _LEAST_MATCH, 0)
    coded[end] = min(literals, _LONG) << 4 | min(beyond_least, _LONG)
    end = _put_length(coded, end + 1, literals)
    if literals <= VECTOR_BYTES:  # a fixed size needs no call; the excess is written over
        move_bytes(coded.ctypes, end, frame.ctypes, first, VECTOR_BYTES)
    else:
        move_bytes(coded.ctypes, end, frame.ctypes, first, literals)
    end += literals
    if stop > run:
        coded[end], coded[end + 1] = 1, 0  # the match lies one byte back
        end = _put_length(coded, end + 2, beyond_least)
    return end


@inline
def _code_runs(frame: Bytes, start: int, stop: int, coded: Bytes) -> int:
    """Put frame[start:stop] in `coded` as an LZ4 block, and return its length."""
    first, place, end = start, start + 1, 0
    while place + VECTOR_BYTES + 2 * _LAST_LITERALS <= stop:
        repeats = repeat_mask(frame.ctypes, place)
        starts = repeats & (repeats << 1)
        starts &= starts << 2
        starts &= starts << 4  # a bit for the last of every eight repeats in a row
        if starts == 0:
            place += VECTOR_BYTES - _SHORTEST_RUN + 1
            continue
        place += trailing_zeros(starts) + 1
        run = place - _SHORTEST_RUN
        repeats = repeat_mask(frame.ctypes, place)
        while repeats == -1 and place + VECTOR_BYTES < stop:
            place += VECTOR_BYTES
            repeats = repeat_mask(frame.ctypes, place)
        place = min(place + trailing_zeros(~repeats), stop - _LAST_LITERALS)
        end = _put_sequence(coded, end, frame, first, run, place)
        first = place
    return _put_sequence(coded, end, frame, first, stop, stop)


@hand_vectorised_kernel
def encode_block(
    first: int,
    stop: int,
    image: Bytes,
    item_bytes: int,
    block_lines: int,
    least_share: float,
    frame: Bytes,
    end: NDArray[np.int64],
    coded: Bytes,
) -> None:
    """Add some lines of a (line, byte) image to a frame, as its next block. `end` follows it.

    The planes are shuffled straight to where they stay if they are noise.
    """
    items, place = strip_of(image, first, stop), end[0]
    store_int32(frame.ctypes, _HEADER_BYTES + 4 * (first // block_lines), place)
    count = items.size // item_bytes
    streams, length, stride = item_bytes, count, count + 4
    if stop - first < block_lines or count < _LEAST_SPLIT:
        streams, length, stride = 1, items.size, count
    _shuffle(items, item_bytes, frame, place + 4, stride)
    plane = place + 4
    for _ in range(streams):
        stored = length
        if streams == 1 or _has_runs(frame, plane, plane + length, least_share):
            stored = min(_code_runs(frame, plane, plane + length, coded), length)
        if stored < length:
            move_bytes(frame.ctypes, place + 4, coded.ctypes, 0, stored)
        elif place + 4 != plane:
            move_bytes(frame.ctypes, place + 4, frame.ctypes, plane, length)
        store_int32(frame.ctypes, place, stored)
        place, plane = place + 4 + stored, plane + stride
    end[0] = place


class Frame:
    """One chunk's bytes, which `call` builds a strip at a time."""

    def __init__(
        self, image: NDArray[Any], lines: int, strip_lines: int, scratch: Scratch, name: str
    ) -> None:
        """The chunk has `lines` lines. The (line, column) `image` holds all, or one strip."""
        self._item_bytes, line_bytes = image.itemsize, image.shape[1] * image.itemsize
        self._data_bytes, self._block_bytes = lines * line_bytes, strip_lines * line_bytes
        is_split = strip_lines * image.shape[1] >= _LEAST_SPLIT
        self._flags = _SHUFFLED_LZ4 if is_split else _SHUFFLED_LZ4 | _NOT_SPLIT
        blocks = -(-lines // strip_lines)
        self._first_block = _HEADER_BYTES + 4 * blocks
        self._end = np.array([self._first_block], np.int64)
        # Vectors are read and written a little beyond the last byte that counts.
        room = int(self._end[0]) + self._data_bytes + 4 * blocks * image.itemsize + 2 * VECTOR_BYTES
        self._frame = scratch.array(f"frame of {name}", (room,), np.uint8)
        self._bytes = self._frame.data  # which hashing and writing take faster than an array
        most_coded = self._block_bytes + self._block_bytes // 128 + 4 * VECTOR_BYTES
        self.call: Call = encode_block.on_strips(
            image.view(np.uint8),
            image.itemsize,
            strip_lines,
            _LEAST_SHARE_OF_RUNS["f" if image.dtype.kind == "f" else "u"],
            self._frame,
            self._end,
            scratch.array(f"runs of {name}", (most_coded,), np.uint8),
        )

    def restart(self) -> None:
        """Prepare for another chunk from the same `image`."""
        self._end[0] = self._first_block

    def finished(self) -> memoryview:
        """Valid until `scratch` makes another frame of this name."""
        size = int(self._end[0])
        sizes = self._data_bytes, self._block_bytes, size
        _HEADER.pack_into(self._bytes, 0, *_VERSIONS, self._flags, self._item_bytes, *sizes)
        return self._bytes[:size]

"""Operations that Numba lacks, in plain Python. `intrinsics` gives each its compiled form."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LANE_BYTES = 16  # SSE, AVX2, AVX-512 and NEON all shuffle cheaply within 128 bits
LANES = 4  # a tile's rows are whole 64-byte cache lines
VECTOR_BYTES = LANES * LANE_BYTES


def float_bits(value: np.float32) -> np.int32:
    return value.view(np.int32)


def bits_float(bits: np.int32) -> np.float32:
    return bits.view(np.float32)


def multiply_add(a: np.float32, b: np.float32, c: np.float32) -> np.float32:
    """a * b + c, fused where the processor can, in vector and scalar code alike."""
    return np.float32(float(a) * float(b) + float(c))


def exact_float(count: Any) -> Any:
    """A count as the narrowest float that holds it: float32 keeps the vectors wide."""
    return np.promote_types(count.dtype, np.float32).type(count)


def prefetch(array: NDArray[Any], place: int) -> None:
    """Start fetching the cache line of an item of a flat array. It may lie beyond the array."""


def transpose_tile(
    source: NDArray[Any],
    start: int,
    stride: int,
    target: NDArray[Any],
    rows: NDArray[np.int64],
    group: int,
    column: int,
) -> None:
    """Move one lane of adjacent items from each of as many columns as fill a cache line."""
    width = LANES * LANE_BYTES // source.itemsize
    for item, row in enumerate(rows[group]):
        if row >= 0:
            target[row + column :][:width] = source[start + item :: stride][:width]


def strip_of(image: NDArray[Any], first: int, stop: int) -> NDArray[Any]:
    """Some lines, flat, of a (line, column) image that is either whole or only one strip high."""
    return image[first % len(image) :][: stop - first].reshape(-1)


def split_bytes(
    items: NDArray[np.uint8],
    start: int,
    planes: NDArray[np.uint8],
    place: int,
    stride: int,
    bytes_of_an_item: tuple[int, ...],
) -> None:
    """Deal the bytes of a vector's worth of items out to planes that lie `stride` apart."""
    size = len(bytes_of_an_item)
    for byte in bytes_of_an_item:
        planes[place + byte * stride :][:VECTOR_BYTES] = items[start + byte :: size][:VECTOR_BYTES]


def repeat_mask(data: NDArray[np.uint8], place: int) -> int:
    """A bit for each of a vector's bytes from `place` on, set if it equals the byte before."""
    repeats = data[place:][:VECTOR_BYTES] == data[place - 1 :][:VECTOR_BYTES]
    return int(np.packbits(repeats, bitorder="little").view("<i8")[0])


def trailing_zeros(mask: int) -> int:
    return (mask & -mask).bit_length() - 1 if mask else 64


def move_bytes(
    target: NDArray[np.uint8], place: int, source: NDArray[np.uint8], start: int, count: int
) -> None:
    """The two may overlap."""
    target[place : place + count] = source[start : start + count].copy()


def store_int32(target: NDArray[np.uint8], place: int, value: int) -> None:
    target[place : place + 4] = np.array([value], "<i4").view(np.uint8)


def stream_vector(target: NDArray[Any], source: NDArray[Any], place: int) -> None:
    """Copy a vector's bytes past the cache. In `target`, the item at `place` must start a line."""
    items = VECTOR_BYTES // target.itemsize
    target[place : place + items] = source[place : place + items]


def finish_streaming() -> None:
    """Until then, other threads may not see what has been streamed."""


def items_to_boundary(array: NDArray[Any]) -> int:
    """How many items come before the first that starts a cache line."""
    return int(-array.ctypes.data % VECTOR_BYTES // array.itemsize)

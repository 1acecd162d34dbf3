"""Operations that kernels need and Numba does not have. `intrinsics` compiles each of them.

Here each has its signature and meaning. A `Pointer` is a flat array's `ctypes`, and a place counts
that array's items. Only a kernel can call an operation on pointers, and no bounds are checked.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LANE_BYTES = 16  # SSE, AVX2, AVX-512 and NEON all shuffle cheaply within 128 bits
LANES = 4  # a tile's rows are whole 64-byte cache lines
VECTOR_BYTES = LANES * LANE_BYTES

Pointer = Any


def float_bits(value: np.float32) -> np.int32:
    return value.view(np.int32)


def bits_float(bits: np.int32) -> np.float32:
    return bits.view(np.float32)


def multiply_add(a: np.float32, b: np.float32, c: np.float32) -> np.float32:
    """Return a * b + c, fused where the processor can, in vector and scalar code alike."""
    return np.float32(float(a) * float(b) + float(c))


def exact_float(count: Any) -> Any:
    """Return a count as the narrowest float that holds it: float32 keeps the vectors wide."""
    return np.promote_types(count.dtype, np.float32).type(count)


def trailing_zeros(mask: int) -> int:
    return (mask & -mask).bit_length() - 1 if mask else 64


def strip_of(image: NDArray[Any], first: int, stop: int) -> NDArray[Any]:
    """Return some lines, flat, of a (line, column) image that is whole or only one strip high."""
    return image[first % len(image) :][: stop - first].reshape(-1)


def prefetch(array: Pointer, place: int) -> None:
    """Start fetching the cache line of an item, which may lie beyond the array."""


def transpose_tile(
    source: Pointer, start: int, stride: int, target: Pointer, rows: Pointer, first: int, to: int
) -> None:
    """Set target[rows[first + i] + to + c] = source[start + i + c * stride], for as many i as fill
    a lane and as many c as fill a vector. A negative entry of `rows` is skipped."""


def split_bytes(
    items: Pointer, start: int, planes: Pointer, place: int, stride: int, each_byte: tuple[int, ...]
) -> None:
    """Set planes[place + b * stride + i] = items[start + i * len(each_byte) + b], for each byte b
    of an item and as many i as a vector has bytes."""


def repeat_mask(data: Pointer, place: int) -> Any:
    """Return a bit for each of a vector's bytes from `place` on, set if it repeats the last."""


def move_bytes(target: Pointer, place: int, source: Pointer, start: int, count: int) -> None:
    """Copy `count` bytes from source[start] to target[place]. The two ranges may overlap."""


def store_int32(target: Pointer, place: int, value: int) -> None:
    """Write four bytes from target[place] on, which need not be aligned."""


def stream_vector(target: Pointer, source: Pointer, place: int) -> None:
    """Copy a vector's bytes past the cache. target[place] must start a cache line."""


def finish_streaming() -> None:
    """Make all that has been streamed visible to other threads."""

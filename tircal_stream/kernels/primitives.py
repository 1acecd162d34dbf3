"""Operations that Numba lacks, in plain Python. `intrinsics` gives each its compiled form."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LANE_BYTES = 16  # SSE, AVX2, AVX-512 and NEON all shuffle cheaply within 128 bits
LANES = 4  # a tile's rows are whole 64-byte cache lines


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

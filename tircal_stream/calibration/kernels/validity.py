"""Whether a count is a measurement, and whether it is clipped."""

from typing import Any, NamedTuple

import numpy as np

from tircal_stream.calibration._jit import bits_float, inline

f32 = np.float32
i32 = np.int32

MOST_BITS = i32(0x7FFFFFFF)


class Limits(NamedTuple):
    """Each is a float of the type that `exact_float` gives the counts."""

    lowest: Any  # valid count
    highest: Any
    floor: Any  # a count at or beyond either of these is clipped
    ceiling: Any
    fill: Any


@inline
def is_valid(count: Any, limits: Limits) -> bool:
    return bool((count >= limits.lowest) & (count <= limits.highest) & (count != limits.fill))


@inline
def is_clipped(count: Any, limits: Limits) -> bool:
    return bool((count <= limits.floor) | (count >= limits.ceiling))


@inline
def all_ordinary(least_bits: i32, most_bits: i32, limits: Limits) -> bool:
    """Whether counts whose float32 bit patterns lie between these are sure to need no flag.

    Bit patterns order positive floats and put NaN outside any range. Integer minima vectorise,
    and leave the multipliers free. The least is tested as a float, since LLVM half removes a test
    of its sign bit that is sure to pass, and then leaves the caller's loop scalar.
    """
    least, most, fill = bits_float(least_bits), bits_float(most_bits), f32(limits.fill)
    return bool(
        (least > max(f32(max(limits.lowest, limits.floor)), f32(0)))
        & (most < f32(min(limits.highest, limits.ceiling)))
        & ~((least <= fill) & (fill <= most))
    )

"""A kernel's arguments as bytes, eight to a field, with a description of their types.

This runs with the GIL held, and with caches that the last kernel has just emptied.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

_pack_float, _pack_integer = struct.Struct("d").pack, struct.Struct("q").pack
_MOST_CONSTANTS = 2048
# Named tuples of numbers, such as a band's fit, come again with every block. They are kept by
# their id, since equal numbers may differ in type.
_constants: dict[int, tuple[object, "NamedFields", bytes]] = {}


class NamedFields(NamedTuple):
    """The description of a named tuple, whose fields a kernel may use by name."""

    kind: type
    fields: tuple[Any, ...]


class Span(Struct, frozen=True):
    """The memory from a strided array's first item on. A kernel sees flat unsigned integers."""

    array: NDArray[Any]
    items: int


def address_of(array: Any) -> int:
    flags = array.flags
    if flags.c_contiguous and flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # the fastest way there is
    return int(array.__array_interface__["data"][0])


@cache
def _array_form(dtype: np.dtype[Any], rank: int) -> tuple[str, Callable[..., bytes]]:
    if not dtype.isnative:
        raise ValueError("kernels take arrays in native byte order")
    return f"{dtype.kind}{dtype.itemsize}:{rank}", struct.Struct(f"Q{rank}q").pack


def _pack_named(value: Any) -> tuple[object, NamedFields, bytes]:
    slots: list[bytes] = []
    fields = pack(tuple(value), slots)
    packed = value, NamedFields(type(value), fields), b"".join(slots)
    if len(_constants) >= _MOST_CONSTANTS:
        _constants.clear()
    if all(map(_is_constant, value)):
        _constants[id(value)] = packed
    return packed


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return not isinstance(value, np.ndarray | Span)


def pack(values: tuple[Any, ...], slots: list[bytes]) -> tuple[Any, ...]:
    """Append `values` to `slots`, and return a description of each one's type."""
    signature: list[Any] = []
    for value in values:
        description: Any = None
        if isinstance(value, np.ndarray):
            flags = value.flags
            if not (flags.c_contiguous and flags.aligned):
                raise ValueError("kernels take aligned C-contiguous arrays")
            description, to_bytes = _array_form(value.dtype, value.ndim)
            slots.append(to_bytes(address_of(value), *value.shape))
        elif type(value) is tuple:
            description = pack(value, slots)
        elif isinstance(value, tuple):
            _, description, packed = _constants.get(id(value)) or _pack_named(value)
            slots.append(packed)
        elif isinstance(value, Span):
            description, to_bytes = _array_form(np.dtype(f"u{value.array.itemsize}"), 1)
            slots.append(to_bytes(address_of(value.array), value.items))
        elif isinstance(value, (float, np.floating)):
            description = "f4" if isinstance(value, np.float32) else "f8"
            slots.append(_pack_float(value))
        elif value is not None:
            description = "i8"
            slots.append(_pack_integer(int(value)))
        signature.append(description)
    return tuple(signature)

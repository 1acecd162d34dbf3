"""A kernel's arguments as bytes, eight to a field, with a description of their types.

This runs with the GIL held, and with caches that the last kernel has just emptied. So an array goes
as the address of its fields in NumPy's C interface (`PyArrayObject_fields`), from which the kernel
takes its data and shape, as any compiled extension does. If the fields are not where we expect
them, a copy is made from the array's public attributes. The caller keeps array and slots alive.
"""

import ctypes
import struct
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

SPAN = "span"  # in a description, in place of an array's number of dimensions
DATA_WORD, SHAPE_WORD = 0, 2  # among an array's fields, which take eight bytes each

_pack_float, _pack_integer = struct.Struct("d").pack, struct.Struct("q").pack
_FIELDS_OFFSET = object.__basicsize__  # they follow Python's header
_FLOATS = float, np.floating
_MOST_CONSTANTS = 2048
# Named tuples of numbers, such as a band's fit, come again with every block. They are kept by
# their id, since equal numbers may differ in type.
_constants: dict[int, tuple[object, "NamedFields", list[bytes]]] = {}


class NamedFields(NamedTuple):
    """The description of a named tuple, whose fields a kernel may use by name."""

    kind: type
    names: tuple[str, ...]  # their order is part of a kernel's code, and so of its file's name
    fields: tuple[Any, ...]


class Span(Struct, frozen=True):
    """The memory from a strided array's first item on. A kernel sees flat unsigned integers."""

    array: NDArray[Any]
    items: int


def _own_fields(array: NDArray[Any]) -> bytes:
    return _pack_integer(id(array) + _FIELDS_OFFSET)


class _CopiedFields(bytes):
    """The address of a copy of an array's fields, which lives as long as this does."""

    def __new__(cls, array: NDArray[Any]) -> "_CopiedFields":
        words = (ctypes.c_uint64 * (SHAPE_WORD + 1 + array.ndim))()
        words[DATA_WORD], words[SHAPE_WORD] = (
            array.ctypes.data,
            ctypes.addressof(words) + 8 * (SHAPE_WORD + 1),
        )
        words[SHAPE_WORD + 1 :] = list(array.shape)
        slot = super().__new__(cls, _pack_integer(ctypes.addressof(words)))
        vars(slot)["words"] = words
        return slot


def _fields_are_as_expected() -> bool:
    """Compare an array's fields with its public attributes. No unchecked pointer is followed."""
    probe = np.empty((3, 5))[1:]
    if np.ndarray.__basicsize__ < _FIELDS_OFFSET + 8 * (SHAPE_WORD + 1):
        return False
    words = (ctypes.c_uint64 * (SHAPE_WORD + 1)).from_address(id(probe) + _FIELDS_OFFSET)
    rank = ctypes.c_int.from_buffer(words, 8).value  # it lies between the two
    if words[DATA_WORD] != probe.ctypes.data or rank != probe.ndim:
        return False
    return tuple((ctypes.c_int64 * rank).from_address(words[SHAPE_WORD])) == probe.shape


_array_slot = _own_fields if _fields_are_as_expected() else _CopiedFields


@cache
def _describe_array(dtype: np.dtype[Any], rank: int) -> str:
    if not dtype.isnative:
        raise ValueError("kernels take arrays in native byte order")
    return f"{dtype.kind}{dtype.itemsize}:{rank}"


def _pack_named(value: Any) -> tuple[object, NamedFields, list[bytes]]:
    slots: list[bytes] = []
    fields = pack(tuple(value), slots)
    description = NamedFields(type(value), value._fields, fields)
    if not _is_constant(value):
        return value, description, slots
    if len(_constants) >= _MOST_CONSTANTS:
        _constants.clear()
    packed = _constants[id(value)] = value, description, [b"".join(slots)]
    return packed


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return not isinstance(value, np.ndarray | Span)


def pack(values: tuple[Any, ...], slots: list[bytes]) -> tuple[Any, ...]:
    """Append `values` to `slots`, and return a description of each one's type."""
    signature: list[Any] = []
    for value in values:
        description: Any
        if isinstance(value, np.ndarray):
            flags = value.flags
            if not (flags.c_contiguous and flags.aligned):
                raise ValueError("kernels take aligned C-contiguous arrays")
            description = _describe_array(value.dtype, value.ndim)
            slots.append(_array_slot(value))
        elif value is None:
            description = None
        elif type(value) is tuple:
            description = pack(value, slots)
        elif isinstance(value, tuple):
            _, description, packed = _constants.get(id(value)) or _pack_named(value)
            slots += packed
        elif isinstance(value, Span):
            description = f"u{value.array.itemsize}:{SPAN}"
            slots += _array_slot(value.array), _pack_integer(value.items)
        elif isinstance(value, _FLOATS):
            description = "f4" if isinstance(value, np.float32) else "f8"
            slots.append(_pack_float(value))
        else:
            description = "i8"
            slots.append(_pack_integer(int(value)))
        signature.append(description)
    return tuple(signature)

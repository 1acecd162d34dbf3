"""Compile a kernel in about half the time. This is the only module with private names of Numba.

It leaves out reference counts, as kernels own no memory, unpacks the arguments in LLVM IR rather
than in Python, and makes no machine code. Once it is imported, nothing that Numba compiles can be
called, so it is only for a compile process. If a name here changes, that process fails, and the
fallback takes over.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numba.np.arrayobj import np_cfarray

from tircal_stream.calibration._jit import intrinsics
from tircal_stream.calibration._jit.arguments import DATA_WORD, SHAPE_WORD, SPAN, NamedFields
from tircal_stream.calibration._jit.numba_backend import OPTIONS, jitable

_I64, _POINTER = ir.IntType(64), ir.IntType(8).as_pointer()


class _LibraryOfIR(JITCodeLibrary):  # type: ignore[misc]
    def _finalize_specific(self) -> None:
        """Here Numba would make machine code for every helper, and we would throw it away."""

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@intrinsic
def _carray(_: Any, pointer: Any, shape: Any, item: Any) -> Any:
    """Do what `numba.carray` does, which itself cannot be compiled without reference counts."""
    return types.Array(item.dtype, len(shape), "C")(pointer, shape, item), np_cfarray


vars(intrinsics)["carray"] = _carray
cpu_target.target_context.codegen()._library_class = _LibraryOfIR
cpu_target.target_context.codegen().set_env = lambda *_: None  # it would write into machine code


def _numba_type(description: Any) -> Any:
    if description is None:
        return types.none
    if isinstance(description, NamedFields):
        return types.BaseTuple.from_types([*map(_numba_type, description.fields)], description.kind)
    if isinstance(description, tuple):
        return types.BaseTuple.from_types([*map(_numba_type, description)])
    dtype, _, rank = description.partition(":")
    item = numba.from_dtype(np.dtype(dtype))
    return types.Array(item, 1 if rank == SPAN else int(rank), "C") if rank else item


def _unpack(context: Any, builder: Any, slots: Any, signature: tuple[Any, ...]) -> Any:
    """Emit the IR that reads a tuple of arguments from their slots."""
    slot = itertools.count()

    def word(words: Any, index: int, kind: Any) -> Any:
        return intrinsics.load_word(builder, words, _I64(index), kind)

    def read(description: Any) -> Any:
        kind = _numba_type(description)
        if description is None:
            return context.get_dummy_value()
        if isinstance(description, tuple):
            items = description.fields if isinstance(description, NamedFields) else description
            return context.make_tuple(builder, kind, [*map(read, items)])
        if isinstance(kind, types.Float):
            double = word(slots, next(slot), ir.DoubleType())
            return context.cast(builder, double, types.float64, kind)
        if isinstance(kind, types.Integer):
            return word(slots, next(slot), _I64)
        fields = word(slots, next(slot), _POINTER)
        if description.endswith(SPAN):
            shape = [word(slots, next(slot), _I64)]
        else:
            shape = [word(word(fields, SHAPE_WORD, _POINTER), i, _I64) for i in range(kind.ndim)]
        extents = types.UniTuple(types.int64, kind.ndim)
        given = word(fields, DATA_WORD, _POINTER), context.make_tuple(builder, extents, shape)
        return np_cfarray(context, builder, kind(types.voidptr, extents), given)

    return read(signature)


def compile_entry(function: Callable[..., None], signature: tuple[Any, ...]) -> Any:
    """Compile a kernel as `numba_backend.compile_entry` does, but only as far as its IR."""
    kernel, arguments = jitable(function), _numba_type(signature)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _unpack(context, builder, args[0], signature)

    unpack = intrinsic(lambda _, slots: (arguments(slots), generate))
    # The kernel and its helpers inherit `_nrt` from their caller.
    as_c_function = numba.cfunc(types.void(types.voidptr), _nrt=False, **OPTIONS)
    return as_c_function(lambda slots: kernel(*unpack(slots)))

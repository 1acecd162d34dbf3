"""Turn a kernel into a C function of one pointer, to the arguments that `compiler` packed."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tircal_stream.calibration._jit import intrinsics, primitives
from tircal_stream.calibration._jit.arguments import SPAN, NamedFields
from tircal_stream.calibration._jit.compiler import HELPERS
from tircal_stream.calibration._jit.shortcuts import KernelCompiler

# No fastmath: `nnan` deletes NaN checks, and `contract` or `reassoc` would let a result depend on
# where in a vector its pixel falls. No reference counts, so the code needs no run-time.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "boundscheck": False,
    "pipeline_class": KernelCompiler,
}
_INLINED = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_I64 = ir.IntType(64)
_DATA_FIELD, _SHAPE_FIELD = 0, 2  # of `PyArrayObject_fields`, in words


def _for_numba(function: Any) -> Any:
    """The same function, but calling the compiled forms of its helpers and primitives."""
    namespace = dict(function.__globals__)
    for name in function.__code__.co_names:
        value = namespace.get(name)
        if not isinstance(value, FunctionType):
            continue
        if value.__module__ == primitives.__name__:
            namespace[name] = getattr(intrinsics, name)
        elif value in HELPERS:
            namespace[name] = _jitted(value)
    return FunctionType(function.__code__, namespace, function.__name__)


@cache
def _jitted(function: Callable[..., Any]) -> Any:
    return numba.njit(**_INLINED)(_for_numba(function))


def _numba_type(description: Any) -> Any:
    if description is None:
        return types.none
    if isinstance(description, NamedFields):
        fields = [_numba_type(item) for item in description.fields]
        return types.BaseTuple.from_types(fields, description.kind)
    if isinstance(description, tuple):
        return types.BaseTuple.from_types([_numba_type(item) for item in description])
    dtype, _, dimensions = description.partition(":")
    item = numba.from_dtype(np.dtype(dtype))
    if not dimensions:
        return item
    return types.Array(item, 1 if dimensions == SPAN else int(dimensions), "C")


def _unpacker(descriptions: tuple[Any, ...]) -> Any:
    """An intrinsic that reads a tuple of such arguments from eight-byte slots."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cursor = builder.bitcast(args[0], _I64.as_pointer())

        def slot() -> Any:
            nonlocal cursor
            value = builder.load(cursor, align=1)
            cursor = builder.gep(cursor, [_I64(1)])
            return value

        def word(address: Any, place: int) -> Any:
            words = builder.inttoptr(address, _I64.as_pointer())
            return builder.load(builder.gep(words, [_I64(place)]))

        def read(description: Any) -> Any:
            kind = _numba_type(description)
            if kind == types.none:
                return context.get_dummy_value()
            if isinstance(kind, types.BaseTuple):
                items = description.fields if isinstance(description, NamedFields) else description
                return context.make_tuple(builder, kind, [read(item) for item in items])
            if isinstance(kind, types.Float):
                double = builder.bitcast(slot(), ir.DoubleType())
                return context.cast(builder, double, types.float64, kind)
            if not isinstance(kind, types.Array):
                return slot()
            array, fields = context.make_array(kind)(context, builder), slot()
            data = builder.inttoptr(word(fields, _DATA_FIELD), array.data.type)
            if description.endswith(SPAN):
                shape = [slot()]
            else:
                shape = [word(word(fields, _SHAPE_FIELD), axis) for axis in range(kind.ndim)]
            strides = [_I64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
            for extent in reversed(shape[1:]):
                strides.insert(0, builder.mul(strides[0], extent))
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
            )
            return array._getvalue()

        return read(descriptions)

    arguments = _numba_type(descriptions)
    return intrinsic(lambda _, packed: (arguments(types.voidptr), generate))


def has_usual_settings() -> bool:
    """Whether Numba makes its best code. Its environment variables, its configuration file or a
    host program can ask for slower code, which must not outlive the process in our cache."""
    config = numba.config
    processor = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    return bool(
        config.OPT == 3
        and config.LOOP_VECTORIZE
        and not (config.BOUNDSCHECK or config.DEBUGINFO_DEFAULT or config.DISABLE_JIT)
        and "NUMBA_ENABLE_AVX" not in os.environ
        and "NUMBA_SLP_VECTORIZE" not in os.environ
        and (config.CPU_NAME, config.CPU_FEATURES or None) == (processor[0], processor[1] or None)
    )


@contextmanager
def _compiling_allowed() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging a host's own functions: kernels cannot run as Python."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


@_compiling_allowed()
def compile_entry(function: Callable[..., None], signature: Any) -> Any:
    unpack, body = _unpacker(signature), _jitted(function)

    def entry(packed: Any) -> None:
        body(*unpack(packed))

    return numba.cfunc(types.void(types.voidptr), **_OPTIONS)(entry)

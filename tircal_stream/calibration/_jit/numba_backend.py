"""Turn a kernel into a C function of one pointer, which leads to what `arguments.pack` wrote.

This is the fallback, so only Numba's documented interface may be used here and in `intrinsics`.
"""

import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from tircal_stream.calibration._jit import intrinsics, primitives
from tircal_stream.calibration._jit.arguments import DATA_WORD, SHAPE_WORD, SPAN, NamedFields
from tircal_stream.calibration._jit.compiler import HELPERS

# No fastmath: `nnan` deletes NaN checks, and `contract` or `reassoc` would let a result depend on
# where in a vector its pixel falls.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": False}


@cache
def jitable(function: Callable[..., Any]) -> Any:
    """Copy a function for Numba, so that it calls the compiled forms of helpers and primitives."""
    namespace = dict(function.__globals__)
    for name in function.__code__.co_names:
        value = namespace.get(name)
        if not isinstance(value, FunctionType):
            continue
        if value.__module__ == primitives.__name__:
            form = getattr(intrinsics, value.__name__)
            # Without reference counts, only a function that Numba inlines may return a new array.
            is_python = isinstance(form, FunctionType)
            namespace[name] = numba.njit(inline="always")(form) if is_python else form
        elif value in HELPERS:
            namespace[name] = jitable(value)
    copy = FunctionType(function.__code__, namespace, function.__name__)
    return register_jitable(forceinline=True, **OPTIONS)(copy)


def _entry_point(function: Callable[..., None], signature: tuple[Any, ...]) -> Any:
    """Write the Python function that reads a kernel's arguments from their slots, and calls it.

    For the signature ("f4", "i8"), that is
    `def entry(slots): kernel(np.float32(float_at(slots, 0)), integer_at(slots, 1))`.
    """
    namespace = {**vars(intrinsics), "np": np, "kernel": jitable(function)}
    slot = itertools.count()

    def read_all(descriptions: tuple[Any, ...]) -> str:
        return "(" + "".join(f"{read(each)}, " for each in descriptions) + ")"

    def read(description: Any) -> str:
        if description is None:
            return "None"
        if isinstance(description, NamedFields):
            name = f"named_tuple_{len(namespace)}"
            namespace[name] = description.kind
            return name + read_all(description.fields)
        if isinstance(description, tuple):
            return read_all(description)
        code, _, rank = description.partition(":")
        dtype = np.dtype(code)
        if not rank:
            reader = "float_at" if dtype.kind == "f" else "integer_at"
            return f"np.{dtype}({reader}(slots, {next(slot)}))"
        fields = f"pointer_at(slots, {next(slot)})"
        if rank == SPAN:
            extents = [f"integer_at(slots, {next(slot)})"]
        else:
            shape = f"pointer_at({fields}, {SHAPE_WORD})"
            extents = [f"integer_at({shape}, {axis})" for axis in range(int(rank))]
        item = "bool_" if dtype.kind == "b" else dtype
        return f"carray(pointer_at({fields}, {DATA_WORD}), ({', '.join(extents)},), np.{item})"

    exec(f"def entry(slots): kernel{read_all(signature)}", namespace)
    return namespace["entry"]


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
    """Compile a kernel as a `numba.cfunc`."""
    return numba.cfunc(types.void(types.voidptr), **OPTIONS)(_entry_point(function, signature))

"""Compile kernels with Numba at their first call, and keep their machine code on disk.

Importing and starting Numba takes up to a second and 150 MB, a quarter of the time of a whole
granule, and its own cache needs both and can file one process's code under another's name. So
each kernel is compiled to a C function of one pointer and stored as an object file, which later
processes load with llvmlite alone. ctypes releases the GIL for the call.

A variant is a kernel for one mix of argument types. A call packs its arguments (`arguments`), and
takes the variant from the first of these that has it: this process's memory, the cache on disk
(`machine_code`), a compile process (`processes`), or the fallback (`numba_backend`).
"""

import ctypes
import hashlib
import importlib
import logging
import os
import pickle
import sys
import threading
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

from tircal_stream.calibration._jit import machine_code
from tircal_stream.calibration._jit.arguments import pack
from tircal_stream.calibration._jit.processes import CompileError, CompilerPool, Variant

Arguments = ParamSpec("Arguments")
Function = TypeVar("Function", bound=Callable[..., Any])

HELPERS: list[Callable[..., Any]] = []

_log = logging.getLogger(__name__)
_FALLBACK_WARNING = (
    "Kernels are being compiled in this process, which takes longer and needs more memory, "
    "because a process for compiling them failed (%s). The results are the same."
)
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_char_p)


class _DryRun(threading.local):
    missing: dict[Variant, None] | None = None  # as they were met; None outside a dry run
    for_new_process = False  # then it is no help that this process has loaded a kernel


_dry_run = _DryRun()


class _State:
    """What is being compiled. A forked child has none of its parent's threads, so starts afresh."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.pool = threading.RLock(), CompilerPool(_store)
        self.has_warned = False
        self.requested: dict[Variant, Future[bytes]] = {}


def _store(variant: Variant, code: bytes) -> None:
    machine_code.write(_file_name(variant), code)


_state = _State()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_state.reset)


def inline(function: Function) -> Function:
    """Mark a helper that is compiled into the kernels that call it."""
    HELPERS.append(function)
    return function


class _Entry(NamedTuple):
    function: Callable[[bytes], None]
    address: int
    owner: object  # of the code's memory


class Call(NamedTuple):
    """A kernel with its arguments packed, for compiled code to call."""

    address: int
    arguments_address: int
    kept_alive: object


class Kernel(Generic[Arguments]):
    """A function of arrays, numbers, None and tuples of them, compiled for each mix of types."""

    def __init__(self, function: Callable[Arguments, None], vectorise: bool = True) -> None:
        self.function, self.vectorise = function, vectorise
        self._entries: dict[Any, _Entry] = {}

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        slots: list[bytes] = []
        if entry := self._entry(pack(args, slots)):
            entry.function(b"".join(slots))

    def on_strips(self, *args: Any) -> Call:
        """Prepare a call for strip after strip. `args` are those that follow the strip's lines."""
        slots: list[bytes] = []
        entry = self._entry(pack((0, 0, *args), slots))
        packed = array("q", b"".join(slots))
        return Call(entry.address if entry else 0, packed.buffer_info()[0], (packed, slots, args))

    def _entry(self, signature: Any) -> _Entry | None:
        """Return the loaded code, or in a dry run only note whether it would need compiling."""
        if (missing := _dry_run.missing) is not None:
            is_loaded = signature in self._entries and not _dry_run.for_new_process
            if not is_loaded and not is_cached(variant := self._variant(signature)):
                missing[variant] = None
            return None
        if entry := self._entries.get(signature):
            return entry
        with _state.lock:
            if signature not in self._entries:
                address, owner = self._load(signature)
                self._entries[signature] = _Entry(_ENTRY(address), address, owner)
        return self._entries[signature]

    def _variant(self, signature: Any) -> Variant:
        return Variant(self.function.__module__, self.function.__name__, signature)

    def _load(self, signature: Any) -> tuple[int, object]:
        """Return the entry point's address, and the object that keeps it alive."""
        variant = self._variant(signature)
        try:
            code = machine_code.read(_file_name(variant)) or _request(variant, processes=1).result()
        except CompileError as error:
            if not _state.has_warned:
                _state.has_warned = True
                _log.warning(_FALLBACK_WARNING, error)
            return self._compile_here(variant)
        return machine_code.link(code)

    def _compile_here(self, variant: Variant) -> tuple[int, object]:
        """Compile in this process, with Numba's documented interface alone: the fallback."""
        from tircal_stream.calibration._jit import numba_backend

        compiled = numba_backend.compile_entry(self.function, variant.signature)
        # If it cannot be stored it runs all the same, but each process must compile it.
        with suppress(LookupError, AttributeError):
            if numba_backend.has_usual_settings():
                llvm_ir, entry = compiled.inspect_llvm(), compiled.native_name
                _store(variant, machine_code.object_code(llvm_ir, entry, self.vectorise))
        return compiled.address, compiled


kernel = Kernel


def hand_vectorised_kernel(function: Callable[Arguments, None]) -> Kernel[Arguments]:
    """Mark a kernel that states its own vectors. LLVM would spend seconds on its other loops."""
    return Kernel(function, vectorise=False)


def _kernel_of(variant: Variant) -> Kernel[Any]:
    found: Kernel[Any] = getattr(importlib.import_module(variant.module), variant.name)
    return found


def _file_name(variant: Variant) -> str:
    sources = _digest_of_sources(_kernel_of(variant).function)
    return machine_code.file_name(variant.name, (sources, variant.signature))


@cache
def _digest_of_sources(function: Callable[..., Any]) -> bytes:
    """Digest a function's module, and each helper, constant and class that the function names."""
    digest = hashlib.sha256(_digest_of_module(function.__module__))
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, FunctionType):
            digest.update(_digest_of_sources(value))
        elif isinstance(value, ModuleType):
            digest.update(_digest_of_module(value.__name__))
        elif isinstance(value, type):
            digest.update(_digest_of_module(value.__module__))
        else:
            digest.update(pickle.dumps(value))
    return digest.digest()


@cache
def _digest_of_module(name: str) -> bytes:
    path = getattr(sys.modules[name], "__file__", None)
    is_library = name.partition(".")[0] in ("numpy", "math")
    return b"" if is_library or not path else hashlib.sha256(Path(path).read_bytes()).digest()


def is_cached(variant: Variant) -> bool:
    """Say whether a variant's file is there and whole."""
    return machine_code.read(_file_name(variant)) is not None


def is_dry_run() -> bool:
    return _dry_run.missing is not None


@contextmanager
def dry_run(for_new_process: bool = False) -> Iterator[Collection[Variant]]:
    """Run no kernel on this thread, and list the variants that would have to be compiled instead.

    With `for_new_process`, those that this process has loaded count too, unless they are cached.
    """
    _dry_run.missing, _dry_run.for_new_process = {}, for_new_process
    try:
        yield _dry_run.missing
    finally:
        _dry_run.missing = None


def _request(variant: Variant, processes: int) -> Future[bytes]:
    with _state.lock:
        if variant not in _state.requested:
            _state.requested[variant] = _state.pool.submit(variant, processes)
        return _state.requested[variant]


def compile_ahead(variants: Collection[Variant], processes: int) -> None:
    """Start on these kernels, and return at once. A call of one waits for just that one.

    With no processes, each is compiled here when it is needed.
    """
    # The kernel with the most variants takes longest, so it must not start last.
    counts = Counter(variant.name for variant in variants)
    for variant in sorted(variants, key=lambda variant: -counts[variant.name]):
        _request(variant, processes)


def finish_compiling() -> None:
    """Wait for every kernel that has been requested, and for its compiler to end."""
    _state.pool.join()
    for variant, future in list(_state.requested.items()):
        if future.exception():
            _kernel_of(variant)._entry(variant.signature)
        elif not is_cached(variant):  # its file has been damaged or deleted since
            _store(variant, future.result())

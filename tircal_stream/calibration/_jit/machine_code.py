"""Kernels' machine code: made from LLVM IR, kept on disk, linked into the process.

A file's name is a digest of everything its code depends on, it appears by an atomic rename, and it
carries a checksum. So processes need no lock, and a damaged or unwritable cache only costs time.
"""

import hashlib
import logging
import os
import platform
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

from tircal_stream.calibration._jit.resident import release_llvm_pages

_log = logging.getLogger(__name__)
_ENTRY_NAME = "tircal_entry"
_ALWAYS_LINKED = ("llvm.", "sqrt")  # these become instructions
_CHECKSUM_BYTES = 32


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    release_llvm_pages()
    return binding


@cache
def _processor() -> tuple[str, str]:
    """The processor's name and features, with the overrides that Numba honours."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name else None)
    if features is None:
        try:
            features = _llvm().get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name or _llvm().get_host_cpu_name(), features


def _machine() -> Any:
    name, features = _processor()
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, opt=3, reloc=relocation, jit=True)


@cache
def _build_identity() -> bytes:
    """Digest what every kernel's code depends on: this folder's sources, and the machine."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    host = (platform.system(), platform.machine(), _processor(), _llvm().llvm_version_info)
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + repr(host).encode()).digest()


def folder() -> Path:
    if chosen := os.environ.get("TIRCAL_CACHE_DIR"):
        return Path(chosen)
    if shared := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(shared, "tircal-stream")
    return platformdirs.user_cache_path("tircal-stream", appauthor=False)


def file_name(kernel: str, identity: Any) -> str:
    """Name a kernel's file. The `repr` of `identity` shows all else that its code depends on."""
    digest = hashlib.sha256(_build_identity() + repr(identity).encode()).hexdigest()
    return f"{kernel}-{digest[:24]}.bin"


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def read(name: str) -> bytes | None:
    try:
        stored = (folder() / name).read_bytes()
    except OSError:
        return None
    code = stored[_CHECKSUM_BYTES:]
    return code if stored[:_CHECKSUM_BYTES] == _checksum(name, code) else None


def write(name: str, code: bytes) -> None:
    partial = folder() / f"{name}.{uuid.uuid4().hex}"
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_checksum(name, code) + code)
        partial.replace(partial.with_name(name))
    except OSError as error:
        _log.debug("kernel not cached: %s", error)
        with suppress(OSError):
            partial.unlink()


def object_code(llvm_ir: str, entry: str, vectorise: bool = True) -> bytes:
    """Optimise the function `entry`, and return its machine code.

    Raise `LookupError` if it calls anything outside itself, as one that allocates or raises does.
    """
    module, machine = _llvm().parse_assembly(llvm_ir), _machine()
    module.get_function(entry).name = _ENTRY_NAME
    _optimise(module, machine, vectorise)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.is_declaration and not symbol.name.startswith(_ALWAYS_LINKED):
            raise LookupError(f"the kernel needs {symbol.name}, and so cannot be cached")
    code = bytes(machine.emit_object(module))
    # Closing these runs LLVM's code too, so it comes before its pages are released.
    module.close()
    machine.close()
    release_llvm_pages()
    return code


def _optimise(module: Any, machine: Any, vectorise: bool) -> None:
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != _ENTRY_NAME:
            symbol.linkage = "internal"  # so that it goes once it is inlined
    tuning = _llvm().create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = vectorise, False
    builder = _llvm().create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    # Only then is it plain that the kernel cannot raise, so that Numba's handling of that can go.
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)


def link(code: bytes) -> tuple[int, object]:
    """Load object code: its entry point's address, and the engine that owns the memory."""
    llvm = _llvm()
    empty = llvm.parse_assembly("")
    engine = llvm.create_mcjit_compiler(empty, _machine())
    engine.remove_module(empty)  # compiling it would take longer than all the rest
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(_ENTRY_NAME), engine

"""Compile kernels in processes of their own.

Numba holds the GIL while it compiles, keeps 150 MB for good, and obeys settings that belong to the
host program. Other processes have none of those faults, and several can work at once. In them Numba
is told not to optimise, since it would do so again for every helper; that is done once at the end.
"""

import gc
import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

_IDLE_SECONDS = 1.0  # a process waits so long for another kernel, as starting one takes as long
_CHECK_SECONDS = 0.2  # how often a silent process is checked for having died
_LONGEST_REASON = 300  # characters; Numba's errors run to pages
_PROCESSOR_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")
_CANNOT_START = "this program cannot start another Python"
_START = """
import sys
from multiprocessing import connection
End = connection.PipeConnection if sys.platform == "win32" else connection.Connection
with End(int(sys.argv[1])) as channel:
    sys.path[:] = channel.recv()
    from tircal_stream.calibration._jit.processes import serve
    serve(channel)
"""


class Variant(NamedTuple):
    """One kernel, for one mix of argument types."""

    module: str
    name: str
    signature: Any


class CompileError(Exception):
    """No compile process could make a kernel. The message says why."""


class _Job(NamedTuple):
    variant: Variant
    future: Future[bytes]


class CompilerPool:
    """Several compile processes at work. A future gives machine code, or `CompileError`."""

    def __init__(self, store: Callable[[Variant, bytes], None]) -> None:
        self._store = store
        self._waiting: list[_Job] = []
        self._begun: set[str] = set()  # the kernels' names
        self._changed = threading.Condition()
        self._threads: set[threading.Thread] = set()
        self._closing = False

    def submit(self, variant: Variant, processes: int) -> Future[bytes]:
        future: Future[bytes] = Future()
        if not processes:
            future.set_exception(CompileError(_CANNOT_START))
            return future
        with self._changed:
            self._waiting.append(_Job(variant, future))
            if len(self._threads) < processes:
                thread = threading.Thread(target=self._keep_a_process_busy, daemon=True)
                self._threads.add(thread)
                thread.start()
            self._changed.notify()
        return future

    def join(self) -> None:
        """Return once all variants are done, and the processes have given their memory back."""
        with self._changed:
            self._closing, threads = True, list(self._threads)
            self._changed.notify_all()
        for thread in threads:
            thread.join()
        self._closing = False

    def _next(self, last_kernel: str | None) -> _Job | None:
        """Choose a process's next job. A kernel's variants share helpers, which each process must
        compile for itself, so it joins in another's kernel only when nothing else is left."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closing, _IDLE_SECONDS)
            if not self._waiting:
                self._threads.discard(threading.current_thread())
                return None
            same = [job for job in self._waiting if job.variant.name == last_kernel]
            new = [job for job in self._waiting if job.variant.name not in self._begun]
            job = (same or new or self._waiting)[0]
            self._waiting.remove(job)
            self._begun.add(job.variant.name)
            return job

    def _keep_a_process_busy(self) -> None:
        process, last_kernel = CompileProcess(), None
        while job := self._next(last_kernel):
            variant, future = job
            last_kernel = variant.name
            try:
                code = process.compile(variant)
                self._store(variant, code)
                future.set_result(code)
            except Exception as error:  # whoever waits for the kernel raises it
                future.set_exception(error)
        process.end()


def can_start_python() -> bool:
    """Say whether `sys.executable` is Python. In a frozen or embedding program it is not."""
    is_python = Path(sys.executable or "").name.lower().startswith("py")
    return is_python and not getattr(sys, "frozen", False)


class CompileProcess:
    """Another Python, asked over a channel of its own. A `sitecustomize`, a `.pth` file or a C
    library may use the standard streams at any time, so those lead nowhere.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._failure = _CANNOT_START
        if not can_start_python():
            return
        try:
            from multiprocessing import Pipe

            self._channel, other_end = Pipe()
            with other_end:
                self._process = _start_python(other_end.fileno())
            self._channel.send([str(path) for path in sys.path])
        except Exception as error:  # a sandbox may refuse in any way
            self._failure = f"it could not be started: {error}"
            self.end()

    def compile(self, variant: Variant) -> bytes:
        """Return the machine code. After one `CompileError`, every call raises the same."""
        if self._process is not None:
            answer = self._ask(self._process, variant)
            if isinstance(answer, bytes):
                return answer
            self.end()
            self._failure = answer
        raise CompileError(self._failure)

    def _ask(self, process: "subprocess.Popen[bytes]", variant: Variant) -> Any:
        """Return the machine code, or else the reason as text."""
        with suppress(OSError, EOFError):
            self._channel.send(variant)
            # Its death need not close the channel, which a child of its own may have inherited.
            while process.poll() is None:
                if self._channel.poll(_CHECK_SECONDS):
                    return self._channel.recv()
        self.end()
        return f"it ended with status {process.returncode}"

    def end(self) -> None:
        """Return once the process has given its memory back."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._channel.close()
            self._process = None


def _start_python(handle: int) -> "subprocess.Popen[bytes]":
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NUMBA_") or name in _PROCESSOR_SETTINGS
    }
    environment |= {"NUMBA_OPT": "0", "NUMBA_DISABLE_JIT": "0", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _START, str(handle)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=environment,
        **_handing_down(handle),
    )


def _handing_down(handle: int) -> dict[str, Any]:
    """Return the arguments of `Popen` by which a child inherits this handle and no other."""
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        inherited = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]})
        return {"startupinfo": inherited, "creationflags": subprocess.CREATE_NO_WINDOW}
    return {"pass_fds": [handle]}


def serve(channel: Any) -> None:
    """Answer each request with machine code, or with the reason for a failure. This runs in the
    compile process, and ends when the channel closes."""
    gc.set_threshold(20_000)  # most of what Numba makes is no garbage
    sys.modules["scipy"] = None  # type: ignore[assignment]  # or Numba loads all its linear algebra
    while True:
        variant = channel.recv()
        try:
            channel.send(_compile(variant))
        except Exception as error:
            channel.send(" ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_REASON])


def _compile(variant: Variant) -> bytes:
    from tircal_stream.calibration._jit import fast_path, machine_code

    if not gc.get_freeze_count():
        gc.freeze()  # so that no collection goes through Numba's modules again
    kernel = getattr(importlib.import_module(variant.module), variant.name)
    compiled = fast_path.compile_entry(kernel.function, variant.signature)
    return machine_code.object_code(compiled.inspect_llvm(), compiled.native_name, kernel.vectorise)

"""The compiling processes: the order in which they take their work, and how they are asked."""

import ctypes
import importlib
import sys
import threading

import numpy as np
import pytest
from msgspec.structs import replace

import tircal_stream as tc
from tests import granules
from tircal_stream.calibration._jit import compiler, machine_code
from tircal_stream.calibration._jit import processes as module
from tircal_stream.calibration._jit.arguments import pack
from tircal_stream.calibration._jit.processes import CompilerPool, Variant
from tircal_stream.calibration.chain.step import Step
from tircal_stream.pipeline.execution import dry_run

# It stands for a kernel, and compiles quickly.
SMALL = """
from tircal_stream.calibration._jit.compiler import kernel

@kernel
def count_up(values):
    values[0] += 1
"""
CHATTER = """
import atexit, ctypes, os, sys, threading, time
print("a banner", end="")
sys.stdin.read()
libc = ctypes.CDLL("msvcrt" if os.name == "nt" else None)

def chatter():
    for stream in (1, 2):
        os.write(stream, bytes(range(256)) * 1000)
    print("a line", flush=True)
    libc.puts(b"from C")

def keep_chattering():
    while True:
        time.sleep(0.01)
        chatter()

chatter()
atexit.register(chatter)
threading.Thread(target=keep_chattering).start()
"""
# Its child keeps every handle open for as long as the test lasts.
DYING = """
import os, subprocess, sys
wait = "import os, sys, time\\nwhile os.path.exists(sys.argv[1]): time.sleep(0.05)"
subprocess.Popen([sys.executable, "-S", "-c", wait, __file__], close_fds=False)
os._exit(3)
"""


def made_by_each(monkeypatch, names, processes):
    """The processes start once all is ordered, and then keep step."""
    ordered, step, started = threading.Event(), threading.Barrier(processes, timeout=60), []

    class StandIn:
        def __init__(self):
            ordered.wait(60)
            self.made = []
            started.append(self)

        def compile(self, variant):
            self.made.append(variant.name)
            step.wait()
            return b"code"

        def end(self):
            pass

    pool = CompilerPool(lambda variant, code: None)
    monkeypatch.setattr(module, "CompileProcess", StandIn)
    monkeypatch.setattr(compiler._state, "pool", pool)
    monkeypatch.setattr(compiler._state, "requested", {})
    compiler.compile_ahead([Variant("", name, form) for form, name in enumerate(names)], processes)
    ordered.set()
    pool.join()
    return sorted("".join(process.made) for process in started)


def test_a_kernel_of_many_forms_starts_first_and_stays_in_one_process(monkeypatch):
    assert made_by_each(monkeypatch, "abpppc", processes=2) == ["abc", "ppp"]


def test_a_process_with_nothing_else_to_do_joins_in(monkeypatch):
    assert made_by_each(monkeypatch, "appppp", processes=2) == ["app", "ppp"]


@pytest.fixture
def compiled_after(tmp_path, monkeypatch):
    """The small kernel's code for these values, from a process that first runs `start_up`."""
    (tmp_path / "small.py").write_text(SMALL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def compiled(start_up, values):
        (tmp_path / "sitecustomize.py").write_text(start_up)
        pool = CompilerPool(lambda variant, code: None)
        code = pool.submit(Variant("small", "count_up", pack((values,), [])), 1).result(timeout=100)
        pool.join()
        return code

    yield compiled
    (tmp_path / "sitecustomize.py").unlink()


def test_nothing_that_the_process_prints_spoils_its_answer(compiled_after):
    values, slots = np.array([41]), []
    address, _owner = machine_code.link(compiled_after(CHATTER, values))
    pack((values,), slots)
    ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)(b"".join(slots))
    assert values[0] == 42


def test_a_process_that_dies_is_not_waited_for(compiled_after):
    with pytest.raises(module.CompileError, match="status 3"):
        compiled_after(DYING, np.array([41]))


def test_the_dry_run_finds_a_new_steps_kernel_by_itself(tmp_path, monkeypatch):
    (tmp_path / "small.py").write_text(SMALL)
    monkeypatch.syspath_prepend(tmp_path)
    count_up = importlib.import_module("small").count_up

    class NewStep(Step):
        def run(self, work):
            count_up(np.zeros(1))

    def with_new_step(chain, *arguments, **options):
        steps = {band: [NewStep(), *steps] for band, steps in chain.steps.items()}
        usual(replace(chain, steps=steps), *arguments, **options)

    usual = dry_run.of_chain
    monkeypatch.setattr(dry_run, "of_chain", with_new_step)
    monkeypatch.setattr(compiler, "compile_ahead", lambda found, _: sys.exit(list(found)))
    granules.write(tmp_path / "raw", granules.arrays())
    with pytest.raises(SystemExit) as stop:
        tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=granules.toy())
    assert "count_up" in [variant.name for variant in stop.value.code]

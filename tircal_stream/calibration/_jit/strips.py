"""Run several kernels over an image a strip of lines at a time, so that each finds it in cache.

A kernel that takes part has the strip's first line and the one past its last as its first two
arguments. The loop is compiled too: from Python it would take the GIL thousands of times a scan.
"""

import ctypes
import time
from array import array
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from msgspec import Struct

from tircal_stream.calibration._jit import machine_code
from tircal_stream.calibration._jit.compiler import Call, is_dry_run
from tircal_stream.scratch import Scratch

STRIP_PIXELS = 1 << 15  # all the images of so many pixels fit a small level-2 cache
_CALLS_TO_A_SAMPLE = 7

# `calls` holds each kernel's address and that of its packed arguments, in turn.
_LOOP = """
define void @loop(ptr %calls, i64 %count, i64 %begin, i64 %end, i64 %step) {
entry:
  br label %strip
strip:
  %first = phi i64 [%begin, %entry], [%beyond, %next]
  %beyond = add i64 %first, %step
  %stop = call i64 @llvm.smin.i64(i64 %beyond, i64 %end)
  br label %kernel
kernel:
  %index = phi i64 [0, %strip], [%following, %kernel]
  %function_slot = getelementptr [2 x ptr], ptr %calls, i64 %index, i64 0
  %arguments_slot = getelementptr [2 x ptr], ptr %calls, i64 %index, i64 1
  %function = load ptr, ptr %function_slot
  %arguments = load ptr, ptr %arguments_slot
  %second = getelementptr i64, ptr %arguments, i64 1
  store i64 %first, ptr %arguments
  store i64 %stop, ptr %second
  call void %function(ptr %arguments)
  %following = add i64 %index, 1
  %more_kernels = icmp slt i64 %following, %count
  br i1 %more_kernels, label %kernel, label %next
next:
  %more_strips = icmp slt i64 %beyond, %end
  br i1 %more_strips, label %strip, label %done
done:
  ret void
}
declare i64 @llvm.smin.i64(i64, i64)
"""


class Stage(NamedTuple):
    name: str  # that its time is counted under
    call: Call


def lines_in_a_strip(lines: int, columns: int) -> int:
    return min(max(STRIP_PIXELS // columns, 1), lines)


def loop_code() -> bytes:
    """The loop's machine code, which is put in the cache unless it is there and whole."""
    name = machine_code.file_name("loop", None)
    if (code := machine_code.read(name)) is None:
        code = machine_code.object_code(_LOOP, "loop")
        machine_code.write(name, code)
    return code


@cache
def linked_loop() -> tuple[Any, object]:
    address, owner = machine_code.link(loop_code())
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 4)(address), owner


class _Shares(Struct):
    """How some stages divide their time, from the calls in which they were timed one by one."""

    seconds: list[float]
    calls: int = 0


def _run(stages: Sequence[Stage], first: int, stop: int, strip_lines: int) -> float:
    """The seconds that it took."""
    calls = array("Q", [address for stage in stages for address in stage.call[:2]])
    # Two threads may each link a loop at first, and only one of those is kept for later.
    loop, _owner = linked_loop()
    started = time.perf_counter()
    if stages and first < stop:
        loop(calls.buffer_info()[0], len(stages), first, stop, strip_lines)
    return time.perf_counter() - started


def run_whole(stages: Sequence[Stage], lines: int) -> None:
    """Each stage in turn on all the lines, untimed."""
    if not is_dry_run():
        _run(stages, 0, lines, lines)


def run_in_strips(stages: Sequence[Stage], lines: int, strip_lines: int, scratch: Scratch) -> None:
    """Now and then a strip is timed kernel by kernel, and the others' time is shared out alike."""
    if is_dry_run():
        return
    kernels = tuple(stage.call.address for stage in stages)
    shares = scratch.kept(kernels, lambda: _Shares([0.0] * len(stages)))
    if shares.calls % _CALLS_TO_A_SAMPLE:
        total = _run(stages, 0, lines, strip_lines)
    else:
        first = (lines // strip_lines - 1) * strip_lines
        stop = first + strip_lines
        total = _run(stages, 0, first, strip_lines)
        shares.seconds = [_run([stage], first, stop, strip_lines) for stage in stages]
        total += sum(shares.seconds) + _run(stages, stop, lines, strip_lines)
    shares.calls += 1
    scale = total / (sum(shares.seconds) or 1)
    for stage, seconds in zip(stages, shares.seconds, strict=True):
        scratch.credit(stage.name, seconds * scale)

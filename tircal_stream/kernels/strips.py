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

from tircal_stream.kernels import machine_code
from tircal_stream.kernels.compiler import Call, is_rehearsing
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


@cache
def linked_loop() -> tuple[Any, object]:
    name = machine_code.file_name("loop", None)
    if (code := machine_code.read(name)) is None:
        code = machine_code.object_code(_LOOP, "loop")
        assert code is not None
        machine_code.write(name, code)
    address, owner = machine_code.link(code)
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 4)(address), owner


class _Shares(Struct):
    """How some stages divide their time, from the calls in which they were timed one by one."""

    seconds: list[float]
    calls: int = 0


def run_in_strips(stages: Sequence[Stage], lines: int, strip_lines: int, scratch: Scratch) -> None:
    """Now and then a strip is timed kernel by kernel, and the others' time is shared out alike."""
    if is_rehearsing():
        return
    addresses = [each for stage in stages for each in stage.call[:2]]
    table = array("Q", addresses)
    # Two threads may each link a loop at first, and only one of those is kept for later.
    loop, _owner = linked_loop()

    def run(first_stage: int, count: int, begin: int, end: int) -> float:
        started = time.perf_counter()
        if begin < end:
            calls = table.buffer_info()[0] + 2 * first_stage * table.itemsize
            loop(calls, count, begin, end, strip_lines)
        return time.perf_counter() - started

    shares = scratch.kept(tuple(addresses[::2]), lambda: _Shares([0.0] * len(stages)))
    if shares.calls % _CALLS_TO_A_SAMPLE:
        total = run(0, len(stages), 0, lines)
    else:
        timed = (lines // strip_lines - 1) * strip_lines
        total = run(0, len(stages), 0, timed)
        shares.seconds = [run(index, 1, timed, timed + strip_lines) for index in range(len(stages))]
        total += sum(shares.seconds) + run(0, len(stages), timed + strip_lines, lines)
    shares.calls += 1
    scale = total / (sum(shares.seconds) or 1)
    for stage, seconds in zip(stages, shares.seconds, strict=True):
        scratch.credit(stage.name, seconds * scale)

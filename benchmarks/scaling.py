"""The part of a run that more cores cannot share, and what eight would make of the rest."""

import shutil
import statistics
import subprocess
import sys
import time

from benchmarks import data

CORES = 8
_SAMPLES_PER_SECOND = 500

# Prints the time from the first block's start to the last one's end.
_RUN = """
import sys, time
from tircal_stream import cli
from tircal_stream.pipeline.execution import runners
run_task, times = runners.run_task, []
def timed(*arguments):
    times.append(time.perf_counter())
    outcome = run_task(*arguments)
    times.append(time.perf_counter())
    return outcome
runners.run_task = timed
try:
    cli.program()
finally:
    print(times[-1] - times[0])
"""


def run(work, repeats):
    raw, out = data.granule(work / "ecostress.zarr"), work / "out"
    command = [sys.executable, "-c", _RUN, "calibrate", raw, out, "--workers", "1", "--quiet"]

    def launch(*launcher):
        shutil.rmtree(out, ignore_errors=True)
        started = time.perf_counter()
        done = subprocess.run([*launcher, *command], capture_output=True, text=True, check=True)
        return time.perf_counter() - started, done.stdout

    rounds = [(wall, float(printed)) for wall, printed in (launch() for _ in range(repeats))]
    serial = statistics.median(wall - blocks for wall, blocks in rounds)
    blocks = statistics.median(blocks for _, blocks in rounds)
    print(f"\nOn one worker, {serial:.2f} s lie outside the blocks, and {blocks:.2f} s within.")
    if not shutil.which("py-spy"):
        print("py-spy is not installed (extra 'bench'), so the GIL is not measured.")
        return
    stacks = work / "stacks.txt"
    sampling = f"--nonblocking --rate {_SAMPLES_PER_SECOND} --format raw".split()
    launch("py-spy", "record", "--gil", *sampling, "--output", stacks, "--")
    lines = [line for line in stacks.read_text().splitlines() if "run_task" in line]
    held = sum(int(line.rpartition(" ")[2]) for line in lines) / _SAMPLES_PER_SECOND
    alone, on_many = serial + blocks, serial + held + (blocks - held) / CORES
    print(
        f"  The blocks hold the GIL for {held:.2f} s. With that, {(serial + held) / alone:.0%} of "
        f"the run is serial.\n  By Amdahl's law, {CORES} cores would take {on_many:.2f} s, "
        f"{alone / on_many:.1f} times as fast as one."
    )
    shutil.rmtree(out)

"""Time contestants in turn, so that a noisy machine treats them alike, and print the medians."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

from tircal_stream.product.reports.wording import table

# A child's peak memory starts at its parent's, so a bare interpreter does the launching.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.executable, sys.argv[1:], os.environ), 0)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    peak: float = 0.0


def process(*arguments, env=None, cwd=None):
    """The cost of a whole `python ARGUMENTS` process."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=env, cwd=cwd)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
    return Cost(*map(float, done.stdout.splitlines()[-1].split()))


def make_way(*folders):
    """Remove what a contestant will write, so that it does not wait for another's writes."""
    os.sync()
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


def writing(out, *arguments, cwd=None):
    """A contestant that runs a process, which writes `out` afresh.

    It runs twice, and the second run counts. A virtual machine may give idle memory back to its
    host, and a run that has to fetch it again takes up to three times as long. That would fall on
    whoever writes more than the contestant before.
    """

    def run():
        for _ in range(2):
            make_way(out)
            cost = process(*arguments, cwd=cwd)
        return cost

    return run


def compiling(out, cache, *arguments, cwd=None):
    """A contestant that writes `out` afresh, as the first run on a machine: `cache` is empty."""

    def run():
        make_way(out, cache)
        return process(*arguments, env={**os.environ, "TIRCAL_CACHE_DIR": str(cache)}, cwd=cwd)

    return run


def calling(function):
    """A contestant that calls a function in this process."""

    def run():
        wall, cpu = time.perf_counter(), time.process_time()
        function()
        return Cost(time.perf_counter() - wall, time.process_time() - cpu)

    return run


def race(contestants, repeats):
    """Each contestant's median cost, after one round that warms the caches."""
    rounds = [{name: run() for name, run in contestants.items()} for _ in range(repeats + 1)][1:]
    return {
        name: Cost(*map(statistics.median, zip(*(each[name] for each in rounds), strict=True)))
        for name in contestants
    }


def show(title, costs):
    """Ratios are to the first row."""
    first = next(iter(costs.values()))
    unit, scale = ("s", 1) if first.wall > 0.1 else ("ms", 1000)
    rows = [
        [
            name,
            f"{cost.wall * scale:.2f}",
            f"{cost.cpu * scale:.2f}",
            f"{cost.peak / 1e6:.0f}" if cost.peak else "-",
            f"{cost.wall / first.wall:.2f}",
            f"{cost.cpu / first.cpu:.2f}",
        ]
        for name, cost in costs.items()
    ]
    header = ("", f"wall {unit}", f"CPU {unit}", "peak MB", "wall ratio", "CPU ratio")
    print(f"\n{title}\n{table(header, rows)}", flush=True)


def target(what, value, least=None, most=None):
    met = (least is None or value >= least) and (most is None or value <= most)
    goal = f"at least {least:g}" if most is None else f"at most {most:g}"
    print(f"  {'met   ' if met else 'MISSED'} {what}: {value:.3g} ({goal})", flush=True)

"""The time and memory of docs/avhrr.md, on Linux: python -m benchmarks.avhrr"""

import gzip
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.accuracy import header, row
from tests.avhrr_files import Orbit

ORBIT_SCANS = 13_000
_RUN = """
import re, sys, time, tircal_stream as tc
try:
    tc.calibrate(sys.argv[1], sys.argv[2], max_memory=sys.argv[3], workers=1, overwrite=True)
    print("Calibrated")
except tc.InputError:
    print("Refused")
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(f"{time.process_time():.1f} {int(peak) * 1.024e-3:.0f}")
"""


def write_orbits(path, orbits):
    for number in range(orbits):
        lines = range(number * ORBIT_SCANS + 1, (number + 1) * ORBIT_SCANS + 1)
        orbit = Orbit(lines=lines)
        orbit.times += number * ORBIT_SCANS * 500
        with orbit.write(path.with_name("one")).open("rb") as one, path.open("ab") as whole:
            one.seek(orbit.records.itemsize if number else 0)
            shutil.copyfileobj(one, whole)
    return path


def run(path, cap):
    command = [sys.executable, "-c", _RUN, path, path.with_name("out"), cap]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def measure(title, path, cap):
    row(title, f"{path.stat().st_size / 1e6:.0f}", cap, *run(path, cap))


if __name__ == "__main__":
    header("GAC file", "Size MB", "Cap", "Outcome", "CPU s", "Peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        one, ten = (write_orbits(Path(scratch, f"{n}.l1b"), n) for n in (1, 10))
        with one.open("rb") as plain, gzip.open(packed := one.with_suffix(".gz"), "wb", 1) as file:
            shutil.copyfileobj(plain, file)
        run(one, "1GB")  # which may compile kernels
        measure("One orbit", one, "1GB")
        measure("One orbit under gzip", packed, "1GB")
        measure("Ten orbits", ten, "1GB")
        measure("Ten orbits", ten, "400MB")
        measure("Thirty orbits", thirty := write_orbits(Path(scratch, "30.l1b"), 30), "400MB")
        with thirty.open("r+b") as file:
            file.truncate(4 * ten.stat().st_size)
        measure("Forty orbits", thirty, "400MB")

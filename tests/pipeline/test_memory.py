"""Measured peaks of real processes, against the cap."""

import os
import re
import shutil
import sys
from pathlib import Path

import llvmlite
import pytest

import tircal_stream as tc
from benchmarks.timing import process
from tests import granules

pytestmark = pytest.mark.skipif(os.name != "posix", reason="measures peaks with wait4")


def peak(*arguments, **environment):
    return process("-m", "tircal_stream", *arguments, env={**os.environ, **environment}).peak


def least(*arguments, cap=100, **environment):
    with pytest.raises(RuntimeError, match="too small") as refusal:
        peak(*arguments, "--max-memory", f"{cap}MB", **environment)
    return int(re.search(r"at least (\d+)MB", str(refusal.value))[1])


@pytest.fixture(scope="module")
def otter(tmp_path_factory):
    """Full-width scans: the peak depends on a scan's size, not on their number."""
    path = tmp_path_factory.mktemp("otter") / "raw"
    granules.simulated(path, "otter", scans=3)
    return path


def test_otter_stays_under_600_mb_with_eight_workers(otter, tmp_path):
    assert (
        peak("calibrate", otter, tmp_path / "out", "--workers", 8, "--max-memory", "600MB") < 600e6
    )


def test_the_stated_least_is_enough_and_changes_no_value(otter, tmp_path):
    tc.calibrate(otter, tmp_path / "roomy", scans="1:")
    call = ("calibrate", otter, tmp_path / "out", "--workers", 4, "--scans", "1:")
    cap = least(*call)
    assert least(*call, cap=cap - 1) == cap
    assert peak(*call, "--max-memory", f"{cap}MB") < cap * 1e6
    for key in ("radiance/c/0/0/0", "brightness_temperature/c/7/1/0"):
        assert (tmp_path / "out" / key).read_bytes() == (tmp_path / "roomy" / key).read_bytes()


@pytest.fixture(scope="module")
def fresh_llvm(tmp_path_factory):
    """A folder with llvmlite as just installed. Linux caches a file that was written in large
    pieces in such pieces, and then maps more of it than is used."""

    def copy(source, target):
        Path(target).write_bytes(Path(source).read_bytes())

    folder = tmp_path_factory.mktemp("fresh")
    shutil.copytree(Path(llvmlite.__file__).parent, folder / "llvmlite", copy_function=copy)
    yield str(folder)
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    ("options", "bound"), [("", 300), ("--repair --packed --products uncertainty", 400)]
)
def test_the_cap_holds_while_compiling(ecostress_raw, fresh_llvm, tmp_path, options, bound):
    call = ("calibrate", ecostress_raw, tmp_path / "out", *options.split())
    first_run = {"TIRCAL_CACHE_DIR": str(tmp_path), "PYTHONPATH": fresh_llvm}
    cap = least(*call, **first_run)
    assert cap < bound
    assert peak(*call, "--max-memory", f"{cap}MB", **first_run) < cap * 1e6


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("after", ["loaded", "compiled"])
def test_little_of_llvms_code_stays_resident(ecostress_raw, tmp_path, after):
    tc.calibrate(ecostress_raw, tmp_path / "first")
    code = """
import sys, tircal_stream as tc
from tircal_stream.calibration._jit import machine_code
machine_code.file_name("loads LLVM", ())
if sys.argv.pop() == "compiled":
    machine_code.object_code("define void @nothing() { ret void }", "nothing")
print(open("/proc/self/smaps").read())
tc.calibrate(*sys.argv[1:])
"""
    mappings = granules.python(code, ecostress_raw, tmp_path / "second", after)
    sizes = re.search(r"r-xp .*libllvmlite.*\nSize: +(\d+)(?s:.*?)Rss: +(\d+)", mappings)
    assert int(sizes[2]) < int(sizes[1]) / 8
    assert tc.verify(tmp_path / "second").ok


def test_memory_does_not_grow_with_the_granule(tmp_path):
    peaks = []
    for scans in (50, 500):
        instrument = granules.variant("ecostress", nominal={"views": 4})
        granules.simulated(
            tmp_path / "raw", None, instrument, scans=scans, columns=300, temperature=300
        )
        tc.calibrate(tmp_path / "raw", tmp_path / "out", scans=":1", overwrite=True)
        peaks.append(
            peak("calibrate", tmp_path / "raw", tmp_path / "out", "--overwrite", "--workers", 2)
        )
    assert peaks[1] < 1.15 * peaks[0]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity here")
def test_default_workers_respect_affinity(ecostress_raw, tmp_path):
    code = """
import os, sys, tircal_stream as tc
from tircal_stream.pipeline.execution import plan
plan.CHUNK_PIXELS = 1
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
print(tc.calibrate(*sys.argv[1:]).workers)
"""
    granules.simulated(tmp_path / "raw", scans=2, columns=20, image_order=True)
    assert granules.python(code, tmp_path / "raw", tmp_path / "out") == "1\n"

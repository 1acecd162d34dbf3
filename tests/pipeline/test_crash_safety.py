"""Kills, full disks, damage and rival runs: nothing is lost or looks finished too soon."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read, snapshot
from tircal_stream.io.stores.local import Folder

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

# Runs the command, with a scan to a chunk, and at the Nth change to the disk does ACTION.
INTERRUPTED = """
import os, sys, time
from tircal_stream.cli import main
from tircal_stream.pipeline.execution import plan
plan.CHUNK_PIXELS, plan.SEGMENT_LINES = 1, 50
left, action = int(sys.argv[1]), sys.argv[2]
def hook(event, _):
    global left
    if event in ("os.rename", "os.remove", "os.rmdir") and (left := left - 1) == 0:
        exec(action)
sys.addaudithook(hook)
sys.exit(main(sys.argv[3:]))
"""
KILL = "os.kill(os.getpid(), 9)"
STALL = "print(flush=True); time.sleep(60)"


def start(change, action, *arguments):
    command = [sys.executable, "-B", "-c", INTERRUPTED, change, action, "calibrate", *arguments]
    return subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.fixture
def whole(ecostress_raw, tmp_path, small_chunks):
    tc.calibrate(ecostress_raw, tmp_path / "whole")
    return tmp_path / "whole"


def assert_no_false_good(out, expected):
    if list(out.glob("quality/[.z]*[yn]")):
        good = zarr.open_array(out / "quality", mode="r")[...] == 0
        for name in ("radiance", "brightness_temperature") if good.any() else ():
            np.testing.assert_array_equal(
                zarr.open_array(out / name, mode="r")[...][good], expected[name][good]
            )


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("replacing", [False, True])
def test_killed_at_any_point_then_resumed(
    ecostress_raw, whole, tmp_path, tircal, zarr_format, replacing
):
    tc.calibrate(ecostress_raw, whole, overwrite=True, zarr_format=zarr_format)
    expected, out, flags = read(whole), tmp_path / "out", ["--zarr-format", zarr_format]
    counting = "import atexit; atexit.register(lambda: print(1 - left))"

    def run(change, action):
        shutil.rmtree(out, ignore_errors=True)
        if replacing:
            tc.calibrate(ecostress_raw, out, zarr_format=zarr_format)
            zarr.open_group(out).attrs["complete"] = 0  # so that it is replaced in place
        with start(change, action, ecostress_raw, out, "--quiet", "--overwrite", *flags) as process:
            return process.communicate()[0], process.returncode

    changes = int(run(1, counting)[0])
    random = np.random.default_rng([zarr_format, replacing])
    for change in [3, changes, *random.integers(3, changes, 4)] + [1, 2] * (not replacing):
        assert run(change, KILL)[1] != 0
        assert tircal("verify", out).code != 0
        assert '"complete": true' not in tircal("info", out, "--json").out
        assert tircal("quicklook", out, tmp_path / "x.png").code == 2
        assert_no_false_good(out, expected)
        assert tircal("calibrate", ecostress_raw, out, "--resume", "--workers", 1, *flags).code == 0
        assert_same(read(out), expected)
        assert tircal("verify", out).code == 0
        assert not list(out.rglob("*partial")) + list(out.glob("integrity/journal"))


def test_a_killed_replacement_leaves_the_old_product_and_is_resumed(ecostress_raw, whole, tmp_path):
    out = tmp_path / "out"
    tc.calibrate(ecostress_raw, out, packed=True)
    old = snapshot(out)
    with start(90, KILL, ecostress_raw, out, "--overwrite") as process:
        assert process.wait() != 0
    assert snapshot(out) == old
    summary = tc.calibrate(ecostress_raw, out, resume=True)
    assert 0 < summary.pixels_computed < summary.pixels
    assert_same(read(out), read(whole))
    assert tc.verify(out).ok
    assert not [*tmp_path.glob(".*")]


@posix_only
def test_ctrl_c_stops_at_once_and_a_rival_run_is_refused(ecostress_raw, whole, tmp_path, tircal):
    with start(80, STALL, ecostress_raw, tmp_path / "out", "--workers", 2) as process:
        process.stdout.readline()
        for flag in ("--resume", "--overwrite"):
            assert tircal("calibrate", ecostress_raw, tmp_path / "out", flag).refuses("Another run")
        process.send_signal(signal.SIGINT)
        # A thread is stalled for a minute, so ending at all shows that none is waited for.
        assert process.wait(timeout=30) == 130
        assert "--resume" in process.stderr.read()
    summary = tc.calibrate(ecostress_raw, tmp_path / "out", resume=True)
    assert summary.pixels_computed > 0
    assert_same(read(tmp_path / "out"), read(whole))


def test_an_interrupt_in_the_library_leaves_no_writer_behind(ecostress_raw, whole, tmp_path):
    def interrupt(done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tc.calibrate(ecostress_raw, tmp_path / "out", progress=interrupt)
    before = snapshot(tmp_path / "out")
    time.sleep(0.2)
    assert snapshot(tmp_path / "out") == before
    summary = tc.calibrate(ecostress_raw, tmp_path / "out", resume=True)
    assert 0 < summary.pixels_computed < 0.7 * summary.pixels
    assert summary.flag_counts == tc.calibrate(ecostress_raw, whole, resume=True).flag_counts


@posix_only
def test_a_disk_that_takes_no_more_leaves_a_resumable_product(ecostress_raw, whole, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))"
    with start(70, limit, ecostress_raw, tmp_path / "out") as process:
        message = process.communicate()[1]
    assert process.returncode == 1
    assert "--resume" in message
    assert "Traceback" not in message
    tc.calibrate(ecostress_raw, tmp_path / "out", resume=True)
    assert_same(read(tmp_path / "out"), read(whole))


@pytest.mark.parametrize(
    ("code", "words"), [(errno.ENOSPC, "disk is full"), (errno.EROFS, "read-only")]
)
@pytest.mark.parametrize("room", [0, 9, 60, 131])
def test_full_and_read_only_disks(
    ecostress_raw, whole, tmp_path, tircal, monkeypatch, code, words, room
):
    calls, replace = iter(range(10**6)), os.replace

    def failing(*paths):
        if next(calls) >= room:
            raise OSError(code, os.strerror(code))
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        patch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 1000))
        result = tircal("calibrate", ecostress_raw, tmp_path / "out")
    assert result.code == 1
    assert words in result.err
    assert "disk space" in result.err
    tc.calibrate(ecostress_raw, tmp_path / "out", resume=True)
    assert_same(read(tmp_path / "out"), read(whole))


def flip(path, place=-1):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


def test_verify_names_each_fault_and_resume_redoes_only_those(ecostress_raw, whole, tircal):
    expected = read(whole)
    flip(whole / "radiance/c/1/2/0", 999)
    flip(whole / "wavelength/c/0")
    (whole / "quality/c/3/0/0").unlink()
    os.truncate(whole / "gain/c/0/4/0", 50)
    result = tircal("verify", whole)
    assert result.code == 1
    assert result.out.splitlines()[:-1] == [
        "altered: gain/c/0/4/0",
        "missing: quality/c/3/0/0",
        "altered: radiance/c/1/2/0",
        "altered: wavelength/c/0",
    ]
    assert tircal("export", whole, whole.with_suffix(".nc"), "--format", "netcdf").refuses(
        "damaged"
    )
    assert tc.calibrate(ecostress_raw, whole, resume=True).pixels_computed == 2 * 256 * 150
    assert_same(read(whole), expected)
    assert tircal("verify", whole).code == 0


@pytest.mark.parametrize("key", ["integrity/manifest", "radiance/zarr.json", "zarr.json"])
def test_damaged_checksums_and_metadata_are_found_and_mended(ecostress_raw, whole, tircal, key):
    expected = read(whole)
    flip(whole / key, 0)
    assert key in tircal("verify", whole).out
    tc.calibrate(ecostress_raw, whole, resume=True)
    assert tircal("verify", whole).code == 0
    assert_same(read(whole), expected)


def test_resume_leaves_a_whole_product_alone_even_if_the_input_has_moved(
    ecostress_raw, whole, tmp_path, monkeypatch
):
    monkeypatch.setattr(Folder, "write", None)
    monkeypatch.setattr(Folder, "delete", None)
    assert (
        tc.calibrate(
            shutil.copytree(ecostress_raw, tmp_path / "moved"), whole, resume=True
        ).pixels_computed
        == 0
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--planck center",
        "--repair",
        "--packed",
        "--scans 1:",
        "--bands tir1",
        "--zarr-format 2",
        "--products radiance",
    ],
)
def test_resume_refuses_other_options(ecostress_raw, whole, tircal, flags):
    before = snapshot(whole)
    assert tircal("calibrate", ecostress_raw, whole, "--resume", *flags.split()).refuses(
        flags.split()[0]
    )
    assert snapshot(whole) == before


@pytest.mark.parametrize("member", ["counts", "hot_counts", "cold_temperature"])
def test_resume_refuses_one_changed_value_or_another_instrument(
    ecostress_raw, whole, tmp_path, member
):
    raw = shutil.copytree(ecostress_raw, tmp_path / "raw")
    with pytest.raises(tc.InputError, match="instrument differs"):
        tc.calibrate(
            raw, whole, resume=True, instrument=granules.variant("ecostress", smooth_scans=3)
        )
    array = zarr.open_array(raw / member)
    array[(3,) * array.ndim] += 1
    with pytest.raises(tc.InputError, match="input differs"):
        tc.calibrate(raw, whole, resume=True)


def test_overwrite_replaces_only_our_own(ecostress_raw, whole, tmp_path, tircal):
    raw = shutil.copytree(ecostress_raw, whole / "kept" / "raw")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.txt").write_text("mine")
    zarr.create_group(tmp_path / "theirs")
    targets = [
        raw,
        raw / "counts",
        raw / "new",
        raw.parent,
        whole,
        tmp_path / "notes",
        tmp_path / "notes/thesis.txt",
        tmp_path / "theirs",
    ]
    if os.name == "posix":
        (tmp_path / "link").symlink_to(raw)
        targets.append(tmp_path / "link")
    before = snapshot(tmp_path)
    for target in targets:
        for flag in ("--overwrite", "--resume"):
            assert tircal("calibrate", raw, target, flag).code == 2
    assert tircal("calibrate", ecostress_raw, whole).refuses("exists", "--overwrite")
    for flags in (["--bands", "x"], ["--max-memory", "9MB"], ["--calibration", "none"]):
        assert tircal("calibrate", ecostress_raw, whole, "--overwrite", *flags).code == 2
    assert snapshot(tmp_path) == before

    assert (
        tircal(
            "calibrate",
            ecostress_raw,
            whole,
            "--overwrite",
            "--zarr-format",
            2,
            "--products",
            "temperature",
        ).code
        == 0
    )
    assert "radiance" not in read(whole)
    assert not (whole / "zarr.json").exists()
    assert Path(raw, "zarr.json").exists()

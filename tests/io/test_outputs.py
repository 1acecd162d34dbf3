"""Every command that writes, through a full disk, a kill, a second writer and --overwrite."""

import multiprocessing
import os
import shutil
import sys
from pathlib import Path

import click
import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tests.geo import test_surface_temperature
from tests.lab import test_characterising, test_sharpness
from tircal_stream import cli

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

LST = "--coefficients window.toml --emissivity 0.97 --water-vapour 2"
# Each runs among the inputs that `site` makes, and writes into the folder OUT.
WRITERS = [
    "calibrate raw OUT/a.zarr --workers 1",
    "batch raw --out OUT --workers 1",
    "synth OUT/a.zarr --scans 1 --columns 20",
    "synth OUT --layout ecostress-raw --scans 1 --columns 20",
    "export product OUT/a.nc",
    "export product OUT/a.tif",
    "export registered OUT/a.h5 --format ecostress-rad",
    "export product OUT/a.h5 --format ecostress-gain",
    "quicklook product OUT/a.png --bands tir4",
    "report frames OUT/a.html",
    "trend frames --out OUT/a.html --csv OUT/a.csv",
    "map frames OUT/a.tif",
    f"lst map.tif OUT/a.tif {LST}",
    f"lst registered OUT/a.zarr {LST} --bands tir4,tir5",
    "lab fit series OUT/a.zarr",
    "lab renew calibration 285 320 OUT/a.zarr",
    "lab crosscal frames truth.npy --band lwir1 --output OUT/a.zarr",
    "lab fit-split-window window.csv OUT/a.toml",
    "lab mtf edge.npy --plot OUT/a.png",
    "lab bars bars.npy --plot OUT/a.svg",
    "lab focus sweep --plot OUT/a.pdf",
    "lab response response.csv --plot OUT/a.png",
    "lab matchups buoys.csv --instrument ecostress --plot OUT/a.png",
    "lab skin skin.csv --plot OUT/a.png",
]
PICTURES_AND_PAGES = (".png", ".svg", ".pdf", ".html")


def test_no_command_that_can_overwrite_is_left_out():
    def leaves(command, name):
        for word, each in getattr(command, "commands", {}).items():
            yield from leaves(each, f"{name}{word} ")
        if not isinstance(command, click.Group):
            yield name, [option.name for option in command.get_params(click.Context(command))]

    writing = [name for name, options in leaves(cli.tircal, "") if "overwrite" in options]
    assert len(writing) > 15
    assert not [name for name in writing if not any(w.startswith(name) for w in WRITERS)]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("site"), test_characterising.table
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        tc.synth("raw", scans=1, columns=100)
        tc.calibrate("raw", "product")
        tc.synth("wide", scans=2, columns=500)
        tc.calibrate("wide", "registered", register=True, average_lines=2)
        camera = {"instrument": "lisr", "columns": 48, "settings": {"integration_times": [2e-3]}}
        tc.synth("series", layout="series", scans=6, **camera)
        tc.lab.fit("series", "calibration")
        for kelvin in (285, 320):
            tc.synth(str(kelvin), scans=6, temperature=kelvin, **camera)
        camera["settings"]["flight"] = {}
        tc.synth("flight", scans=2, truth=True, **camera)
        np.save("truth.npy", granules.read("flight")["true_temperature"][:, :128])
        tc.calibrate("flight", "frames", calibration="calibration", products="uncertainty")
        tc.map_frames("frames", "map.tif")
        tc.lab.fit_split_window(
            test_surface_temperature.matchups(Path("window.csv")), "window.toml"
        )
        np.save("edge.npy", test_sharpness.edge())
        np.save("bars.npy", test_sharpness.bars())
        test_sharpness.sweep("sweep", 7)
        table(Path("buoys.csv"), test_characterising.HEADER, test_characterising.buoys())
        steps = np.arange(-9, 10)
        bell = np.c_[10 + steps / 10, np.exp(-(steps**2) / 9)]
        table(Path("response.csv"), "um,response", bell)
        table(Path("skin.csv"), "thermometer,radiometer", 300 + np.c_[2 * steps, 2.01 * steps])
    return folder


def perform(words, site, out, pipe, room, kill_at, stall):
    """In a process of its own. It sends what it prints, and a note of each change to `out`."""
    import resource

    sys.dont_write_bytecode = True  # or a full disk would leave a module cut short
    os.chdir(site)
    os.dup2(pipe.fileno(), 2)
    sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1)
    if room is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    changes = 0

    def before_change(event, arguments):
        nonlocal changes
        if event == "os.rename" and str(out) in str(arguments[1]):
            changes += 1
            os.write(2, b"\0")
            if changes == kill_at:
                os.kill(os.getpid(), 9)
            if changes == 1 and stall:
                os.read(2, 1)

    sys.addaudithook(before_change)
    os._exit(cli.main(words))


class Run:
    # Forking from a server that has imported the libraries saves a second for each run.
    context = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
    libraries = ("h5netcdf", "jinja2", "matplotlib.figure", "tircal_stream.geo.gridding.mapping")
    context.set_forkserver_preload([__name__, *libraries])

    def __init__(self, words, site, out, room=None, kill_at=None, stall=False):
        self.pipe, theirs = self.context.Pipe()
        arguments = words, site, out, theirs, room, kill_at, stall
        self.process = self.context.Process(target=perform, args=arguments)
        self.process.start()
        theirs.close()

    def wait_until_stalled(self):
        while (byte := os.read(self.pipe.fileno(), 1)) != b"\0":
            assert byte

    def finish(self):
        """Its exit code, what it printed, and the number of its changes."""
        printed = b"".join(iter(lambda: os.read(self.pipe.fileno(), 65536), b""))
        self.process.join()
        return self.process.exitcode, printed.replace(b"\0", b"").decode(), printed.count(b"\0")


def contents(out):
    """Of the files that a user sees, each with whether it is the old one."""
    files = [*out.glob("[!.]*"), *out.glob("[!.]*/**/*")]
    return {path: (path.read_bytes(), not path.stat().st_mtime) for path in files if path.is_file()}


def make_old(out):
    for path in contents(out):
        os.utime(path, (0, 0))
    return contents(out)


def is_all_new(out, old):
    now = contents(out)
    return now.keys() == old.keys() and not any(is_old for _, is_old in now.values())


@pytest.mark.parametrize("command", WRITERS)
def test_the_old_output_survives(command, site, tmp_path, tircal, monkeypatch):
    monkeypatch.chdir(site)
    out = tmp_path / "out"
    words = command.replace("OUT", str(out)).split()
    again = [*words, "--overwrite"]
    first = tircal(*words)
    assert first.code == 0, first.err
    old = make_old(out)

    is_display, is_batch = any(s in command for s in PICTURES_AND_PAGES), words[0] == "batch"
    if not (is_display or is_batch):
        assert tircal(*words).refuses("--overwrite")
        assert contents(out) == old

    largest = max(len(data) for data, _ in old.values())
    for room in [largest - 200] if is_display else [largest // 2, largest - 30]:
        code, printed, _ = Run(again, site, out, room=room).finish()
        assert code == 1, printed
        assert "no file this large" in printed
        assert "Traceback" not in printed
        assert contents(out) == old

    rival = Run(again, site, out, stall=True)
    rival.wait_until_stalled()
    second = tircal(*again)
    rival.process.kill()
    assert (second.code, rival.finish()[0]) == (1 if is_batch else 2, -9)
    assert "Another run" in second.err
    assert contents(out) == old

    assert tircal(*again).code == 0
    assert is_all_new(out, old)
    assert not [*out.glob(".*")]


def test_a_kill_among_the_renames_shows_no_mixture_and_the_next_run_finishes_them(
    site, tmp_path, tircal
):
    words = ["map", str(site / "frames"), str(tmp_path / "a.tif"), "--overwrite"]
    tircal(*words)
    for change in range(2, Run(words, site, tmp_path).finish()[2] + 1):
        old = make_old(tmp_path)
        assert Run(words, site, tmp_path, kill_at=change).finish()[0] == -9
        assert not (tmp_path / "a.tif").exists()
        assert tircal(*words[:-1]).refuses("exists")
        assert is_all_new(tmp_path, old)
        assert not [*tmp_path.glob(".*")]
    assert change == 6


@pytest.mark.parametrize(
    "command", [WRITERS[0], "map frames OUT/a.tif", "lab fit series OUT/a.zarr"]
)
def test_a_rename_that_fails_is_undone(command, site, tmp_path, tircal, monkeypatch):
    """As on Windows, where a program has one of the old files open."""
    monkeypatch.chdir(site)
    words = [*command.replace("OUT", str(tmp_path)).split(), "--overwrite"]
    tircal(*words)
    if (tmp_path / "a.zarr").exists():
        (tmp_path / "a.zarr" / "notes.txt").write_text("mine")
    old, replace = make_old(tmp_path), os.replace

    def failing(source, target):
        is_last = Path(target) in (tmp_path / "a.tif", tmp_path / "a.zarr" / "zarr.json")
        if is_last and Path(source).parent.name == "new":
            raise OSError(5, "Input/output error")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        assert tircal(*words).code == 1
    assert contents(tmp_path) == old
    assert tircal(*words).code == 0
    kept = [path.name for path, (_, is_old) in contents(tmp_path).items() if is_old]
    assert kept == ["notes.txt"] * (tmp_path / "a.zarr").exists()


def test_only_an_output_of_the_same_kind_is_replaced(site, tmp_path, tircal, monkeypatch):
    monkeypatch.chdir(site)
    for suffix in (".tif", ".zarr"):
        commands = [c for c in WRITERS if f"OUT/a{suffix}" in c and not c.startswith("lab r")]
        commands = [c.replace("OUT", str(tmp_path)).split() for c in commands if "cross" not in c]
        for first in commands:
            shutil.rmtree(tmp_path)
            assert tircal(*first).code == 0
            old = contents(tmp_path)
            for other in [each for each in commands if each is not first]:
                assert tircal(*other, "--overwrite").refuses("never overwritten")
            assert contents(tmp_path) == old


def test_what_described_the_old_map_goes_with_it(site, tmp_path):
    tc.map_frames(site / "frames", tmp_path / "a.tif")
    for name in ("a.tif.aux.xml", "a.tif.ovr", "a_quality.tif.msk", "a_uncertainty.tif.aux.xml"):
        (tmp_path / name).write_text("stale")
    (tmp_path / "a.qml").write_text("a style, which is the user's work")
    tc.calibrate(site / "flight", site / "plain", calibration=site / "calibration")
    tc.map_frames(site / "plain", tmp_path / "a.tif", overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["a.qml", "a.tif", "a_quality.tif"]


def test_an_archive_survives_a_full_disk_and_takes_no_damaged_product(site, tmp_path, tircal):
    index = tmp_path / "index.db"
    tc.archive_add(index, site / "frames")
    before = tc.archive_find(index)
    words = ["archive", "add", str(index), "flight"]
    code, printed, _ = Run(words, site, tmp_path, room=5000).finish()
    assert (code, "Traceback" in printed) == (1, False)
    damaged = shutil.copytree(site / "frames", tmp_path / "damaged")
    chunk = damaged / "position/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-1] + b"?")
    assert tircal("archive", "add", index, damaged).refuses("damaged")
    assert tc.archive_find(index) == before


def test_a_failed_refit_leaves_the_old_calibration_in_an_object_store(site, s3, tircal):
    url, writes = "s3://products/calibration", iter(range(10**6))
    tc.lab.fit(site / "series", url, storage_options=s3.options)

    def stored():
        return s3.fs.cat(s3.fs.find("products"))

    before = stored()

    def refuse_the_fourth(request):
        return request["REQUEST_METHOD"] == "PUT" and next(writes) == 3 and "403 AccessDenied"

    s3.gate = refuse_the_fourth
    refit = ("lab", "fit", site / "series", url, "--emissivity", 0.9, "--surround", 290)
    assert tircal(*refit, "--overwrite", *s3.flags).code == 1
    assert stored() == before
    assert tircal(*refit, "--overwrite", *s3.flags).code == 0
    assert stored() != before
    assert tc.verify(url, storage_options=s3.options).ok

"""What Windows, macOS and unusual settings of Numba do, as far as any system can show it."""

import errno
import os
import sys

import pytest

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read
from tircal_stream.cli import main
from tircal_stream.io.lock import LOCK_FILE
from tircal_stream.io.stores import local
from tircal_stream.io.stores.locations import file_url_path


@pytest.fixture
def raw(tmp_path):
    granules.write(tmp_path / "raw", granules.arrays())
    return tmp_path / "raw"


def test_a_name_on_the_command_line_is_never_a_pattern(raw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tc.calibrate(raw, "run1", instrument=granules.toy(), products="radiance")
    before = granules.snapshot("run1")
    call = ["calibrate", "raw", "run[1]", "--overwrite", "--instrument", "toy.toml"]
    granules.toy_file(tmp_path)
    monkeypatch.setattr(sys, "argv", ["tircal", *call])
    monkeypatch.setattr("click.core.os", type("Windows", (), {**vars(os), "name": "nt"}))
    assert main() == 0
    assert granules.snapshot("run1") == before


@pytest.mark.parametrize("call", ["replace", "unlink", "rmdir"])
def test_a_file_that_a_virus_scanner_holds_is_waited_for(raw, tmp_path, monkeypatch, call):
    tc.calibrate(raw, tmp_path / "out", instrument=granules.toy())
    expected, real, refusals = read(tmp_path / "out"), getattr(os, call), [None] * 3

    def held(*arguments, **keywords):
        if refusals:
            refusals.pop()
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        real(*arguments, **keywords)

    monkeypatch.setattr(os, call, held)
    tc.calibrate(raw, tmp_path / "out", instrument=granules.toy(), overwrite=True)
    assert not refusals
    assert_same(read(tmp_path / "out"), expected)


def test_a_folder_with_only_litter_in_it_is_empty(raw, tmp_path, tircal):
    for folder in ("out", "synth"):
        (tmp_path / folder / "System Volume Information").mkdir(parents=True)
        for name in (".DS_Store", "._.DS_Store", "Desktop.ini", LOCK_FILE):
            (tmp_path / folder / name).write_bytes(b"\0")
    (tmp_path / "out.lock").touch()
    assert tc.calibrate(raw, tmp_path / "out", instrument=granules.toy()).pixels_computed
    assert tircal("synth", tmp_path / "synth", "--scans", 1, "--columns", 4).code == 0


@pytest.mark.parametrize(
    ("rest", "windows", "path"),
    [
        ("C:/x", True, "C:/x"),
        ("/C:/a%20b", True, "C:/a b"),
        ("localhost/c|/x", True, "c:/x"),
        ("server/share/x", True, "//server/share/x"),
        ("/data/run#1?", False, "/data/run#1?"),
        ("localhost/data", False, "/data"),
        ("data/raw", False, "data/raw"),
    ],
)
def test_file_urls(rest, windows, path):
    assert file_url_path(rest, windows) == path


@pytest.mark.parametrize(
    "setting", ["NUMBA_LOOP_VECTORIZE=0", "NUMBA_OPT=0", "NUMBA_DISABLE_JIT=1"]
)
def test_numbas_debugging_settings_work_and_do_not_reach_the_cache(tmp_path, setting):
    code = """
import numpy as np
from tircal_stream.calibration.kernels.output import tally_flags
tally_flags(0, 1, np.array([[2, 2, 5]], np.uint8), tally := np.zeros(256, np.int64))
print(tally[2])
"""
    name, _, value = setting.partition("=")

    def cached(folder, first_line="", **settings):
        environment = {**os.environ, "TIRCAL_CACHE_DIR": str(tmp_path / folder), **settings}
        assert granules.python(first_line + code, env=environment).strip() == "2"
        return [path.stat().st_size for path in (tmp_path / folder).glob("*")]

    assert cached("set", **{name: value}) == cached("usual") != []
    assert cached("frozen", "import sys; sys.frozen = True", **{name: value}) == []


@pytest.mark.parametrize("answer", [None, 0, -1], ids=["no such call", "done", "refused"])
def test_a_large_file_is_written_whether_or_not_room_can_be_reserved(tmp_path, monkeypatch, answer):
    asked, data = [], bytes(range(256)) * 5000
    real = local._fallocate() or (lambda *_: 0)

    def reserve(*arguments):
        asked.append(arguments[-1])
        return answer or real(*arguments)

    monkeypatch.setattr(local, "_fallocate", lambda: None if answer is None else reserve)
    monkeypatch.setattr(local.Folder, "_is_on_a_disk", True)
    store = local.Folder(tmp_path)
    store.write("a/large", data)
    store.write("a/small", data[:100])
    assert (tmp_path / "a" / "large").read_bytes() == data
    assert asked == ([] if answer is None else [len(data)])

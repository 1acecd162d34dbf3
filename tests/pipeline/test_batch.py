"""Many granules in one call, and their trends."""

import csv
import json
import os
import re
import shutil

import numpy as np
import pytest
import tifffile
import zarr

import tircal_stream as tc
from tests import exact, granules
from tests.granules import read, snapshot, toy
from tircal_stream.readers.finding import Search


@pytest.fixture
def day(tmp_path):
    (tmp_path / "day").mkdir()
    for number in (1, 2, 3, 10, 11):
        granules.write(tmp_path / "day" / f"g{number}.zarr", granules.arrays(seed=number))
    (tmp_path / "day/notes.txt").write_text("cloudy")
    return tmp_path / "day"


@pytest.fixture
def batch(tircal, day, tmp_path):
    def run(*flags):
        instrument = ("--instrument", granules.toy_file(tmp_path))
        result = tircal("batch", day, "--out", day / "out", *instrument, "--json", *flags)
        return result, [json.loads(line) for line in result.out.splitlines()]

    return run


@pytest.mark.parametrize("broken", ["zarr.json", "counts/c/0/0/0/0", "hot_counts/zarr.json"])
def test_it_goes_on_after_an_error_and_then_skips_what_is_whole(batch, day, tmp_path, broken):
    sound = (day / "g3.zarr" / broken).read_bytes()
    (day / "g3.zarr" / broken).write_bytes(b"{")
    result, lines = batch()
    assert result.code == 1
    assert [line["status"] for line in lines] == ["done", "done", "error", "done", "done"]
    assert "g3.zarr" in lines[2]["error"]
    tc.calibrate(day / "g10.zarr", tmp_path / "alone", instrument=toy())
    granules.assert_same(read(lines[3]["output"]), read(tmp_path / "alone"))

    before = snapshot(day / "out/g1.zarr")
    result, lines = batch()
    assert (result.code, [line["status"] for line in lines].count("skipped")) == (1, 4)
    assert snapshot(day / "out/g1.zarr") == before

    (day / "g3.zarr" / broken).write_bytes(sound)
    (day / "out/g2.zarr/radiance/c/0/0/0").unlink()
    result, lines = batch()
    assert [line["status"] for line in lines] == ["skipped", "done", "done", "skipped", "skipped"]
    assert result.code == 0


def test_other_options_are_refused_unless_it_overwrites(batch):
    batch()
    assert {line["status"] for line in batch("--packed")[1]} == {"error"}
    assert {line["status"] for line in batch("--packed", "--overwrite")[1]} == {"done"}


def test_warnings_name_their_granule_and_the_verdict_can_fail_it(batch, day, caplog):
    shutil.rmtree(day / "g2.zarr/counts/c")
    result, lines = batch("--fail-on", "failed")
    assert (result.code, lines[1]["verdict"]) == (3, "failed")
    assert result.err.startswith("Warning: g2.zarr: Treated 1 absent input chunk")
    tc.calibrate(day / "g2.zarr", day / "alone", instrument=toy())
    assert caplog.messages[-1].startswith("Every pixel")


def test_progress_runs_over_the_whole_and_a_pattern_is_expanded(day, tmp_path):
    calls = []
    items = tc.batch(
        day / "g1*", tmp_path / "out", instrument=toy(), progress=lambda *a: calls.append(a)
    )
    assert [item.output[-8:] for item in items][1:] == ["g10.zarr", "g11.zarr"]
    assert calls == sorted(calls)
    assert (calls[0], calls[-1]) == ((0, 3000), (3000, 3000))


def test_what_a_folder_is_taken_to_hold(tmp_path, ecostress_raw):
    pixels, _ = tc.synth(tmp_path / "mission", layout="ecostress-raw", scans=1, columns=20)
    tc.calibrate(ecostress_raw, tmp_path / "product.zarr", scans=":1")
    shutil.copytree(ecostress_raw, tmp_path / "03/no suffix")
    for folder, shape in (("frames", (8, 9)), ("stacks", (5, 8, 9))):
        (tmp_path / folder).mkdir()
        for name in ("a.tif", "b.tif"):
            tifffile.imwrite(tmp_path / folder / name, np.zeros(shape, "u2"))
    (tmp_path / "empty").mkdir()
    for name in ("cut.nc", "._cut.nc", "picture.png"):
        (tmp_path / name).write_bytes(b"?")
    tifffile.imwrite(tmp_path / "beside.tif", np.zeros((5, 8, 9), "u2"))
    tc.export(tmp_path / "product.zarr", tmp_path / "stacks/export.tif")
    (tmp_path / "mission/X_L1A_BB_00009_001.h5").write_bytes(b"?")
    (tmp_path / "03/loop").symlink_to(tmp_path)
    (tmp_path / "01 latest").symlink_to(tmp_path / "03")
    deep = tmp_path.joinpath(*"d" * 40, "L1A_BB")
    shutil.copytree(tmp_path / "frames", deep)

    search = Search(None, "", takes_frames=True)
    expected = ["03/no suffix", "beside.tif", "cut.nc", deep, "frames", pixels]
    expected = [str(tmp_path / name) for name in (*expected, "stacks/a.tif", "stacks/b.tif")]
    assert [each.location for each in search.granules_in(str(tmp_path))] == expected
    assert {name for names in search.passed_over.values() for name in names} == {
        *("01 latest", "loop", "empty", "picture.png", "product.zarr"),
        *("export.tif", "export_quality.tif", "X_L1A_BB_00009_001.h5"),
    }


def test_what_is_passed_over_is_named_and_what_cannot_be_searched_fails(batch, day, monkeypatch):
    np.save(day / "dem.npy", np.zeros((9, 9)))
    (day / "locked").mkdir()
    listdir = os.listdir

    def refusing(path):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return listdir(path)

    monkeypatch.setattr(os, "listdir", refusing)
    result, lines = batch()
    assert (result.code, [line["status"] for line in lines]) == (1, ["done"] * 5 + ["error"])
    assert "locked: Permission denied" in lines[-1]["error"]
    assert [line.split()[-1] for line in result.err.splitlines()[-2:]] == ["notes.txt", "dem.npy"]


@pytest.fixture
def nights(tmp_path):
    """Runs a batch after adding granules, and gives each granule's status and product."""

    def run(*new, inputs=("in",), **options):
        for name in new:
            granules.write(tmp_path / name, granules.arrays(seed=sum(name.encode())))
        items = tc.batch(
            [tmp_path / n for n in inputs], tmp_path / "out", instrument=toy(), **options
        )
        return [f"{item.status} {os.path.basename(item.output)}" for item in items]

    return run


def test_a_name_does_not_change_as_other_granules_come_and_go(nights, tmp_path):
    assert nights("in/2/run") == ["done 2-run.zarr"]
    assert nights("in/1/run", "in/run") == [
        "done 1-run.zarr",
        "skipped 2-run.zarr",
        "done run.zarr",
    ]
    assert nights(inputs=["in/2"]) == ["skipped 2-run.zarr"]
    [first] = nights("other/RUN", inputs=["other"], overwrite=True)
    assert re.fullmatch(r"done RUN-[0-9a-f]{8}\.zarr", first)
    (tmp_path / "other").rename(tmp_path / "moved")
    assert nights(inputs=["moved", "in"])[::3] == [
        first.replace("done", "skipped"),
        "skipped run.zarr",
    ]
    assert len(os.listdir(tmp_path / "out")) == 4


def test_names_that_earlier_releases_gave_are_kept(nights, tmp_path):
    earlier = {"in/a/b/x.zarr": "b-x", "in/a/c/x": "c-x", "in/a/y": "y", "in/z.zarr": "z.zarr"}
    for seed, (granule, name) in enumerate(earlier.items()):
        granules.write(tmp_path / granule, granules.arrays(seed=seed))
        tc.calibrate(tmp_path / granule, tmp_path / "out" / f"{name}.zarr", instrument=toy())
    kept = [f"skipped {name}.zarr" for name in earlier.values()]
    assert nights() == kept
    (tmp_path / "in").rename(tmp_path / "moved")
    assert nights("moved/d/y", inputs=["moved"]) == [*kept[:3], "done d-y.zarr", kept[3]]


def test_a_path_too_long_for_a_name(nights):
    found = nights(*(f"in/{first}/{'é' * 60}/{'x' * 100}/run" for first in "ab"))
    assert len(set(found)) == 2
    assert nights() == [each.replace("done", "skipped") for each in found]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (("calibrate", "absent", "out"), "does not exist"),
        (("calibrate", "only one"), "Missing argument"),
        (("batch", ".", "--out", "out", "--instrument", "oter"), "Did you mean"),
        (("verify", "absent"), "does not exist"),
    ],
)
def test_with_json_an_error_is_json(tircal, tmp_path, monkeypatch, call, cause):
    monkeypatch.chdir(tmp_path)
    result = tircal(*call, "--json")
    printed = json.loads(result.out)
    assert (printed["status"], printed["exit_code"], result.code) == ("error", 2, 2)
    assert cause in printed["error"]


NAMES = ["=1+1", "<i>$x$ & Ørsted", "plain"]


@pytest.fixture
def products(tmp_path):
    """Whose gain falls by 2% a day, in an order that is not that of their names."""
    instrument = toy(bands=[{"name": "@b<u>", "wavelength": 11, "bad_detectors": [1]}])
    for day, name in zip((2, 0, 1), NAMES, strict=True):
        gain = np.full((8, 1), 1 / (1 - 0.02 * day))
        gain[5] = day != 1
        members = exact.members(instrument, gain=gain, hot=319 + day)
        times = (86400 * day + np.arange(3), ["scan"], {"units": "seconds since 2024-03-01"})
        raw = exact.store(tmp_path, members, scan_time=times)
        tc.calibrate(raw, tmp_path / "products" / name, instrument=instrument)
    return tmp_path / "products"


def test_the_table_of_a_trend(products, tircal, tmp_path):
    page, table = tmp_path / "trend.html", tmp_path / "trend.csv"
    assert tircal("trend", products, "--out", page, "--csv", table).code == 0
    with table.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    assert columns["granule"] == [NAMES[1], "plain", "'=1+1"]
    assert columns["band"] == ["'@b<u>"] * 3
    assert columns["time"] == [f"2024-03-0{day}T00:00:00Z" for day in (1, 2, 3)]
    gain = np.array([1, 0.98, 0.96]) / exact.RESPONSIVITY
    for name, expected in (
        ("gain", gain),
        ("offset", -exact.DARK * gain),
        ("nedt", exact.NOISE * gain / exact.slope(toy().bands[1], np.array(300.0))),
        ("hot_temperature", [319, 320, 321]),
        ("bad_detectors", [1, 2, 1]),
        ("good_share", [7 / 8, 6 / 8, 7 / 8]),
    ):
        np.testing.assert_allclose(np.array(columns[name], float), expected, rtol=1e-5)
    assert columns["verdict"] == ["healthy", "attention", "healthy"]
    text = page.read_text(encoding="utf-8")
    assert "&lt;i&gt;$x$ &amp; Ørsted" in text
    assert "<i>" not in text
    assert "<u>" not in text
    assert "Needs attention: 1 to check, 2 healthy" in text


def test_a_trend_replaces_only_its_own_files_and_leaves_out_what_is_unfinished(products, tmp_path):
    page, table = tmp_path / "trend.html", tmp_path / "trend.csv"
    table.write_text("mine")
    with pytest.raises(tc.InputError, match="exists"):
        tc.trend(products, page, csv=table)
    assert (table.read_text(), page.exists()) == ("mine", False)
    tc.trend(products, page, csv=table, overwrite=True)
    zarr.open_group(products / "plain").attrs["complete"] = 0
    assert len(tc.trend(sorted(products.iterdir()), page, csv=table)) == 2
    with pytest.raises(tc.InputError, match="raw counts"):
        tc.trend(tmp_path / "raw", page)

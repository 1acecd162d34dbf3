"""Bad input exits 2, names the cause, and writes nothing."""

import json
import shutil
import sys

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tests.granules import put


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def swap(raw, first, second):
    for old, new in ((first, "x"), (second, first), ("x", second)):
        (raw / old).rename(raw / new)


def grid(*shape):
    return {"name": "regular", "configuration": {"chunk_shape": shape}}


COUNTS = granules.DIMENSIONS["counts"][:4]
FAULTS = {
    "does not exist": lambda raw, _: shutil.rmtree(raw),
    "No Zarr group": lambda raw, _: (raw / "zarr.json").unlink(),
    "not valid JSON": lambda raw, _: (raw / "counts/zarr.json").write_text("{"),
    "no array 'hot_counts'": lambda raw, _: shutil.rmtree(raw / "hot_counts"),
    "cold_temperature is absent": lambda raw, _: shutil.rmtree(raw / "cold_temperature"),
    "'cold_counts' has 5 scans": lambda raw, _: edit(
        raw / "cold_counts/zarr.json", shape=[5, 32, 8, 2]
    ),
    "has 3 scans": lambda _, group: put(group, "hot_temperature", np.full((3, 5), 319.0)),
    "another instrument": lambda _, group: put(
        group, "counts", np.ones((6, 40, 9, 2), "u2"), COUNTS
    ),
    "has 3 bands": lambda _, group: put(group, "counts", np.ones((6, 40, 8, 3), "u2"), COUNTS),
    "is empty": lambda raw, _: edit(raw / "counts/zarr.json", shape=[0, 40, 8, 2]),
    "'pixel'": lambda raw, _: edit(
        raw / "counts/zarr.json", dimension_names=["scan", "pixel", "detector", "band"]
    ),
    "integers or floats": lambda _, group: put(
        group, "counts", np.ones((6, 40, 8, 2), bool), COUNTS
    ),
    "no band 'z'": lambda _, group: put(group, "band", ["a", "z"]),
    "names a band twice": lambda _, group: put(group, "band", ["a", "A"]),
    "looks like Celsius": lambda _, group: put(group, "hot_temperature", np.full((6, 5), 45.6)),
    "units 'degF'": lambda _, group: put(
        group, "hot_temperature", np.full(6, 99.0), None, {"units": "degF"}
    ),
    "look swapped": lambda raw, _: swap(raw, "cold_temperature", "hot_temperature"),
    "'time' and 'scan_time' are required": lambda _, group: put(
        group, "hot_temperature", np.full(3, 319.0), ["time"]
    ),
    "above the limit": lambda raw, _: edit(raw / "counts/zarr.json", shape=[10**12, 40, 8, 2]),
    "one chunk": lambda raw, _: edit(raw / "counts/zarr.json", chunk_grid=grid(10**9, 40, 8, 2)),
    "rechunk": lambda raw, _: edit(raw / "counts/zarr.json", chunk_grid=grid(10**6, 40, 8, 2)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_store(tircal, tmp_path, cause):
    FAULTS[cause](tmp_path / "raw", granules.write(tmp_path / "raw", granules.arrays()))
    result = tircal(
        "calibrate", tmp_path / "raw", tmp_path / "out", "--instrument", granules.toy_file(tmp_path)
    )
    assert result.refuses(cause), result
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--bands tir7", "no band 'tir7'"),
        ("--scans 9:12", "selects none"),
        ("--scans 3", "START:STOP"),
        ("--products temprature", "Did you mean 'temperature'"),
        ("--workers 0", "1 or more"),
        ("--max-memory lots", "512MB"),
        ("--max-memory 50MB", "needs at least"),
        ("--overwrite --resume", "not both"),
        ("--instrument otter", "no band 'swir'"),
        ("--instrument lisr", "is a frame camera"),
        ("--blackbody x.h5", "HDF5"),
        ("--planck wide", "planck"),
    ],
)
def test_a_wrong_call(tircal, ecostress_raw, tmp_path, flags, cause):
    result = tircal("calibrate", ecostress_raw, tmp_path / "out", *flags.split())
    assert result.refuses(cause), result
    assert not (tmp_path / "out").exists()


def test_swapped_views_and_an_unnamed_instrument(tircal, ecostress_raw, tmp_path):
    raw = shutil.copytree(ecostress_raw, tmp_path / "raw")
    swap(raw, "cold_counts", "hot_counts")
    assert tircal("calibrate", raw, tmp_path / "out").refuses("swapped")
    edit(raw / "zarr.json", attributes={})
    assert tircal("calibrate", raw, tmp_path / "out").refuses("--instrument")
    assert tircal("info", raw, "--json").json["arrays"]["counts"]["shape"] == [5, 150, 256, 6]


def test_a_pickled_array_is_never_loaded(tmp_path):
    granules.write(tmp_path / "raw", granules.arrays(), 2)
    edit(tmp_path / "raw/counts/.zarray", filters=[{"id": "pickle"}])
    with pytest.raises(tc.InputError, match="pickled"):
        tc.iter_scans(tmp_path / "raw", granules.toy())


def test_an_unknown_keyword_gets_a_suggestion(ecostress_raw, tmp_path):
    with pytest.raises(tc.InputError, match="Did you mean 'workers'"):
        tc.calibrate(ecostress_raw, tmp_path / "out", worker=2)


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("matplotlib", ["quicklook", "out", "x.png"], "plot"),
        ("jinja2", ["report", "out", "x.html"], "plot"),
        ("h5py", ["export", "out", "x.nc", "--format", "netcdf"], "hdf5"),
        ("fsspec", ["info", "memory://x"], "cloud"),
        ("distributed", ["calibrate", "raw", "x", "--scheduler", "unused"], "dask"),
    ],
)
def test_a_missing_extra_is_named(
    tircal, ecostress_raw, tmp_path, monkeypatch, module, arguments, extra
):
    monkeypatch.chdir(tmp_path)
    tc.calibrate(shutil.copytree(ecostress_raw, "raw"), "out", scans="0:1")
    monkeypatch.setitem(sys.modules, module, None)
    assert tircal(*arguments).refuses(f"'{extra}' extra")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "raw"]

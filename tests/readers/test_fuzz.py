"""Mangled files give a result or a TircalError. TIRCAL_FUZZ_CASES sets how many are tried."""

import json
import os
import random
import re
import shutil
from contextlib import suppress

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tircal_stream.lab.scoring import score_sheet
from tircal_stream.product.reports.describe import describe

CASES = int(os.environ.get("TIRCAL_FUZZ_CASES", 300))
pytestmark = pytest.mark.timeout(120 + CASES // 5)

TOKENS = [
    "0",
    "-1",
    "1",
    "2.5",
    "1e308",
    "1e-300",
    "1e19",
    "nan",
    "inf",
    "9" * 30,
    "300",
    "3",
    '""',
    '"x"',
    "[]",
    "[0]",
    "[[1]]",
    "true",
    "{}",
    "[1e-9, 1e9]",
]
VALUES = [
    None,
    0,
    -1,
    1,
    3,
    2.5,
    10**12,
    10**30,
    float("nan"),
    "",
    "x",
    "NaN",
    "<f8",
    "|O",
    ">U9",
    "int8",
    "string",
    "line",
    "time",
    "K",
    "days since 0-0-0",
    True,
    [],
    [0],
    [1, 1],
    [[1]],
    {},
    {"name": "zstd"},
    {"id": "zlib"},
]
INSTRUMENT = """
name = "toy"
detectors = 8
valid_counts = [0, 32000]
saturation_count = 31000
tdi_lag = 0
smooth_scans = 3
max_gap_scans = 2
[cold]
valid_temperature = [275, 305]
nominal_temperature = 293.0
temperature_correction = [0, 1]
temperature_uncertainty = 0.05
[hot]
sensor_tolerance = 0.5
emissivity = 0.99
surround_temperature = 280
[[bands]]
name = "a"
response = "r.csv"
bad_detectors = [0, 1]
radiance_correction = [0, 1, 0.001]
[[bands]]
name = "b"
wavelength = 11.0
band_correction = [0.1, 0.999]
column_offset = [0, 0]
"""
RESPONSE = "wavelength_um,response\n8.4,0\n8.5,0.8\n8.6,1\n8.7,0.9\n8.8,0.01\n"
SHEET = "domain,parameter,weight,score\nx,Focus,1,4\ny,Noise,0.5,good\n"


def mangle_text(text, rng):
    for _ in range(rng.randint(1, 2)):
        spans = [match.span() for match in re.finditer(r'[\d.]+|"\w+"|\[[\d., ]+\]', text)]
        start, stop = rng.choice(spans)
        text = text[:start] + rng.choice(TOKENS) + text[stop:]
    data = bytearray(text.encode(rng.choice(["utf-8"] * 5 + ["utf-16"])))
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        place = rng.randrange(len(data))
        data[place : place + rng.choice([0, 1, 1, 9])] = rng.choice(
            [rng.randbytes(1), b"\n", b'"', b";", b"\0", b" "]
        )
    return bytes(data)


def mangle_json(node, rng):
    keys = list(node) if isinstance(node, dict) else range(len(node))
    if not keys:
        return
    key = rng.choice(keys)
    if isinstance(node[key], dict | list) and rng.random() < 0.75:
        mangle_json(node[key], rng)
    elif rng.random() < 0.15:
        del node[key]
    else:
        node[key] = json.loads(json.dumps(rng.choice(VALUES)))


def survives(raw, out, instrument, **options):
    with suppress(tc.TircalError):
        describe(raw, instrument, None, None)
    try:
        tc.calibrate(raw, out, instrument=instrument, overwrite=True, **options)
    except tc.TircalError:
        return False
    product = granules.read(out)
    assert np.isfinite(product["brightness_temperature"][product["quality"] == 0]).all()
    return True


@pytest.mark.parametrize("name", ["i.toml", "r.csv"])
def test_instrument_files_and_response_tables(tmp_path, name):
    granules.write(tmp_path / "raw", granules.arrays(scans=3, columns=5))
    files, outcomes = {"i.toml": INSTRUMENT, "r.csv": RESPONSE}, set()
    for each, text in files.items():
        (tmp_path / each).write_text(text)
    for seed in range(CASES):
        (tmp_path / name).write_bytes(mangle_text(files[name], random.Random(seed)))
        outcomes.add(
            survives(tmp_path / "raw", tmp_path / "out", tmp_path / "i.toml", packed=seed % 4 == 0)
        )
    assert outcomes == {True, False}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_store_metadata(tmp_path, zarr_format):
    members, outcomes = granules.arrays(scans=3, columns=5), set()
    sharded = {"shards": (2, 5, 8, 2)} if zarr_format == 3 else {}
    granules.write(
        tmp_path / "raw",
        members,
        zarr_format,
        {"chunks": (1, 5, 8, 2), "attributes": {"_FillValue": 9}, **sharded},
        band=(np.array(["a", "b"], np.dtypes.StringDType()), ["band"]),
        scan_time=([1, 2, 3], ["scan"], {"units": "seconds since 2020-01-01"}),
        time=([0.0, 4], ["time"], {"units": "seconds since 2020-01-01"}),
        hot_temperature=([[45.0], [46]], ["time", "sensor"], {"units": "degC", "scale_factor": 1}),
    )
    documents = {
        p: data
        for p, data in sorted(granules.snapshot(tmp_path / "raw").items())
        if data.startswith(b"{")
    }
    for seed in range(CASES):
        rng = random.Random(seed)
        path = rng.choice(list(documents))
        mangle_json(document := json.loads(documents[path]), rng)
        path.write_text(json.dumps(document))
        outcomes.add(survives(tmp_path / "raw", tmp_path / "out", granules.toy(), scans=":3"))
        path.write_bytes(documents[path])
    assert outcomes == {True, False}


def test_product_metadata(tmp_path, tircal):
    granules.write(tmp_path / "raw", granules.arrays(scans=2, columns=5))
    call = (
        "calibrate",
        tmp_path / "raw",
        tmp_path / "out",
        "--instrument",
        granules.toy_file(tmp_path),
        "--resume",
    )
    tircal(*call)
    shutil.copytree(tmp_path / "out", tmp_path / "good")
    codes = set()
    for seed in range(CASES // 3):
        rng = random.Random(seed)
        shutil.copytree(tmp_path / "good", tmp_path / "out", dirs_exist_ok=True)
        path = tmp_path / "out" / rng.choice([".", ".", "band", "quality"]) / "zarr.json"
        document = json.loads(path.read_text())
        mangle_json(
            document["attributes"] if "consolidated_metadata" in document else document, rng
        )
        path.write_text(json.dumps(document))
        export = (
            "export",
            tmp_path / "out",
            tmp_path / "x.nc",
            "--format",
            "netcdf",
            "--overwrite",
        )
        codes |= {
            tircal(*each).code
            for each in (("info", tmp_path / "out"), ("verify", tmp_path / "out"), export, call)
        }
    assert codes == {0, 1, 2}


def test_score_sheets(tmp_path):
    scores = []
    for seed in range(CASES):
        (tmp_path / "s.csv").write_bytes(mangle_text(SHEET, random.Random(seed)))
        with suppress(tc.TircalError):
            scores.append(score_sheet(tmp_path / "s.csv").score)
    assert scores
    assert all(0 <= score <= 5 for score in scores)

"""A mistake that a new user makes gets its true cause, and the next step."""

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import granules

CAMERA = 'name = "c"\n{}detectors = 8\n[[bands]]\nname = "b"\nwavelength = 11\n'


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    tc.synth(folder / "raw", scans=1, columns=4)
    tc.synth(folder / "series", layout="series", bands="tir4")
    tc.calibrate(folder / "raw", folder / "product")
    tc.lab.fit(folder / "series", folder / "calibration")
    tc.export(folder / "product", folder / "export.nc")
    return folder


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("quicklook calibration x.png", ["is a calibration", "tircal report"]),
        ("export calibration x.nc", ["is a calibration"]),
        ("verify series", ["is a laboratory series", "tircal lab fit"]),
        ("report raw x.html", ["raw counts", "tircal calibrate"]),
        ("verify export.nc", ["NetCDF file", "name the product"]),
        ("calibrate series x", ["is a laboratory series", "tircal lab fit"]),
        ("calibrate calibration x", ["is a calibration", "--calibration"]),
        ("calibrate raw x --calibration series", ["is a laboratory series", "tircal lab fit"]),
        ("calibrate raw x --instrument lisr", ["a scanner's counts", "frame camera"]),
        ("lab fit raw x", ["raw counts", "'setpoint'"]),
    ],
)
def test_a_store_of_the_wrong_kind(stores, tircal, monkeypatch, call, words):
    monkeypatch.chdir(stores)
    result = tircal(*call.split())
    assert result.refuses(*words), result.err


@pytest.mark.parametrize("dimensions", [("frame", "y", "x"), None])
def test_a_camera_file_without_its_kind(tmp_path, tircal, dimensions):
    granules.put(
        zarr.create_group(tmp_path / "raw"), "counts", np.ones((3, 8, 9), "u2"), dimensions
    )
    (tmp_path / "c.toml").write_text(CAMERA.format(""))
    result = tircal(
        "calibrate", tmp_path / "raw", tmp_path / "x", "--instrument", tmp_path / "c.toml"
    )
    assert result.refuses("camera's frames", 'kind = "frame"')


def test_an_instrument_file_is_checked(tmp_path, tircal):
    path = tmp_path / "c.toml"
    path.write_text(text := CAMERA.format('kind = "frame"\n'))
    assert "frame camera of 8 rows" in tircal("instrument", path).out
    assert tc.load_instrument(path).bands[0].rows == (0, 8)
    path.write_text(text + '[[bands]]\nname = "d"\nwavelength = 12\n')
    assert tircal("instrument", path).refuses("rows = [first, past_last]", "behind its filter")
    path.write_text(text.replace("wavelength", "wavelenght"))
    assert tircal("instrument", path).refuses("Did you mean 'wavelength'")


@pytest.mark.parametrize(
    ("readings", "cause", "innocent"),
    [
        ([318.0, 320.0], "2.00 K apart.*sensor_tolerance of 0.5 K", "valid_temperature"),
        ([340.0, 340.0], "against valid_temperature", "sensor_tolerance"),
        ([np.nan, np.nan], "absent or all fill", "valid_temperature"),
    ],
)
def test_why_no_reading_is_left(tmp_path, readings, cause, innocent):
    members = granules.arrays() | {"hot_temperature": np.tile(readings, (6, 1))}
    granules.write(tmp_path / "raw", members)
    with pytest.raises(tc.InputError, match=cause) as refusal:
        tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=granules.toy())
    assert innocent not in str(refusal.value)


def test_a_key_of_the_whole_file_that_stands_under_a_band(tmp_path, tircal):
    (tmp_path / "c.toml").write_text(CAMERA.format("") + "valid_counts = [0, 9]\n")
    assert tircal("instrument", tmp_path / "c.toml").refuses("valid_counts", "move it above")


def test_an_output_named_like_another_format_points_to_export(stores, tmp_path):
    assert tc.calibrate(stores / "raw", tmp_path / "out.zarr").warnings == []
    (warning,) = tc.calibrate(stores / "raw", tmp_path / "out.NC").warnings
    assert "Zarr folder" in warning
    assert "tircal export" in warning


@pytest.fixture
def camera(tmp_path, monkeypatch):
    """A series from 3,000 to 6,000 counts, and frames of 4,500."""
    monkeypatch.chdir(tmp_path)
    kelvin, random = np.array([280.0, 295.0, 310.0, 325.0]), np.random.default_rng(0)
    levels = 3000 * (1 + (kelvin - 280) / 45)
    counts = random.normal(levels[:, None, None, None], 3, (4, 9, 8, 9)).astype("u2")
    series = zarr.create_group("series")
    granules.put(series, "counts", counts, ("setpoint", "frame", "y", "x"))
    granules.put(series, "temperature", kelvin, ("setpoint",))
    frames = random.normal(4500, 3, (3, 8, 9)).astype("u2")
    granules.put(zarr.create_group("frames"), "counts", frames, ("frame", "y", "x"))

    def describe(more="", rows=8):
        text = CAMERA.format(f'kind = "frame"\n{more}\n').replace("= 8", f"= {rows}")
        (tmp_path / "c.toml").write_text(text)
        return "--instrument", "c.toml"

    return describe


def test_a_narrow_valid_counts_is_named_by_the_fit(camera, tircal):
    refused = tircal("lab", "fit", "series", "none", *camera("valid_counts = [0, 3500]"))
    assert refused.refuses("at 295, 310, 325 K are missing", "valid_counts (0 to 3500)")
    fitted = tircal("lab", "fit", "series", "some", *camera("valid_counts = [0, 5500]"))
    assert "at 325 K are missing" in fitted.err


def test_a_camera_is_told_of_frames_and_rows(camera, tircal):
    assert tircal("lab", "fit", "series", "fit", *camera(rows=9)).refuses("8 rows", "detectors = 9")
    tircal("lab", "fit", "series", "fit", *camera())
    assert "3 frames" in tircal("calibrate", "frames", "out", "--calibration", "fit", *camera()).out


def test_readings_with_times_in_a_granule_that_has_none(tmp_path):
    members = granules.arrays()
    del members["hot_temperature"]
    readings = np.full((9, 2), 319.0), ("time", "sensor")
    granules.write(tmp_path / "raw", members, hot_temperature=readings, time=(range(9), ("time",)))
    with pytest.raises(tc.InputError, match="scan_time"):
        tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=granules.toy())


@pytest.mark.parametrize(("reading", "refused"), [(45.85, False), (319.0, True)])
def test_celsius_with_no_stated_range_must_not_look_like_kelvin(tmp_path, reading, refused):
    members, instrument = granules.arrays(), granules.toy(hot={})
    del members["hot_temperature"]
    readings = np.full((6, 2), reading), ("scan", "sensor"), {"units": "degC"}
    granules.write(tmp_path / "raw", members, hot_temperature=readings)
    if refused:
        with pytest.raises(tc.InputError, match="looks like kelvin"):
            tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument)
    else:
        tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument)
        np.testing.assert_allclose(granules.read(tmp_path / "out")["hot_temperature"], 319)

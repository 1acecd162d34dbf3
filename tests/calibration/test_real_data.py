import shutil
import tomllib

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from benchmarks import accuracy, real_cameras
from tests import granules

NAMES = ["tir1", "tir2", "tir3", "tir4", "tir5"]


def test_avhrr_agrees_with_pygac(real_data, tircal, tmp_path):
    folder = real_data / "avhrr_tirosn"
    result = tircal(
        "calibrate",
        folder / "granule.zarr",
        tmp_path / "out",
        "--instrument",
        folder / "instrument.toml",
    )
    assert (result.code, result.err) == (0, "")
    product, pygac = granules.read(tmp_path / "out"), np.load(folder / "pygac_temperature.npy")
    known = np.isfinite(pygac)
    assert np.abs(product["brightness_temperature"] - pygac)[known].max() < 5e-4
    assert not product["quality"][known].any()
    np.testing.assert_array_equal(product["quality"] == 32, product["radiance"] <= 0)


def test_the_figures_for_tiros_ns_level_1b_file(real_data):
    """pygac averages three thermometers at a time in so short a file, and we all four."""
    found = accuracy.tiros_n(real_data / "avhrr_tirosn")
    largest = {band: f"{difference.max():.2f}" for band, difference in found.items()}
    assert largest == {"ch3": "0.19", "ch4": "0.14"}


def calibrate_avhrr(folder, out, raw=None, **keys):
    instrument = granules.variant(folder / "instrument.toml", **keys)
    summary = tc.calibrate(raw or folder / "granule.zarr", out, instrument=instrument)
    product, pygac = granules.read(out), np.load(folder / "pygac_temperature.npy")
    return summary, product["quality"], np.abs(product["brightness_temperature"] - pygac)


@pytest.mark.parametrize("tolerance", [None, 0.015])
def test_sunlight_on_noaa_16s_blackbody(real_data, tmp_path, tolerance):
    summary, quality, difference = calibrate_avhrr(
        real_data / "avhrr_noaa16", tmp_path / "out", gain_tolerance=tolerance
    )
    good, quiet = (quality[0] == 0).all(axis=1), slice(100, 9001)
    assert good[quiet].all()
    assert difference[0, quiet].max() < 0.05
    assert good[9240:9861].any() == (tolerance is None)
    [excursion] = summary.gain_excursions["ch3b"]
    assert 9150 < excursion.first_scan < 9240 < 9860 < excursion.last_scan < 10_000


@pytest.mark.parametrize("member", ["cold_counts", "hot_counts"])
@pytest.mark.parametrize("count", [0, 200])
@pytest.mark.parametrize("scan", [0, 7, 9])
def test_a_dropout_in_tiros_n_is_borrowed(real_data, tmp_path, member, count, scan):
    folder = real_data / "avhrr_tirosn"
    raw = shutil.copytree(folder / "granule.zarr", tmp_path / "raw", copy_function=shutil.copyfile)
    for path in (raw, *raw.rglob("*")):
        path.chmod(0o755)
    zarr.open_array(raw / member)[scan] = count
    _, quality, difference = calibrate_avhrr(folder, tmp_path / "out", raw)
    flagged = (quality & 16).all(axis=-1)
    assert np.argwhere(flagged).tolist() == [[0, scan], [1, scan]]
    assert difference[1].max() < 1


@pytest.mark.parametrize("name", NAMES)
def test_preset_and_measured_response_agree_with_nasas_table(real_data, tmp_path, name):
    table = np.genfromtxt(
        real_data / "ecostress" / "nasa_temperature_table.csv", delimiter=",", names=True
    )
    table = table[(table[name] >= 200) & (table[name] <= 400)]
    response = (real_data / "ecostress" / f"response_{name}.csv").resolve().as_posix()
    (tmp_path / "i.toml").write_text(
        f'name="m"\ndetectors=1\n[[bands]]\nname="{name}"\nresponse="{response}"'
    )
    for instrument in ("ecostress", tmp_path / "i.toml"):
        found = tc.load_instrument(instrument).band(name).brightness_temperature(table["radiance"])
        assert np.abs(found - table[name]).max() < 2.5e-3


@pytest.mark.parametrize("name", NAMES)
def test_the_documented_command_refits_the_preset(real_data, tircal, name):
    printed = tircal("lab", "fit-response", real_data / "ecostress" / f"response_{name}.csv").out
    preset = tc.load_instrument("ecostress").band(name).quadrature
    np.testing.assert_allclose(tomllib.loads(printed)["quadrature"], preset, atol=2e-9)


def test_the_jade_camera_at_three_housing_temperatures(real_data, tmp_path):
    errors, stated, frames = real_cameras.jade(real_data, tmp_path)
    assert np.abs(errors).max() < 2.5
    assert (np.abs(errors) < 3 * stated).all()
    assert np.median(stated) < 2
    assert np.abs(np.median(frames, axis=(1, 2)) - 423.15).max() < 5


def test_landsat_8_from_its_metadata_alone(real_data, tmp_path):
    assert np.abs(real_cameras.landsat(real_data, tmp_path)).max() < 1e-3

"""What earlier releases wrote still opens whole.

`data/release-0.1.0.tar.xz` holds two small instruments, and the granules, calibrations and products
that commit 5d5a8ff made of them with `tircal synth`, `lab fit` and `calibrate`.
"""

import tarfile

import numpy as np
import pytest
import xarray as xr

import tircal_stream as tc
from tests.granules import ROOT, snapshot

CALLS = {
    "product-3": "scans --instrument scanner.toml --products uncertainty --repair",
    "product-2": "scans --instrument scanner.toml --zarr-format 2 --packed",
    "product-table": "scans --instrument scanner.toml --calibration table",
    "product-camera": "frames --instrument camera.toml --calibration maps",
}
every_product = pytest.mark.parametrize("product", CALLS)


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests" / "data" / "release-0.1.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def calibrate(tircal, product, out, *flags):
    raw, *options = CALLS[product].split()
    return tircal("calibrate", raw, out, *options, *flags, "--json").json


@every_product
def test_products_open_verify_and_export(tircal, product):
    assert tircal("info", product, "--json").json["complete"] is True
    assert tircal("verify", product, "--json").json["ok"] is True
    assert tircal("report", product, "page.html").code == 0
    assert tircal("export", product, "out.nc", "--format", "netcdf").code == 0
    stored = xr.open_zarr(product)
    with xr.open_dataset("out.nc") as exported:
        for name, variable in stored.variables.items():
            np.testing.assert_array_equal(exported[name].values, variable.values, err_msg=name)


@every_product
def test_granules_and_calibrations_give_what_they_gave(tircal, product):
    calibrate(tircal, product, "again")
    then, now = xr.open_zarr(product), xr.open_zarr("again")
    np.testing.assert_array_equal(now.quality, then.quality)
    np.testing.assert_allclose(now.brightness_temperature, then.brightness_temperature, atol=0.02)


@pytest.mark.parametrize("calibration", ["table", "maps"])
def test_calibrations_are_described_and_reported(tircal, calibration):
    assert tircal("info", calibration, "--json").json["instrument"].startswith("small-")
    assert tircal("report", calibration, "page.html").code == 0


@every_product
def test_resume_leaves_a_whole_product_alone_and_mends_a_damaged_one(tircal, tmp_path, product):
    before = snapshot(product)
    assert calibrate(tircal, product, product, "--resume")["pixels_computed"] == 0
    assert snapshot(product) == before
    names = list(xr.open_zarr(product).band.values)
    next(path for path in (tmp_path / product / "radiance").rglob("0*") if path.is_file()).unlink()
    assert calibrate(tircal, product, product, "--resume")["pixels_computed"] > 0
    assert tircal("verify", product).code == 0
    assert list(xr.open_zarr(product).band.values) == names


def test_instrument_files_load():
    assert tc.load_instrument("camera.toml").bands[0].rows == (0, 12)

"""The CF checker on the NetCDF export of every sort of product."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from compliance_checker.cf.cf_1_11 import CF1_11Check
from compliance_checker.suite import CheckSuite

import tircal_stream as tc
from tests import flights, granules
from tests.granules import put, toy


def complaints(path):
    """All that the checker finds wanting, however slight, and those of its checks that crash."""
    suite = CheckSuite()
    suite.checkers = {"CF-1.11": CF1_11Check}
    with netCDF4.Dataset(path) as file:
        results, crashes = suite.run_all(file, [file.Conventions])[file.Conventions]
    assert len(results) > 10
    return [(each.name, each.msgs) for each in results if each.value[0] < each.value[1]] + [
        (name, error) for name, (error, _) in crashes.items()
    ]


def assert_exported_well(product):
    path = tc.export(product, product.with_suffix(".nc"))
    assert complaints(path) == []
    stored = xr.open_zarr(product, consolidated=False, chunks=None)
    with xr.open_dataset(path, engine="netcdf4") as exported:
        for name, variable in stored.variables.items():
            assert exported[name].dims == variable.dims
            values = variable.values.tolist() if variable.dtype.kind == "T" else variable.values
            np.testing.assert_array_equal(exported[name], values, name)
    return path


def scanner(folder, times=None, **options):
    members, (lines, columns) = granules.arrays(), np.mgrid[:48, :40]
    members["counts"][1, 3, 2] = 32001
    granules.write(
        folder / "raw",
        members,
        latitude=(np.where(lines == 3, np.nan, 30 - lines / 8),),
        longitude=(178 + columns / 8,),
        housing_temperature=(np.full(6, 290.0), ["scan"]),
        scan_time=(np.arange(6.0), ["scan"], times or {"units": "s"}),
    )
    tc.calibrate(folder / "raw", folder / "out", instrument=toy(), **options)
    return folder / "out"


@pytest.mark.parametrize(
    "options",
    [
        {"products": "temperature,uncertainty-parts", "times": {"units": "days since 2024-01-01"}},
        {"packed": True, "zarr_format": 2},
        {"products": "coefficients", "bands": "a"},
        {"scans": ":1", "times": {"units": "days since 2024-01-01", "calendar": "noleap"}},
    ],
)
def test_a_scanner(tmp_path, options):
    assert_exported_well(scanner(tmp_path, **options))


@pytest.mark.parametrize("bands", ["swir", "swir,tir4,tir5"])
def test_a_missions_reflective_band(tmp_path, bands):
    tc.synth(tmp_path / "scene", layout="ecostress-raw", scans=1, columns=40)
    raw = next((tmp_path / "scene").glob("*RAW_PIX*"))
    tc.calibrate(raw, tmp_path / "out", bands=bands, packed=True)
    assert_exported_well(tmp_path / "out")


def test_a_camera_with_poses(tmp_path):
    poses, kelvin = [flights.pose(10, 50)] * 2, np.full((2, 16, 20), 300.0)
    assert_exported_well(flights.calibrated(tmp_path, poses, kelvin, flights.camera(16)))


def test_avhrr(real_data, tmp_path):
    tc.calibrate(next((real_data / "avhrr_tirosn").glob("NSS*")), tmp_path / "out")
    with rasterio.open(f'NETCDF:"{assert_exported_well(tmp_path / "out")}":quality') as image:
        assert image.tags(ns="GEOLOCATION")["X_DATASET"].endswith("longitude")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_users_own_variables(tmp_path, zarr_format):
    product, image = scanner(tmp_path, zarr_format=zarr_format), np.zeros((48, 40))
    image[:8] = 1
    classes = {"flag_values": [0, 1], "flag_meanings": "clear cloudy"}
    own = xr.Dataset(
        {
            "cloud": (("y", "x"), image.astype("u1"), classes),
            "land": (("y", "x"), image > 0),
            "height": (("y", "x"), np.where(image, np.nan, 2.5), {"valid_range": [0, 9000]}),
            "zenith": (("y", "x"), np.where(image, np.nan, 0.5), {"units": "degree"}),
            "note": ("band", ["warm", "très froid"]),
            "orbit": ((), 7, {"sources": ["a", "b"], "_private": 1}),
        },
        attrs=zarr.open_group(product).attrs.asdict(),
    )
    encoding = {
        "cloud": {"chunks": (8, 40)},
        "height": {"_FillValue": -999.0},
        "zenith": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1},
    }
    own.to_zarr(product, mode="a", encoding=encoding, consolidated=False)
    with netCDF4.Dataset(assert_exported_well(product)) as file:
        assert (file["height"]._FillValue, file["zenith"].dtype) == (-999, "i2")


def test_variables_that_fit_badly_are_kept_apart_or_named(tmp_path, caplog):
    group = zarr.open_group(product := scanner(tmp_path), use_consolidated=False)
    put(group, "coarse", np.ones((6, 5), "f2"), ["y", "x"])
    put(group, "bare", np.arange(3))
    put(group, "x", np.arange(40.0) * 70, ["x"])
    put(group, "waves", np.ones(3, complex))
    put(group.create_group("more"), "inner", np.ones(3))
    with netCDF4.Dataset(tc.export(product, tmp_path / "out.nc")) as file:
        assert file["coarse"][:].tolist() == np.ones((6, 5)).tolist()
        assert (file["bare"][:].tolist(), file["x"][1]) == ([0, 1, 2], 70)
    assert "leaves out more/inner, waves:" in caplog.text

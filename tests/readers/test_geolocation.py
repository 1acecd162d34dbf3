"""Latitude and longitude, from the granule to the product and its exports."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import tircal_stream as tc
from tests import granules
from tests.granules import put, read, toy

LINES, COLUMNS = np.mgrid[:48, :40]
LATITUDE, LONGITUDE = 33 - LINES / 64 + COLUMNS / 256, -115 + COLUMNS / 32
BY_LINE = ("line", "column")


def granule(folder, stored=lambda degrees: (degrees, BY_LINE)):
    pair = {"latitude": stored(LATITUDE), "longitude": stored(LONGITUDE)}
    granules.write(folder / "raw", granules.arrays(), **pair)
    return folder / "raw"


def by_scan(degrees):
    return degrees.reshape(6, 8, 40)


FORMS = {
    "lines": lambda d: (d.astype("f4"), BY_LINE),
    "unnamed lines": lambda d: (d,),
    "scans": lambda d: (by_scan(d), ("scan", "detector", "column")),
    "turned": lambda d: (by_scan(d).T, ("column", "detector", "scan")),
    "unnamed, like the counts": lambda d: (by_scan(d).swapaxes(1, 2),),
    "packed": lambda d: ((d * 256).astype("i4"), BY_LINE, {"scale_factor": 1 / 256}),
    "radians": lambda d: (np.radians(d), BY_LINE, {"units": "radians"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_entry_point_has_them(tmp_path, small_chunks, form):
    raw = granule(tmp_path, FORMS[form])
    tc.calibrate(raw, tmp_path / "out", instrument=toy(), scans="1:5")
    stored, lazy = xr.open_zarr(tmp_path / "out"), tc.open_dataset(raw, toy(), scans="1:5")
    scans = list(tc.iter_scans(raw, toy(), scans="1:5"))
    for name, expected in (("latitude", LATITUDE[8:40]), ("longitude", LONGITUDE[8:40])):
        for dataset in (stored, lazy):
            np.testing.assert_allclose(dataset.radiance[name], expected, rtol=1e-14)
        np.testing.assert_allclose(lazy[name][[30, 3], 7], expected[[30, 3], 7])
        np.testing.assert_allclose(np.vstack([getattr(each, name) for each in scans]), expected)
    assert stored.latitude.dtype == ("f4" if form == "lines" else "f8")
    assert tc.verify(tmp_path / "out").ok


def test_fill_impossible_values_and_absent_chunks_are_nan(tmp_path):
    raw, latitude = granule(tmp_path), LATITUDE.copy()
    latitude[0, :2] = -9, -999
    put(zarr.open_group(raw), "latitude", latitude, BY_LINE, {"_FillValue": -9}, chunks=(8, 40))
    (raw / "latitude/c/2/0").unlink()
    summary = tc.calibrate(raw, tmp_path / "out", instrument=toy())
    latitude[0, :2] = latitude[16:24] = np.nan
    np.testing.assert_array_equal(read(tmp_path / "out")["latitude"], latitude)
    assert summary.absent_chunks == ["latitude/c/2/0"]


def test_a_netcdf_export_has_them_and_stays_upright(tmp_path):
    tc.calibrate(granule(tmp_path), tmp_path / "out", instrument=toy())
    path = tc.export(tmp_path / "out", tmp_path / "out.nc")
    with netCDF4.Dataset(path) as file:
        assert file["quality"].coordinates == "wavelength latitude longitude"
        assert file["latitude"].units == "degrees_north"
        np.testing.assert_array_equal(file["longitude"][:], LONGITUDE)
    with rasterio.open(f'NETCDF:"{path}":radiance') as image:
        np.testing.assert_array_equal(image.read(), read(tmp_path / "out")["radiance"])


@pytest.mark.parametrize("latitude", [(LATITUDE[:, ::5], BY_LINE), (LATITUDE[::8, 0], ["scan"])])
def test_those_that_do_not_fit_are_left_out_with_a_warning(tmp_path, latitude):
    raw = granule(tmp_path)
    put(zarr.open_group(raw), "latitude", *latitude)
    summary = tc.calibrate(raw, tmp_path / "out", instrument=toy())
    assert summary.warnings[0].startswith("The product has no latitude and longitude. 'latitude'")
    assert not {"latitude", "longitude"} & set(read(tmp_path / "out"))


def test_a_resume_mends_them_and_notices_a_change(tmp_path):
    raw, out = granule(tmp_path), tmp_path / "out"
    tc.calibrate(raw, out, instrument=toy())
    (out / "latitude/c/0/0").unlink()
    assert not tc.calibrate(raw, out, instrument=toy(), resume=True).pixels_computed
    np.testing.assert_array_equal(read(out)["latitude"], LATITUDE)
    zarr.open_array(raw / "longitude")[3, 3] = 0.5
    with pytest.raises(tc.InputError, match="differs in 'longitude'"):
        tc.calibrate(raw, out, instrument=toy(), resume=True)


def test_overwriting_removes_ours_and_keeps_the_users(tmp_path):
    out, plain = tmp_path / "out", tmp_path / "plain"
    granules.write(plain, granules.arrays())
    tc.calibrate(granule(tmp_path), out, instrument=toy())
    tc.calibrate(plain, out, instrument=toy(), overwrite=True)
    assert not (out / "latitude").exists()
    zarr.create_array(out / "latitude", data=LATITUDE)
    tc.calibrate(plain, out, instrument=toy(), overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(out / "latitude")[...], LATITUDE)

"""A product in xarray, Dask, netCDF-C and GDAL."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import tircal_stream as tc
from tests import granules

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("packed", [False, True])
def test_xarray_saves_a_product_again(ecostress_raw, tmp_path, tircal, zarr_format, packed):
    tc.calibrate(
        ecostress_raw, tmp_path / "out", zarr_format=zarr_format, packed=packed, scans=":1"
    )
    assert tircal("info", tmp_path / "out", "--json").json["complete"] is True
    product = xr.open_zarr(tmp_path / "out").load()
    assert list(product.band.values) == ["tir1", "tir2", "tir3", "tir4", "tir5"]
    for engine in ("h5netcdf", "netcdf4"):
        product.to_netcdf(tmp_path / f"{engine}.nc", engine=engine)
        xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{engine}.nc"), product)
    product.to_zarr(tmp_path / "same", zarr_format=zarr_format)
    product.drop_encoding().to_zarr(tmp_path / "other", zarr_format=5 - zarr_format)
    for name in ("same", "other"):
        xr.testing.assert_equal(xr.open_zarr(tmp_path / name), product)


def test_netcdf_c_opens_format_2(ecostress_raw, tmp_path):
    tc.calibrate(ecostress_raw, tmp_path / "out", zarr_format=2, scans=":1", compressor="none")
    expected = granules.read(tmp_path / "out")
    with netCDF4.Dataset(f"{(tmp_path / 'out').as_uri()}#mode=zarr,file") as file:
        file.set_auto_mask(False)
        assert "".join(file["band"][3]) == "tir4"
        for name in ("radiance", "quality", "gain"):
            np.testing.assert_array_equal(file[name][...], expected[name])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_gdal_shows_an_export_the_right_way_up(ecostress_raw, tmp_path, tircal, zarr_format):
    tc.calibrate(ecostress_raw, tmp_path / "out", scans=":1", zarr_format=zarr_format)
    assert tircal("export", tmp_path / "out", tmp_path / "out.nc", "--format", "netcdf").code == 0
    with rasterio.open(f'netcdf:"{tmp_path / "out.nc"}":radiance') as image:
        np.testing.assert_array_equal(image.read(), granules.read(tmp_path / "out")["radiance"])
    assert xr.load_dataset(tmp_path / "out.nc").band.values[0] == "tir1"


@pytest.mark.parametrize("chunked", [lambda **k: tc.open_dataset(**k).chunk(), "at once"])
def test_dask_tells_a_granule_from_the_one_that_it_replaced(tmp_path, chunked):
    def radiance(members):
        granules.write(tmp_path / "raw", members)
        keywords = {"raw": tmp_path / "raw", "instrument": granules.toy()}
        dataset = (
            chunked(**keywords) if callable(chunked) else tc.open_dataset(**keywords, chunks={})
        )
        return dataset.radiance.persist()

    members = granules.arrays()
    old, new = radiance(members), radiance({**members, "counts": members["counts"] + 500})
    assert (new - old).min() > 0.1

"""The map grid of a GeoTIFF of counts, against GDAL's reading of the same file."""

import sys

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio import Affine

import tircal_stream as tc
from tests import granules
from tircal_stream.readers import open_source

COUNTS = np.arange(1000, 1320, dtype="u2").reshape(8, 40)
UTM = Affine(30, 0, 399_960, 0, -60, 4_200_000)
FIXED = granules.toy({"fixed_calibration": [0.1, 3e-4]})


def geotiff(path, crs="EPSG:32611", transform=UTM, **tags):
    form = {"height": 8, "width": 40, "count": 1, "dtype": "uint16"}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **form) as file:
        file.update_tags(**tags)
        file.write(COUNTS, 1)
    return path


def tagged(path, scale=(30, 60, 0), tie=(3, 2, 0, 5e5, 4e6, 0), keys=(3072, 0, 1, 32611)):
    keys = (1, 1, 0, 2, 1024, 0, 1, 1, *keys)
    tags = [(33550, "d", len(scale), scale), (33922, "d", len(tie), tie)]
    tifffile.imwrite(path, COUNTS, extratags=[*tags, (34735, "H", len(keys), keys)])
    return path


@pytest.mark.parametrize(
    "write",
    [
        geotiff,
        tagged,
        lambda path: geotiff(path, AREA_OR_POINT="Point"),
        lambda path: geotiff(path, "EPSG:4326", Affine(0.25, 0, -117, 0, -0.5, 38)),
    ],
)
def test_the_grid_is_gdals(write, tmp_path, monkeypatch, tircal):
    for name in "ab":
        path = write(tmp_path / f"{name}.tif")
    with rasterio.open(path) as file:
        expected = {"crs": file.crs.to_string(), "transform": file.transform[:6]}
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with open_source(tmp_path, FIXED) as source:
        grid = source.geolocation.grid
    assert {"crs": grid.crs, "transform": grid.transform} == expected
    assert tc.info(path).grid == tc.info(tmp_path, instrument=FIXED).grid == expected
    assert f"crs={expected['crs']}, transform=" in tircal("info", path).out


@pytest.mark.parametrize(
    "write",
    [
        lambda path: tifffile.imwrite(path, COUNTS),
        lambda path: geotiff(path, "+proj=laea +lat_0=12 +lon_0=34 +datum=WGS84"),
        lambda path: geotiff(path, transform=UTM @ Affine.rotation(10)),
        lambda path: tagged(path, scale=(30, np.nan, 0)),
        lambda path: tagged(path, scale=(30,)),
        lambda path: tagged(path, tie=(0,) * 12),
        lambda path: tagged(path, keys=(3072, 0, 1)),
    ],
)
def test_counts_with_no_such_grid_still_open(write, tmp_path):
    write(tmp_path / "a.tif")
    assert "grid" not in tc.info(tmp_path / "a.tif").to_dict()


def test_frames_that_lie_in_different_places_have_no_grid(tmp_path):
    geotiff(tmp_path / "a.tif")
    geotiff(tmp_path / "b.tif", "EPSG:32612")
    assert tc.info(tmp_path).grid is None

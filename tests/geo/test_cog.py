"""Our cloud-optimised GeoTIFFs, as GDAL and tifffile read them."""

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
from rasterio.windows import Window

from tircal_stream.geo import map_files
from tircal_stream.geo.grids import Grid
from tircal_stream.geo.layers import Layers


@pytest.mark.parametrize(("bands", "in_strips", "is_big"), [(1, True, False), (3, False, True)])
def test_values_overviews_and_layout(tmp_path, monkeypatch, bands, in_strips, is_big):
    if is_big:
        monkeypatch.setattr("tircal_stream.geo.cog._CLASSIC_BYTES", 0)
    grid = Grid(pyproj.CRS(32611), rasterio.Affine(70, 0, 5e5, 0, -70, 4e6), 1028, 700)
    random, names = np.random.default_rng(0), ["<a>", "b", "c"][:bands]
    kelvin = random.normal(300, 5, (bands, 1028, 700)).astype("f4")
    kelvin[:, :512, 511:] = np.nan
    flags = np.where(np.isnan(kelvin), 128, 256 * (random.random(kelvin.shape) < 0.01)).astype("u2")
    windows = [Window(0, top, 700, min(300, 1028 - top)) for top in range(0, 1028, 300)]
    paths = [tmp_path / "a.tif", tmp_path / "b.tif"]
    with map_files.writing(paths, grid, names, {"quantity": "test"}) as writer:
        for window in windows if in_strips else [*grid.tiles()][::-1]:
            parts = (each[:, *window.toslices()] for each in (kelvin, flags))
            writer.write(window, [Layers(*pair, None) for pair in zip(*parts, strict=True)])

    for path, expected in zip(paths, (kelvin, flags), strict=True):
        with rasterio.open(path) as file:
            np.testing.assert_array_equal(file.read(), expected)
            assert (file.crs.to_epsg(), file.transform) == (32611, grid.transform)
            assert (list(file.descriptions), file.tags()["quantity"]) == (names, "test")
            assert (file.overviews(1), file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"]) == ([2, 4], "COG")
        with tifffile.TiffFile(path) as file:
            assert file.is_bigtiff == is_big
            assert file.pages[0].databytecounts[1] == 0
            order = [page.offset for page in file.pages]
            order += [at for page in file.pages[::-1] for at in page.dataoffsets if at]
            assert order == sorted(order)
    with rasterio.open(paths[0], overview_level=0) as file:
        means = np.ma.masked_invalid(kelvin).reshape(bands, 514, 2, 350, 2).mean(axis=(2, 4))
        np.testing.assert_allclose(file.read(), means.filled(np.nan), rtol=1e-6)
    with rasterio.open(paths[1], overview_level=1) as file:
        blocks = flags.reshape(bands, 257, 4, 175, 4)
        unseen, raised = (blocks == 128).all(axis=(2, 4)), (blocks == 256).any(axis=(2, 4))
        np.testing.assert_array_equal(file.read(), 128 * unseen + 256 * raised)

"""A low camera over a DEM, against rays that are walked down to the true ground."""

import os

import numpy as np
import pyproj
import pytest
import rasterio

import tircal_stream as tc
from tests import flights, granules
from tests.flights import Picture, calibrated, pose
from tests.io.test_rasters import save

LONGITUDE, LATITUDE, ABOVE = 9.0, 46.0, 1500.0
TO_MAP = pyproj.Transformer.from_crs(4326, 32632, always_xy=True)
EAST, NORTH = TO_MAP.transform(LONGITUDE, LATITUDE)
NO_HEIGHT = 512


def slope(level):
    return lambda *place: level + 0.2 * (TO_MAP.transform(*place)[1] - NORTH)


def fly(folder, level, drift=(0,)):
    """Frames that look 20 degrees aside, at ground whose temperature tells how far east it is."""
    view = pose(LONGITUDE, LATITUDE, heading=0, roll=20, altitude=level + ABOVE)
    place = flights.ground_of(*view, *np.indices((256, 320)), height=slope(level))
    kelvin = 300 + (TO_MAP.transform(*place)[0] - EAST - 546) / 5
    frames = np.array([kelvin + each for each in drift])
    return calibrated(folder, [view] * len(drift), frames, flights.camera(bands=1))


def dem(path, level, reach=1000, per_metre=1.0, crs="EPSG:32632", **settings):
    transform = rasterio.Affine(10, 0, EAST + 546 - reach, 0, -10, NORTH + reach)
    _, north = Picture(np.empty((reach // 5,) * 2), transform).centres()
    return save(path, per_metre * (level + 0.2 * (north - NORTH)), transform, crs, **settings)


def mapped(product, heights):
    """The metres by which the worst good pixel is misplaced, the flags, and the map's area."""
    result = tc.map_frames(product, product.parent / "map.tif", dem=heights, overwrite=True)
    found, flags = (Picture.load(product.parent / n) for n in ("map.tif", "map_quality.tif"))
    metres = 5 * (found.values - 300) - (found.centres()[0] - EAST - 546)
    area = np.isfinite(found.values).sum() * result.resolution**2
    return np.abs(metres[flags.values == 0]).max(), flags.values, area


AREA = 256 * 320 * (ABOVE / flights.FOCAL_PIXELS) ** 2 / np.cos(np.radians(20)) ** 3


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    return fly(tmp_path_factory.mktemp("low"), 2400)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"per_metre": 1 / 0.3048, "unit": "ft"},
        {"per_metre": 3937 / 1200, "crs": "EPSG:32632+6360"},
        {"per_metre": 10, "packing": (0.1, 0)},
    ],
)
def test_heights_in_any_unit(product, tmp_path, settings, caplog):
    metres, flags, area = mapped(product, dem(tmp_path / "dem.tif", 2400, **settings))
    assert (metres < 2, area) == (True, pytest.approx(AREA, rel=0.05))
    assert set(np.unique(flags)) == {0, 128}
    assert flags.size < 3 * 256 * 320
    assert ("106 m off" in caplog.text) == ("crs" in settings)


@pytest.mark.parametrize(("filler", "no_data"), [(0, 0), (-32768, None), (-500, None)])
def test_a_void_is_flagged_and_spoils_nothing_else(product, tmp_path, filler, no_data, caplog):
    with rasterio.open(dem(tmp_path / "dem.tif", 2400, nodata=no_data), "r+") as file:
        file.write(np.full((1, 3, 3), filler), window=((99, 102), (99, 102)))
    metres, flags, _ = mapped(product, tmp_path / "dem.tif")
    assert metres < 2
    assert np.mean(flags == NO_HEIGHT) / np.mean(flags != 128) == pytest.approx(900 / AREA, rel=0.1)
    assert "no_height" in caplog.text


def test_a_dem_that_is_smaller_than_the_frame(product, tmp_path):
    metres, flags, area = mapped(product, dem(tmp_path / "dem.tif", 2400, reach=30))
    assert (metres < 2, area) == (True, pytest.approx(AREA, rel=0.05))
    assert np.sum(flags == 0) / np.sum(flags != 128) == pytest.approx(3600 / AREA, rel=0.1)


def test_heights_above_the_geoid_are_converted_if_proj_has_its_grid(product, tmp_path):
    """In a new process, since PROJ looks for a grid only once."""
    world = rasterio.Affine(10, 0, -185, 0, -10, 95)
    save(tmp_path / "us_nga_egm96_15.tif", np.full((19, 37), 48, "f4"), world, "EPSG:4326")
    heights = dem(tmp_path / "dem.tif", 2400 - 48, crs="EPSG:32632+5773")
    code = (
        "import pathlib, sys, tests.geo.test_terrain as t\n"
        "print(t.mapped(*map(pathlib.Path, sys.argv[1:]))[0])"
    )
    environment = os.environ | {"PROJ_USER_WRITABLE_DIRECTORY": str(tmp_path)}
    assert float(granules.python(code, product, heights, env=environment, cwd=granules.ROOT)) < 2


def test_ground_and_camera_may_be_below_the_ellipsoid(tmp_path, tircal, monkeypatch):
    monkeypatch.setitem(globals(), "ABOVE", 60.0)
    product = fly(tmp_path, -100)
    assert mapped(product, dem(tmp_path / "dem.tif", -100))[0] < 2
    assert tircal("map", product, tmp_path / "flat.tif").refuses("40 m below", "--dem")


def test_heights_that_cannot_be_right(product, tmp_path, tircal):
    for settings, words in (
        ({"per_metre": 1 / 0.3048}, "above the camera"),
        ({"per_metre": 10}, "not between"),
        ({"unit": "K"}, "states its unit"),
        ({"crs": "EPSG:32632+5715"}, "depths"),
    ):
        heights = dem(tmp_path / "dem.tif", 2400, **settings)
        assert tircal("map", product, tmp_path / "map.tif", "--dem", heights).refuses(words)
    assert "no --dem" in tircal("map", product, tmp_path / "map.tif").err


def test_frames_that_disagree_raise_the_uncertainty(tmp_path, caplog):
    errors = {}
    for step in (0, 1):
        mapped(fly(tmp_path, 0, drift=(-step, 0, step)), dem(tmp_path / "dem.tif", 0))
        errors[step] = np.nanmedian(Picture.load(tmp_path / "map_uncertainty.tif").values)
        assert ("scatter by 1 K" in caplog.text) == bool(step)
    assert errors[0] < 0.15
    assert errors[1] == pytest.approx(3**-0.5, rel=0.03)


def test_a_map_is_not_laid_across_the_cut_of_its_projection(tmp_path):
    for longitudes in ([180], [179.7, -179.7]):
        poses = [pose(longitude, -17) for longitude in longitudes]
        product = calibrated(tmp_path, poses, np.full((len(poses), 256, 320), 300.0))
        with pytest.raises(tc.InputError, match="round the world"):
            tc.map_frames(product, tmp_path / "map.tif", crs=3857, resolution=5000)
    assert tc.map_frames(product, tmp_path / "map.tif", crs=3832, resolution=5000).shape[1] < 30

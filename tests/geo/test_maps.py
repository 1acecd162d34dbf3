"""Frames on a map, against geometry that is worked out independently."""

import numpy as np
import pytest
import rasterio
import zarr
from rasterio import warp
from scipy import ndimage

import tircal_stream as tc
from tests import flights, granules
from tests.flights import Picture, calibrated, frames_of, misplacement, pose, product_of, turn


@pytest.fixture(scope="module")
def scene(real_data):
    return flights.salton_sea(real_data)


@pytest.fixture(scope="module")
def flown(scene):
    poses = [pose(*scene.degrees(row, 1050), roll=1.0) for row in (600, 490, 380)]
    return poses, frames_of(scene, poses)


@pytest.fixture(scope="module")
def exact(flown, tmp_path_factory):
    return calibrated(tmp_path_factory.mktemp("exact"), *flown)


def misled(poses, degrees=0.3):
    axes = np.random.default_rng(2).normal(size=(len(poses), 3))
    return [(p, product_of(q, turn(a, degrees))) for (p, q), a in zip(poses, axes, strict=True)]


def test_exact_attitudes(exact, scene, tmp_path, tircal):
    result = tircal("map", exact, tmp_path / "map.tif", "--json").json
    assert (result["crs"], result["resolution"]) == ("EPSG:32611", 81.5)
    for band in (1, 2):
        metres, kelvin = misplacement(Picture.load(tmp_path / "map.tif", band), scene)
        assert metres < 1
        assert kelvin < 0.2
    names = ("map.tif", "map_quality.tif", "map_uncertainty.tif")
    assert sorted(path.name for path in tmp_path.iterdir()) == list(names)
    values, flags, errors = (Picture.load(tmp_path / name).values for name in names)
    np.testing.assert_array_equal(flags, np.where(np.isnan(values), 128, 0))
    np.testing.assert_array_equal(np.isnan(errors), np.isnan(values))
    stated = granules.read(exact)["brightness_temperature_uncertainty"][0]
    assert np.nanmean(errors) == pytest.approx(stated.mean(), rel=0.02)
    assert np.isfinite(values).sum() == pytest.approx(320 * (128 + 2 * 94), rel=0.1)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.descriptions == ("b1", "b2")
    assert tircal("map", exact, tmp_path / "map.tif").refuses("--overwrite")


def test_a_reference_in_other_units_and_under_cloud_corrects_the_pointing(flown, scene, tmp_path):
    poses = misled(flown[0])
    poses[1] = poses[1][0], product_of(poses[1][1], turn([0, 0, 1], 1.5))
    product = calibrated(tmp_path, poses, flown[1])
    west, north = scene.degrees(0, 500)
    other = Picture(np.empty((1100, 1500)), rasterio.Affine(5e-4, 0, west, 0, -5e-4, north), 4326)
    values = scene.at(*other.centres(), order=1)
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=values.shape), 25)
    values = np.where(cloud > cloud.std(), 250 - 900 * cloud, values)
    other.values, other.crs = np.nan_to_num(50 * values).astype("u2"), "EPSG:4326"
    reference = other.save(tmp_path / "ortho.tif", nodata=0)
    tc.map_frames(product, tmp_path / "rough.tif")
    assert misplacement(Picture.load(tmp_path / "rough.tif"), scene)[1] > 2
    result = tc.map_frames(product, tmp_path / "map.tif", reference=reference)
    assert all(match.shift > 500 and match.error < 16 for match in result.matches)
    metres, kelvin = misplacement(Picture.load(tmp_path / "map.tif"), scene)
    assert metres < 4
    assert kelvin < 0.25


def test_cloud_and_open_water_are_unmatched_and_flagged(flown, scene, tmp_path, tircal):
    kelvin = flown[1].copy()
    cloud = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(256, 320)), 3)
    kelvin[0], kelvin[2] = 255 + 50 * cloud, 291
    product = calibrated(tmp_path, misled(flown[0]), kelvin)
    reference = scene.save(tmp_path / "ortho.tif")
    result = tircal("map", product, tmp_path / "map.tif", "--reference", reference, "--json")
    assert result.json["unmatched"] == [0, 2]
    assert "0, 2 is unmatched" in result.err
    found, flags = (Picture.load(tmp_path / name) for name in ("map.tif", "map_quality.tif"))
    assert set(np.unique(flags.values)) == {0, 128, 256}
    found.values[flags.values != 0] = np.nan
    assert misplacement(found, scene)[1] < 0.25


@pytest.mark.parametrize(("seed", "shape"), [(0, (440, 150)), (1, (256, 320)), (2, (128, 128))])
def test_the_vineyard_is_matched_across_times_of_day(real_data, tmp_path, seed, shape):
    morning = Picture.load(real_data / "scene" / "vineyard_morning.tif")
    true = pose(*morning.degrees(233, 83), heading=0, altitude=18_000)
    axis = [*np.random.default_rng(seed).normal(size=2), 0]
    stated = true[0], product_of(true[1], turn(axis, 0.15))
    kelvin = frames_of(morning, [true], shape)
    product = calibrated(tmp_path, [stated], kelvin, flights.camera(shape[0], 1))
    reference = real_data / "scene" / "vineyard_afternoon.tif"
    assert not tc.map_frames(product, tmp_path / "map.tif", reference=reference).unmatched
    assert misplacement(Picture.load(tmp_path / "map.tif"), morning)[0] < 3.6 / 2


def test_a_dem_takes_out_the_parallax(scene, tmp_path):
    hills = 900 + 600 * np.sin(np.indices((100, 160)).sum(axis=0) / 9)
    dem = Picture(hills, scene.transform @ rasterio.Affine.scale(10))
    longitude, latitude = scene.degrees(480, 900)
    poses = [pose(longitude - 0.8, latitude, heading=0, roll=10)]
    kelvin = frames_of(scene, poses, height=lambda *at: np.nan_to_num(dem.at(*at, order=1)))
    product = calibrated(tmp_path, poses, kelvin)
    tc.map_frames(product, tmp_path / "flat.tif")
    tc.map_frames(product, tmp_path / "map.tif", dem=dem.save(tmp_path / "dem.tif"))
    assert misplacement(Picture.load(tmp_path / "flat.tif"), scene)[1] > 1
    assert misplacement(Picture.load(tmp_path / "map.tif"), scene)[1] < 0.2


def test_another_grid_and_some_of_the_frames(exact, scene, tmp_path):
    result = tc.map_frames(exact, tmp_path / "a.tif", crs="EPSG:4326", resolution=30, frames="1:2")
    assert result.frames == [1]
    assert result.shape[1] > 1024
    found = Picture.load(tmp_path / "a.tif")
    assert np.nanstd(found.values - scene.at(*found.centres(), order=1)) < 0.2
    tc.map_frames(exact, tmp_path / "coarse.tif", resolution=420)
    found = Picture.load(tmp_path / "coarse.tif")
    means = np.empty_like(found.values)
    places = {"src_transform": scene.transform, "dst_transform": found.transform}
    warp.reproject(
        scene.values, means, src_crs=scene.crs, dst_crs=scene.crs, resampling=5, **places
    )
    assert np.nanmedian(np.abs(found.values - means)) < 0.1


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_a_map_crosses_the_antimeridian(tmp_path, crs):
    poses = [pose(longitude, -17) for longitude in (179.95, -179.95)]
    product = calibrated(tmp_path, poses, np.full((2, 256, 320), 300.0))
    assert max(tc.map_frames(product, tmp_path / "map.tif", crs=crs).shape) < 600
    assert np.isfinite(Picture.load(tmp_path / "map.tif").values).sum() > 60_000


def test_a_bad_pixel_is_never_good_on_the_map_unless_another_frame_saw_it(tmp_path):
    poses, kelvin = [pose(10, 50, heading=0)] * 2, np.full((2, 256, 320), 300.0)
    kelvin[:, 50:53, 60:63] = kelvin[0, 90:93, 60:63] = np.nan
    product = calibrated(tmp_path, poses, kelvin, products="radiance")
    for frames, patches in (("0:1", 2), (":", 1)):
        tc.map_frames(product, tmp_path / "map.tif", frames=frames, overwrite=True)
        values, flags = (Picture.load(tmp_path / n).values for n in ("map.tif", "map_quality.tif"))
        assert ndimage.label(flags == tc.Quality.MISSING)[1] == patches
        np.testing.assert_array_equal(np.isnan(values), flags != 0)
        np.testing.assert_allclose(values[flags == 0], 300, atol=0.3)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p, q: (p / 1000, q), "looks like km"),
        (lambda p, q: (np.array([50.0, 10, 400]), q), "Earth-fixed metres"),
        (lambda p, q: (p, 1.1 * q), "unit length"),
        (lambda p, q: (p, product_of(q, turn([1, 0, 0], 180))), "sky"),
        (lambda p, q: (p * np.nan, q), "No frame"),
    ],
)
def test_a_pose_that_cannot_be_is_refused(tmp_path, tircal, spoil, words):
    product = calibrated(tmp_path, [spoil(*pose(10, 50))], np.full((1, 256, 8), 300.0))
    assert tircal("map", product, tmp_path / "map.tif").refuses(words)
    assert tircal("archive", "add", tmp_path / "index.db", product).refuses(words)
    assert not [*tmp_path.glob("*.*")]


def test_other_bad_input_leaves_nothing_behind(exact, ecostress_raw, tmp_path, tircal):
    far = Picture(np.ones((9, 9)), rasterio.Affine(70, 0, 0, 0, -70, 0)).save(tmp_path / "far.tif")
    out = tmp_path / "out" / "map.tif"
    for flags, words in (
        (["--reference", far], "does not overlap"),
        (["--dem", far], "does not overlap"),
        (["--reference", tmp_path / "none.tif"], "does not exist"),
        (["--dem", __file__], "no raster"),
        (["--crs", "EPSG:0"], "no known CRS"),
        (["--resolution", 0.001], "in metres"),
        (["--frames", "7:"], "none of the 3"),
    ):
        assert tircal("map", exact, out, *flags).refuses(words)
    assert tircal("map", ecostress_raw, out).refuses("calibrate")
    assert not [*out.parent.glob("*")]


def test_the_product_keeps_the_pose_and_a_resume_notices_a_change(tmp_path):
    poses = [pose(10, 50 + n / 10) for n in range(3)]
    raw = flights.write_flight(tmp_path / "raw", poses, np.full((3, 256, 8), 300.0))
    options = {"instrument": flights.camera(), "scans": "1:"}
    tc.calibrate(raw, tmp_path / "out", **options)
    kept, given = granules.read(tmp_path / "out"), granules.read(raw)
    for name in ("position", "attitude"):
        np.testing.assert_array_equal(kept[name], given[name][1:])
    np.testing.assert_array_equal(kept["frame_time"], [1717200002, 1717200004])
    zarr.open_array(raw / "attitude")[2] = poses[0][1]
    with pytest.raises(tc.InputError, match="input differs"):
        tc.calibrate(raw, tmp_path / "out", resume=True, **options)


def test_the_simulator_flies_over_a_scene_with_a_pointing_error(scene, tmp_path):
    flight = {"scene": str(scene.save(tmp_path / "scene.tif")), "pointing_error": 0.3}
    tc.synth(tmp_path / "raw", instrument="lisr", scans=2, settings={"flight": flight}, truth=True)
    raw = granules.read(tmp_path / "raw")
    poses = list(zip(raw["position"], raw["attitude"], strict=True))
    kelvin = np.hstack(raw["true_temperature"].reshape(2, 2, 128, 320))
    product = calibrated(tmp_path, poses, kelvin)
    result = tc.map_frames(product, tmp_path / "map.tif", reference=tmp_path / "scene.tif")
    assert all(100 < match.shift < 0.3 * np.pi / 180 * 407_500 + 9 for match in result.matches)
    assert misplacement(Picture.load(tmp_path / "map.tif"), scene)[0] < 16

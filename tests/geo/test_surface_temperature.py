"""The split window, and the fit of its coefficients."""

import tomllib

import numpy as np
import pytest
import rasterio
import xarray as xr

import tircal_stream as tc
from tests import flights, granules
from tests.flights import Picture

LANDSAT = [-0.268, 1.378, 0.183, 54.30, -2.238, -129.20, 16.40]
PLACE = rasterio.Affine(100, 0, 500_000, 0, -100, 4_000_000)


def formula(t1, t2, e1, e2, w, c=LANDSAT):
    d, e = t1 - t2, (e1 + e2) / 2
    grey = (c[3] + c[4] * w) * (1 - e) + (c[5] + c[6] * w) * (e1 - e2)
    return t1 + c[0] + c[1] * d + c[2] * d**2 + grey


@pytest.fixture
def lst(tmp_path, tircal):
    (tmp_path / "c.toml").write_text(f"coefficients = {LANDSAT}\nuncertainty = 0.6\n")

    def run(source, out, *flags, emissivity="0.971,0.968", vapour=2):
        given = ("--emissivity", emissivity, "--water-vapour", vapour, "--overwrite", *flags)
        return tircal("lst", source, tmp_path / out, "--coefficients", tmp_path / "c.toml", *given)

    return run


@pytest.fixture
def two_bands(tmp_path):
    values = np.ones((2, 20, 600), "f4") * np.float32([300, 298])[:, None, None]
    values[1, 0, 0] = np.nan
    return Picture(values, PLACE).save(tmp_path / "map.tif")


def test_the_published_example_and_its_uncertainty(two_bands, lst, tmp_path):
    Picture(np.full((2, 20, 600), 0.2), PLACE).save(tmp_path / "map_uncertainty.tif")
    assert lst(two_bands, "out.tif").code == 0
    kelvin, flags, errors = (
        Picture.load(tmp_path / f"out{end}.tif").values for end in ("", "_quality", "_uncertainty")
    )
    np.testing.assert_allclose(kelvin[1:], 304.450, atol=1e-3)
    assert (np.isnan(kelvin[0, 0]), flags[0, 0], flags.sum()) == (True, 1, 1)
    means, sigmas = [300, 298, 0.971, 0.968, 2], [0.2, 0.2, 0.01, 0.01, 0.5]
    drawn = formula(*np.random.default_rng(0).normal(means, sigmas, (100_000, 5)).T)
    assert errors[5, 5] == pytest.approx(np.hypot(drawn.std(), 0.6), rel=0.01)


def test_rasters_on_other_grids(two_bands, lst, tmp_path):
    coarse = PLACE @ rasterio.Affine.scale(10)
    packed = np.ones((2, 2, 50), "u1") * np.uint8([230, 240])[:, None, None]
    with rasterio.open(Picture(packed, coarse).save(tmp_path / "e.tif"), "r+") as file:
        file.scales, file.offsets = [0.002] * 2, [0.49] * 2
    world = Picture(np.full((18, 36), 3.0), rasterio.Affine(10, 0, -180, 0, -10, 90), "EPSG:4326")
    rasters = {"emissivity": tmp_path / "e.tif", "vapour": world.save(tmp_path / "w.tif")}
    assert lst(two_bands, "out.tif", **rasters).code == 0
    kelvin, flags = (Picture.load(tmp_path / n).values for n in ("out.tif", "out_quality.tif"))
    np.testing.assert_allclose(kelvin[1:, :500], formula(300, 298, 0.95, 0.97, 3), atol=1e-3)
    assert np.isnan(kelvin[:, 500:]).all()
    assert (flags[:, 500:] == tc.Quality.MISSING).all()


def test_a_registered_product(lst, tmp_path):
    granules.simulated(tmp_path / "raw", scans=2, columns=500)
    tc.calibrate(tmp_path / "raw", tmp_path / "plain")
    assert lst(tmp_path / "plain", "out.zarr").refuses("--register")
    tc.calibrate(tmp_path / "raw", tmp_path / "square", register=True, average_lines=2)
    assert lst(tmp_path / "square", "out.zarr").refuses("--bands")
    assert "no uncertainty" in lst(tmp_path / "square", "out.zarr", "--bands", "TIR4,tir5").err
    product = granules.read(tmp_path / "square")
    found = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    expected = formula(*product["brightness_temperature"][3:].astype(float), 0.971, 0.968, 2)
    np.testing.assert_allclose(found.land_surface_temperature, expected, rtol=1e-6)
    np.testing.assert_array_equal(found.quality, np.bitwise_or(*product["quality"][3:]))
    assert lst(tmp_path / "square", "plain", "--bands", "tir4,tir5").refuses("never overwritten")


def test_bad_input(two_bands, lst, tmp_path):
    percent = Picture(np.full((20, 600), 97.0), PLACE).save(tmp_path / "percent.tif")
    far = Picture(np.ones((9, 9)), rasterio.Affine.scale(70, -70)).save(tmp_path / "far.tif")
    for given, words in (
        ({"emissivity": "97,96"}, "as a share"),
        ({"emissivity": percent}, "as a share"),
        ({"emissivity": "0,97,0,96"}, "decimals"),
        ({"vapour": 25}, "g/cm²"),
        ({"vapour": far}, "does not overlap"),
    ):
        assert lst(two_bands, "out.tif", **given).refuses(words)
    assert lst(two_bands, "map.tif").refuses("is the input")
    frames = flights.calibrated(tmp_path, [flights.pose(0, 0)], np.full((1, 256, 8), 300.0))
    assert lst(frames, "out.tif").refuses("tircal map")
    assert not [*tmp_path.glob("out*")]


def matchups(path, rows=400, noise=0.0, vapour=(0.2, 5)):
    random = np.random.default_rng(0)
    limits = np.transpose([(270, 320), (-1, 4), (0.93, 0.99), (0.94, 0.99), vapour])
    t1, d, e1, e2, w = random.uniform(*limits, (rows, 5)).T
    surface = formula(t1, t1 - d, e1, e2, w) + random.normal(0, noise, rows)
    header = "T1 (K);T2 (K);Emissivity 1;Emissivity 2;Water vapour (mm);LST (°C)"
    table = np.column_stack([t1, t1 - d, e1, e2, 10 * w, surface - 273.15])
    lines = [";".join(f"{cell:.6f}".replace(".", ",") for cell in row) for row in table]
    path.write_text("\n".join([header, *lines]), encoding="utf-8-sig")
    return path


def test_a_fit_recovers_known_coefficients(tmp_path, tircal):
    command = ("lab", "fit-split-window", tmp_path / "m.csv", tmp_path / "c.toml", "--overwrite")
    matchups(tmp_path / "m.csv")
    assert tircal(*command, "--bands", "a,b").code == 0
    stored = tomllib.loads((tmp_path / "c.toml").read_text())
    np.testing.assert_allclose(stored["coefficients"], LANDSAT, atol=1e-3)
    assert stored["bands"] == ["a", "b"]
    matchups(tmp_path / "m.csv", noise=0.3)
    fit = tircal(*command, "--json").json
    assert 0.4 < np.std((np.subtract(fit["coefficients"], LANDSAT)) / fit["errors"]) < 2
    assert fit["rms"] == pytest.approx(0.3, rel=0.1)
    matchups(tmp_path / "m.csv", rows=9)
    assert tircal(*command).refuses("too few")
    matchups(tmp_path / "m.csv", vapour=(2, 2))
    assert tircal(*command).refuses("too narrow")

"""Edges, bars and sweeps of the focus, against images whose answer is known in closed form."""

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage, special

import tircal_stream as tc
from tests import flights, granules

SUBPIXELS = (np.arange(8) + 0.5) / 8 - 0.5


def on_square_pixels(profile, degrees, shape):
    """The mean over each pixel of a function of the distance along a slanted normal."""
    rows, columns = np.indices(shape) - (np.reshape(shape, (2, 1, 1)) - 1) / 2
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    parts = [(columns + x) * cosine - (rows + y) * sine for x in SUBPIXELS for y in SUBPIXELS]
    return profile(np.array(parts)).mean(axis=0)


def edge(sigma=0.6, degrees=5.0, noise=5.0, shape=(96, 64), seed=0):
    image = 1000 + 1000 * on_square_pixels(lambda x: special.ndtr(x / sigma), degrees, shape)
    return image + np.random.default_rng(seed).normal(0, noise, shape)


def exact_mtf(sigma, frequency):
    return np.exp(-2 * (np.pi * sigma * frequency) ** 2) * np.sinc(frequency)


@pytest.fixture
def lab(tmp_path, tircal):
    def run(command, image, *flags):
        np.save(tmp_path / "image.npy", image)
        return tircal("lab", command, tmp_path / "image.npy", "--json", *flags)

    return run


@pytest.mark.parametrize("sigma", [0.45, 0.7, 2.0])
@pytest.mark.parametrize("degrees", [5, -8, 93.5, 184, 255])
def test_an_edge_gives_the_exact_mtf(lab, sigma, degrees):
    image = edge(sigma, degrees, shape=(96, 96), seed=abs(int(degrees)))
    image[48, 49], image[20, 30], image[70] = 16383, 0, np.nan
    found = lab("mtf", image).json
    frequency = np.array(found["frequency"][:51])
    np.testing.assert_allclose(found["mtf"][:51], exact_mtf(sigma, frequency), atol=0.015)
    assert found["mtf_nyquist"] == found["mtf"][50]
    assert exact_mtf(sigma, found["mtf50"]) == pytest.approx(0.5, abs=0.01)
    assert found["angle"] == pytest.approx(abs((degrees + 45) % 90 - 45), abs=0.1)
    assert (found["orientation"] == "horizontal") == (degrees in (93.5, 255))


LINE_SPREADS = {  # Gaussians, as (weight, sigma, place)
    "unsharp mask": [(2, 0.5, 0), (-1, 1.05, 0)],
    "wide unsharp mask": [(1.7, 0.6, 0), (-0.7, 5, 0)],
    "strong unsharp mask": [(4, 0.5, 0), (-3, 2.5, 0)],
    "ringing": [(1.4, 0.5, 0), (-0.3, 0.5, 2), (-0.3, 0.5, -2), (0.1, 0.5, 4), (0.1, 0.5, -4)],
    "overshoot on one side": [(1.5, 0.5, 0), (-0.5, 0.5, 2)],
    "ghost": [(0.92, 0.5, 0), (0.08, 0.5, 7)],
    "halo": [(0.85, 0.5, 0), (0.15, 2, 0)],
}


@pytest.mark.parametrize("kind", LINE_SPREADS)
def test_all_that_lies_beside_the_edge_is_in_its_mtf(lab, kind):
    spread, frequency = LINE_SPREADS[kind], np.linspace(0, 0.5, 51)
    image = on_square_pixels(
        lambda x: sum(w * special.ndtr((x - at) / sigma) for w, sigma, at in spread), 5, (96, 96)
    )
    found = lab("mtf", np.random.default_rng(0).normal(9000 + 2000 * image, 2)).json
    exact = sum(
        w * exact_mtf(sigma, frequency) * np.exp(2j * np.pi * frequency * at)
        for w, sigma, at in spread
    )
    np.testing.assert_allclose(found["mtf"][:51], np.abs(exact), atol=0.012)


def test_the_stated_error_is_the_scatter_between_images(lab):
    clean, random = edge(0.45, noise=0), np.random.default_rng(0)
    assert lab("mtf", clean).json["mtf_nyquist"] == pytest.approx(exact_mtf(0.45, 0.5), abs=0.003)
    runs = [lab("mtf", clean + random.normal(0, 10, clean.shape)).json for _ in range(30)]
    for key in ("mtf_nyquist", "mtf50", "angle"):
        stated = np.mean([run[f"{key}_error"] for run in runs])
        assert 0.5 < np.std([run[key] for run in runs]) / stated < 2


def test_a_region_of_a_product_or_of_a_tiff(tmp_path, tircal):
    kelvin = np.full((2, 256, 100), 300.0)
    band = flights.camera().band("b2")
    kelvin[1, 138:234, 20:84] = band.brightness_temperature(edge(noise=0) / 150)
    product = flights.calibrated(tmp_path, [flights.pose(0, 0)] * 2, kelvin, products="temperature")
    tifffile.imwrite(tmp_path / "a.tif", band.radiance(kelvin[:, 128:]), photometric="minisblack")
    where = ("--frame", 1, "--region", "10:106,20:84", "--json", "--plot", tmp_path / "mtf.png")
    for source in ([product, "--band", "B2"], [tmp_path / "a.tif"]):
        found = tircal("lab", "mtf", *source, *where).json
        assert found["mtf_nyquist"] == pytest.approx(exact_mtf(0.6, 0.5), abs=0.005)
    assert tircal("lab", "mtf", product).refuses("--band")
    assert tircal("lab", "mtf", tmp_path / "a.tif", "--frame", 2).refuses("no frame 2")
    assert tircal("lab", "mtf", tmp_path / "a.tif", "--region", "200:,:").refuses("--region")


def bars(shape="sine", degrees=0.0, noise=0.05, period=5.3, seed=0):
    rows, columns = np.indices((48, 64))
    across = columns * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees))
    wave = np.cos(2 * np.pi * across / period + 1)
    if shape == "square":
        wave = np.sign(wave)
    elif shape == "blurred":
        turns = (across / period) % 1 - 0.5
        wave = special.ndtr((0.25 - np.abs(turns)) * period / 0.5) * 2 - 1
        wave /= wave.max()
    return 1000 * (1 + 0.57 * wave + np.random.default_rng(seed).normal(0, noise, wave.shape))


@pytest.mark.parametrize("shape", ["sine", "blurred", "square"])
@pytest.mark.parametrize(("degrees", "noise"), [(0, 0.1), (90, 0.03), (7, 0.05), (130, 0)])
def test_noise_does_not_inflate_the_modulation_of_bars(lab, shape, degrees, noise):
    image = bars(shape, degrees, noise)
    image[9, 9], image[20, 20] = 60_000, np.nan
    found = lab("bars", image).json
    assert found["modulation"] == pytest.approx(0.57, abs=0.02)
    assert found["frequency"] == pytest.approx(1 / 5.3, abs=0.003)
    assert found["modulation_error"] < 0.01


@pytest.mark.parametrize(
    ("command", "image", "words"),
    [
        ("mtf", lambda: np.random.default_rng(0).normal(100, 1, (64, 64)), "no edge"),
        ("mtf", lambda: np.ones((64, 64)), "no edge"),
        ("mtf", lambda: bars(degrees=5), "no edge"),
        ("mtf", lambda: np.indices((64, 64)).T @ [0.1, 1], "no edge"),
        ("mtf", lambda: edge(degrees=0), "too close to an axis"),
        ("mtf", lambda: edge(degrees=90.5), "too close to an axis"),
        ("mtf", lambda: edge(degrees=45, shape=(64, 64)), "same few places"),
        ("mtf", lambda: edge().clip(0, 1800), "clipped"),
        ("mtf", lambda: edge().clip(1200).round(), "clipped"),
        ("mtf", lambda: (edge(noise=0) * 3).clip(0, 4095).astype("u2"), "clipped"),
        ("bars", lambda: bars().clip(0, 1400), "clipped"),
        ("bars", lambda: np.random.default_rng(0).normal(100, 1, (64, 64)), "no bars"),
        ("bars", lambda: np.ones((64, 64)), "no bars"),
        ("bars", edge, "no bars"),
        ("bars", lambda: np.hstack([bars(), bars() * 0.1 + 900]), "does not fill"),
        ("bars", lambda: bars() - 1000, "below zero"),
    ],
)
def test_an_image_that_has_no_answer_is_refused(lab, command, image, words):
    assert lab(command, image()).refuses(words)


def sweep(path, best, radius=6, growth=0.6, noise=10, sign=1, top=None):
    """Fifteen steps of 0.02, from 149.86."""
    rows, columns = np.indices((64, 64))
    disc = (radius + 0.5 - np.hypot(rows - 31.3, columns - 32.6)).clip(0, 1)
    blurs = np.hypot(0.7, growth * (np.arange(15) - best))
    images = [3000 + sign * 2000 * ndimage.gaussian_filter(disc, blur) for blur in blurs]
    counts = np.random.default_rng(0).normal(images, noise).clip(0, top)
    counts[:, 10, 10] = 16383
    order, group = np.random.default_rng(1).permutation(15), zarr.open_group(path, mode="w")
    granules.put(group, "counts", counts[order].round().astype("u2"), ["position", "y", "x"])
    granules.put(group, "position", 149.86 + 0.02 * order, ["position"])
    return path


@pytest.mark.parametrize("best", [2.3, 4.6, 7.0, 9.35])
@pytest.mark.parametrize(
    ("settings", "threshold", "turn"),
    [
        ({}, 0.2, "minimum"),
        ({"radius": 2, "noise": 3, "sign": -1}, 0.2, "minimum"),
        ({"radius": 12, "growth": 0.3, "noise": 30}, 0.2, "minimum"),
        ({"radius": 12}, 0.8, "maximum"),
    ],
)
def test_a_sweep_gives_the_best_focus(tmp_path, best, settings, threshold, turn):
    found = tc.lab.focus(sweep(tmp_path / "sweep", best, **settings), threshold=threshold)
    assert found.best_position == pytest.approx(149.86 + 0.02 * best, abs=0.02 / 3)
    assert 0 < found.best_position_error < 0.01
    assert found.turning_point == turn


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"best": 0}, "end of the sweep"),
        ({"best": 14.2}, "end of the sweep"),
        ({"best": -3}, "end of the sweep"),
        ({"best": 7, "growth": 0}, "hardly changes"),
        ({"best": 7, "sign": 0}, "too few"),
        ({"best": 7, "top": 4000}, "clipped"),
    ],
)
def test_a_sweep_that_has_no_answer_is_refused(tmp_path, tircal, settings, words):
    assert tircal("lab", "focus", sweep(tmp_path / "sweep", **settings)).refuses(words)

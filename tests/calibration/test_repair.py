import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tests.granules import toy


def both(tmp_path, instrument):
    for name, repair in (("plain", False), ("repaired", True)):
        tc.calibrate(
            tmp_path / "raw",
            tmp_path / name,
            instrument=instrument,
            repair=repair,
            products="uncertainty",
        )
    plain, repaired = granules.read(tmp_path / "plain"), granules.read(tmp_path / "repaired")
    estimated = repaired["quality"] & 64 != 0
    np.testing.assert_array_equal(repaired["quality"] & 63, plain["quality"])
    for name in ("radiance", "brightness_temperature", "brightness_temperature_uncertainty"):
        np.testing.assert_array_equal(repaired[name][~estimated], plain[name][~estimated])
        assert np.isfinite(repaired[name][estimated]).all()
    return plain, repaired


def test_short_gaps_interpolate_but_never_across_scans(tmp_path):
    members = granules.arrays(scans=2)
    members["counts"][1, 9, 2] = 65535
    granules.write(tmp_path / "raw", members)
    plain, repaired = both(tmp_path, toy({"bad_detectors": [0, 4, 5]}))
    before, after = (p["radiance"].reshape(2, 2, 8, 40) for p in (plain, repaired))
    np.testing.assert_array_equal(after[:, :, 0], before[:, :, 1])
    np.testing.assert_allclose(
        after[:, :, 4], (2 * before[:, :, 3] + before[:, :, 6]) / 3, rtol=1e-6
    )
    np.testing.assert_allclose(after[:, 1, 2, 9], before[:, 1, [1, 3], 9].mean(axis=-1), rtol=1e-6)
    assert set(np.unique(repaired["quality"])) == {0, 65, 68}
    inverted = toy().band("a").brightness_temperature(repaired["radiance"][0])
    np.testing.assert_allclose(repaired["brightness_temperature"][0], inverted, atol=1e-3)


def test_a_wide_gap_is_the_local_least_squares_prediction(tmp_path):
    bands = [{"name": n, "wavelength": w} for n, w in zip("abc", (8.6, 10, 12), strict=True)]
    bands[0]["bad_detectors"] = list(range(12, 20))
    for band in bands[1:]:
        band["ground_offset"] = [0, 0, 0]
    members = granules.arrays(scans=1, detectors=32, bands=3, columns=50)
    members["counts"][0, 7, 15, 1] = 65535  # this pixel has one predictor left
    members["counts"][0, 8, 15, 1:] = 65535  # and this one none
    granules.write(tmp_path / "raw", members)
    plain, repaired = both(tmp_path, toy(bands=bands, detectors=32))
    target, *predictors = plain["radiance"].astype(float)
    nearby = np.r_[2:12, 20:30]
    for column, used in ((3, predictors), (7, predictors[1:])):
        terms = np.stack([np.ones_like(target), *used], axis=-1)
        fit = np.linalg.lstsq(terms[nearby].reshape(-1, len(used) + 1), target[nearby].ravel())[0]
        assert repaired["radiance"][0, 15, column] == pytest.approx(
            terms[15, column] @ fit, rel=1e-6
        )
    between = np.interp(15, [11, 20], target[[11, 20], 8])
    assert repaired["radiance"][0, 15, 8] == pytest.approx(between, rel=1e-6)


def test_predictors_that_do_not_help_give_way_to_interpolation_and_its_error(tmp_path):
    bands = [
        {"name": "a", "wavelength": 8.6, "bad_detectors": list(range(28, 36))},
        {"name": "b", "wavelength": 11, "ground_offset": [0, 0, 0]},
    ]
    members = granules.arrays(scans=1, detectors=64, columns=640)
    level = members["cold_counts"][..., 0].mean(axis=1)
    walk = np.random.default_rng(1).normal(0, 30, (640, 64)).cumsum(axis=1)
    ramp = 100 * np.arange(64)
    members["counts"][0, ..., 0] = level + ramp + walk
    granules.write(tmp_path / "raw", members)
    instrument = toy(bands=bands, detectors=64)
    plain, repaired = both(tmp_path, instrument)
    edges = plain["radiance"][0, [27, 36]]
    np.testing.assert_allclose(repaired["radiance"][0, 30], [2 / 3, 1 / 3] @ edges, rtol=1e-6)
    bands[0]["bad_detectors"] = []
    true = next(tc.iter_scans(tmp_path / "raw", toy(bands=bands, detectors=64))).radiance
    errors = (repaired["radiance"] - true)[0, 28:36]
    assert 0.55 < np.mean(np.abs(errors) < repaired["radiance_uncertainty"][0, 28:36]) < 0.8


def test_real_texture_beats_interpolation_threefold_and_knows_its_error(real_data, tmp_path):
    surface = np.load(real_data / "scene" / "salton_sea.npz")["centikelvin"][600:] / 100
    exact = {"temperature_uncertainty": 0}
    instrument = granules.variant("ecostress", cold=exact, hot=exact)
    made = granules.simulated(tmp_path / "raw", None, instrument, surface, scans=3, columns=1500)
    plain, repaired = both(tmp_path, made.instrument)
    true, before, after, stated = (
        image.reshape(5, 3, 256, -1)
        for image in (
            granules.truth(made),
            plain["brightness_temperature"],
            repaired["brightness_temperature"],
            repaired["brightness_temperature_uncertainty"],
        )
    )
    weight = (np.arange(1, 17) / 17)[:, None]
    for band in (0, 4):
        linear = before[band, :, 31:32] * (1 - weight) + before[band, :, 48:49] * weight
        errors = [image - true[band, :, 32:48] for image in (after[band, :, 32:48], linear)]
        assert np.sqrt(np.mean(errors[0] ** 2)) < np.sqrt(np.mean(errors[1] ** 2)) / 3
        assert np.sqrt(np.mean(errors[0] ** 2)) < 0.3
    gaps = np.s_[[0, 4], :, 32:48]
    assert 0.64 < np.mean(np.abs(after[gaps] - true[gaps]) < stated[gaps]) < 0.73
    short = np.s_[3, :, [0, 1, 218, 219]]
    assert 0.55 < np.mean(np.abs(after[short] - true[short]) < stated[short]) < 0.9

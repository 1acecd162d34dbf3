"""No value depends on where segments, blocks or the scans asked for begin and end."""

import numpy as np
import pytest

import tircal_stream as tc
from tests import exact, granules, twins
from tests.exact import by_scan
from tests.granules import toy


def assert_each_alone_equals_the_whole(raw, instrument, scans):
    options = {"products": "uncertainty"}
    whole = list(tc.iter_scans(raw, instrument, **options))
    for scan in scans:
        [alone] = tc.iter_scans(raw, instrument, scans=(scan, scan + 1), **options)
        assert alone.index == scan
        for name in ("quality", "radiance", "radiance_uncertainty", "corrected_counts"):
            np.testing.assert_array_equal(getattr(alone, name), getattr(whole[scan], name))


@pytest.mark.parametrize("keys", [{"smooth_scans": 61}, {"max_gap_scans": 60}])
def test_wide_smoothing_and_distant_lenders_are_in_reach(tmp_path, keys):
    instrument = toy(detectors=2, bands=[{"name": "a", "wavelength": 11}, exact.UNLIT], **keys)
    members = granules.arrays(scans=200, columns=2, detectors=2, drift=0)
    members["hot_counts"][50:150, :, 1] = 65535
    raw = exact.store(tmp_path, members)
    assert_each_alone_equals_the_whole(raw, instrument, [0, 49, 92, 100, 107, 199])


@pytest.mark.parametrize("witness", [True, False])
def test_a_scan_42_away_can_decide_a_line(tmp_path, witness):
    """The longest chain of evidence. Scan 0 shows that the constant views of scan 4 are false.
    That removes the calm step to scan 5, which is the furthest that sets the limit for scan 41;
    and if that scan fails, so does its shoulder, scan 42."""
    bands = [{"name": "a", "wavelength": 11}]
    instrument = toy(detectors=1, bands=bands, max_gap_scans=0, cold={"space": True})
    cold, hot = np.full((2, 90, 16, 1, 1), 65535, np.uint16)
    ripple = np.array([2, -2, 2, -2, 1, -1, 1, -1] + [0] * 8)[:, None, None]
    seen = [4, 5, *range(12, 40, 2), 41, 42, *range(44, 76, 2), 77, 78]
    cold[[0] * witness + seen], hot[seen] = 1000 + ripple, 11000 + ripple
    cold[4] = 1000
    hot[41] += 200
    hot[42] += 100
    members = exact.members(instrument, 90) | {"cold_counts": cold, "hot_counts": hot}
    raw = exact.store(tmp_path, members)
    assert exact.flags_by_scan(raw, instrument)[42] == (0 if witness else 8)
    assert_each_alone_equals_the_whole(raw, instrument, [42])


def test_sparse_views_are_judged_alike_from_any_segment(tmp_path, monkeypatch):
    instrument, random = toy(detectors=4, smooth_scans=3), np.random.default_rng(2)
    members = exact.members(instrument, 150, gain=random.normal(1, 0.001, (150, 1, 4, 2)))
    members["hot_counts"] += 25 * random.standard_t(2, (150, 1, 4, 2)).round() ** 3 / 27
    members["hot_counts"] += np.where(random.random((150, 1, 4, 2)) < 0.55, np.nan, 0)
    raw = exact.store(tmp_path, members)
    options = {"instrument": instrument, "products": "uncertainty"}
    tc.calibrate(raw, tmp_path / "whole", **options)
    monkeypatch.setattr("tircal_stream.pipeline.execution.plan.SEGMENT_LINES", 8 * 13)
    tc.calibrate(raw, tmp_path / "cut", **options)
    granules.assert_same(granules.read(tmp_path / "cut"), granules.read(tmp_path / "whole"))


def test_a_lazy_dataset_may_be_read_backwards(tmp_path, small_chunks):
    """With so many detectors that the views of the whole granule are not kept."""
    instrument = toy(detectors=256, bands=[{"name": "a", "wavelength": 11}])
    members = exact.members(instrument, 110, dark=1000 + 5 * by_scan(range(110)), views=2)
    with tc.open_dataset(exact.store(tmp_path, members), instrument) as dataset:
        for scan in (109, 90, 60, 0, 100, 3):
            kelvin = dataset.brightness_temperature[0, 256 * scan].values
            np.testing.assert_allclose(kelvin, exact.SCENE, atol=2e-3)


def test_a_granule_longer_than_one_sweep_keeps_its_times_and_faults_in_place(tmp_path):
    instrument = toy(detectors=512, bands=[{"name": "a", "wavelength": 11}])
    gain = by_scan(np.where(np.arange(100) < 70, 1, 1.05))
    members = exact.members(instrument, 100, gain, views=2, hot=315 + 0.1 * np.arange(100))
    members["hot_counts"][55] += 300
    raw = exact.store(tmp_path, members)
    summary = tc.calibrate(raw, tmp_path / "out", instrument=instrument, scans="45:80")
    [excursion] = summary.gain_excursions["a"]
    assert (excursion.first_scan, excursion.last_scan) == (70, 99)
    assert summary.flag_counts["fallback_calibration"] == 512 * 5
    kelvin = granules.read(tmp_path / "out")["brightness_temperature"]
    np.testing.assert_allclose(kelvin - exact.SCENE, 0, atol=2e-3)


def test_a_subset_stores_its_own_times_and_smoothed_temperatures(tmp_path):
    instrument, hot = toy(smooth_scans=3), 315 + 0.02 * np.arange(12) ** 2
    times = np.arange(12.0) + 100 * (np.arange(12) >= 6)
    attributes = {"units": "seconds since 2020-01-01"}
    members = exact.members(instrument, 12, hot=hot)
    raw = exact.store(tmp_path, members, scan_time=(times, ["scan"], attributes))
    tc.calibrate(raw, tmp_path / "out", instrument=instrument, scans="3:-2")
    product = granules.read(tmp_path / "out")
    assert product["scan"].tolist() == list(range(3, 10))
    np.testing.assert_array_equal(product["scan_time"], 1_577_836_800 + times[3:10])
    smoothed = np.concatenate([twins.smooth(hot[:6], 3), twins.smooth(hot[6:], 3)])
    np.testing.assert_allclose(product["hot_temperature"], smoothed[3:10], rtol=1e-12)
    np.testing.assert_allclose(product["cold_temperature"], exact.COLD)

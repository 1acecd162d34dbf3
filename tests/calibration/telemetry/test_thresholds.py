"""The limits that docs/telemetry.md states, each tried from just inside and just outside."""

import numpy as np
import pytest

import tircal_stream as tc
from tests import exact
from tests.exact import COLD, HOT, SCENE, by_scan
from tests.granules import toy
from tircal_stream.calibration.telemetry.gain_changes import find_gain_changes
from tircal_stream.calibration.telemetry.held_readings import check_readings
from tircal_stream.calibration.telemetry.telemetry import BandSeries
from tircal_stream.calibration.telemetry.thermometers import Temperatures

ONE_BAND = [{"name": "a", "wavelength": 11}]


def single(**keys):
    return toy(**{"bands": ONE_BAND, "detectors": 5} | keys)


def lone(members, instrument, cold=COLD, hot=HOT):
    arrays = (members[name][0] for name in ("counts", "cold_counts", "hot_counts"))
    return tc.calibrate_scan(*arrays, cold, hot, instrument)


def flagged(raw, instrument):
    return np.flatnonzero(exact.flags_by_scan(raw, instrument)).tolist()


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_the_ends_of_valid_counts_are_bounds_and_beyond_them_is_missing(dtype):
    instrument = single(valid_counts=[1100, 32000])
    members = exact.members(instrument)
    counts = np.array([1099, 1100, 1101, 30999, 31000, 32000, 32001], dtype)
    members["counts"] = np.broadcast_to(counts[:, None, None], (1, 7, 5, 1))
    assert lone(members, instrument).quality[0, 0].tolist() == [1, 2, 0, 0, 2, 2, 1]


@pytest.mark.parametrize(("views", "limit"), [(16, 6 * 2 * np.sqrt(2 / 16)), (200, 2.0)])
def test_a_line_is_dead_within_six_standard_errors_or_one_counts_noise(views, limit):
    members = exact.members(single(), views=views)
    members["hot_counts"][:, :, :2] = members["cold_counts"][:, :, :2] + np.c_[[0.98, 1.02]] * limit
    assert lone(members, single()).quality[0, :, 2].tolist() == [8, 0, 0, 0, 0]


def test_with_one_view_a_line_is_dead_under_a_tenth_of_the_median_contrast():
    members = exact.members(single(), gain=np.c_[[0.098, 0.102, 1, 1, 1.5]], views=1)
    assert lone(members, single()).quality[0, :, 2].tolist() == [8, 0, 0, 0, 0]


@pytest.mark.parametrize("name", ["cold_counts", "hot_counts"])
@pytest.mark.parametrize(("views", "flag"), [(8, 8), (6, 0)])
def test_eight_views_are_false_if_constant_or_twenty_times_as_noisy(name, views, flag):
    members = exact.members(single(), noise=10, views=views)
    members[name] = exact.members(single(), noise=np.c_[[0, 196, 204, 10, 10]], views=views)[name]
    for key in ("cold_counts", "hot_counts"):
        members[key] = members[key].round().astype("u2")
    assert lone(members, single()).quality[0, :, 2].tolist() == [flag, 0, flag, 0, 0]


@pytest.mark.parametrize(("errors", "flag"), [(2.9, 8), (3.1, 0)])
def test_the_blackbodies_must_lie_three_standard_errors_apart(errors, flag):
    instrument = single(
        cold={"temperature_uncertainty": 0.03}, hot={"temperature_uncertainty": 0.04}
    )
    scan = lone(exact.members(instrument), instrument, hot=COLD + 0.05 * errors)
    assert (scan.quality == flag).all()


@pytest.mark.parametrize("whole_granule", [False, True])
def test_views_look_swapped_only_if_most_lines_run_backwards(tmp_path, whole_granule):
    instrument = single(detectors=4, gain_sign="positive")

    def flags(gains):
        members = exact.members(instrument, gain=np.c_[gains], dark=16000)
        if whole_granule:
            return exact.images(exact.store(tmp_path, members), instrument)[0, 0, :, 2].tolist()
        return lone(members, instrument).quality[0, :, 2].tolist()

    assert flags([-1, -1, 1, 1]) == [8, 8, 0, 0]
    with pytest.raises(tc.InputError, match="look swapped"):
        flags([-1, -1, -1, 1])


@pytest.mark.parametrize(
    ("readings", "keys", "expected"),
    [
        ([319, 319, 319.48], {}, 319.16),
        ([319, 319, 319.52], {}, 319),
        ([319, 319, 318.48], {}, 319),
        ([310, 309.9], {}, 310),
        ([330, 330.1], {}, 330),
        ([319, 319, 320.5], {"hot": {"sensor_tolerance": 2}}, 319.5),
        ([318, 319, 319.1, 319.2, 0], {"thermometer_rule": "flight"}, 319.1),
        ([318.64, 319, 319.36], {"thermometer_rule": "flight"}, 319),
    ],
)
def test_which_readings_make_the_temperature(readings, keys, expected):
    instrument = single(**keys)
    scan = lone(exact.members(instrument), instrument, cold=[COLD] * 3, hot=readings)
    assert scan.brightness_temperature[0, 0, 3] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("cold", "hot", "keys", "cause"),
    [
        ([COLD] * 3, [318.62, 319, 319.38], {"thermometer_rule": "flight"}, "no three sensors"),
        ([COLD] * 3, [319, 319], {"thermometer_rule": "flight"}, "no three sensors"),
        (HOT, COLD, {}, "look swapped"),
        (20, HOT, {}, "cold_temperature reads about 20.0"),
        (COLD, 99, {"hot": {}}, "hot_temperature reads about 99.0"),
        (COLD, HOT, {"hot": {"temperature_correction": [-400, 1]}}, "turns 319.0 K into -81 K"),
        (COLD, HOT, {"hot": {"temperature_correction": [0, 16]}}, "into 5104 K"),
    ],
)
def test_implausible_thermometers_are_refused(cold, hot, keys, cause):
    with pytest.raises(tc.InputError, match=cause):
        lone(exact.members(single()), single(**keys), cold, hot)


def test_readings_are_stale_after_five_minutes_and_foreign_after_an_hour(tmp_path, caplog):
    def warnings(age):
        members = exact.members(single(), 1)
        del members["hot_temperature"]
        times = {"time": ([0.0], ["time"]), "scan_time": ([float(age)], ["scan"])}
        raw = exact.store(tmp_path, members, hot_temperature=([HOT], ["time"]), **times)
        caplog.clear()
        return exact.flags_by_scan(raw, single()), caplog.messages[:1]

    assert warnings(299) == ([0], [])
    assert warnings(301) == ([16], ["The hot temperature is held for 301 s beyond its readings."])
    assert warnings(3599)[0] == [16]
    with pytest.raises(tc.InputError, match="3,601 s from the nearest scan"):
        warnings(3601)


@pytest.mark.parametrize("detectors", [np.s_[:1], np.s_[:]], ids=["line", "band"])
def test_a_fault_is_half_a_percent_or_two_thirds_of_that_beside_one(tmp_path, detectors):
    faults = {10: 0.48, 20: 0.52, 30: -0.52, 39: 0.35, 40: 1, 41: 0.32, 49: 0.32, 50: 1, 51: 0.35}
    members = exact.members(single(), 64)
    for scan, percent in faults.items():
        members["hot_counts"][scan, :, detectors] += percent / 100 * exact.contrast(single())
    assert flagged(exact.store(tmp_path, members), single()) == [20, 30, 39, 40, 50, 51]


def test_noisy_views_raise_the_limit_to_six_standard_errors(tmp_path):
    members = exact.members(single(), 40, noise=20)
    error = 20 * np.sqrt(2 / 16)
    members["hot_counts"][[10, 20], :, 0] += np.array([5.8, 6.2])[:, None, None] * error
    assert flagged(exact.store(tmp_path, members), single()) == [20]


def test_a_fault_too_small_for_one_noisy_line_is_found_in_the_whole_band(tmp_path):
    instrument = single(detectors=25)
    members, error = exact.members(instrument, 40, noise=60), 60 * np.sqrt(2 / 16) * 1.25 / 5
    members["hot_counts"][[10, 20]] += by_scan([5.8, 6.2]) * error
    assert flagged(exact.store(tmp_path, members), instrument) == [20]


@pytest.mark.parametrize(("length", "expected"), [(12, [16] * 2 + [8] * 8 + [16] * 2), (13, [])])
def test_a_gain_is_real_once_it_outlasts_twelve_scans(tmp_path, length, expected):
    gain = np.ones(80)
    gain[30 : 30 + length] = 1.05
    raw = exact.store(tmp_path, exact.members(single(), 80, by_scan(gain)))
    assert exact.flags_by_scan(raw, single()) == [0] * 30 + expected + [0] * (50 - len(expected))


@pytest.mark.parametrize(
    ("scans", "share", "both_views", "expected"),
    [(12, 0.009, True, []), (12, 0.011, True, [2]), (13, 0.009, True, [2]), (5, 0.009, False, [2])],
)
def test_a_short_granules_gain_may_wander_by_a_percent(
    tmp_path, scans, share, both_views, expected
):
    members = exact.members(single(), scans, by_scan(1 + share * both_views * (np.r_[:scans] == 2)))
    if not both_views:
        members["hot_counts"][2] += share * exact.contrast(single())
    assert flagged(exact.store(tmp_path, members), single()) == expected


@pytest.mark.parametrize(("first", "doubted"), [(3, 3), (4, 0), (8, 0), (9, 3)])
def test_a_short_granule_may_change_gain_in_its_middle_third(tmp_path, first, doubted):
    gain = by_scan(np.where(np.arange(12) < first, 1, 1.05))
    raw = exact.store(tmp_path, exact.members(single(), 12, gain))
    assert len(flagged(raw, single())) == doubted
    np.testing.assert_allclose(
        exact.images(raw, single(), "brightness_temperature") - SCENE, 0, atol=2e-3
    )


@pytest.mark.parametrize(("periods", "flag"), [(2.4, 16), (2.6, 8), (-2.6, 8)])
def test_nothing_is_borrowed_across_two_and_a_half_periods(tmp_path, periods, flag):
    instrument = single(bands=[*ONE_BAND, exact.UNLIT])
    members = exact.members(instrument, 8)
    members["cold_counts"][7] = members["hot_counts"][7] = np.nan
    raw = exact.store(tmp_path, members, scan_time=(3 * np.r_[0:7, 6 + periods], ["scan"]))
    for name in ("quality", "reflective_quality"):
        assert exact.images(raw, instrument, name)[:, 0, 0, 2].tolist() == [0] * 7 + [flag]


@pytest.mark.parametrize(("share", "smoothed"), [(0.0024, True), (0.0026, False)])
def test_smoothing_moves_a_view_by_a_quarter_percent_at_most(tmp_path, share, smoothed):
    instrument = single(smooth_scans=3)
    shift = share * exact.glow(instrument, HOT)[0]
    dark = 1000 + 1.5 * shift * exact.RESPONSIVITY * by_scan(np.arange(9) == 4)
    raw = exact.store(tmp_path, exact.members(instrument, 9, dark=dark))
    error = exact.images(raw, instrument, "radiance")[4, 0] - exact.glow(instrument, SCENE)[:, 0]
    np.testing.assert_allclose(error, shift * smoothed, atol=1e-5)


@pytest.mark.parametrize("name", ["cold", "hot"])
@pytest.mark.parametrize(("share", "denied"), [(0.0045, False), (0.0055, True)])
def test_a_held_reading_is_denied_beyond_half_a_percent(tmp_path, name, share, denied):
    members = exact.members(single(), 70)
    members[f"{name}_temperature"][25:45] = np.nan
    members[f"{name}_counts"][25:45] += share * exact.contrast(single())
    raw = exact.store(tmp_path, members)
    assert flagged(raw, single()) == list(range(25, 45)) * denied
    error = exact.images(raw, single(), "brightness_temperature")[35] - SCENE
    assert (np.abs(error).max() < 2e-3) == denied
    stated = exact.images(raw, single(), "radiance_uncertainty", products="uncertainty")
    added = np.diff(stated[[5, 35], 0, 0, 1 if name == "cold" else 3] ** 2, axis=0)
    assert np.sqrt(added) == pytest.approx(share * exact.contrast(single()) / 800, rel=0.04)


@pytest.mark.parametrize(
    ("share", "tolerance", "frozen"),
    [(0.015, None, False), (0.017, None, True), (0.017, 0.02, False)],
)
def test_identical_readings_are_frozen_once_the_gain_has_gone_far(
    tmp_path, share, tolerance, frozen
):
    instrument = single(gain_tolerance=tolerance)
    members, moved = exact.members(instrument, 100), np.interp(range(100), [20, 80], [0, share])
    members["hot_counts"] += by_scan(moved) * exact.contrast(instrument)
    expected = np.flatnonzero(frozen & (moved > 0.005)).tolist()
    assert flagged(exact.store(tmp_path, members), instrument) == expected


@pytest.mark.parametrize(
    ("jumped", "expected"),
    [(np.s_[60:100], range(60, 100)), (np.s_[146:], range(146, 160)), (np.s_[140:], range(160))],
)
def test_a_level_of_the_readings_is_believed_at_both_ends_or_in_nine_tenths(
    tmp_path, jumped, expected
):
    members = exact.members(single(), 160, hot=HOT + 0.001 * np.arange(160))
    members["hot_temperature"][jumped] += 0.6
    assert flagged(exact.store(tmp_path, members), single()) == list(expected)


def test_a_dark_count_weighs_both_blackbodies_by_their_views_and_is_smoothed(tmp_path):
    instrument = single(bands=[exact.UNLIT], smooth_scans=3)
    members = exact.members(instrument, 5, dark=1000 + by_scan([0, 0, 0.9, 0, 0]))
    members["hot_counts"] = members["hot_counts"][:, :4] + 10
    found = exact.images(exact.store(tmp_path, members), instrument, "corrected_counts")
    np.testing.assert_allclose(found[:, 0, 0, 0], [-2.3, -2.3, -1.4, -2.3, -2.3], atol=1e-3)


@pytest.mark.parametrize(("swapped", "refused"), [(slice(0, 80), True), (slice(100, None), False)])
def test_swapped_views_are_counted_over_every_block_of_the_survey(
    tmp_path, monkeypatch, swapped, refused
):
    monkeypatch.setattr("tircal_stream.pipeline.coefficients.survey._BLOCK_LINES", 1)
    instrument = toy(gain_sign="positive")
    members = exact.members(instrument, scans=140)
    cold, hot = members["cold_counts"], members["hot_counts"]
    cold[swapped], hot[swapped] = hot[swapped].copy(), cold[swapped].copy()
    raw = exact.store(tmp_path, members)
    if refused:
        with pytest.raises(tc.InputError, match="look swapped"):
            exact.images(raw, instrument)
    else:
        assert not exact.images(raw, instrument)[:90].any()


def test_levelling_takes_out_a_commanded_step_of_gain_and_dark():
    after, seen = np.arange(60) >= 30, np.ones(60, bool)
    ones = np.ones(60)
    series = BandSeries(0.9 + 0.2 * after, 1e-4 * ones, 0.7 * after, 8 * ones, 4 * ones, seen, seen)
    levelled = find_gain_changes(series, follows_gap=~seen).levelled(series)
    np.testing.assert_allclose(levelled.responsivity, 0.9)
    np.testing.assert_allclose(levelled.dark, 0)


def test_levelling_leaves_a_change_that_is_too_gradual_for_a_command():
    ones, seen, ramp = np.ones(60), np.ones(60, bool), np.interp(range(60), [28, 33], [1, 1.2])
    series = BandSeries(ramp, 1e-4 * ones, 0 * ones, 8 * ones, 4 * ones, seen, seen)
    changes = find_gain_changes(series, follows_gap=~seen)
    assert len(changes.first_after) == 1
    np.testing.assert_array_equal(changes.levelled(series).responsivity, ramp)


@pytest.mark.parametrize("moving", ["cold", "hot"])
def test_the_gain_before_stands_in_when_both_readings_are_lost(tmp_path, moving):
    """The gain starts a tenth lower, so that the one before the loss is not the usual one."""
    instrument = single()
    gain = by_scan(np.where(np.arange(160) < 70, 0.9, 1))
    members = exact.members(instrument, 160, gain=gain, hot=HOT + 0.001 * np.arange(160))
    drift = by_scan(np.interp(range(160), [20, 40, 60], [0, 0.03, 0]))
    members[f"{moving}_counts"] += drift * exact.contrast(instrument)
    for name in ("cold", "hot"):
        members[f"{name}_temperature"][20:60] = np.nan
    raw = exact.store(tmp_path, members)
    assert 40 in flagged(raw, instrument)
    kelvin = exact.images(raw, instrument, "brightness_temperature")
    np.testing.assert_allclose(kelvin[40, 0, 0], SCENE, atol=0.1)


def test_the_gain_before_stands_in_for_a_frozen_reading(tmp_path):
    instrument, scans = single(), np.arange(200)
    members = exact.members(instrument, 200, gain=by_scan(np.where(scans < 90, 0.9, 1)))
    drift = by_scan(np.interp(scans, [20, 50, 80], [0, 0.03, 0]))
    members["hot_counts"] += drift * exact.contrast(instrument)
    raw = exact.store(tmp_path, members)
    assert 50 in flagged(raw, instrument)
    kelvin = exact.images(raw, instrument, "brightness_temperature")
    np.testing.assert_allclose(kelvin[50, 0, 0], SCENE, atol=0.1)


@pytest.mark.parametrize(("share", "denied"), [(0.003, False), (0.02, True)])
def test_a_held_readings_error_is_what_the_gain_shows_beyond_its_noise(share, denied):
    scans, seen = np.arange(80), np.ones(80, bool)
    held = (scans >= 30) & (scans < 60)
    responsivity = 1 + share * held + 5e-4 * np.random.default_rng(0).standard_normal(80)
    series = BandSeries(
        responsivity, 5e-4 * seen, 8 * (1 - responsivity), 8.0 * seen, 4.0 * seen, seen, seen
    )
    known = [Temperatures(k + 0.001 * scans, 0.05, h) for k, h in ((COLD, ~seen), (HOT, held))]
    cold, hot = check_readings(series, find_gain_changes(series, ~seen), known, 0.016)
    assert not cold.flagged.any()
    np.testing.assert_array_equal(hot.flagged, held & denied)
    assert np.median(hot.ratio[held]) == pytest.approx(1 + share * denied, abs=5e-4)
    assert np.median(hot.error[held]) == pytest.approx(share, abs=5e-4)
    assert not hot.error[~held].any()


@pytest.mark.parametrize(("kelvin", "frozen"), [(0.19, False), (0.21, True)])
def test_a_standstill_that_ends_in_a_jump_is_allowed_no_drift(tmp_path, kelvin, frozen):
    scans = np.arange(120)
    true = HOT + np.interp(scans, [40, 70], [0, kelvin])
    members = exact.members(single(), 120, hot=true)
    members["hot_temperature"] = np.where(scans < 80, HOT, true)[:, None]
    assert bool(flagged(exact.store(tmp_path, members), single())) == frozen


@pytest.mark.parametrize(("share", "doubted"), [(0.009, False), (0.011, True), (-0.011, True)])
def test_a_reading_has_jumped_from_one_percent_of_the_gain(tmp_path, share, doubted):
    members = exact.members(single(), 160, hot=HOT + 0.001 * np.arange(160))
    span = exact.contrast(single())[0] / exact.RESPONSIVITY
    members["hot_temperature"][60:100] += share * span / exact.slope(single().bands[0], HOT)
    assert flagged(exact.store(tmp_path, members), single()) == list(range(60, 100)) * doubted

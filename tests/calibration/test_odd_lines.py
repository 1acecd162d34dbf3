"""Lines with one odd input: lost stages, clipped views, wayward sensors and reversed detectors."""

import numpy as np
import pytest

import tircal_stream as tc
from tests import exact, granules
from tests.exact import HOT, SCENE, by_scan
from tests.granules import toy


def hot_temperature(folder, readings, **others):
    members = exact.members(toy(), len(readings)) | {"hot_temperature": readings}
    raw = exact.store(folder, members, **others)
    summary = tc.calibrate(raw, folder / "out", instrument=toy(), products="coefficients")
    return granules.read(folder / "out")["hot_temperature"], summary.warnings


def test_a_lost_piece_of_a_lagged_stage_is_missing_where_it_belongs(tmp_path):
    raw = exact.store(tmp_path, granules.arrays(1, tdi=3), counts={"chunks": (1, 10, 8, 2, 1)})
    (raw / "counts/c/0/1/0/0/2").unlink()
    flags = exact.images(raw, toy(tdi_lag=2))[0, 0, 0]
    assert np.flatnonzero(flags & 1).tolist() == [*range(6, 16), *range(36, 40)]


@pytest.mark.parametrize(("clipped", "flag"), [(7, 0), (8, 8)])
def test_a_row_gives_no_level_once_half_of_it_is_clipped(clipped, flag):
    members = granules.arrays(1, views=16)
    members["hot_counts"][0, :, 0, 0] = [31000] * clipped + [*range(30984 + clipped, 31000)]
    scan = tc.calibrate_scan(*(values[0] for values in members.values()), toy())
    assert scan.quality[0, 0, 0] == flag


@pytest.mark.parametrize(("apart", "dropped"), [(0.95, False), (1.05, True)])
def test_a_sensor_read_alone_is_allowed_twice_the_tolerance(tmp_path, apart, dropped):
    turn = np.arange(30)[:, None] % 3 == np.arange(3)
    kelvin, warnings = hot_temperature(tmp_path, np.where(turn, [HOT, HOT + apart, HOT], np.nan))
    np.testing.assert_allclose(kelvin[3:-3], HOT + apart / 3 * (not dropped))
    assert any("Left out" in warning for warning in warnings) == dropped


@pytest.mark.parametrize(("repeats", "frozen"), [(3, False), (4, True)])
def test_a_lively_sensor_is_frozen_from_four_identical_readings(tmp_path, repeats, frozen):
    true = HOT + 0.01 * np.arange(20)
    readings = np.c_[true, true]
    readings[10 : 10 + repeats, 1] = true[10]
    expected = true if frozen else readings.mean(axis=1)
    np.testing.assert_allclose(hot_temperature(tmp_path, readings)[0], expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("times", "share"), [([0, 1, 4], 0.25), ([0, 5, 4], 0.5)])
def test_a_lost_reading_is_interpolated_in_time_if_the_clock_is_sound(tmp_path, times, share):
    readings = np.c_[[HOT, np.nan, HOT + 0.1]]
    kelvin, _ = hot_temperature(tmp_path, readings, scan_time=(np.array(times, float), ["scan"]))
    assert kelvin[1] == pytest.approx(HOT + 0.1 * share, abs=1e-9)


def test_readings_may_be_out_of_order_or_undated(tmp_path):
    members = exact.members(toy())
    del members["hot_temperature"]
    raw = exact.store(
        tmp_path,
        members,
        hot_temperature=([HOT + 0.2, HOT + 0.4, HOT], ["time"]),
        time=([12.0, np.nan, 10.0], ["time"]),
        scan_time=([10.0, 11.0, np.nan], ["scan"]),
    )
    tc.calibrate(raw, tmp_path / "out", instrument=toy())
    kelvin = granules.read(tmp_path / "out")["hot_temperature"]
    np.testing.assert_allclose(kelvin - HOT, [0, 0.1, 0.2], atol=1e-9)


def test_a_detector_that_turns_against_its_usual_sign_is_uncalibrated(tmp_path):
    gain = np.ones((60, 1, 8, 2))
    gain[40:, :, 3, 0] = -0.5
    flags = exact.images(exact.store(tmp_path, exact.members(toy(), 60, gain, dark=1e4)), toy())
    np.testing.assert_array_equal(flags[42:, 0, 3], 8)
    assert not flags[:40].any()
    assert not np.delete(flags, 3, axis=2).any()


def test_borrowing_interpolates_the_views_with_their_temperatures(tmp_path):
    scans = np.arange(12)
    members = exact.members(toy(), 12, dark=1000 + 20 * by_scan(scans), hot=315 + 0.5 * scans)
    members["hot_counts"][[3, 4, 8, 11]] = members["cold_counts"][[3, 4]] = np.nan
    raw = exact.store(tmp_path, members)
    assert np.flatnonzero(exact.flags_by_scan(raw, toy())).tolist() == [3, 4, 8, 11]
    kelvin = exact.images(raw, toy(), "brightness_temperature")
    np.testing.assert_allclose(kelvin - SCENE, 0, atol=2e-3)


@pytest.mark.parametrize(("without_contrast", "flag"), [(4, 8), (5, 16)])
def test_a_stored_gain_stands_in_only_if_most_lines_blame_the_blackbody(
    tmp_path, without_contrast, flag
):
    members, tables = exact.members(toy()), exact.write_tables(tmp_path / "cal", toy())
    members["hot_counts"][:, :, :without_contrast] = members["cold_counts"][:, :, :without_contrast]
    flags = exact.images(exact.store(tmp_path, members), toy(), calibration=tables)[1, 0, :, 0]
    assert flags.tolist() == [flag] * without_contrast + [0] * (8 - without_contrast)


def test_a_detector_without_noise_is_dead_even_when_the_blackbody_has_failed(tmp_path):
    members = exact.members(toy(), noise=np.c_[[0, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5]], views=6)
    members["hot_counts"] = members["cold_counts"]
    tables = exact.write_tables(tmp_path / "cal", toy())
    flags = exact.images(exact.store(tmp_path, members), toy(), calibration=tables)[1, 0, :, 0]
    assert flags.tolist() == [8] + [16] * 7


@pytest.mark.parametrize("name", ["cold", "hot"])
def test_a_stored_gain_is_preferred_to_a_nominal_temperature(tmp_path, name):
    instrument = toy(**{name: {"nominal_temperature": 305}})
    members, tables = exact.members(instrument), exact.write_tables(tmp_path / "cal", instrument)
    members[f"{name}_temperature"][:] = np.nan
    raw = exact.store(tmp_path, members)
    kelvin = exact.images(raw, instrument, "brightness_temperature", calibration=tables)
    np.testing.assert_allclose(kelvin - SCENE, 0, atol=2e-3)
    assert exact.flags_by_scan(raw, instrument, calibration=tables) == [16] * 3

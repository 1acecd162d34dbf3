"""From several sensors' readings to one temperature at each scan."""

import numpy as np
import pytest

from tests import granules
from tircal_stream import InputError
from tircal_stream.calibration.telemetry.thermometers import Readings, blackbody_temperatures

SCANS = 100
WARMING = 315 + 0.05 * np.arange(SCANS)
OFFSETS = np.array([-0.2, -0.2, -0.2, 0.6])


def hot(kelvin, times=None, scan_times=None):
    instrument = granules.toy(cold={"space": True})
    return blackbody_temperatures(instrument, None, Readings(kelvin, times), SCANS, scan_times)[1]


def in_turn(kelvin, lacking=np.nan):
    """As AVHRR reads them: one sensor a scan, and none in every fifth."""
    return np.where(np.arange(SCANS)[:, None] % 5 == np.arange(4), kelvin, lacking)


def noisy(offsets):
    return np.random.default_rng(0).normal(WARMING[:, None] + offsets, 0.003)


@pytest.mark.parametrize("lacking", [np.nan, 0])
def test_sensors_read_in_turn_leave_no_stripes(lacking):
    found = hot(in_turn(WARMING[:, None] + OFFSETS, lacking))
    np.testing.assert_allclose(found.kelvin[:-1], WARMING[:-1], atol=1e-9)
    assert not found.warning
    assert np.flatnonzero(found.held).tolist() == list(range(4, SCANS, 5))


@pytest.mark.parametrize("lost", [np.s_[40:], np.s_[:30], np.s_[20:80]])
def test_the_mean_does_not_jump_when_a_sensor_drops_out(lost):
    kelvin = noisy(OFFSETS / 2)
    kelvin[lost, 3] = 0
    np.testing.assert_allclose(hot(kelvin).kelvin, WARMING, atol=0.01)


@pytest.mark.parametrize("frozen", [1, 2, 3])
def test_live_sensors_outvote_any_number_of_frozen_ones(frozen):
    kelvin = noisy(OFFSETS / 2)
    kelvin[50:, :frozen] = kelvin[50, :frozen]
    found = hot(kelvin)
    np.testing.assert_allclose(found.kelvin, WARMING, atol=0.015)
    assert not found.held.any()


def test_frozen_readings_are_held_but_quantised_ones_are_fresh():
    kelvin = noisy(np.zeros(1))
    assert not hot(kelvin.round()).held.any()
    kelvin[50:70] = kelvin[50]
    assert np.flatnonzero(hot(kelvin).held).tolist() == list(range(50, 70))


@pytest.mark.parametrize("spoilt", [np.s_[41], np.s_[40:43], np.s_[40:50], np.s_[:, 2]])
def test_wild_readings_taken_in_turn_are_left_out(spoilt):
    kelvin = noisy(np.zeros(4))
    kelvin[spoilt] += 3
    found = hot(in_turn(kelvin))
    np.testing.assert_allclose(found.kelvin, WARMING, atol=0.06)
    assert "Left out" in found.warning


def test_a_spike_among_seldom_readings_is_not_spread_over_the_scans():
    kelvin = noisy(np.zeros(1))[::9]
    kelvin[5] += 6
    found = hot(kelvin, np.arange(0.0, SCANS, 9), np.arange(float(SCANS)))
    np.testing.assert_allclose(found.kelvin, WARMING, atol=0.01)


def test_a_long_hold_is_reported_with_one_reading_to_a_scan_too():
    kelvin = noisy(np.zeros(1))
    kelvin[90:] = np.nan
    assert "held for 600 s" in hot(kelvin, None, 60.0 * np.arange(SCANS)).warning


@pytest.mark.parametrize("corners", [[0, 0, 0, 0, 8], [0, 0, 6, 0, 0]], ids=["end", "peak"])
def test_a_quick_warm_up_is_no_spike(corners):
    warming = 315 + np.interp(np.arange(SCANS), np.linspace(0, SCANS, 5), corners)
    assert not hot(in_turn(warming[:, None] + np.zeros(4))).warning


@pytest.mark.parametrize("undated", ["readings", "scans"])
def test_either_lost_clock_is_named(undated):
    times = {name: np.arange(float(SCANS)) for name in ("readings", "scans")}
    times[undated][:] = np.nan
    with pytest.raises(InputError, match="cannot be placed in time"):
        hot(WARMING[:, None], times["readings"], times["scans"])


def test_sensors_that_disagree_are_not_blamed_on_a_sound_clock():
    times = np.arange(float(SCANS))
    with pytest.raises(InputError, match=r"lie 4\.00 K apart"):
        hot(WARMING[:, None] + [0, 4], times, times)


def test_readings_in_counts_go_through_each_sensors_polynomial():
    def kelvin(counts, units="", polynomials=((276.0, 0.05), (275.0, 0.04, 1e-5))):
        instrument = granules.toy(cold={"space": True}, hot={"sensor_polynomials": polynomials})
        readings = Readings(np.array([counts], float), None, units)
        return blackbody_temperatures(instrument, None, readings, 1)[1].kelvin[0]

    assert kelvin([400, 470]) == pytest.approx((296 + 275 + 18.8 + 2.209) / 2)
    assert kelvin([400, 0]) == pytest.approx(296)
    assert kelvin([300, 300.2], "K") == pytest.approx(300.1)
    with pytest.raises(InputError, match=r"3 sensors, but \[hot\] has 2 sensor_polynomials"):
        kelvin([400, 400, 400])
    with pytest.raises(InputError, match="is in counts"):
        kelvin([400, 400], "counts", ())

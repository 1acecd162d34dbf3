"""AVHRR's line numbers and times, each of which can mend the other."""

import numpy as np
import pytest

from tircal_stream.readers.avhrr.clock import Clock, Stamps, are_in_step, thermometer_readings

DAY = 86_400_000
LINES = np.r_[1:100, 103:200, 900:1000]


@pytest.fixture(params=[500, 500 / 3], ids=["gac", "lac"])
def period(request):
    return request.param


def times_of(lines, period):
    return np.rint(15_000 * DAY + lines * period)


@pytest.mark.parametrize(
    "numbers",
    [LINES, np.arange(len(LINES)), (LINES + 65_500) % 65_536, LINES % 150, 0 * LINES],
    ids=["counting gaps", "not counting gaps", "wrapping", "starting again", "absent"],
)
def test_sound_times_stand_however_the_lines_are_numbered(period, numbers):
    times = times_of(LINES, period)
    np.testing.assert_array_equal(Clock.of(Stamps(numbers, times), period).milliseconds, times)


@pytest.mark.parametrize("step", [-1000, 70, 60_000])
def test_a_clock_that_is_set_is_believed(period, step):
    times = times_of(LINES, period) + step * (LINES > 150)
    clock = Clock.of(Stamps(LINES, times), period)
    np.testing.assert_array_equal(clock.milliseconds, times)
    assert not (clock.wrong_number | clock.wrong_time).any()


@pytest.mark.parametrize("seed", range(20))
def test_flipped_bits_are_mended(period, seed):
    random, truth = np.random.default_rng(seed), times_of(LINES, period)
    scans = random.permutation([0, 40, 41, 60, 98, 120, 150, 220, 221, 222, len(LINES) - 1])
    numbers, times = LINES.copy(), truth.copy()
    numbers[scans[:5]] ^= 1 << random.integers(0, 16, 5)
    times[scans[5:]] += random.choice([-1, 1], 6) * 2.0 ** random.integers(13, 40, 6)
    clock = Clock.of(Stamps(numbers, times), period)
    np.testing.assert_allclose(clock.milliseconds, truth, rtol=0, atol=1)
    assert set(np.flatnonzero(clock.wrong_time)) == set(scans[5:])


@pytest.mark.parametrize(
    ("scans", "error"),
    [(slice(20, 50), 8192), (slice(250, None), -DAY), (slice(30), 365 * DAY), (slice(9), np.nan)],
)
def test_a_long_run_of_wrong_times_is_mended(period, scans, error):
    times = (truth := times_of(LINES, period)).copy()
    times[scans] += error
    found = Clock.of(Stamps(LINES, times), period).milliseconds
    np.testing.assert_allclose(found, truth, rtol=0, atol=1)


def test_scans_are_told_from_quiet_counts_even_after_a_noisy_start(period):
    counts = np.random.default_rng(0).integers(200, 202, len(LINES))
    numbers, times = counts.copy(), 15_000 * DAY + counts * 65_537.0
    assert not are_in_step(Stamps(numbers, times), period)
    numbers[-20:], times[-20:] = LINES[-20:], times_of(LINES[-20:], period)
    assert are_in_step(Stamps(numbers, times), period)


def test_midnight_at_the_end_of_a_leap_year():
    date = np.array([[2008, 2009, 2009], [366, 1, 0], [DAY - 250, 250, 750]])
    found = Stamps.of(np.arange(3), *date).milliseconds
    midnight = np.datetime64("2009-01-01", "ms").astype(int)
    np.testing.assert_array_equal(found, [midnight - 250, midnight + 250, np.nan])


def test_dropouts_do_not_shift_the_thermometers_turns(period):
    is_gac = period == 500
    cycle = np.array([0, 203, 201, 204, 202] if is_gac else [0, 201, 202, 203, 204], float)
    counts = cycle[(LINES + 2 * (LINES > 500)) % 5]
    counts[[0, 1, 50, 51, 52, 53, 54, 55, 197]] = 0
    readings = thermometer_readings(counts, times_of(LINES, period), period, is_gac)
    expected = np.where(counts[:, None] == [201, 202, 203, 204], counts[:, None], np.nan)
    np.testing.assert_array_equal(readings, expected)

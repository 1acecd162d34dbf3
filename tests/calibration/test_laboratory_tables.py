"""A scanner's laboratory table, against a response that is an exact parabola."""

import numpy as np
import pytest

from tircal_stream.calibration.coefficients.laboratory import Table

DARK, SLOPE, BEND = 700.0, 90.0, -0.2


def response(radiance):
    return DARK + SLOPE * radiance + BEND * radiance**2


def table(radiance, sign=1):
    radiance = np.array(radiance, float)
    return Table.of(sign * response(radiance)[:, None], radiance)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("radiance", [[10, 12, 19, 31, 50], [10, 40, 90], [10, 19, 22]])
def test_it_reaches_the_dark_count_along_the_parabola(radiance, sign):
    made = table(radiance, sign)
    np.testing.assert_allclose(made.radiance[0], [0, *radiance])
    assert made.counts[0, 0] == pytest.approx(sign * DARK)
    assert made.radiance_at(sign * response(np.array([radiance[1]]))) == pytest.approx(radiance[1])


def test_the_parabola_goes_through_the_knots_nearest_twice_and_thrice_the_first():
    radiance = np.array([10.0, 12, 19, 24, 31, 50])
    errors = np.array([0, 40, 0, -40, 0, 40])
    assert Table.of((response(radiance) + errors)[:, None], radiance).counts[0, 0] == pytest.approx(
        DARK
    )


@pytest.mark.parametrize("radiance", [[10, 30], [10, 15, 19]])
def test_too_short_a_series_runs_on_straight(radiance):
    first, second = radiance[:2]
    dark = table(radiance).counts_at(np.zeros(1))
    assert dark == pytest.approx(DARK - BEND * first * second)


@pytest.mark.parametrize(
    ("last", "bends"), [(2.45, True), (2.55, False), (1.1, True), (0.9, False)]
)
def test_a_bend_that_halves_or_doubles_the_slope_is_not_believed(last, bends):
    """With counts 0, 1 and `last`, the parabola's chord down to zero has the slope 3 - last."""
    made = Table.of(np.c_[[0, 1, last]], np.array([1.0, 2, 3]))
    assert (made.radiance[0, 0] == 0) == bends


def test_a_detector_with_fewer_set_points_keeps_its_own_line():
    radiance = np.array([10.0, 20, 30, 40])
    counts = np.tile(DARK + SLOPE * radiance[:, None], 4)
    counts[3, 1] = counts[1:3, 2] = counts[1:, 3] = np.nan
    made = Table.of(counts, radiance)
    assert made.known.tolist() == [True, True, True, False]
    assert (np.diff(made.radiance[:3]) > 0).all()
    for wanted in (3.0, 25.0, 70.0):
        np.testing.assert_allclose(made.counts_at(np.full(4, wanted))[:3], DARK + SLOPE * wanted)


@pytest.mark.parametrize(("cold", "hot"), [(2.0, 4.0), (11.0, 18.0), (21.0, 38.0)])
def test_the_responsivity_between_two_blackbodies_is_the_parabolas_chord(cold, hot):
    made = table([10, 20, 40, 80, 160])
    found = made.responsivity_between(np.array([cold]), np.array([hot]))
    assert found == pytest.approx(SLOPE + BEND * (cold + hot))


def test_the_responsivity_near_the_top_is_the_last_chord():
    with np.errstate(invalid="ignore"):  # as its caller has it
        found = table([10, 20, 40, 60]).responsivity_between(np.array([45.0]), np.array([50.0]))
    assert found == pytest.approx(SLOPE + BEND * (40 + 60))


def test_a_knot_too_close_to_the_last_is_passed_over():
    radiance = np.array([10, 10.3, 20, 40, 100])
    counts = response(radiance) + np.array([0, 3, 0, 0, 0])
    found = Table.of(counts[:, None], radiance).responsivity_between(*np.c_[[10.1, 10.2]])
    assert found == pytest.approx(SLOPE + BEND * 20.3)

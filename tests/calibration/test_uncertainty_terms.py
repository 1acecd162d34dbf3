"""Each term of the stated uncertainty, against the formulas of docs/algorithm.md."""

import numpy as np
import pytest

from tests import exact, twins
from tests.exact import COLD, HOT, NOISE, RESPONSIVITY, SCENE, VIEWS, by_scan
from tests.granules import toy

PERFECT = {"temperature_uncertainty": 0}
GREY = {"temperature_uncertainty": 0.3, "emissivity": 0.8, "surround_temperature": 270}
OF_A_MEAN = NOISE**2 / VIEWS


def perfect(band=None, **keys):
    """An instrument whose thermometers add no error, unless `keys` say so."""
    return toy(band, **{"detectors": 2, "cold": PERFECT, "hot": PERFECT} | keys)


def stated(raw, instrument, name="radiance_uncertainty", **options):
    """(scan, band, column), of the first detector."""
    return exact.images(raw, instrument, name, products="uncertainty", **options)[:, :, 0]


def formula(instrument, noise=NOISE**2, cold=OF_A_MEAN, hot=OF_A_MEAN, kelvin_errors=None):
    """(band, column) errors of radiance and temperature, from three variances in counts."""
    bodies = instrument.cold, instrument.hot
    kelvin_errors = kelvin_errors or [body.temperature_uncertainty for body in bodies]
    results = []
    for band in instrument.bands:
        ends, errors = [], []
        for body, kelvin, error in zip(bodies, (COLD, HOT), kelvin_errors, strict=True):
            mirrored = (1 - body.emissivity) * twins.radiance(band, body.surround_temperature or 99)
            own = body.emissivity * twins.radiance(band, kelvin)
            ends.append(band.space_radiance if body.space else own + mirrored)
            errors.append(0 if body.space else body.emissivity * exact.slope(band, kelvin) * error)
        low, high, scene = (twins.radiance(band, kelvin) for kelvin in (COLD, HOT, SCENE))
        f, gain = (scene - low) / (high - low), (ends[1] - ends[0]) / (high - low) / RESPONSIVITY
        variance = (
            gain**2 * noise
            + (1 - f) ** 2 * (gain**2 * cold + errors[0] ** 2)
            + f**2 * (gain**2 * hot + errors[1] ** 2)
        )
        linear, (c0, c1, c2) = ends[0] + f * (ends[1] - ends[0]), band.correction
        error = np.sqrt(variance) * np.abs(c1 + 2 * c2 * linear)
        kelvin = twins.temperature(band, c0 + c1 * linear + c2 * linear**2)
        results.append((error, error / exact.slope(band, kelvin)))
    return np.swapaxes(results, 0, 1)


def assert_close(found, expected):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=2e-3)


@pytest.mark.parametrize(
    ("band", "keys", "of_a_level"),
    [
        ({}, {}, OF_A_MEAN),
        ({}, {"cold": {"temperature_uncertainty": 0.2}}, OF_A_MEAN),
        ({}, {"hot": {"temperature_uncertainty": 0.2}}, OF_A_MEAN),
        ({}, {"cold": {}, "hot": {"temperature_uncertainty": 0.02}}, OF_A_MEAN),
        ({}, {"cold": GREY, "hot": GREY}, OF_A_MEAN),
        ({"space_radiance": 6.0}, {"cold": {"space": True}}, OF_A_MEAN),
        ({}, {"view_statistic": "median"}, OF_A_MEAN * np.pi / 2),
        ({}, {"smooth_scans": 3}, OF_A_MEAN / 3),
        ({}, {"smooth_scans": 3, "hot": {}}, OF_A_MEAN / 3),
        ({"radiance_correction": [0.3, 0.8, 0.02]}, {"hot": {}}, OF_A_MEAN),
    ],
)
def test_noise_views_and_thermometers_add_up(tmp_path, band, keys, of_a_level):
    instrument = perfect(band, **keys)
    raw = exact.store(tmp_path, exact.members(instrument))
    radiance, kelvin = formula(instrument, cold=of_a_level, hot=of_a_level)
    assert_close(stated(raw, instrument), radiance)
    assert_close(stated(raw, instrument, "brightness_temperature_uncertainty"), kelvin)


def test_falling_counts_have_the_same_uncertainty(tmp_path):
    instrument = perfect(gain_sign="negative", saturation_count=None)
    raw = exact.store(tmp_path, exact.members(instrument, gain=-1, dark=25_000))
    assert_close(stated(raw, instrument), formula(instrument)[0])


def test_noise_is_pooled_by_degrees_of_freedom(tmp_path):
    instrument = perfect()
    members = exact.members(instrument)
    members["hot_counts"] = exact.members(instrument, noise=5, views=4)["hot_counts"]
    pooled = (15 * NOISE**2 + 3 * 5**2) / 18
    expected = formula(instrument, pooled, pooled / 16, pooled / 4)[0]
    assert_close(stated(exact.store(tmp_path, members), instrument), expected)


def test_whole_counts_are_never_quieter_than_their_rounding(tmp_path):
    instrument = perfect()
    members = exact.members(instrument, noise=0)
    for name in ("counts", "cold_counts", "hot_counts"):
        members[name] = members[name].round().astype("u2")
    expected = formula(instrument, 1 / 12, 1 / 12 / VIEWS, 1 / 12 / VIEWS)[0]
    assert_close(stated(exact.store(tmp_path, members), instrument), expected)


@pytest.mark.parametrize(
    ("name", "kelvin", "errors"), [("cold", COLD, (1, 0)), ("hot", HOT, (0, 1))]
)
def test_a_nominal_temperature_is_good_to_a_kelvin(tmp_path, name, kelvin, errors):
    instrument = perfect(**{name: {"nominal_temperature": kelvin}})
    members = exact.members(instrument)
    members[f"{name}_temperature"][:] = np.nan
    raw = exact.store(tmp_path, members)
    assert_close(stated(raw, instrument), formula(instrument, kelvin_errors=errors)[0])
    assert exact.flags_by_scan(raw, instrument) == [16] * 3


def test_borrowed_views_wander_with_the_root_of_the_distance(tmp_path):
    instrument = perfect()
    members = exact.members(instrument, 20, dark=1000 + 3 * by_scan(np.arange(20) % 2))
    members["cold_counts"][8:11] = members["hot_counts"][8:11] = np.nan
    found = stated(exact.store(tmp_path, members), instrument)
    step = 3 * np.sqrt(2) / 0.954  # the median step, as a standard deviation
    for scan, distance in ((7, 0), (8, 1), (9, 2), (10, 1), (11, 0)):
        level = OF_A_MEAN + step**2 * distance
        assert_close(found[scan], formula(instrument, cold=level, hot=level)[0])


@pytest.mark.parametrize("name", ["cold", "hot"])
def test_one_borrowed_view_owes_nothing_to_a_wandering_offset(tmp_path, name):
    instrument = perfect()
    members = exact.members(instrument, 20, dark=1000 + 30 * by_scan(np.arange(20) % 2))
    members[f"{name}_counts"][9] = np.nan
    raw = exact.store(tmp_path, members)
    assert_close(stated(raw, instrument), formula(instrument)[0])
    kelvin = exact.images(raw, instrument, "brightness_temperature")
    np.testing.assert_allclose(kelvin - SCENE, 0, atol=2e-3)


def test_half_the_difference_between_two_lenders_is_added(tmp_path):
    instrument = perfect()
    members = exact.members(instrument, 21, gain=by_scan(1 + 0.002 * np.sign(np.arange(21) - 10)))
    members["hot_counts"][10] = np.nan
    found = stated(exact.store(tmp_path, members), instrument)[10]
    for band, contrast in enumerate(exact.contrast(instrument)):
        expected = formula(instrument, hot=OF_A_MEAN + (0.002 * contrast) ** 2)[0]
        assert_close(found[band], expected[band])


def test_an_excursion_adds_its_share_of_the_contrast_to_both_views(tmp_path):
    instrument = perfect(gain_tolerance=0.01)
    members, contrasts = exact.members(instrument, 100), exact.contrast(instrument)
    members["hot_counts"][40:70] += 0.03 * contrasts
    raw = exact.store(tmp_path, members)
    found = stated(raw, instrument, scans="55:56")[0]
    for band, contrast in enumerate(1.03 * contrasts):
        f = (exact.glow(instrument, SCENE) - exact.glow(instrument, COLD))[:, band]
        f *= RESPONSIVITY / contrast
        level = OF_A_MEAN + (0.03 * contrast) ** 2
        assert_close(found[band], np.sqrt(NOISE**2 + ((1 - f) ** 2 + f**2) * level) / RESPONSIVITY)
    kelvin = exact.images(raw, instrument, "brightness_temperature")
    np.testing.assert_allclose(kelvin - SCENE, 0, atol=2e-3)


@pytest.mark.parametrize(("sigmas", "counted"), [(3.8, False), (4.2, True)])
def test_a_shift_by_smoothing_counts_beyond_four_times_the_noise(tmp_path, sigmas, counted):
    instrument, shift = perfect(smooth_scans=3), sigmas * np.sqrt(OF_A_MEAN)
    members = exact.members(instrument, 9, dark=1000 + 1.5 * shift * by_scan(np.arange(9) == 4))
    level = OF_A_MEAN / 3 + counted * shift**2
    found = stated(exact.store(tmp_path, members), instrument)[4]
    assert_close(found, formula(instrument, cold=level, hot=level)[0])


@pytest.mark.parametrize(("gain", "flag"), [(1, 0), (1.009, 0), (1.0115, 16), (0.95, 16)])
def test_a_table_states_noise_anchoring_stored_gain_and_mismatch(tmp_path, gain, flag):
    instrument = perfect({"laboratory_table": True}, hot={}, stored_gain_uncertainty=0.001)
    tables = exact.write_tables(tmp_path / "cal", instrument)
    raw = exact.store(tmp_path, exact.members(instrument, gain=gain))
    assert exact.flags_by_scan(raw, instrument, calibration=tables) == [flag] * 3
    per_count = 1 / RESPONSIVITY / (gain if flag else 1)
    found = stated(raw, instrument, calibration=tables)[1]
    radiance = exact.images(raw, instrument, "radiance", calibration=tables)[1, :, 0]
    for index, band in enumerate(instrument.bands):
        centre = twins.radiance(band, [COLD, HOT]).mean()
        linear = centre + (twins.radiance(band, SCENE) - centre) * (1 if flag else gain)
        anchoring = (2 * OF_A_MEAN * per_count**2 + (0.05 * exact.slope(band, HOT)) ** 2) / 4
        of_gain = (0.001**2 + (gain - 1) ** 2) * (linear - centre) ** 2
        np.testing.assert_allclose(radiance[index], linear, rtol=1e-5)
        expected = np.sqrt((NOISE * per_count) ** 2 + anchoring + of_gain)
        np.testing.assert_allclose(found[index], expected, rtol=0.01)


def test_a_stored_gain_is_anchored_on_the_one_view_that_is_left(tmp_path):
    instrument = perfect(stored_gain_uncertainty=0.01)
    tables = exact.write_tables(tmp_path / "cal", instrument)
    members = exact.members(instrument, dark=1300)
    members["hot_counts"][:] = np.nan
    raw, scene = exact.store(tmp_path, members), exact.glow(instrument, SCENE)
    from_anchor = (scene - exact.glow(instrument, COLD)).T
    variance = (NOISE**2 + OF_A_MEAN) / RESPONSIVITY**2 + (0.01 * from_anchor) ** 2
    assert_close(stated(raw, instrument, calibration=tables), np.sqrt(variance))
    assert_close(stated(raw, instrument, "radiance", calibration=tables), scene.T)
    assert exact.flags_by_scan(raw, instrument, calibration=tables) == [16] * 3

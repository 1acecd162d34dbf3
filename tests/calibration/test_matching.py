"""When a match between two bands is believed, and how two bands' shifts combine."""

import numpy as np
import pytest
from scipy import ndimage

from tircal_stream.calibration.registration.detail import detail_of
from tircal_stream.calibration.registration.matching import Window, _search, measure
from tircal_stream.calibration.registration.offsets import Shift

DETECTORS, WIDTH, MARGIN = 64, 512, 60


def ground(seed, columns=WIDTH + 4 * MARGIN):
    noise = np.random.default_rng(seed).normal(size=(2, DETECTORS, columns))
    return ndimage.gaussian_filter(noise, (0, 1, 1), mode="wrap").astype("f4")


def window(reference, band, margin=MARGIN):
    first = 2 * MARGIN
    own = detail_of(reference)[..., first : first + WIDTH]
    return Window(own, detail_of(band)[..., first - margin : first + WIDTH + margin])


def measured(reference, band, margin=MARGIN):
    return measure([window(reference, band, margin)])


@pytest.mark.parametrize("seed", range(3))
def test_ground_that_repeats_like_rows_of_crops_gives_no_offset(seed):
    fields = np.tile(ground(seed, 47), 16)
    assert measured(fields, np.roll(fields, 7, axis=2)).origin == "unknown"


@pytest.mark.parametrize("apart", [-30, 9, 30])
@pytest.mark.parametrize(("strength", "origin"), [(0.55, "measured"), (0.85, "unknown")])
def test_a_second_match_must_be_far_weaker_than_the_best(apart, strength, origin):
    scene = ground(0)
    found = measured(scene, np.roll(scene, 7, 2) + strength * np.roll(scene, 7 + apart, 2))
    assert found.origin == origin
    assert found.offset[0] == pytest.approx(7 if origin == "measured" else 0, abs=0.1)


def test_a_search_too_narrow_to_hold_a_rival_proves_nothing():
    scene = ground(0)
    assert measured(scene, np.roll(scene, 1, 2), margin=12).origin == "measured"
    assert measured(scene, np.roll(scene, 1, 2), margin=4).origin == "unknown"


def test_lines_that_match_only_faintly_have_no_say_in_the_first_guess():
    scene = ground(0)
    band = np.roll(scene, 7, 2)
    band[:, 16:] = 0.4 * np.roll(band, 7, 1)[:, 16:] + ground(1)[:, 16:]
    start = _search([window(scene, band)])
    assert start == pytest.approx((7, 0, 0), abs=0.5)


def test_the_stated_error_is_the_scatter_of_repeated_measurements():
    found = []
    for seed in range(30):
        scene, noise = ground(seed), 1.5 * ground(100 + seed)
        found.append(measured(scene, np.roll(scene, (3, 7), (1, 2)) + noise))
    residuals = np.array([each.offset for each in found]) - (7, 3, 3)
    errors = np.array([each.error for each in found])
    assert errors.min() > 0.02  # so that the assumed error of interpolating is the lesser part
    assert np.sqrt(np.mean((residuals / errors) ** 2)) == pytest.approx(0.9, abs=0.2)


def place(shift, line, column, detectors):
    """Where a band sees what the band that its `shift` is against sees at (line, column)."""
    along = line / max(detectors - 1, 1)
    lines = shift.first_line * (1 - along) + shift.last_line * along
    return line + lines, column + shift.columns


@pytest.mark.parametrize("detectors", [2, 16, 256])
def test_a_shift_against_another_band_leads_to_the_same_ground(detectors):
    random = np.random.default_rng(detectors)
    reach = np.array([80, detectors / 5, detectors / 5])
    for _ in range(20):
        ours, theirs = (Shift(*random.uniform(-reach, reach)) for _ in range(2))
        seen = random.uniform(0, detectors - 1, 5), random.uniform(0, 999, 5)
        by_way_of_theirs = place(
            ours.against(theirs, detectors), *place(theirs, *seen, detectors), detectors
        )
        np.testing.assert_allclose(by_way_of_theirs, place(ours, *seen, detectors), atol=1e-9)

"""The stated uncertainty against the truth, after sparse series and with shared noise."""

import json

import numpy as np
import pytest
import zarr
from scipy import stats

import tircal_stream as tc
from benchmarks import real_cameras
from benchmarks.bolometer import BAND, COLUMNS, Bolometer, coverage
from tests import exact
from tests.granules import toy
from tircal_stream.lab.fitting.shared_noise import measure_noise
from tircal_stream.product.calibrations.residuals import Residuals, widening
from tircal_stream.product.calibrations.store import load

UNKNOWN = "the fit's own error is unknown"
PERFECT = {"source": 0, "bend": 0}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def advice(camera, calibration, housing=None):
    raw, out = camera.granule([300], 2, housing), calibration.with_name("out")
    options = {"calibration": calibration, "products": "uncertainty-parts", "overwrite": True}
    return " ".join(tc.calibrate(raw, out, **options).warnings)


@pytest.mark.parametrize(
    ("habits", "series", "housing"),
    [
        ({}, {"kelvin": [293, 298]}, None),
        (PERFECT, {"kelvin": [293, 298], "source_uncertainty": 0}, None),
        ({"source": 0.5}, {"kelvin": [293, 298], "source_uncertainty": 0.5}, None),
        ({"housing": 0.5}, {"kelvin": [293, 298, 293], "housing": [293, 293, 297]}, 298),
    ],
    ids=["usual source", "flicker alone", "stated source", "housing"],
)
def test_about_two_thirds_of_errors_are_covered_after_a_fit_with_no_freedom(
    tmp_path, habits, series, housing
):
    assert 0.55 < coverage(tmp_path, habits, series, housing) < 0.85


@pytest.mark.parametrize(("size", "every"), [(2, 2), (3, 5)])
def test_so_they_are_on_the_real_jade_camera(real_data, tmp_path, size, every):
    ratios = np.abs(np.concatenate(real_cameras.jade_subsets(real_data, tmp_path, size, every)))
    assert 0.55 < np.mean(ratios < 1) < 0.8
    assert np.mean(ratios < 2) > 0.85


def test_each_part_is_what_averaging_leaves(tmp_path):
    camera = Bolometer(0, pixel=3, stripes=4, flicker=6, **PERFECT)
    camera.fit(tmp_path / "cal", [280, 290, 300, 310, 320], frames=200)
    errors, stated = camera.look(tmp_path / "cal", [300] * 150)
    of_frames = np.nanmean(errors, axis=(1, 2), keepdims=True)
    stripes = sum(np.nanmean(errors - of_frames, axis, keepdims=True) for axis in (1, 2))
    found = {
        "common": of_frames,
        "structured": stripes,
        "independent": errors - of_frames - stripes,
    }
    for part, values in found.items():
        assert rms(stated[part]) == pytest.approx(rms(values), rel=0.2), part
    np.testing.assert_allclose(sum(stated[part] ** 2 for part in found), stated["total"] ** 2, 0.02)


@pytest.mark.parametrize("flicker", [0, 10])
def test_the_noise_in_the_maps_grows_with_the_distance_from_them(tmp_path, flicker):
    camera = Bolometer(1, stripes=0, flicker=flicker, **PERFECT)
    camera.fit(tmp_path / "cal", [293, 298], frames=15)
    errors, stated = camera.look(tmp_path / "cal", [295.5, 312])
    scatter = np.nanstd(errors, axis=(1, 2))
    assert scatter[1] > 1.5 * scatter[0]
    np.testing.assert_allclose(np.nanmean(stated["independent"], (1, 2)), scatter, rtol=0.15)


def test_stripes_that_the_maps_leave_are_structured(tmp_path):
    camera = Bolometer(2, pixel=1, stripes=0, flicker=0, **PERFECT)
    camera.bend = camera.random.normal(0, 0.004, COLUMNS)
    camera.fit(tmp_path / "cal", [278, 290, 300, 313])
    errors, stated = camera.look(tmp_path / "cal", [295])
    assert rms(stated["structured"]) == pytest.approx(np.nanstd(errors), rel=0.25)
    assert rms(stated["independent"]) < rms(stated["structured"]) / 2


def test_lost_frames_fill_and_wild_pixels_do_not_pass_for_shared_noise():
    frames = Bolometer(3, stripes=0, flicker=0).frames(300, 40).astype(float)
    frames[:, 4, 5] += np.random.default_rng(0).normal(0, 500, 40)
    level, sigma = np.median(frames, axis=0), frames.std(axis=0, ddof=1)
    frames[7], frames[20, 3], frames[9, :, 8] = 0, 65535, np.nan
    noise = measure_noise(frames, level, sigma)
    assert noise.pixel == pytest.approx(9, rel=0.1)
    assert noise.stripes + noise.flicker < 0.1


@pytest.mark.parametrize(
    ("kelvin", "housing", "known"),
    [
        ([293, 313], None, "unknown"),
        ([293, 313] * 4, None, "unknown"),
        ([293, 293.02, 293.05, 313, 313.04], None, "unknown"),
        ([283, 298, 313], None, "poorly known"),
        ([283, 293, 303, 313], [290, 300, 290, 290], "poorly known"),
        ([283, 293, 303, 313], None, None),
        ([283, 293, 303, 313] * 2, [290] * 4 + [300] * 4, None),
    ],
)
def test_too_few_set_points_are_said_to_leave_the_error_unknown(tmp_path, kelvin, housing, known):
    camera = Bolometer(0, flicker=0, housing=0.5, **PERFECT)
    fit = camera.fit(tmp_path / "cal", kelvin, 10, housing)
    assert ("own error" in " ".join(fit.warnings)) == (known == "unknown")
    said = advice(camera, tmp_path / "cal", 295.0)
    assert f"own error is {known}" in said if known else "own error" not in said
    common = camera.look(tmp_path / "cal", [300], 295.0)[1]["common"]
    assert (rms(common) / exact.slope(BAND, 300.0) > 0.07) == bool(known)


def test_an_earlier_releases_calibration_gets_the_assumed_error_too(tmp_path):
    camera = Bolometer(0)
    camera.fit(tmp_path / "cal", [293, 298])
    now = camera.look(tmp_path / "cal", [310])[1]
    assert "Fit it again" not in advice(camera, tmp_path / "cal")
    attributes = zarr.open_group(tmp_path / "cal", use_consolidated=False).attrs
    stored = json.loads(attributes["assessment"])
    attributes["assessment"] = json.dumps({k: stored[k] for k in ("bands", "left_out", "warnings")})
    then = camera.look(tmp_path / "cal", [310])[1]
    assert rms(then["common"]) == pytest.approx(rms(now["common"]), rel=0.2)
    said = advice(camera, tmp_path / "cal")
    assert UNKNOWN in said
    assert "Fit it again" in said


def test_a_housing_that_has_no_term_is_said_to_be_left_out(tmp_path):
    camera = Bolometer(0)
    camera.fit(tmp_path / "cal", [283, 293, 303, 313], 5, [295.0] * 4)
    assert "no term" not in advice(camera, tmp_path / "cal", 295.2)
    assert "no term" in advice(camera, tmp_path / "cal", 296.5)


@pytest.mark.parametrize("value", [-1, np.nan])
def test_a_source_uncertainty_that_cannot_be_is_refused(tmp_path, tircal, value):
    call = "lab", "fit", tmp_path / "series", tmp_path / "cal", "--source-uncertainty", value
    assert tircal(*call).refuses("--source-uncertainty must lie")


def test_the_widening_is_students_t():
    for freedom in (1, 2, 3, 5, 10, 100):
        assert widening(freedom) == pytest.approx(stats.t.ppf(stats.norm.cdf(1), freedom), rel=0.01)


def test_a_scanners_table_of_two_set_points_states_an_error_and_warns(tmp_path):
    instrument = toy({"laboratory_table": True}, stored_gain_uncertainty=0)
    raw, stated = exact.store(tmp_path, exact.members(instrument)), []
    tc.synth(
        tmp_path / "series",
        instrument=instrument,
        layout="series",
        settings={"setpoints": [280, 330]},
    )
    for source in (None, 2):
        options = {"instrument": instrument, "overwrite": True}
        fit = tc.lab.fit(
            tmp_path / "series", tmp_path / "cal", source_uncertainty=source, **options
        )
        assert UNKNOWN in " ".join(fit.warnings)
        stated.append(load(tmp_path / "cal").for_scanner(instrument.bands[0]).error)
    assert stated[0] > 0.005
    assert stated[1] == pytest.approx(2 * 2**0.5 / 50, rel=0.1)
    options |= {"calibration": tmp_path / "cal", "products": "uncertainty"}
    assert UNKNOWN in " ".join(tc.calibrate(raw, tmp_path / "out", **options).warnings)


def test_a_tables_ragged_knots_are_not_taken_for_a_bend():
    random, kelvin, model = np.random.default_rng(0), np.linspace(290, 330, 9), BAND.model()
    stated, true = [], []
    for _ in range(100):
        knots = random.normal(0, 0.3, 9)
        held_out = np.pad((knots[:-2] + knots[2:]) / 2 - knots[1:-1], 1)
        points = [
            {"temperature": k, "accuracy": error, "held_out": True}
            for k, error in zip(kelvin, held_out, strict=True)
        ]
        stated.append(Residuals.of(points, model).table_error(None))
        between = random.uniform(290, 330, 20)
        true += list(
            np.interp(between, kelvin, knots) * model.slope(between) / model.radiance(between)
        )
    assert rms(stated) == pytest.approx(rms(true), rel=0.2)

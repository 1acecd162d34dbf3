"""A camera's housing, a grey source, sparse series, and the fit's residual in the uncertainty."""

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import exact, granules
from tests.granules import put, read, toy

CAMERA = toy(
    kind="frame",
    detectors=32,
    valid_counts=None,
    saturation_count=None,
    adc_bits=None,
    bands=[{"name": "b", "wavelength": 10.5, "bandwidth": 1.0, "rows": [0, 32]}],
)
BAND = CAMERA.bands[0]


def synth(path, **settings):
    settings = {
        "columns": 40,
        "bad_pixels": 0,
        "integration_times": [2e-3],
        "nedt": 0.03,
    } | settings
    layout = "series" if path.name == "series" else "scan"
    return tc.synth(path, instrument=CAMERA, layout=layout, overwrite=True, settings=settings)[0]


def fitted(folder, options=None, **settings):
    series = synth(folder / "series", **{"scans": 20} | settings)
    return tc.lab.fit(series, folder / "cal", instrument=CAMERA, overwrite=True, **options or {})


def frames(raw, name="brightness_temperature", **options):
    return exact.images(raw, None, name, calibration=raw.with_name("cal"), **options)[:, 0]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    fit = fitted(folder, housing_temperatures=[285, 305], integration_times=[1.5e-3, 2e-3])
    assert fit.bands["b"].housing_share == pytest.approx(0.3 * 1.14, rel=0.02)
    return folder


@pytest.mark.parametrize("kelvin", [270, 330])
def test_each_frame_loses_its_own_housing_pixel_by_pixel(lab, kelvin):
    housing = {"housing_temperatures": [280, 293, 312], "integration_times": [1.8e-3]}
    raw = synth(lab / "raw", scans=30, temperature=kelvin, **housing)
    error = frames(raw).reshape(10, 3, 32, 40).mean(axis=0) - kelvin
    assert np.abs(error.mean(axis=(1, 2))).max() < 0.03
    assert error.std(axis=(1, 2)).max() < 0.03
    assert not frames(raw, "quality").any()
    tc.calibrate(raw, lab / "out", calibration=lab / "cal", packed=True, overwrite=True)
    assert read(lab / "out")["housing_temperature"][:3].tolist() == [280, 293, 312]


def test_frames_without_it_or_far_from_the_series_are_flagged(lab):
    raw = synth(
        lab / "raw", scans=6, temperature=300, housing_temperatures=[295, 314, 316, 274, 290, 290]
    )
    zarr.open_array(raw / "housing_temperature")[4:] = np.nan, 0
    summary = tc.calibrate(
        raw, lab / "out", calibration=lab / "cal", products="uncertainty-parts", overwrite=True
    )
    product = read(lab / "out")
    assert product["quality"][0, :, 0, 0].tolist() == [0, 0, 16, 16, 16, 16]
    assert "lacking for 2 frames" in summary.warnings[0]
    assert "2 frames is far from the laboratory's 285.0 to 305.0 K" in summary.warnings[1]
    common = product["radiance_uncertainty_common"][0].mean(axis=(1, 2))
    assert 1.2 < common[1] / common[0] < np.hypot(1, 0.9)
    assert common[4] == pytest.approx(0.342 * 10 * exact.slope(BAND, 295.0), rel=0.03)
    assert (frames(synth(lab / "raw", scans=2), "quality") & 16).all()


def test_a_resume_notices_another_housing_temperature(lab):
    raw, options = (
        synth(lab / "raw", scans=2, housing_temperatures=[290]),
        {"calibration": lab / "cal"},
    )
    tc.calibrate(raw, lab / "out", overwrite=True, **options)
    zarr.open_array(raw / "housing_temperature")[1] = 291
    with pytest.raises(tc.InputError, match="input differs"):
        tc.calibrate(raw, lab / "out", resume=True, **options)


def test_renewal_and_cross_calibration_keep_the_term(lab, tmp_path):
    aged = {"ageing": 0.01, "scans": 30}
    cold = synth(tmp_path / "cold", temperature=280, housing_temperatures=[303], **aged)
    warm = synth(tmp_path / "warm", temperature=320, housing_temperatures=[287], **aged)
    renewal = tc.lab.renew(lab / "cal", cold, warm, tmp_path / "renewed")
    assert renewal.bands["b"].scene_temperatures == pytest.approx([280, 320], abs=0.1)
    raw = synth(
        tmp_path / "raw", gain_error=0.04, housing_temperatures=[286, 304], ageing=0.01, scans=30
    )
    tc.calibrate(raw, tmp_path / "out", calibration=tmp_path / "renewed")
    truth = granules.truth(granules.model(None, CAMERA, scans=30, columns=40))
    np.save(tmp_path / "truth.npy", truth)
    tc.lab.crosscal(tmp_path / "out", tmp_path / "truth.npy", output=tmp_path / "cal")
    error = np.where(frames(raw, "quality"), np.nan, frames(raw) - truth[0])
    assert np.abs(np.nanmean(error.reshape(15, 2, -1), axis=(0, 2))).max() < 0.04


def test_one_housing_temperature_fits_no_term_but_bounds_the_frames(tmp_path):
    assert np.isnan(fitted(tmp_path, housing_temperatures=[295]).bands["b"].housing_share)
    raw = synth(tmp_path / "raw", scans=2, temperature=300, housing_temperatures=[296.5, 298])
    assert frames(raw, "quality")[:, 0, 0].tolist() == [0, 16]
    assert not frames(synth(tmp_path / "raw", scans=2, temperature=300), "quality").any()


def test_a_housing_that_only_follows_the_source_is_not_fitted(tmp_path):
    group = zarr.open_group(synth(tmp_path / "series", scans=5))
    put(group, "housing_temperature", 270 + group["temperature"][...] / 12, ["setpoint"])
    fit = tc.lab.fit(tmp_path / "series", tmp_path / "cal", instrument=CAMERA)
    assert "cannot be fitted" in fit.warnings[0]


def test_a_grey_source(tmp_path, tircal):
    grey, errors = {"source_emissivity": 0.97, "source_surround": 296}, []
    for options in ({}, {"emissivity": 0.97, "surround": 296}):
        fitted(tmp_path, options, **grey)
        errors.append(
            [frames(synth(tmp_path / "raw", scans=1, temperature=k)).mean() - k for k in (265, 350)]
        )
    assert errors[0][0] < -1 < 1 < errors[0][1]
    assert np.abs(errors[1]).max() < 0.04
    call = ("lab", "fit", tmp_path / "series", tmp_path / "other", "--emissivity", 0.97)
    assert tircal(*call).refuses("needs --surround")
    assert tircal(*call, "--surround", 23).refuses("Celsius")


def test_a_scanners_table_has_the_grey_sources_radiance(tmp_path):
    tc.synth(
        tmp_path / "series", instrument=toy(), layout="series", settings={"setpoints": [280, 330]}
    )
    tc.lab.fit(
        tmp_path / "series", tmp_path / "cal", instrument=toy(), emissivity=0.9, surround=300
    )
    expected = 0.9 * exact.glow(toy(), [280, 330]) + 0.1 * exact.glow(toy(), 300)
    np.testing.assert_allclose(read(tmp_path / "cal")["radiance"], expected.T)


def exact_series(folder, kelvin, error=0.0, dtype="f4"):
    """One frame at each set point, of pixels that are all alike. The source is `error` K off."""
    counts = 1000 + 600 * BAND.radiance(np.add(kelvin, error))
    group = granules.write(folder / "series", {}, temperature=(np.array(kelvin, float),))
    put(
        group,
        "counts",
        np.broadcast_to(counts[:, None, None, None], (len(kelvin), 1, 32, 6)).astype(dtype),
    )
    return folder / "series"


def stated_error(folder, kelvin):
    counts = 1000 + 600 * BAND.radiance(kelvin)
    np.save(folder / "raw.npy", np.broadcast_to(counts[:, None, None], (len(kelvin), 32, 6)))
    return frames(folder / "raw.npy", "brightness_temperature_uncertainty", products="uncertainty")[
        :, 0, 0
    ]


def test_one_averaged_frame_at_each_set_point_with_the_ends_repeated(tmp_path, tircal):
    series = exact_series(tmp_path, [270, 300, 330, 360, 360, 330, 270])
    fit = tc.lab.fit(series, tmp_path / "cal", instrument=CAMERA)
    assert not fit.left_out
    assert max(abs(point.accuracy) for point in fit.bands["b"].setpoints) < 1e-3
    assert np.isnan([point.nedt for point in fit.bands["b"].setpoints]).all()
    assert tircal("report", tmp_path / "cal", tmp_path / "cal.html").code == 0


def test_a_repeated_set_point_is_held_out_with_its_twin(tmp_path):
    series = exact_series(tmp_path, [270, 290, 310, 310, 330], error=[0, 0, 0.5, 0.5, 0])
    points = tc.lab.fit(series, tmp_path / "cal", instrument=CAMERA).bands["b"].setpoints
    assert points[2].accuracy == pytest.approx(0.5, abs=0.01)


def test_the_residual_is_in_the_uncertainty_and_grows_outside_the_range(tmp_path):
    random, kelvin, within = np.random.default_rng(1), np.linspace(270, 350, 12), []
    for _ in range(12):
        series = exact_series(tmp_path, kelvin, error=random.normal(0, 0.3, 12))
        tc.lab.fit(series, tmp_path / "cal", instrument=CAMERA, overwrite=True)
        fresh = random.uniform(275, 345, 30)
        within += list(np.abs(random.normal(0, 0.3, 30)) < stated_error(tmp_path, fresh))
    assert 0.6 < np.mean(within) < 0.85
    middle, end, beyond = stated_error(tmp_path, np.array([310.0, 350, 420]))
    assert middle < end < beyond / 1.5


@pytest.mark.parametrize("keys", [{}, {"valid_counts": [0, 16383]}])
def test_the_saturation_temperature_is_that_of_the_limit_applied(tmp_path, keys):
    camera = granules.variant(CAMERA, **keys)
    series = exact_series(tmp_path, [270, 300, 330, 360], dtype="u2")
    [found] = (
        tc.lab.fit(series, tmp_path / "cal", instrument=camera).bands["b"].saturation_temperatures
    )
    assert found["temperature"] == pytest.approx(BAND.brightness_temperature(15383 / 600), abs=0.1)

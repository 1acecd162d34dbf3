"""Tables, fallback coefficients, flat fields and cross-calibration, for scanners."""

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import granules, twins
from tests.granules import read
from tircal_stream.simulate import zarr_output


@pytest.fixture
def fit(tircal, tmp_path):
    def run(*arguments, flags=(), **changes):
        zarr_output.write_series(
            granules.model(*arguments, **changes), tmp_path / "series", overwrite=True
        )
        return tircal(
            "lab", "fit", tmp_path / "series", tmp_path / "cal", "--json", "--overwrite", *flags
        ).json

    return run


def calibrated(tmp_path, **options):
    summary = tc.calibrate(tmp_path / "raw", tmp_path / "out", overwrite=True, **options)
    return read(tmp_path / "out"), summary


@pytest.mark.parametrize(
    ("band", "kelvin", "allowed"),
    [("mir1", 750, 3), ("mir1", 725, 3), ("mir2", 450, 1), ("mir2", 475, 1)],
)
def test_tables_meet_the_requirement_that_the_line_misses(fit, tmp_path, band, kelvin, allowed):
    fit("otter-nonlinear", bands=["mir1", "mir2"])
    # Offsets have drifted far since the laboratory, so the views must re-anchor the table.
    granules.simulated(
        tmp_path / "raw",
        "otter-nonlinear",
        scans=2,
        columns=200,
        temperature=kelvin,
        bands=[band],
        drift=0.0,
        seed=9,
    )
    for name in ("counts", "cold_counts", "hot_counts"):
        zarr.open_array(tmp_path / "raw" / name)[...] += 150

    def error(product):
        return np.sqrt(np.mean((product["brightness_temperature"].mean(axis=-1) - kelvin) ** 2))

    product, summary = calibrated(tmp_path)
    assert "extrapolated" in summary.warnings[0]
    assert error(product) > allowed
    product, summary = calibrated(tmp_path, calibration=tmp_path / "cal")
    assert not summary.warnings
    assert not product["quality"].any()
    assert error(product) < allowed


def test_saturated_set_points_are_named_and_the_limit_found(fit, tircal, tmp_path):
    result = fit(instrument="otter", tdi=4)
    assert "tir1: saturated set points left out: 500.00 K, 550.00 K" in result["left_out"][0]
    for name, kelvin in (("mir1", 1200), ("mir2", 800), ("tir3", 500)):
        assert result["bands"][name]["saturation_temperatures"][0]["temperature"] == pytest.approx(
            kelvin, rel=0.01
        )
    point = result["bands"]["tir4"]["setpoints"][1]
    assert point["held_out"]
    assert abs(point["accuracy"]) < 0.01
    assert point["nedt"] == pytest.approx(0.12, rel=0.1)
    assert point["fixed_pattern_after"] < 0.05 < 1 < point["fixed_pattern_before"]
    assert tircal("report", tmp_path / "cal", tmp_path / "page.html").code == 0
    granules.simulated(tmp_path / "raw", instrument="otter", tdi=8, scans=1, columns=9)
    with pytest.raises(tc.InputError, match="TDI stages"):
        calibrated(tmp_path, calibration=tmp_path / "cal")


@pytest.mark.parametrize(
    "failure", ["views and thermometers", "thermometers", "heater", "both blackbodies"]
)
def test_stored_coefficients_stand_in_for_a_failed_blackbody(fit, tmp_path, failure):
    fit()
    faults = {"dead_detectors": 1} if failure == "heater" else {}
    made = granules.simulated(
        tmp_path / "raw",
        "failed-blackbody" if failure.startswith("views") else None,
        faults=faults,
        scans=2,
        columns=99,
        thermometer_error=False,
    )
    raw = zarr.open_group(tmp_path / "raw")
    if failure == "thermometers":
        raw["hot_temperature"][...] = 0
    elif failure == "heater":
        raw["hot_counts"][...] = raw["cold_counts"][...][:, ::-1]
    elif failure == "both blackbodies":
        raw["hot_counts"][...] = raw["cold_counts"][...] = 65535
    if failure != "thermometers":
        assert np.isnan(calibrated(tmp_path)[0]["radiance"]).all()
    product, _ = calibrated(tmp_path, calibration=tmp_path / "cal")
    assert (product["quality"] == 16).mean() > 0.96
    assert not (product["quality"] == 0).any()
    assert np.nanmedian(np.abs(product["brightness_temperature"] - granules.truth(made))) < 0.2


def test_a_healthy_granule_keeps_its_own_line_and_gains_a_flat_field(fit, tircal, tmp_path):
    fit()
    granules.simulated(
        tmp_path / "raw", scans=1, columns=400, temperature=300, faults={"stuck_detectors": 3}
    )
    plain, stored = calibrated(tmp_path)[0], calibrated(tmp_path, calibration=tmp_path / "cal")[0]
    granules.assert_same(stored, plain, ["radiance", "quality"])
    stripes = [np.nanstd(p["corrected_counts"].mean(axis=-1)) for p in (plain, stored)]
    assert stripes[1] < stripes[0] / 10
    assert tircal("report", tmp_path / "cal", tmp_path / "page.html").code == 0


def test_tables_for_counts_that_fall_as_radiance_rises(fit, tmp_path):
    band = 'name="m"\nwavelength=4.0\nsaturation_temperature=800'
    text = f'name="x"\ndetectors=4\ngain_sign="negative"\n[[bands]]\n{band}'
    (tmp_path / "i.toml").write_text(text)
    keys = {"instrument": str(tmp_path / "i.toml"), "nonlinearity": 0.06}
    fit(flags=["--instrument", tmp_path / "i.toml"], **keys)
    granules.simulated(tmp_path / "raw", scans=2, columns=50, temperature=675, drift=0.0, **keys)
    product, _ = calibrated(tmp_path, instrument=tmp_path / "i.toml", calibration=tmp_path / "cal")
    assert np.abs(product["brightness_temperature"] - 675).max() < 0.5


@pytest.mark.parametrize("factor", [1, 7.3])
def test_cross_calibration_through_cloud_and_gaps(tircal, tmp_path, factor):
    made = granules.simulated(
        tmp_path / "raw",
        scans=3,
        columns=700,
        bands=["tir4", "tir5"],
        bias=1.5,
        gain_error=0.02,
        seed=7,
    )
    calibrated(tmp_path)
    truth = reference = granules.truth(made)
    for axis in (1, 2):
        cells = (
            (np.arange(truth.shape[axis]) + 0.5)
            * int(truth.shape[axis] / factor)
            / truth.shape[axis]
        ).astype(int)
        edges = np.flatnonzero(np.diff(cells, prepend=-1))
        reference = np.add.reduceat(reference, edges, axis) / np.add.reduceat(
            np.ones_like(reference), edges, axis
        )
    random = np.random.default_rng(0)
    reference = reference + random.normal(0, 0.2, reference.shape)
    tenth = reference.shape[1] // 10
    reference[:, :tenth] -= random.uniform(1, 40, reference[:, :tenth].shape)
    reference[:, -tenth:, ::2] = np.nan
    group = zarr.create_group(tmp_path / "reference")
    granules.put(
        group, "temperature", reference[::-1] - 273.15, ("band", "y", "x"), {"units": "degC"}
    )
    granules.put(group, "band", ["tir5", "tir4"])
    found = tircal("lab", "crosscal", tmp_path / "out", tmp_path / "reference", "--json").json[
        "bands"
    ]
    bands = [
        b | {"radiance_correction": found[b["name"]]["radiance_correction"]}
        for b in made.instrument.definition()["bands"][4:]
    ]
    error = (
        calibrated(tmp_path, instrument=granules.variant("ecostress", bands=bands))[0][
            "brightness_temperature"
        ]
        - truth
    )
    for low in (280, 290, 300, 310):
        assert abs(np.nanmean(error[(truth > low) & (truth < low + 10)])) < 0.1
    assert abs(found["tir4"]["bias_after"]) < 0.05 < 2.5 < found["tir4"]["bias_before"]

    for image, cause in (
        (random.permuted(truth[0], axis=None), "does not follow"),
        (truth[0] - 273.15, "--celsius"),
        (truth[0].T, "does not fit"),
    ):
        np.save(tmp_path / "bad.npy", image)
        assert tircal("lab", "crosscal", tmp_path / "out", tmp_path / "bad.npy").refuses(cause)


def lose_gain(fit, tmp_path, band, kelvin, loss, scans=1, **where):
    fit(instrument="otter", bands=[band])
    change = {"kind": "gain_change", "size": -loss, **where}
    keys = {"scans": scans, "columns": 40, "temperature": kelvin, "events": [change]}
    granules.simulated(tmp_path / "raw", instrument="otter", bands=[band], **keys)
    product, _ = calibrated(tmp_path, calibration=tmp_path / "cal", products="uncertainty")
    error = product["brightness_temperature"][0].mean(axis=-1) - kelvin
    return (
        product["quality"][0, :, 0],
        error,
        product["brightness_temperature_uncertainty"][0, :, 0],
    )


@pytest.mark.parametrize(("band", "kelvin"), [("mir1", 750), ("mir2", 450)])
@pytest.mark.parametrize("loss", [0.5, 0.08, 0.02, -0.05])
def test_a_table_whose_gain_the_views_deny_is_rescaled_and_flagged(
    fit, tmp_path, band, kelvin, loss
):
    quality, error, _ = lose_gain(fit, tmp_path, band, kelvin, loss)
    assert (quality == 16).all()
    assert abs(np.median(error)) < 1


def test_a_small_mismatch_with_the_table_is_in_the_uncertainty(fit, tmp_path):
    quality, error, uncertainty = lose_gain(fit, tmp_path, "mir2", 450, 0.006)
    assert not quality.any()
    assert np.median(uncertainty) == pytest.approx(abs(np.median(error)), rel=0.5)


def test_one_faint_detector_that_lost_gain_is_found_over_time(fit, tmp_path):
    quality, _, _ = lose_gain(fit, tmp_path, "mir1", 750, 0.08, scans=6, detector=77)
    assert np.flatnonzero(quality).tolist() == list(range(77, 6 * 256, 256))


@pytest.mark.parametrize(
    ("nedt", "reference_noise", "views"),
    [(0.5, 0, 256), (0.05, 0.5, 256), (0.4, 0.4, 256), (0.5, 0, 1)],
)
def test_noise_in_either_image_does_not_tilt_the_line(
    tircal, tmp_path, nedt, reference_noise, views
):
    random, instrument = np.random.default_rng(0), granules.toy(detectors=64)
    band, truth = instrument.bands[1], random.normal(295, 2, (4, 400, 64, 1))
    noise = 1000 * nedt * (twins.radiance(band, 300.5) - twins.radiance(band, 299.5))

    def counts(kelvin, width):
        level = 2000 + 1000 * twins.radiance(band, kelvin)
        return random.normal(level, noise * (width > 1), (4, width, 64, 2))

    members = {"counts": counts(truth, 400)}
    for name, kelvin in (("cold", 290.0), ("hot", 320.0)):
        members |= {
            f"{name}_counts": counts(kelvin, views),
            f"{name}_temperature": np.full(4, kelvin),
        }
    granules.write(tmp_path / "raw", members)
    calibrated(tmp_path, instrument=instrument, bands="b")
    reference = random.normal(truth[..., 0].swapaxes(1, 2).reshape(-1, 400), reference_noise)
    reference[:20] -= random.uniform(3, 30, (20, 400))
    np.save(tmp_path / "reference.npy", reference)
    found = tircal("lab", "crosscal", tmp_path / "out", tmp_path / "reference.npy", "--json")
    assert found.json["bands"]["b"]["gain"] == pytest.approx(1, abs=0.004)
    assert found.json["bands"]["b"]["gain_fitted"] == (views > 1)


@pytest.mark.parametrize(
    ("change", "refused"),
    [
        ({"bandwidth": None}, True),
        ({"bandwidth": 1.0}, True),
        ({"bandwidth": None, "band_correction": [0.5, 0.999]}, True),
        ({"response": [[3.83 + 0.003 * step, 1] for step in range(101)]}, False),
    ],
)
def test_a_calibration_holds_only_under_its_own_band_model(fit, tmp_path, change, refused):
    fit(instrument="otter", bands=["mir1"])
    granules.simulated(tmp_path / "raw", instrument="otter", bands=["mir1"], scans=1, columns=9)
    mir1 = tc.load_instrument("otter").definition()["bands"][0] | change
    options = {
        "instrument": granules.variant("otter", bands=[mir1]),
        "calibration": tmp_path / "cal",
    }
    if refused:
        with pytest.raises(tc.InputError, match="another passband"):
            calibrated(tmp_path, **options)
    else:
        assert calibrated(tmp_path, **options)[1].flag_counts["good"]

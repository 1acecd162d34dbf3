"""The chain's steps, against the float64 twin and against cases worked by hand."""

import numpy as np
import pandas as pd
import pytest

import tircal_stream as tc
from tests import granules, twins
from tests.granules import toy


@pytest.fixture
def run(tmp_path):
    def calibrate(members, instrument=None, options=None, **others):
        granules.write(tmp_path / "raw", members, **others)
        tc.calibrate(
            tmp_path / "raw",
            tmp_path / "out",
            instrument=instrument or toy(),
            overwrite=True,
            **options or {},
        )
        return granules.read(tmp_path / "out")

    return calibrate


def by_line(product, name="quality"):
    """(band, scan, detector), from the first column."""
    return product[name][..., 0].reshape(product["gain"].shape)


GREY = {
    "emissivity": 0.97,
    "surround_temperature": 280,
    "temperature_correction": [0.3, 0.999, 1e-6],
}


@pytest.mark.parametrize(
    ("instrument", "tdi"),
    [
        (toy(), 0),
        (toy(), 4),
        (toy(view_statistic="median", smooth_scans=3), 8),
        (toy(view_statistic="mean", smooth_scans=9, cold=GREY, hot=GREY), 0),
        (toy({"column_offset": [-0.07, 1e-3], "radiance_correction": [0.2, 0.95, 0.004]}), 0),
        (toy({"space_radiance": -0.4}, cold={"space": True}, smooth_scans=5), 0),
    ],
)
def test_chain_matches_the_twin(run, small_chunks, instrument, tdi):
    members = granules.arrays(scans=8, tdi=tdi, drift=2)
    product, expected = run(members, instrument), twins.chain(members, instrument)
    for name in ("gain", "offset"):
        np.testing.assert_allclose(product[name], expected[name], rtol=1e-10)
    np.testing.assert_allclose(product["radiance"], expected["radiance"], rtol=1e-6, atol=1e-7)
    kelvin = expected["brightness_temperature"]
    fitted = ~(kelvin < 150)
    np.testing.assert_allclose(product["brightness_temperature"][fitted], kelvin[fitted], atol=1e-3)
    np.testing.assert_array_equal(product["quality"], 32 * (expected["radiance"] <= 0))


def test_centre_wavelength_option(run):
    members = granules.arrays()
    expected = twins.chain(members, toy({"bandwidth": None}))
    np.testing.assert_allclose(
        run(members, options={"planck": "center"})["gain"], expected["gain"], rtol=1e-10
    )


def test_eight_full_stages_do_not_overflow_and_lag_aligns_them(run):
    members = granules.arrays(tdi=8)
    members["counts"][0] = 16382
    expected = twins.chain(members, toy())["radiance"]
    for stage in range(8):
        members["counts"][..., stage] = np.roll(members["counts"][..., stage], 2 * stage, axis=1)
    product = run(members, toy(tdi_lag=2))
    np.testing.assert_allclose(product["radiance"][..., :-14], expected[..., :-14], rtol=1e-6)
    assert (product["quality"][..., -14:] == 1).all()
    assert not product["quality"][..., :-14].any()


def test_bad_sensors_are_dropped_and_gaps_interpolated(run, caplog):
    members = granules.arrays()
    members["hot_temperature"] = np.array(
        [
            [0] * 5,
            [318, 318.2, 321, np.nan, -9999],
            [0] * 5,
            [np.inf] * 5,
            [319.6] * 4 + [400],
            [0] * 5,
        ]
    )
    product = run(members)
    np.testing.assert_allclose(
        product["hot_temperature"], [318.1, 318.1, 318.6, 319.1, 319.6, 319.6]
    )
    assert "Left out 1 hot thermometer reading" in caplog.text


@pytest.mark.parametrize("units", ["degC", "Celsius", "degrees_C", "°C", "C"])
def test_celsius_on_a_time_axis_of_its_own(run, units):
    members = granules.arrays()
    del members["hot_temperature"]
    product = run(
        members,
        hot_temperature=([[47.0, 45.0]], ("sensor", "time"), {"units": units}),
        time=([4000, 0], ("time",), {"units": "milliseconds since 2020-01-01 00:01:00"}),
        scan_time=(np.arange(59, 65), ("scan",), {"units": "seconds since 2020-01-01T00:00:00Z"}),
    )
    np.testing.assert_allclose(product["hot_temperature"] - 273.15, [45, 45, 45.5, 46, 46.5, 47])


@pytest.mark.parametrize(
    ("values", "dimensions"),
    [(319.0, None), ([319.0] * 6, ("scan",)), ([318.9, 319.1], ("sensor",))],
)
def test_thermometers_may_lack_either_dimension(run, values, dimensions):
    members = granules.arrays()
    del members["hot_temperature"]
    np.testing.assert_allclose(
        run(members, hot_temperature=(values, dimensions))["hot_temperature"], 319
    )


def test_nominal_temperature_is_flagged_and_none_is_refused(run, caplog):
    members = granules.arrays()
    members["hot_temperature"][:] = -9999
    product = run(
        members, toy(hot={"nominal_temperature": 318.0, "temperature_correction": [0.5, 1]})
    )
    assert (product["quality"] == 16).all()
    assert (product["hot_temperature"] == 318.5).all()
    assert "nominal_temperature" in caplog.text
    with pytest.raises(tc.InputError, match="no valid thermometer reading"):
        run(members)


def test_flight_rule_takes_the_steadiest_subset_of_the_first_reading(run):
    members = granules.arrays()
    members["hot_temperature"][0] = [319.0, 319.02, 319.4, 319.04, 318.7]
    members["cold_temperature"][0] = [290, 291, 292, 293, 294]
    product = run(members, toy(thermometer_rule="flight", cold={"nominal_temperature": 293.0}))
    np.testing.assert_allclose(product["hot_temperature"], 319.02)
    assert (product["cold_temperature"] == 293).all()


def test_a_quarter_of_the_views_must_remain(run):
    members = granules.arrays()
    members["hot_counts"][2, 8:, 3] = 65535
    members["hot_counts"][2, 7:, 4] = 31500
    product = run(members, toy(max_gap_scans=0))
    assert by_line(product)[:, 2, 3:5].tolist() == [[0, 8]] * 2
    assert np.count_nonzero(by_line(product)) == 2


@pytest.mark.parametrize(("statistic", "flag"), [("robust", 0), ("median", 0), ("mean", 16)])
def test_a_cosmic_ray_spoils_only_the_plain_mean(run, statistic, flag):
    members, instrument = granules.arrays(), toy(view_statistic=statistic)
    clean = run(members, instrument)["brightness_temperature"]
    members["cold_counts"][1, 5, 2] += 9000
    product = run(members, instrument)
    assert np.abs(product["brightness_temperature"] - clean).max() < 0.2
    assert by_line(product)[:, 1, 2].tolist() == [flag, flag]


def test_short_gaps_borrow_and_long_ones_are_uncalibrated(run, small_chunks):
    members = granules.arrays(scans=14)
    clean = run(members)
    members["cold_counts"][[1, 2, 5, 6, 7, 8, 9, 13], :, 3, 0] = 65535
    product = run(members)
    assert by_line(product)[0, :, 3].tolist() == [0, 16, 16, 0, 0, 16, 16, 8, 16, 16, 0, 0, 0, 16]
    np.testing.assert_allclose(product["gain"][0, 1:3, 3], clean["gain"][0, 1:3, 3], rtol=0.005)
    untouched = product["quality"] == 0
    np.testing.assert_array_equal(product["radiance"][untouched], clean["radiance"][untouched])
    np.testing.assert_array_equal(np.isnan(product["radiance"]), product["quality"] == 8)


def test_a_stuck_scan_neither_borrows_nor_spoils_its_neighbours(run):
    members, instrument = granules.arrays(), toy(smooth_scans=3)
    clean = run(members, instrument)
    for name in ("counts", "cold_counts", "hot_counts"):
        members[name][2, :, 5, 1] = 4000
    product = run(members, instrument)
    assert by_line(product)[1, :, 5].tolist() == [0, 0, 8, 0, 0, 0]
    assert (
        np.nanmax(np.abs(product["brightness_temperature"] - clean["brightness_temperature"]))
        < 0.15
    )


def test_reflective_band_is_dark_subtracted_and_flat_fielded(run):
    flat = [1.0, 0.5, 2, 1, 1, 1, 0, 1]
    bands = [
        {"name": "s", "kind": "reflective", "wavelength": 1.6, "flat_field": flat},
        {"name": "b", "wavelength": 11},
    ]
    members = granules.arrays()
    members["counts"][0, 0] = 1
    product = run(members, toy(bands=bands))
    dark = (members["cold_counts"].mean(axis=1) + members["hot_counts"].mean(axis=1)) / 2
    expected = (members["counts"] - dark[:, None])[..., 0] / np.where(flat, flat, np.nan)
    np.testing.assert_allclose(
        product["corrected_counts"][0],
        expected.swapaxes(1, 2).reshape(-1, 40),
        rtol=1e-6,
        atol=1e-4,
    )
    np.testing.assert_array_equal(
        product["reflective_quality"], 8 * np.isnan(product["corrected_counts"])
    )
    assert product["band"].tolist() == ["b"]


def test_nedt_is_the_views_scatter_in_kelvin(run):
    product = run(granules.arrays(views=400))
    slopes = np.array([twins.radiance(b, 300.5) - twins.radiance(b, 299.5) for b in toy().bands])
    np.testing.assert_allclose(
        product["nedt"], 8 * product["gain"] / slopes[:, None, None], rtol=0.1
    )


@pytest.mark.parametrize("tdi", [0, 4])
def test_calibrate_scan_equals_the_run_for_any_strides_and_reuses_buffers(run, tdi):
    members = granules.arrays(scans=2, columns=1500, tdi=tdi)
    product, scan = run(members), None
    for index, arrange in enumerate(
        [np.asfortranarray, lambda a: a.astype(a.dtype.newbyteorder())]
    ):
        given = [arrange(values[index]) for values in members.values()]
        for array in given:
            array.flags.writeable = False
        earlier, scan = scan, tc.calibrate_scan(*given, toy(), out=scan)
        for name in ("radiance", "brightness_temperature", "quality"):
            np.testing.assert_array_equal(getattr(scan, name), product[name][:, 8 * index :][:, :8])
    assert scan is earlier


@pytest.mark.parametrize("hot_views", [32, 20])
@pytest.mark.parametrize("hot_type", ["u2", ">u2", "f8"])
def test_calibrate_scan_leaves_out_masked_views_and_readings(hot_views, hot_type):
    counts, cold, hot, low, high = (values[0] for values in granules.arrays().values())
    hot = hot[:hot_views].astype(hot_type)
    expected = tc.calibrate_scan(counts, cold, hot[3:], low[1:], high, toy())
    hot[:3] += 30  # too little to pass for an outlier
    hot, low = np.ma.masked_array(hot), np.ma.masked_array(low)
    hot[:3] = low[0] = np.ma.masked
    scan = tc.calibrate_scan(counts, cold, hot, low, pd.Series(high), toy())
    np.testing.assert_allclose(scan.radiance, expected.radiance, rtol=1e-6)


def test_calibrate_scan_honours_masks_and_refuses_misfits():
    counts, *rest = (values[0] for values in granules.arrays().values())
    masked = np.ma.masked_array(counts, counts % 5 == 0)
    scan = tc.calibrate_scan(masked, *rest, toy())
    np.testing.assert_array_equal(scan.quality, masked.mask.T)
    for wrong, out, message in (
        (counts[:, :4], None, "4 detectors"),
        (counts[0], None, "shape"),
        (counts[:9], scan, "do not fit"),
        (counts[..., None].repeat(2, -1), None, "tdi"),
    ):
        with pytest.raises(tc.InputError, match=message):
            tc.calibrate_scan(wrong, *rest, toy(), out)


@pytest.mark.parametrize(
    "where", [np.s_[2], np.s_[:, :, 3], np.s_[2, :16, 3]], ids=["scan", "detector", "half"]
)
def test_views_replaced_by_a_constant_are_not_believed(run, where):
    members = granules.arrays()
    clean = run(members)["brightness_temperature"]
    members["cold_counts"][where] = 5000
    product = run(members)
    assert product["quality"].any()
    np.testing.assert_array_equal(
        product["brightness_temperature"][product["quality"] == 0], clean[product["quality"] == 0]
    )


def test_a_clamped_view_is_believed(run):
    members = granules.arrays()
    members["cold_counts"][:] = 1000
    assert not run(members, toy(cold={"space": True}))["quality"].any()


def test_with_one_view_a_dead_detector_is_told_by_its_peers(run):
    members = granules.arrays(views=1)
    members["hot_counts"][:, :, 2] = members["cold_counts"][:, :, 2] + 1
    assert (by_line(run(members)) == 8 * (np.arange(8) == 2)).all()


def test_falling_counts_are_calibrated_with_a_warning_unless_declared(run, caplog):
    members = granules.arrays()
    members["cold_counts"], members["hot_counts"] = members["hot_counts"], members["cold_counts"]
    assert (run(members, toy(gain_sign="negative"))["gain"] < 0).all()
    assert not caplog.text
    run(members)
    assert "swapped" in caplog.text


def test_a_nominal_temperature_close_to_the_other_blackbody_still_calibrates(run):
    members = granules.arrays()
    del members["hot_temperature"]
    assert (run(members, toy(hot={"nominal_temperature": 295.0}))["quality"] == 16).all()


def test_undated_scans_keep_the_pace_and_stale_readings_are_reported(run, caplog):
    members = granules.arrays()
    del members["hot_temperature"]
    readings = {"hot_temperature": ([319.0, 319.05], ("time",)), "time": ([100.0, 105], ("time",))}
    product = run(
        members, scan_time=([np.nan, 101, 102, np.nan, 104, np.nan], ("scan",)), **readings
    )
    np.testing.assert_allclose(product["hot_temperature"], 319 + np.arange(6) / 100)
    assert not caplog.text
    product = run(members, scan_time=(np.arange(1000.0, 1006), ("scan",)), **readings)
    assert (product["quality"] == 16).all()
    assert "held for 900 s" in caplog.text
    with pytest.raises(tc.InputError, match="share a clock"):
        run(members, scan_time=(np.arange(6.0) + 7e8, ("scan",)), **readings)
    with pytest.raises(tc.InputError, match="looks like kelvin"):
        run(members, toy(hot={}), hot_temperature=(319.0, None, {"units": "degC"}))

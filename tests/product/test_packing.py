"""The 16-bit encodings: their range, their step, and what they do to repairs."""

import numpy as np
import pytest
import xarray as xr

import tircal_stream as tc
from tests import exact, granules, twins
from tests.exact import DARK, RESPONSIVITY, by_scan
from tests.granules import toy
from tircal_stream.product.reader import Product

CODES = 65532


def packed(folder, members, instrument, **options):
    raw = exact.store(folder, members)
    summary = tc.calibrate(raw, folder / "out", instrument=instrument, packed=True, **options)
    return xr.open_zarr(folder / "out", chunks=None), summary.warnings


def whole(members):
    return {n: v.round().astype("u2") if "counts" in n else v for n, v in members.items()}


@pytest.mark.parametrize(
    "band",
    [
        {},
        {"column_offset": [0.5, 0.25]},
        {"column_offset": [-0.5, -0.25]},
        {"radiance_correction": [0.3, 1.1, 0.004]},
        {"radiance_correction": [0.0, 1.0, -0.02]},
    ],
)
def test_the_codes_span_every_valid_count_of_every_segment(tmp_path, small_chunks, band):
    instrument = toy(band)
    dark = DARK + by_scan([0, 0, 0, 0, 400, 0, 0, -400, 0])
    members = exact.members(instrument, 9, dark=dark, noise=3.5)
    members["counts"][:, [0, -1], 0], members["counts"][:, [0, -1], 1] = 0, 32000
    product, _ = packed(tmp_path, members, instrument)
    start, per_column = instrument.bands[0].column_offset
    shifts = sorted([start, start + 4 * per_column])
    linear = np.linspace(-1400 / 800 + shifts[0], 31400 / 800 + shifts[1], 100_001)
    values = np.polyval(instrument.bands[0].correction[::-1], linear)
    coarsest = 0.19 * 3.5 / RESPONSIVITY * instrument.bands[0].correction[1]
    step = max(np.ptp(values) / CODES, 0.6 * coarsest)
    assert product.radiance.encoding["scale_factor"] == pytest.approx(step, rel=1e-6)
    assert product.radiance.encoding["add_offset"] == pytest.approx(values.min() - step, abs=1e-6)
    assert product.radiance.encoding["_FillValue"] == 65535
    expected = twins.chain(members, instrument)["radiance"]
    np.testing.assert_allclose(product.radiance, expected, rtol=0, atol=0.52 * step)


@pytest.mark.parametrize(("margin", "dtype"), [(1.02, "uint16"), (0.98, "float32")])
def test_the_median_detector_of_the_quietest_band_decides(tmp_path, margin, dtype):
    noise = np.full((8, 2), 20.0)
    noise[:, 0] = np.array([0.5, 0.5, 0.5, 1, 1, 9, 9, 9]) * margin * 32000 / CODES / 0.19
    product, warnings = packed(tmp_path, exact.members(toy(), noise=noise), toy())
    assert product.radiance.encoding["dtype"] == dtype
    assert any(w.startswith("radiance stays float32") for w in warnings) == (dtype == "float32")


def test_a_generous_step_is_a_share_of_the_corrected_noise(tmp_path):
    instrument = toy({"radiance_correction": [0, 0.5]})
    product, _ = packed(tmp_path, exact.members(instrument, noise=10), instrument)
    step = 0.6 * 0.19 * 0.5 * 10 / RESPONSIVITY
    assert product.radiance.encoding["scale_factor"] == pytest.approx(step, rel=1e-6)


def test_the_range_is_that_of_the_widest_band(tmp_path):
    members = exact.members(toy(), gain=np.array([1, 0.8]), noise=4)
    encoding = packed(tmp_path, members, toy())[0].radiance.encoding
    assert encoding["scale_factor"] == pytest.approx(32000 / 640 / CODES, rel=1e-6)
    assert encoding["add_offset"] == pytest.approx(-DARK / 640, abs=1e-3)


def test_counts_without_noise_are_packed_to_a_share_of_one_count(tmp_path):
    product, _ = packed(tmp_path, whole(exact.members(toy(), noise=0)), toy())
    assert product.radiance.encoding["scale_factor"] == pytest.approx(0.6 / RESPONSIVITY, rel=1e-3)


@pytest.mark.parametrize(
    ("hottest", "step"), [(1020, 1 / 64), (1028, 5 / 256), (1276, 5 / 256), (1284, None)]
)
def test_the_hottest_valid_count_sets_the_step_of_temperature(tmp_path, hottest, step):
    top = float(DARK + RESPONSIVITY * exact.glow(toy(), hottest)[1])
    instrument = toy(valid_counts=[0, top], saturation_count=None)
    members = exact.members(instrument)
    members["counts"][0, 0, 0] = top
    product, warnings = packed(tmp_path, members, instrument, products="temperature")
    kelvin = product.brightness_temperature
    assert kelvin.encoding.get("scale_factor") == step
    assert kelvin[1, 0, 0] == pytest.approx(hottest, abs=0.015)
    assert [w.split()[0] for w in warnings] == ["brightness_temperature"] * (step is None)


def test_summed_stages_reach_their_full_scale(tmp_path):
    members = granules.arrays(tdi=2)
    members["counts"][:, 0], members["counts"][:, 1] = 0, 2**14 - 1
    product, _ = packed(tmp_path, members, toy())
    step = product.radiance.encoding["scale_factor"]
    expected = twins.chain(members, toy())["radiance"]
    np.testing.assert_allclose(product.radiance, expected, rtol=0, atol=0.52 * step)


def test_a_tables_range_follows_its_shift_and_scale(tmp_path):
    instrument = toy({"laboratory_table": True})
    members = exact.members(instrument, gain=0.9, dark=1500, noise=3)
    tables = exact.write_tables(tmp_path / "cal", instrument)
    encoding = packed(tmp_path, members, instrument, calibration=tables)[0].radiance.encoding
    assert encoding["scale_factor"] == pytest.approx(32000 / 720 / CODES, rel=1e-5)
    assert encoding["add_offset"] == pytest.approx(-1500 / 720, abs=1e-3)


def test_corrected_counts_have_an_encoding_of_their_own(tmp_path):
    bands = [{"name": "a", "wavelength": 11}, exact.UNLIT | {"flat_field": [0.5] * 8}]
    instrument = toy(bands=bands)
    members = exact.members(instrument, noise=3)
    members["counts"][..., 1] = np.array([0, 10, 1000, 9000, 32000])[:, None]
    product, _ = packed(tmp_path, members, instrument, products="uncertainty")
    assert product.corrected_counts.encoding["scale_factor"] == pytest.approx(64000 / CODES)
    assert product.radiance.encoding["scale_factor"] == pytest.approx(40 / CODES)
    assert product.radiance_uncertainty.encoding["dtype"] == "float32"
    np.testing.assert_allclose(
        product.corrected_counts[0, 0], [-2000, -1980, 0, 16000, 62000], atol=0.5
    )


def test_a_repair_outside_its_own_bands_range_is_not_made(tmp_path):
    """Band a follows band b, whose counts reach twice as far in radiance."""
    bands = [{"name": "a", "wavelength": 11}, {"name": "b", "wavelength": 11}]
    bands[0]["bad_detectors"] = list(range(12, 20))
    instrument = toy(bands=bands, detectors=32)
    members = exact.members(instrument, 1, gain=np.array([1, 0.5]), noise=8)
    radiance = np.random.default_rng(0).uniform(2, 30, (1, 40, 32, 1))
    radiance[0, :4, 15, 0] = [-1.3, -1.2, 38.7, 38.8]  # band a reaches from -1.25 to 38.75
    members["counts"] = np.clip(DARK + radiance * [800, 400], 1, 30000)
    product, _ = packed(tmp_path, members, instrument, repair=True)
    assert product.quality[0, 15, :4].values.tolist() == [4, 100, 68, 4]
    np.testing.assert_allclose(product.radiance[0, 15, :4], [np.nan, -1.2, 38.7, np.nan], atol=0.01)
    unpacked = exact.images(tmp_path / "raw", instrument, "radiance", repair=True)
    np.testing.assert_allclose(unpacked[0, 0, 15, :4], radiance[0, :4, 15, 0], atol=0.01)


def test_a_granule_without_a_working_line_packs_to_fill(tmp_path):
    members = exact.members(toy())
    members["hot_counts"][:] = np.nan
    product, _ = packed(tmp_path, members, toy())
    assert product.radiance.encoding["dtype"] == "uint16"
    assert product.radiance.isnull().all()


def test_our_reader_unpacks_as_xarray_does(tmp_path):
    members = granules.arrays()
    members["counts"][0, 3] = 40000
    product, _ = packed(tmp_path, members, toy())
    assert abs(product.radiance.encoding["add_offset"]) > 1
    with Product.open(tmp_path / "out") as ours:
        for name in ("radiance", "brightness_temperature"):
            assert product[name].isnull().any()
            np.testing.assert_allclose(ours.read(name), product[name], rtol=1e-6, atol=1e-6)

"""Non-linearity, the mirror's sides and response, stated lines, and the uncertainty's parts."""

import numpy as np
import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from tests import exact, granules, twins
from tests.exact import SCENE, by_scan
from tests.granules import read, toy
from tircal_stream.calibration.coefficients.mirror_sides import mirror_sides

BENDS = np.linspace(-1, 3, 8) * 1e-8
EVERYTHING = {
    "nonlinearity": BENDS.tolist(),
    "scan_response": [1, 0.002, -0.01],
    "column_offset": [-0.07, 1e-3],
    "radiance_correction": [0.2, 0.95, 0.004],
}
PARTS = [f"radiance_uncertainty_{part}" for part in ("independent", "structured", "common")]


def twin(members, band, index, mirror):
    """Radiance in float64, as (scan, detector, column)."""
    counts = members["counts"][..., index].swapaxes(1, 2).astype(float)
    names = ("cold", "hot")
    dc, dh = (members[f"{n}_counts"][..., index].mean(axis=1)[..., None] for n in names)
    rc, rh = (
        twins.radiance(band, members[f"{n}_temperature"].mean(1))[:, None, None] for n in names
    )
    value = rc + (rh - rc) * (counts - dc) / (dh - dc)
    value += np.reshape(band.nonlinearity, (-1, 1)) * (counts - dc) * (counts - dh)
    response = np.polyval((band.scan_response or [1])[::-1], np.linspace(-1, 1, 40))
    value = (value - (1 - response) * twins.radiance(band, mirror)[:, None, None]) / response
    value += band.column_offset[0] + band.column_offset[1] * np.arange(40)
    return np.polyval(band.radiance_correction[::-1], value)


@pytest.mark.parametrize(
    "keys", [{"nonlinearity": 2e-8}, {"scan_response": [0.99, 0.004]}, EVERYTHING]
)
def test_every_entry_point_matches_the_twin(tmp_path, small_chunks, keys):
    instrument, members, mirror = toy(keys), granules.arrays(), np.linspace(270, 290, 6)
    members["counts"][0, :2, 0] = [[1], [30999]]
    celsius = (mirror - 273.15, ["scan"], {"units": "degC"})
    raw = exact.store(tmp_path, members, housing_temperature=celsius)
    expected = np.array([twin(members, b, i, mirror) for i, b in enumerate(instrument.bands)])
    for packed in (False, True):
        out = tmp_path / str(packed)
        tc.calibrate(raw, out, instrument=instrument, packed=packed)
        product = xr.open_zarr(out)
        step = product.radiance.encoding["scale_factor"] if packed else 0
        np.testing.assert_allclose(product.radiance, expected.reshape(2, 48, 40), atol=1e-5 + step)
    np.testing.assert_allclose(product.housing_temperature, mirror)
    arrays = (values[3] for values in members.values())
    scan = tc.calibrate_scan(*arrays, instrument, housing_temperature=mirror[3])
    np.testing.assert_allclose(scan.radiance, expected[:, 3], atol=1e-5)


def test_the_uncertainty_follows_the_slope_of_the_whole_chain(tmp_path):
    members, mirror = granules.arrays(), np.full(6, 280.0)
    raw = exact.store(tmp_path, members, housing_temperature=(mirror,))
    higher = members | {"counts": members["counts"] + 0.01}
    errors, slopes = [], []
    for instrument in (toy(), toy(EVERYTHING)):
        errors.append(exact.images(raw, instrument, "radiance_uncertainty", products="uncertainty"))
        band = instrument.bands[1]
        slopes.append(twin(higher, band, 1, mirror) - twin(members, band, 1, mirror))
    np.testing.assert_allclose(errors[1][:, 1] / errors[0][:, 1], slopes[1] / slopes[0], rtol=1e-4)


def test_a_scan_response_needs_the_mirrors_temperature(tmp_path):
    instrument, members = toy({"scan_response": [1, 0, 0.004]}), granules.arrays()
    for others, cause in (
        ({}, "no valid one"),
        ({"housing_temperature": ([12.0] * 6,)}, "Celsius"),
    ):
        with pytest.raises(tc.InputError, match=cause):
            exact.images(exact.store(tmp_path, members, **others), instrument)
    assert not exact.images(tmp_path / "raw", toy()).any()
    raw = exact.store(tmp_path, members, housing_temperature=([280, 280, 0, 280, np.nan, 280],))
    assert exact.flags_by_scan(raw, instrument) == [0, 0, 16, 0, 16, 0]


def test_bent_detectors_behind_a_two_sided_mirror(tmp_path):
    """Their counts are a parabola in the radiance, which is not our correction's inverse."""
    keys = {
        "mirror_sides": 2,
        "smooth_scans": 5,
        "valid_counts": [0, 60000],
        "saturation_count": None,
    }
    scene = np.tile(np.linspace(240, 380, 8), (8, 250))
    settings = {
        "nonlinearity": 0.01,
        "nonlinearity_spread": 0.3,
        "nedt": 0.01,
        "thermometer_error": False,
    }
    plain = toy(bands=[{"name": "b", "wavelength": 10.3}], **keys)
    made = granules.simulated(
        tmp_path / "raw", None, plain, scene, scans=20, columns=2000, **settings
    )
    # As a laboratory would measure it.
    kelvin, band = np.linspace(240, 380, 15), plain.bands[0]
    levels = np.array([made.setpoint(n, k)[0, 0].mean(axis=1) for n, k in enumerate(kelvin)])
    bends = [np.polyfit(own, band.radiance(kelvin), 2)[0] for own in levels.T]
    (tmp_path / "bends.csv").write_text(
        "".join(f"{n};{a:E}\n" for n, a in enumerate(bends)).replace(".", ",")
    )
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items() if value)
    (tmp_path / "i.toml").write_text(
        f'name="t"\ndetectors=8\n{lines}[[bands]]\nname="b"\nwavelength=10.3\nnonlinearity="bends.csv"'
    )

    def worst(instrument):
        tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument, overwrite=True)
        product = read(tmp_path / "out")
        error = (product["brightness_temperature"] - granules.truth(made)).reshape(160, -1, 8)
        return np.abs(error.mean(axis=1)).max(), product["quality"].any()

    error, flagged = worst(tmp_path / "i.toml")
    assert error < 0.06
    assert not flagged
    assert worst(plain)[0] > 0.4
    assert worst(granules.variant(tmp_path / "i.toml", mirror_sides=1))[0] > 0.15


def test_the_simulator_has_every_effect_that_an_instrument_states(tmp_path):
    polynomials = [[276.6, 0.0051], [400, -0.01, 1e-8], [250, 0.007]]
    instrument = toy(
        bands=[
            {"name": "a", "wavelength": 11, **EVERYTHING},
            {"name": "b", "wavelength": 12, "fixed_calibration": [-1, 1e-3]},
            exact.UNLIT | {"scan_response": [1, 0.01]},
        ],
        mirror_sides=3,
        hot={"sensor_polynomials": polynomials},
    )
    settings = {"temperature": 330, "thermometer_error": False, "mirror_difference": 0.0}
    granules.simulated(tmp_path / "raw", None, instrument, scans=7, columns=900, **settings)
    assert zarr.open_array(tmp_path / "raw/hot_temperature")[...].min() > 5000
    kelvin = exact.images(tmp_path / "raw", instrument, "brightness_temperature")
    assert np.abs(kelvin.reshape(7, 2, 8, 3, 300).mean(axis=(0, 2, 4)) - 330).max() < 0.02
    reflected = exact.images(tmp_path / "raw", instrument, "corrected_counts")
    assert reflected[..., :50].mean() == pytest.approx(reflected[..., -50:].mean(), rel=3e-4)


def two_sided(scans, **keys):
    instrument = toy(mirror_sides=2, **keys)
    return instrument, exact.members(
        instrument, scans, gain=by_scan(1 + 0.02 * (np.arange(scans) % 2))
    )


def test_a_fault_smaller_than_the_sides_differ_is_found_and_borrowed_from_its_own(tmp_path):
    instrument, members = two_sided(60, max_gap_scans=1)
    members["hot_counts"][31] -= 0.02 * exact.contrast(instrument)
    raw = exact.store(tmp_path, members)
    assert np.flatnonzero(exact.flags_by_scan(raw, instrument)).tolist() == [31]
    assert np.abs(exact.images(raw, instrument, "brightness_temperature") - SCENE).max() < 2e-3


def test_a_scan_that_was_never_stored_still_takes_its_turn(tmp_path):
    instrument, members = two_sided(21, smooth_scans=5)
    kept = np.delete(np.arange(21), 8)
    raw = exact.store(tmp_path, {n: v[kept] for n, v in members.items()}, scan_time=(1.5 * kept,))
    assert not exact.images(raw, instrument).any()
    assert [side.scans[3:5].tolist() for side in mirror_sides(2, 20, 1.5 * kept)] == [
        [6, 9],
        [7, 8],
    ]


def test_a_subset_equals_the_whole_and_excursions_keep_the_granules_scans(tmp_path, small_chunks):
    instrument, members = two_sided(301, smooth_scans=5, gain_tolerance=0.015)
    members["hot_counts"] += by_scan(
        np.interp(range(301), [100, 150, 200], [0, 0.04, 0])
    ) * exact.contrast(instrument)
    members["cold_counts"] += np.random.default_rng(0).normal(0, 0.3, (301, 1, 8, 2))
    raw = exact.store(tmp_path, members)
    [found] = tc.calibrate(raw, tmp_path / "out", instrument=instrument).gain_excursions["a"]
    assert (found.first_scan, found.last_scan) == pytest.approx((120, 180), abs=3)
    whole = read(tmp_path / "out")["radiance"].reshape(2, 301, 8, -1)
    for scan in (0, 151, 300):
        part = exact.images(raw, instrument, "radiance", scans=(scan, scan + 1))
        np.testing.assert_array_equal(part[0], whole[:, scan])


@pytest.mark.parametrize("kind", ["scanner", "frame"])
def test_a_stated_line_needs_no_views(tmp_path, kind):
    band = {"name": "a", "wavelength": 11, "fixed_calibration": [0.1, 1e-3], "bad_detectors": [2]}
    instrument = toy(kind=kind, bands=[band | ({"rows": [0, 8]} if kind == "frame" else {})])
    counts = granules.arrays(bands=1)["counts"]
    counts[1, 0, 0] = 31500
    stored = counts[..., 0].swapaxes(1, 2)
    names = ("frame", "y", "x") if kind == "frame" else ("scan", "detector", "column")
    granules.put(granules.write(tmp_path / "raw", {}), "counts", stored, names)
    summary = tc.calibrate(
        tmp_path / "raw", tmp_path / "out", instrument=instrument, products="uncertainty-parts"
    )
    product = {
        n: v.reshape(stored.shape)
        for n, v in read(tmp_path / "out").items()
        if v.size == stored.size
    }
    expected = np.where(np.arange(8)[:, None] == 2, np.nan, 0.1 + 1e-3 * stored)
    np.testing.assert_allclose(product["radiance"], expected, rtol=1e-6)
    np.testing.assert_allclose(product[PARTS[2]], 0.002 * expected, rtol=1e-4)
    assert product[PARTS[0]][0, 0, 0] == pytest.approx(1e-3 / np.sqrt(12), rel=1e-4)
    assert (product["quality"][1, 0, 0], summary.verdict) == (2, "healthy")
    assert "No noise is known for a" in summary.warnings[0]
    if kind == "scanner":
        scan = tc.calibrate_scan(counts[1], None, None, None, None, instrument)
        np.testing.assert_array_equal(scan.radiance[0], product["radiance"][1])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"nonlinearity": [1e-8, 2e-8]}, "one for each of 8"),
        ({"scan_response": [0.004, 0, 1]}, "constant term comes first"),
        ({"fixed_calibration": [1, 0]}, "gain is 0"),
        ({"fixed_calibration": [1, 1], "nonlinearity": 1e-8}, "needs views"),
    ],
)
def test_keys_that_cannot_be_meant_are_refused(keys, cause):
    with pytest.raises(tc.InputError, match=cause):
        toy(keys)


@pytest.mark.parametrize("kelvin", [250, 305, 370])
def test_the_parts_match_the_scatter_within_and_between_lines(tmp_path, kelvin):
    instrument = toy(
        detectors=64, nominal={"views": 16}, valid_counts=[0, 60000], saturation_count=None
    )
    granules.simulated(
        tmp_path / "raw", None, instrument, scans=8, columns=1500, temperature=kelvin
    )
    tc.calibrate(
        tmp_path / "raw", tmp_path / "out", instrument=instrument, products="uncertainty-parts"
    )
    product = read(tmp_path / "out")
    radiance, independent, structured, common = (
        product[n].astype(float) for n in ("radiance", *PARTS)
    )
    np.testing.assert_allclose(
        independent**2 + structured**2 + common**2, product["radiance_uncertainty"] ** 2, rtol=1e-5
    )
    for found, stated in (
        (radiance.var(axis=2).mean(axis=1), independent),
        (radiance.mean(axis=2).var(axis=1), structured),
    ):
        np.testing.assert_allclose(np.sqrt(found / (stated**2).mean(axis=(1, 2))), 1, atol=0.15)


@pytest.mark.parametrize("case", ["views", "table", "stored gain", "repair"])
def test_the_parts_add_up_and_the_thermometers_are_common(tmp_path, case):
    grey = {"emissivity_uncertainty": 0.002, "surround_temperature": 280}
    keys = {"laboratory_table": case == "table", "bad_detectors": [3]}
    instrument = toy(keys, hot=grey)
    members, options = exact.members(instrument), {"repair": case == "repair"}
    if case in ("table", "stored gain"):
        options["calibration"] = exact.write_tables(tmp_path / "cal", instrument)
    if case == "stored gain":
        members["hot_counts"][:] = np.nan
    raw = exact.store(tmp_path, members)
    scan = next(tc.iter_scans(raw, instrument, products="uncertainty_parts", **options))
    parts = np.array([getattr(scan, name) for name in PARTS])
    np.testing.assert_allclose((parts**2).sum(axis=0), scan.radiance_uncertainty**2, rtol=1e-5)
    assert np.isfinite(parts[:, :, 3]).all() == (case == "repair")
    noise, band = exact.NOISE / exact.RESPONSIVITY, instrument.bands[1]
    np.testing.assert_allclose(parts[0, 1, 0], noise, rtol=1e-4)
    if case == "views":
        of_emissivity = 0.002 * (twins.radiance(band, exact.HOT) - twins.radiance(band, 280))
        at_hot = np.hypot(0.05 * exact.slope(band, exact.HOT), of_emissivity)
        np.testing.assert_allclose(parts[1:, 1, 0, 3], [noise / 4, at_hot], rtol=1e-3)
    if case == "stored gain":
        at_cold = 0.05 * exact.slope(band, exact.COLD)
        np.testing.assert_allclose(parts[1:, 1, 0, 1], [noise / 4, at_cold], rtol=1e-3)

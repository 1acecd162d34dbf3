"""Applying a stored calibration whose maps are known exactly, and refusing one that misfits."""

import numpy as np
import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from tests import exact, granules, twins
from tests.granules import toy
from tircal_stream.calibration.coefficients.laboratory import Table

TIMES = np.array([1e-3, 2e-3, 4e-3])
PER_RADIANCE = np.array([500.0, 1000.0, 1800.0])  # counts, at each time
DARK = np.array([900.0, 1100.0, 1700.0])
NOISE = np.array([0.5, 0.7, 1.3])  # counts
SHAPE = (16, 32)
CHECKS = (-1.0) ** np.add.outer(*map(np.arange, SHAPE))


def camera(band=None, **keys):
    bands = [{"name": "a", "wavelength": 11.0, "rows": [2, 18]}]
    return toy(band, **{"kind": "frame", "detectors": 20, "bands": bands, "adc_bits": None} | keys)


def write_maps(folder, pattern=0.0, curve=(0, 1, 0), times=slice(None), **facts):
    """`pattern` is the height of a chequerboard in the offset map, in radiance."""

    def maps(values):
        return values[None, times, None, None] * np.ones(SHAPE)

    count = len(TIMES[times])
    arrays = {
        "band": ["a"],
        "integration_time": TIMES[times],
        "gain_map": maps(1 / PER_RADIANCE),
        "offset_map": maps(-DARK / PER_RADIANCE) + pattern * CHECKS,
        "noise": maps(NOISE),
        "slope": np.ones((1, count)),
        "intercept": np.zeros((1, count)),
        "nonlinearity": np.tile(np.array(curve, float), (1, count, 1)),
        "bad_pixels": np.zeros((1, *SHAPE), np.uint8),
    }
    return exact.write_calibration(folder / "cal", camera(), arrays, **facts)


def noisy_counts(frames, radiance=9.0):
    level = DARK[1] + PER_RADIANCE[1] * radiance
    return np.random.default_rng(0).normal(level, 0.7, (frames, *SHAPE))


def write_frames(folder, counts, seconds=2e-3):
    group = zarr.open_group(folder / "raw", mode="w")
    granules.put(group, "counts", np.pad(counts, [(0, 0), (2, 2), (0, 0)]), ("frame", "y", "x"))
    if seconds is not None:
        granules.put(group, "integration_time", seconds + np.zeros(len(counts)), ("frame",))
    return folder / "raw"


def test_counts_are_interpolated_between_the_laboratorys_times(tmp_path, small_chunks):
    seconds, curve = np.array([3e-3, 1e-3, 1.5e-3, 3e-3, 4e-3, 0]), (0.1, 0.95, 0.002)
    counts = noisy_counts(6)
    raw, maps = write_frames(tmp_path, counts, seconds), write_maps(tmp_path, curve=curve)
    options = {"instrument": camera(), "calibration": maps, "products": "uncertainty"}
    summary = tc.calibrate(raw, tmp_path / "out", scans="1:", **options)
    product = xr.open_zarr(tmp_path / "out", chunks=None).isel(band=0)

    def at(times):
        return (np.interp(times, TIMES, v)[:, None, None] for v in (PER_RADIANCE, DARK, NOISE))

    per_radiance, dark, noise = at(seconds[1:5])
    expected = np.polyval(curve[::-1], (counts[1:5] - dark) / per_radiance)
    np.testing.assert_allclose(product.radiance[:4], expected, rtol=1e-6)
    np.testing.assert_allclose(
        product.radiance_uncertainty[[0, 3]] / (noise / per_radiance)[[0, 3]], 1, rtol=1e-5
    )
    assert product.exposure.values.tolist() == [1e-3, 1.5e-3, 3e-3, 4e-3]
    assert product.frame.values.tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(product.integration_time, [*seconds[1:5], np.nan])
    np.testing.assert_allclose(product.gain * per_radiance, 1)
    np.testing.assert_allclose(product.offset * per_radiance / dark, -1)
    nedt = noise / per_radiance / exact.slope(camera().bands[0], 300)
    np.testing.assert_allclose(product.nedt / nedt, 1, rtol=1e-5)
    assert (product.quality == np.array([0, 0, 0, 0, 8])[:, None, None]).all()
    assert summary.warnings[0] == "No integration time, and so no calibration, for 1 frame."


@pytest.mark.parametrize(
    ("times", "inside", "outside"),
    [
        (slice(None), 0.91e-3, 0.89e-3),
        (slice(None), 4.38e-3, 4.42e-3),
        (slice(1, 2), 2.001e-3, 2.003e-3),
    ],
)
def test_a_time_far_outside_the_laboratorys_is_refused(tmp_path, times, inside, outside):
    maps = write_maps(tmp_path, times=times)
    raw = write_frames(tmp_path, noisy_counts(2), np.array([inside, outside]))
    assert exact.flags_by_scan(raw, camera(), calibration=maps, scans=":1") == [0]
    with pytest.raises(tc.InputError, match=f"integration time of {outside:g} s"):
        exact.images(raw, camera(), calibration=maps)


def test_the_time_is_the_granules_else_the_instruments_else_the_only_one(tmp_path):
    def radiance(seconds, instrument, times=slice(None)):
        raw = write_frames(tmp_path, noisy_counts(1), seconds)
        maps = write_maps(tmp_path, times=times)
        return exact.images(raw, instrument, "radiance", calibration=maps).mean()

    assert radiance(2e-3, camera(integration_time=1e-3)) == pytest.approx(9, abs=0.001)
    assert radiance(None, camera(integration_time=1e-3)) == pytest.approx(18.4, abs=0.001)
    assert radiance(None, camera(), slice(1, 2)) == pytest.approx(9, abs=0.001)
    with pytest.raises(tc.InputError, match="has no integration_time"):
        radiance(None, camera())
    with pytest.raises(tc.InputError, match="positive integration_time"):
        radiance(0, camera())


def test_blank_and_repeated_frames_are_missing_and_named(tmp_path, small_chunks):
    counts = noisy_counts(16)
    counts[4], counts[6] = counts[0], counts[1]  # four frames back, and five
    counts[8].flat[20:], counts[10].flat[30:] = counts[7].flat[20:], counts[9].flat[30:]
    counts[12] = counts[13] = 5000
    counts[15] = 31000  # all saturated, and so not blank
    raw, maps = write_frames(tmp_path, counts), write_maps(tmp_path)
    summary = tc.calibrate(raw, tmp_path / "out", instrument=camera(), calibration=maps)
    flags = granules.read(tmp_path / "out")["quality"][0, :, 5, 5]
    assert {int(f): flags[f] for f in np.flatnonzero(flags)} == {4: 1, 8: 1, 12: 1, 13: 1, 15: 2}
    assert [warning.split(",")[:2] for warning in summary.warnings] == [
        ["Treated 2 frames (12", " 13) as missing: blank"],
        ["Treated 2 frames (4", " 8) as missing: copies of an earlier frame"],
    ]


@pytest.mark.parametrize(
    ("pattern", "notable", "gross", "radiance"),
    [(0.3, 0.08, 0.2, 9), (2, 0.2, 0.8, 9), (10, 0.3, 1, 9), (10, 0.3, 1, 20)],
)
def test_a_foreign_fixed_pattern_is_flagged_by_its_size(
    tmp_path, pattern, notable, gross, radiance
):
    """Sizes are in kelvin, of the detail in a block of four pixels: twice a chequer's height."""
    per_kelvin = max(exact.slope(camera().bands[0], 300), 0.015 * radiance)
    imprints = np.array([0.94 * notable, 1.06 * notable, 0.94 * gross, 1.06 * gross]) * per_kelvin
    own = pattern * per_kelvin / 2
    counts = noisy_counts(4, radiance + (imprints[:, None, None] / 2 - own) * CHECKS)
    raw, maps = write_frames(tmp_path, counts), write_maps(tmp_path, own)
    assert exact.flags_by_scan(raw, camera(), calibration=maps) == [0, 16, 16, 8]
    options = {"calibration": maps, "products": "uncertainty"}
    stated = exact.images(raw, camera(), "radiance_uncertainty", **options)[:3, 0, 0, 0]
    np.testing.assert_allclose(stated, np.hypot(7e-4, imprints[:3] * [0, 1, 1]), rtol=0.02)


def test_a_cameras_bad_rows_are_numbered_on_the_whole_array(tmp_path):
    raw, maps = write_frames(tmp_path, noisy_counts(1)), write_maps(tmp_path)
    flags = exact.images(raw, camera({"bad_detectors": [1, 2, 7, 18]}), calibration=maps)
    assert flags[0, 0, :, 0].tolist() == [4 * (row in (0, 5)) for row in range(16)]


def test_a_column_repaired_along_its_rows_has_a_value_and_an_error(tmp_path):
    counts = noisy_counts(1)
    counts[..., 9] = np.nan
    options = {"calibration": write_maps(tmp_path), "repair": True, "products": "uncertainty"}
    [frame] = tc.iter_scans(write_frames(tmp_path, counts), camera(), **options)
    between = frame.radiance[..., [8, 10]].mean(axis=-1)
    np.testing.assert_allclose(frame.radiance[..., 9], between, rtol=1e-6)
    assert (frame.quality[..., 9] == 65).all()
    assert 5e-4 < frame.radiance_uncertainty[..., 9].mean() < 1.5e-3


def test_packing_holds_a_cameras_extreme_counts_at_every_time(tmp_path):
    instrument, counts = camera(valid_counts=[0, 2000], saturation_count=None), noisy_counts(2, 0.5)
    counts[:, 0, :2] = 0, 2000
    raw = write_frames(tmp_path, counts, np.array([4e-3, 1e-3]))
    options = {"calibration": write_maps(tmp_path, curve=(-0.5, 1.1, 0.01))}
    tc.calibrate(raw, tmp_path / "out", instrument=instrument, packed=True, **options)
    packed = xr.open_zarr(tmp_path / "out", chunks=None).radiance
    plain = exact.images(raw, instrument, "radiance", **options)[:, 0]
    np.testing.assert_allclose(packed[0], plain, atol=0.52 * packed.encoding["scale_factor"])


@pytest.mark.parametrize(
    ("band", "keys", "options", "cause"),
    [
        ({"wavelength": 11.0001}, {}, {}, "wavelength of 'a' is 11.0, not 11.0001"),
        ({"rows": [3, 19]}, {}, {}, "rows of 'a'"),
        ({"bandwidth": 2.0}, {}, {}, "another passband"),
        ({"name": "b"}, {}, {}, "has no band 'b'"),
        ({}, {"name": "other"}, {}, "instrument is 'toy', not 'other'"),
        ({}, {}, {"planck": "center"}, "--planck is 'band', not 'center'"),
    ],
)
def test_maps_of_another_camera_are_refused(tmp_path, band, keys, options, cause):
    raw, maps = write_frames(tmp_path, noisy_counts(1)), write_maps(tmp_path)
    with pytest.raises(tc.InputError, match=cause):
        tc.iter_scans(raw, camera(band, **keys), calibration=maps, **options)


def test_tables_of_other_detectors_or_stages_are_refused(tmp_path):
    raw = exact.store(tmp_path, granules.arrays(tdi=2))
    for made_for, stages, cause in ((toy(detectors=4), 2, "detectors"), (toy(), 4, "TDI stages")):
        tables = exact.write_tables(tmp_path / "cal", made_for, tdi_stages=stages)
        with pytest.raises(tc.InputError, match=f"number of {cause} is 4"):
            tc.iter_scans(raw, toy(), calibration=tables)


@pytest.mark.parametrize("falling", [False, True])
def test_a_curved_table_is_followed_from_knot_to_knot(tmp_path, falling):
    bands = [{"name": "a", "wavelength": 11, "laboratory_table": True}]
    instrument = toy(bands=bands, detectors=2, saturation_count=None)
    knots = twins.radiance(instrument.bands[0], [230, 260, 293, 319, 350, 400, 450])
    counts = 1000 + 500 * knots - knots**2
    counts = 30000 - counts if falling else counts
    arrays = {"band": ["a"], "radiance": [knots], "counts": counts[None, :, None] * np.ones(2)}
    tables = exact.write_calibration(tmp_path / "cal", instrument, arrays)
    members, scene = exact.members(instrument), np.linspace(knots[0], knots[-1], 30)
    lines = np.zeros((3, 1, 2, 1)) + np.array([[40], [-70]])  # the offset has moved since
    members["counts"] = lines + np.interp(scene, knots, counts)[:, None, None]
    members["cold_counts"] = lines + counts[2] + exact.scatter()
    members["hot_counts"] = lines + counts[3] + exact.scatter()
    raw = exact.store(tmp_path, members)
    found = exact.images(raw, instrument, "radiance", calibration=tables)
    np.testing.assert_allclose(found / scene, 1, rtol=1e-5)
    assert exact.flags_by_scan(raw, instrument, calibration=tables) == [0] * 3


def test_a_stored_flat_field_applies_and_its_dark_count_stands_in(tmp_path):
    instrument = toy(bands=[exact.UNLIT], detectors=3, max_gap_scans=0)
    arrays = {"reflective_band": ["sun"], "dark": [[900.0] * 3], "flat": [[0.5, 2, 0]]}
    options = {"calibration": exact.write_calibration(tmp_path / "cal", instrument, arrays)}
    members = exact.members(instrument, 2)
    members["counts"] += 100
    members["cold_counts"][1] = members["hot_counts"][1] = np.nan
    raw = exact.store(tmp_path, members)
    values = exact.images(raw, instrument, "corrected_counts", **options)[:, 0, :, 0]
    np.testing.assert_allclose(values, [[200, 50, np.nan], [400, 100, np.nan]])
    flags = exact.images(raw, instrument, "reflective_quality", **options)[:, 0, :, 0]
    assert flags.tolist() == [[0, 0, 8], [16, 16, 8]]


@pytest.mark.parametrize("change", [{"pattern": 1e-6}, {"saturation_count": 20000.0}])
def test_resume_refuses_a_changed_calibration(tmp_path, change):
    raw, out = write_frames(tmp_path, noisy_counts(2)), tmp_path / "out"
    options = {"instrument": camera(), "calibration": write_maps(tmp_path)}
    tc.calibrate(raw, out, **options)
    assert tc.calibrate(raw, out, resume=True, **options).pixels_computed == 0
    before = granules.snapshot(out)
    write_maps(tmp_path, **change)
    with pytest.raises(tc.InputError, match="calibration differs"):
        tc.calibrate(raw, out, resume=True, **options)
    assert granules.snapshot(out) == before


@pytest.mark.parametrize("changed", [[1e-3, 2.1e-3], [2e-3, 1e-3]])
def test_resume_refuses_a_changed_integration_time(tmp_path, changed):
    raw, out = write_frames(tmp_path, noisy_counts(2), np.array([1e-3, 2e-3])), tmp_path / "out"
    options = {"instrument": camera(), "calibration": write_maps(tmp_path)}
    tc.calibrate(raw, out, **options)
    before = granules.snapshot(out)
    zarr.open_array(raw / "integration_time")[:] = changed
    with pytest.raises(tc.InputError, match="input differs"):
        tc.calibrate(raw, out, resume=True, **options)
    assert granules.snapshot(out) == before


@pytest.mark.parametrize("layout", ["ecostress-raw", "ecostress-pix"])
def test_a_mission_band_must_lie_within_five_percent_of_the_instruments(tircal, tmp_path, layout):
    made = tircal("synth", tmp_path / "in", "--layout", layout, "--scans", 1, "--columns", 8)
    pixels, bands = made.out.splitlines()[0], tc.load_instrument("ecostress").definition()["bands"]

    def scans(factor):
        moved = {"name": "tir5", "wavelength": factor * bands[-1]["wavelength"]}
        return list(
            tc.iter_scans(pixels, granules.variant("ecostress", bands=[*bands[:-1], moved]))
        )

    assert scans(1.04)[0].bands[-1] == "tir5"
    with pytest.raises(tc.InputError, match="has none near it"):
        scans(1.06)


def test_an_output_inside_the_calibration_is_refused(tmp_path):
    raw, tables = exact.store(tmp_path, exact.members(toy())), tmp_path / "tables"
    exact.write_tables(tables, toy())
    with pytest.raises(tc.InputError, match="lies inside it"):
        tc.calibrate(raw, tables / "out", instrument=toy(), calibration=tables)
    assert not (tables / "out").exists()


def test_a_tables_slope_does_not_depend_on_the_dark_count():
    radiance = np.array([[1.0, 2, 4, 8, 16, 32, 64]])
    counts = 800 * radiance - 0.02 * radiance**3
    between = np.array([1.5]), np.array([3.5])
    slopes = [Table(dark + counts, radiance).responsivity_between(*between) for dark in (0, 1e6)]
    np.testing.assert_allclose(*slopes)

"""Each kernel against its NumPy twin. The repair kernels have test_repair.py."""

import itertools

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules, twins
from tircal_stream.calibration._jit import arguments
from tircal_stream.calibration.kernels import counts, output, views
from tircal_stream.calibration.kernels.transpose import copy_reordered
from tircal_stream.calibration.kernels.validity import Limits
from tircal_stream.calibration.telemetry import neighbours
from tircal_stream.pipeline import in_memory

f32 = np.float32
BANDS = [
    *tc.load_instrument("ecostress").bands[1:],
    *tc.load_instrument("otter").bands,
    *granules.toy({"wavelength": 4.0, "bandwidth": 2.0}).bands[:1],
    *granules.toy({"wavelength": 11.0, "bandwidth": 6.0}).bands[:1],
    *granules.toy({"wavelength": 3.77, "bandwidth": None, "band_correction": [1.65, 0.998]}).bands[
        1:
    ],
]


def through_kernel(band, radiances):
    """Calibrate float counts that are the radiance itself."""
    definition = {"name": "x"}
    definition |= {
        key: getattr(band, key)
        for key in ("wavelength", "bandwidth", "quadrature", "band_correction")
    }
    instrument = granules.toy(
        bands=[definition],
        detectors=1,
        valid_counts=None,
        saturation_count=None,
        cold={"space": True},
    )
    hot = np.full((1, 1, 1), twins.radiance(band, 320.0))
    return tc.calibrate_scan(radiances[:, None, None], 0 * hot, hot, None, 320.0, instrument)


@pytest.mark.parametrize("band", BANDS, ids=lambda band: f"{band.wavelength}-{band.bandwidth}")
def test_temperature_is_within_millikelvins_of_float64(band):
    kelvin = np.linspace(150, 1400, 50_001)
    error = np.abs(
        through_kernel(band, twins.radiance(band, kelvin)).brightness_temperature[0, 0] - kelvin
    )
    assert error[kelvin <= 500].max() < 1e-3
    assert error.max() < 5e-3


@pytest.mark.parametrize("band", BANDS, ids=lambda band: f"{band.wavelength}-{band.bandwidth}")
def test_temperature_stays_monotonic_and_close_outside_the_fit(band):
    kelvin = np.geomspace(90, 6000, 3000)
    found = through_kernel(band, twins.radiance(band, kelvin)).brightness_temperature[0, 0]
    assert (np.diff(found) > 0).all()
    np.testing.assert_allclose(found, kelvin, rtol=0.01)
    extremes = through_kernel(band, np.array([1e-44, 1e-35, 1e-20, 1e9, 1e20, 1e29]))
    assert (np.isfinite(extremes.brightness_temperature) | (extremes.quality != 0)).all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "keys", [{}, {"radiance_correction": [0.5, 0.9, 0.002], "column_offset": [-0.1, 1e-6]}]
)
@pytest.mark.parametrize("wavelength", [3.9, 10.5])
def test_every_count_gives_the_right_value_or_flag(sign, keys, wavelength):
    instrument = granules.toy(
        keys | {"wavelength": wavelength}, detectors=2, valid_counts=[3, 32000]
    )
    members = granules.arrays(scans=1, detectors=2)
    if sign < 0:
        members["cold_counts"], members["hot_counts"] = (
            members["hot_counts"],
            members["cold_counts"],
        )
    every = np.arange(65536, dtype=np.uint16)
    members["counts"] = np.broadcast_to(every[None, :, None, None], (1, 65536, 2, 2))
    scan = tc.calibrate_scan(*(values[0] for values in members.values()), instrument)
    expected = twins.chain(members, instrument)
    missing, value = (every < 3) | (every > 32000), expected["radiance"]
    flags = np.where(missing, 1, 2 * ((every == 3) | (every >= 31000)) + 32 * (value <= 0))
    np.testing.assert_array_equal(scan.quality, flags)
    np.testing.assert_allclose(
        scan.radiance, np.where(missing, np.nan, value), rtol=1e-6, atol=3e-8 * bool(keys)
    )
    np.testing.assert_array_equal(np.isnan(scan.brightness_temperature), flags & 33 != 0)
    warm = ~missing & (expected["brightness_temperature"] > (200 if keys else 150))
    assert (
        np.abs(scan.brightness_temperature - expected["brightness_temperature"])[warm].max() < 1e-3
    )


def test_a_pixel_does_not_depend_on_its_place_or_its_neighbours():
    members = [values[0] for values in granules.arrays(scans=1, columns=203).values()]
    clean = tc.calibrate_scan(*members, granules.toy())
    spoilt = np.roll(members[0], 7, axis=0)
    spoilt[0] = 65535
    moved = tc.calibrate_scan(spoilt, *members[1:], granules.toy())
    for name in ("radiance", "brightness_temperature"):
        np.testing.assert_array_equal(
            getattr(moved, name)[..., 1:], np.roll(getattr(clean, name), 7, axis=-1)[..., 1:]
        )


@pytest.mark.parametrize("columns", [1, 15, 385, 1003])
@pytest.mark.parametrize(
    ("keys", "tdi"),
    [
        ({}, 0),
        ({"column_offset": [-0.1, 1e-3]}, 0),
        ({"nonlinearity": 2e-8, "scan_response": [0.99, 0.004]}, 0),
        ({"kind": "reflective"}, 0),
        ({}, 4),
    ],
)
def test_streaming_into_a_large_result_changes_no_bit(monkeypatch, columns, keys, tdi):
    """Odd widths start each line at another place in a cache line."""
    monkeypatch.setattr(in_memory, "_CACHED_PIXELS", 0)
    instrument = granules.toy(keys | {"bad_detectors": [2]})

    def calibrate(seed, out=None):
        members = [each[0] for each in granules.arrays(1, columns, tdi=tdi, seed=seed).values()]
        random = np.random.default_rng(seed)
        spoilt = random.random(members[0].shape) < 0.002
        members[0][spoilt] = random.choice([1, 31500, 65535], spoilt.sum())
        return tc.calibrate_scan(*members, instrument, out, housing_temperature=290)

    plain, streamed = calibrate(1), calibrate(1, out=calibrate(2))
    for name, image in vars(plain).items():
        if isinstance(image, np.ndarray):
            assert getattr(streamed, name).tobytes() == image.tobytes(), name


@pytest.mark.parametrize("dtype", ["u2", "f4", "i8", "u1"])
def test_reordering_equals_a_numpy_copy(dtype):
    random = np.random.default_rng(0)
    for _ in range(40):
        shape = random.integers([1, 1, 20, 30], [4, 9, 70, 300])
        order = random.permutation(4)
        stored = random.integers(0, 250, shape[order]).astype(dtype)
        source = stored.transpose(np.argsort(order))[
            :, random.integers(shape[1]) :, :: random.choice([1, 1, 2, -1])
        ]
        frame = np.full(np.add(source.shape, 2), 251, dtype)
        expected = frame.copy()
        expected[1:-1, 1:-1, 1:-1, 1:-1] = source
        copy_reordered(source, frame[1:-1, 1:-1, 1:-1, 1:-1])
        np.testing.assert_array_equal(frame, expected)


@pytest.mark.parametrize(("stages", "lag"), [*itertools.product([1, 3, 4, 8], [0, 2, -1])])
def test_tdi_sum(stages, lag):
    random = np.random.default_rng(stages)
    reads = random.integers(12000, 16386, (stages, 30, 333)).astype(np.uint16)
    sums, marks = np.empty((30, 333), f32), np.empty((30, 333), np.uint8)
    limits = Limits(*map(f32, (0, 16383, 12000, 16383, 13000)))
    counts.sum_stages(
        reads, lag, limits, Limits(*map(f32, (-1e30, 1e30, -np.inf, np.inf, np.nan))), sums, marks
    )
    padded = np.pad(reads.astype(float), ((0, 0), (0, 0), (20, 20)), constant_values=1e9)
    aligned = np.array([padded[k, :, 20 + k * lag :][:, :333] for k in range(stages)])
    missing = ((aligned > 16383) | (aligned == 13000)).any(axis=0)
    clipped = ((aligned == 12000) | (aligned == 16383)).any(axis=0)
    np.testing.assert_array_equal(marks, np.where(missing, 1, 2 * clipped))
    np.testing.assert_array_equal(sums[~missing], aligned.sum(axis=0)[~missing])


@pytest.mark.parametrize("size", [1, 2, 5, 10, 64])
@pytest.mark.parametrize("statistic", ["robust", "mean", "median"])
def test_view_reduction(size, statistic):
    random = np.random.default_rng(size)
    rows = np.rint(random.normal(9000, random.uniform(0, 9, (500, 1)), (500, size)))
    rows += (random.random(rows.shape) < 0.05) * random.normal(0, 300, rows.shape).round()
    rows[:, 1:][random.random((500, size - 1)) < random.random((500, 1))] = np.nan
    result = np.empty((4, 500))
    views.reduce_views(np.sort(rows).astype(f32), getattr(views, statistic.upper()), True, result)
    np.testing.assert_allclose(result[0], twins.view_level(rows.T, statistic), rtol=1e-13)
    if statistic == "mean":
        several = np.isfinite(rows).sum(axis=1) > 1
        np.testing.assert_allclose(
            result[1, several], np.nanvar(rows[several], axis=1, ddof=1), atol=1e-9
        )


@pytest.mark.parametrize("level", [-9000, 4e6, 1.2e7, 3e9])
def test_whole_views_of_any_size_and_scatter_lose_nothing(level):
    random, result = np.random.default_rng(0), np.empty((4, 400))
    rows = np.rint(random.normal(level, np.geomspace(1, 1e5, 400)[:, None], (400, 64)))
    rows = np.sort(rows).astype(f32 if level < 2**24 else np.float64)
    views.reduce_views(rows, views.MEAN, True, result)
    np.testing.assert_allclose(result[0], rows.mean(axis=1, dtype=np.float64), rtol=1e-14)
    np.testing.assert_allclose(result[1], rows.var(axis=1, ddof=1, dtype=np.float64), rtol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_running_median(seed):
    random = np.random.default_rng(seed)
    length, either_side, reach = random.integers([1, 0, 0], [120, 14, 40])
    values = random.integers(0, random.choice([3, 1000]), (length, 3)).astype(float)
    values[random.random(values.shape) < random.random()] = random.choice([np.nan, np.inf])
    bounds = neighbours.Bounds.of(np.cumsum(random.random(length) < 0.03), reach)
    expected = [twins.running_median(series, either_side, *bounds) for series in values.T]
    found = neighbours.running_median(values, either_side, bounds)
    np.testing.assert_array_equal(found.T, expected)


def test_table_interpolates_and_runs_on_from_its_ends():
    knots, values = np.array([[100, 300, 900.0]], f32), np.array([1, 2, 8.0])
    reads, linear = np.arange(1200, dtype=f32).reshape(1, 1, -1), np.empty((1, 1, 1200), f32)
    counts.apply_table(
        reads,
        knots,
        (np.diff(values) / np.diff(knots)).astype(f32),
        np.ones(1, f32),
        np.full((1, 1), 50, f32),
        np.full((1, 1), 1.25, f32),
        linear,
    )
    expected = np.interp((reads - 50) / 1.25, [-100, 100, 300, 900, 1200], [0, 1, 2, 8, 11])
    np.testing.assert_allclose(linear, expected, rtol=1e-6)


def test_maps():
    reads, gain, offset = np.random.default_rng(0).uniform(1, 2, (3, 4, 101)).astype(f32)
    linear = np.empty_like(reads)
    counts.apply_maps(reads, gain[0], offset[0], (f32(0.1), f32(0.9), f32(0.01)), linear)
    np.testing.assert_allclose(
        linear, np.polyval([0.01, 0.9, 0.1], gain[0] * reads.astype(float) + offset[0]), rtol=1e-6
    )


def test_packing_and_tally():
    random = np.random.default_rng(0)
    values, codes = random.uniform(0, 1000, 5001).astype(f32), np.empty(5001, np.uint16)
    values[::9] = np.nan
    output.pack_values(0, 1, values[None], f32(0), f32(64), codes[None])
    np.testing.assert_array_equal(codes, np.nan_to_num(np.rint(values * 64), nan=65535))
    flags, tally = (
        np.repeat(random.integers(0, 128, 60), random.integers(1, 1500, 60)).astype(np.uint8),
        np.zeros(256, np.int64),
    )
    output.tally_flags(0, 1, flags[None], tally)
    np.testing.assert_array_equal(tally, np.bincount(flags, minlength=256))


def test_strided_arrays_never_reach_a_kernel():
    with pytest.raises(ValueError, match="C-contiguous"):
        output.tally_flags(0, 1, np.zeros((1, 9), np.uint8)[:, ::2], np.zeros(256, np.int64))


def test_equal_numbers_of_other_types_are_packed_afresh():
    def packed(*values):
        slots = []
        return arguments.pack(values, slots), b"".join(slots)

    single, double = Limits(*np.ones(5, "f4")), Limits(*np.ones(5))
    assert packed(single) == packed(single) != packed(double)


def test_a_kernel_finds_the_data_and_shape_of_any_kind_of_array(tmp_path):
    flags = np.arange(24, dtype=np.uint8).reshape(4, 6)
    flags.tofile(tmp_path / "flags")
    read_only = np.frombuffer(flags.tobytes(), np.uint8).reshape(4, 6)
    for image in (flags, read_only, np.memmap(tmp_path / "flags", mode="r", shape=(4, 6))):
        tally = np.zeros(256, np.int64)
        output.tally_flags(0, 2, image[1:], tally)
        assert np.flatnonzero(tally).tolist() == list(range(6, 18))


def test_arrays_fields_are_checked_against_their_public_attributes(monkeypatch):
    assert arguments._fields_are_as_expected()
    for shift in (-8, 8, 1000):
        monkeypatch.setattr(arguments, "_FIELDS_OFFSET", object.__basicsize__ + shift)
        assert not arguments._fields_are_as_expected()


def test_kernels_work_from_copies_of_arrays_fields(monkeypatch, tmp_path):
    granules.write(tmp_path / "raw", granules.arrays(columns=2100))
    options = {"instrument": granules.toy(), "products": "uncertainty"}
    tc.calibrate(tmp_path / "raw", tmp_path / "usual", **options)
    monkeypatch.setattr(arguments, "_array_slot", arguments._CopiedFields)
    tc.calibrate(tmp_path / "raw", tmp_path / "copied", **options)
    granules.assert_same(granules.read(tmp_path / "copied"), granules.read(tmp_path / "usual"))

"""Offsets between bands, --register and --average-lines, against SciPy and the aligned truth."""

import json
import shutil

import h5py
import numpy as np
import pytest
import zarr
from scipy import ndimage

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read, toy
from tircal_stream.calibration._jit.compiler import Kernel, is_dry_run

DETECTORS, SCANS, COLUMNS = 256, 2, 1200
OFFSETS = {
    "tir1": (0, 0, 0),
    "tir2": (14.8, 0.2, -1.1),
    "tir3": (46.8, 0.8, -2.9),
    "tir4": (30.2, 0.6, -1.9),
    "tir5": (-15.8, -0.5, 0.9),
}
STATED = [
    {"name": "a", "wavelength": 8.6},
    {"name": "b", "wavelength": 11.0, "ground_offset": [-3.3, 0.6, -1.4], "bad_detectors": [5]},
]
SQUARE = {"register": True, "average_lines": 2}


def fly_over(path, surface, offsets=OFFSETS, noise=0.05):
    """An ECOSTRESS granule that owes nothing to the simulator. Returns the aligned truth."""
    random, instrument = np.random.default_rng(0), tc.load_instrument("ecostress")
    lines, columns = np.mgrid[:DETECTORS, :COLUMNS]
    members, truth = {"counts": [], "cold_counts": [], "hot_counts": []}, []
    for name, (across, first, last) in offsets.items():
        band = instrument.band(name)
        kelvin = 300 + (surface - 300) * (band.wavelength / 10) ** 0.3
        ground = (lines - first) / (1 + (last - first) / (DETECTORS - 1))
        starts = 20 + 250 * np.arange(SCANS)
        seen = [
            ndimage.map_coordinates(kelvin, [top + ground, 80 + columns - across]) for top in starts
        ]
        truth.append(np.vstack([kelvin[top + lines, 80 + columns] for top in starts]))
        gain = random.uniform(780, 820, (DETECTORS, 1))
        views = [np.full((SCANS, DETECTORS, 64), level) for level in (293.0, 319.0)]
        for member, scene in zip(members, (np.array(seen), *views), strict=True):
            radiance = band.radiance(scene + random.normal(0, noise, scene.shape))
            if member == "counts":
                radiance -= np.polyval(band.column_offset[::-1], np.arange(COLUMNS))
            members[member].append(np.rint(2000 + gain * radiance).astype(np.uint16))
    members = {name: np.transpose(values, (1, 3, 2, 0)) for name, values in members.items()}
    members["cold_temperature"] = np.full((SCANS, 5), 293.0)
    members["hot_temperature"] = np.full((SCANS, 5), 319.0)
    granules.write(path, members, band=(np.array(list(offsets)), ["band"]))
    return np.array(truth)


@pytest.fixture(scope="module")
def surface(real_data):
    """Blurred, as optics blur the ground before it is sampled."""
    sharp = np.load(real_data / "scene" / "salton_sea.npz")["centikelvin"][600:1200] / 100
    return ndimage.gaussian_filter(sharp, 0.7)


@pytest.fixture(scope="module")
def flown(surface, tmp_path_factory):
    path = tmp_path_factory.mktemp("flown") / "raw"
    return path, fly_over(path, surface)


def rms(values, axis=None):
    return np.sqrt(np.nanmean(values**2, axis))


def test_offsets_are_measured_and_the_bands_then_see_the_same_ground(flown, tmp_path):
    raw, truth = flown
    summary = tc.calibrate(raw, tmp_path / "out", instrument="ecostress", register=True)
    for name, found in summary.ground_offsets.items():
        assert found.origin == ("reference" if name == "tir1" else "measured")
        np.testing.assert_allclose(found.offset, OFFSETS[name], atol=0.05)
        assert name == "tir1" or 0.01 < min(found.error) <= max(found.error) < 0.05
    recorded = json.loads(zarr.open_group(tmp_path / "out").attrs["ground_offsets"])
    assert recorded["tir3"]["offset"] == list(summary.ground_offsets["tir3"].offset)
    product = read(tmp_path / "out")
    good, kelvin = product["quality"] == 0, product["brightness_temperature"]
    assert rms(np.where(good, kelvin - truth, np.nan), (1, 2)).max() < 0.13
    assert good.mean() > 0.93
    assert not good[np.isnan(kelvin)].any()
    assert (product["quality"][2, :, -47:] == tc.Quality.NOT_SEEN).all()
    assert summary.verdict == "healthy"


def test_a_subset_equals_the_full_run(flown, tmp_path):
    options = {"instrument": "ecostress", "repair": True, **SQUARE}
    tc.calibrate(flown[0], tmp_path / "all", **options)
    tc.calibrate(flown[0], tmp_path / "part", bands="tir5", scans="1:", **options)
    whole, part = read(tmp_path / "all"), read(tmp_path / "part")
    for name in ("radiance", "quality"):
        np.testing.assert_array_equal(part[name], whole[name][4:, 128:])


def test_a_gap_is_repaired_from_the_same_ground(flown, tmp_path):
    raw, truth = flown
    tc.calibrate(raw, tmp_path / "out", instrument="ecostress", repair=True)
    errors = (read(tmp_path / "out")["brightness_temperature"] - truth)[0]
    assert rms(errors.reshape(SCANS, DETECTORS, -1)[:, 32:48]) < 0.15


def test_three_bands_take_the_first_of_them_for_the_reference(surface, tmp_path):
    fly_over(tmp_path / "raw", surface, {name: OFFSETS[name] for name in ("tir2", "tir4", "tir5")})
    found = tc.calibrate(
        tmp_path / "raw", tmp_path / "out", instrument="ecostress", register=True
    ).ground_offsets
    assert found["tir2"].origin == "reference"
    np.testing.assert_allclose(found["tir4"].offset, (15.4, 0.4, -0.8), atol=0.05)
    named = granules.variant("ecostress", reference_band="tir5")
    found = tc.calibrate(
        tmp_path / "raw", tmp_path / "named", instrument=named, register=True
    ).ground_offsets
    np.testing.assert_allclose(found["tir4"].offset, (46.0, 1.1, -2.8), atol=0.05)


def test_bands_that_are_aligned_are_left_exactly_as_they_are(surface, tmp_path):
    fly_over(tmp_path / "raw", surface, dict.fromkeys(("tir2", "tir3"), (0, 0, 0)))
    for name, register in (("plain", False), ("registered", True)):
        tc.calibrate(tmp_path / "raw", tmp_path / name, instrument="ecostress", register=register)
    assert_same(read(tmp_path / "registered"), read(tmp_path / "plain"), ["radiance", "quality"])


@pytest.mark.parametrize("seed", range(3))
def test_a_featureless_granule_is_never_given_an_offset(tmp_path, tircal, seed):
    granules.simulated(tmp_path / "raw", scans=2, columns=700, temperature=295, seed=seed)
    command = ("calibrate", tmp_path / "raw", tmp_path / "out")
    assert tircal(*command, "--register").refuses("too little texture", "ground_offset")
    assert not (tmp_path / "out").exists()
    assert "The repair takes it for 0" in tircal(*command, "--repair").err


def test_a_sunlit_band_is_matched_by_day_and_not_seen_at_night(tmp_path, tircal):
    granules.simulated(tmp_path / "raw", scans=2, columns=900)
    found = tc.calibrate(tmp_path / "raw", tmp_path / "day", register=True).ground_offsets
    np.testing.assert_allclose(found["swir"].offset, (-32.3, -2.0, 1.1), atol=0.15)
    group = zarr.open_group(tmp_path / "raw")
    dark = group["cold_counts"][..., 0].mean(axis=1, keepdims=True)
    noise = np.random.default_rng(0).normal(0, 4, group["counts"].shape[:3])
    group["counts"][..., 0] = np.rint(dark + noise)
    result = tircal("calibrate", tmp_path / "raw", tmp_path / "night", "--register")
    assert result.code == 0
    assert "swir" in result.err
    night, day = read(tmp_path / "night"), read(tmp_path / "day")
    assert (night["reflective_quality"] == tc.Quality.NOT_SEEN).all()
    assert_same(night, day, ["radiance", "quality"])


def test_a_small_noisy_granule_of_aligned_bands_gets_no_offset(tmp_path):
    for seed in range(20):
        members = granules.arrays(scans=1, columns=96, detectors=32, seed=seed)
        members["counts"] = members["counts"][..., :1] // 2 + members["counts"] // 2
        granules.write(tmp_path / "raw", members)
        options = {"instrument": toy(detectors=32), "repair": True, "overwrite": True}
        found = tc.calibrate(tmp_path / "raw", tmp_path / "out", **options).ground_offsets
        assert found["b"].offset == (0, 0, 0)


def test_a_resume_redoes_a_band_whose_offset_the_later_scans_move(tmp_path, small_chunks):
    granules.simulated(tmp_path / "raw", scans=3, columns=600, bands=["tir2", "tir4"])
    members = read(tmp_path / "raw")
    names = np.array(members.pop("band").tolist())
    del members["scan_time"]
    options = {"instrument": "ecostress", "register": True}
    group = granules.write(
        tmp_path / "half", members, counts={"chunks": (1, 600, 256, 2)}, band=(names, ["band"])
    )
    shutil.rmtree(tmp_path / "half/counts/c/1")
    first = tc.calibrate(tmp_path / "half", tmp_path / "out", **options)
    group["counts"][1] = members["counts"][1]
    second = tc.calibrate(tmp_path / "half", tmp_path / "out", resume=True, **options)
    assert first.ground_offsets["tir4"].offset != second.ground_offsets["tir4"].offset
    tc.calibrate(tmp_path / "half", tmp_path / "fresh", **options)
    assert_same(read(tmp_path / "out"), read(tmp_path / "fresh"))


@pytest.fixture
def small(tmp_path):
    """A function that calibrates a random granule whose offsets are stated."""
    members = granules.arrays(scans=3, detectors=12)
    members["counts"][1, 9, 2] = 65535
    members["counts"][2, 20, 8] = 31500
    granules.write(tmp_path / "raw", members)
    instrument = toy(bands=STATED, detectors=12)

    def run(name="out", **options):
        options = {"instrument": instrument, "products": "uncertainty-parts", **options}
        tc.calibrate(tmp_path / "raw", tmp_path / name, overwrite=True, **options)
        return read(tmp_path / name)

    run.instrument, run.members = instrument, members
    return run


def bilinear_weights():
    """How much each pixel of band b's scan adds to each registered one, according to SciPy."""
    lines, columns = np.mgrid[:12, :40].astype(float)
    places = [lines + np.linspace(0.6, -1.4, 12)[:, None], columns - 3.3]
    impulses = np.eye(12 * 40).reshape(-1, 12, 40)
    return np.transpose([ndimage.map_coordinates(i, places, order=1).ravel() for i in impulses])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_values_flags_and_errors_are_those_of_the_weighted_sums(small, count):
    plain = small()
    found = small(products="temperature,uncertainty-parts", register=True, average_lines=count)
    for scan in range(3):

        def before(name, scan=scan):
            return plain[name][1].reshape(3, -1)[scan]

        def after(name, scan=scan):
            return found[name][1].reshape(3, -1)[scan]

        weights = bilinear_weights()
        touched, is_seen = weights > 1e-9, weights.sum(axis=1) > 0.5
        flags = np.where(is_seen, np.bitwise_or.reduce(touched * before("quality"), axis=1), 128)
        has_value = is_seen & ~(touched & np.isnan(before("radiance"))).any(axis=1)
        used = has_value.reshape(-1, count, 40)
        summed = (weights * has_value[:, None]).reshape(-1, count, 40, 480).sum(axis=1)
        with np.errstate(invalid="ignore"):
            weights = (summed / used.sum(axis=1)[..., None]).reshape(-1, 480)
        counted = used | ~used.any(axis=1, keepdims=True)
        expected = np.bitwise_or.reduce(flags.reshape(used.shape) * counted, axis=1)
        np.testing.assert_array_equal(after("quality"), expected.ravel())
        for name in ("radiance", "radiance_uncertainty_structured", "radiance_uncertainty_common"):
            np.testing.assert_allclose(after(name), weights @ np.nan_to_num(before(name)), 2e-5)
        name = "radiance_uncertainty_independent"
        variance = weights**2 @ np.nan_to_num(before(name)) ** 2
        np.testing.assert_allclose(after(name), np.sqrt(variance), 2e-5)
    parts = [found[f"radiance_uncertainty_{p}"] for p in ("independent", "structured", "common")]
    np.testing.assert_allclose(found["radiance_uncertainty"], np.linalg.norm(parts, axis=0), 1e-5)
    band, radiance = small.instrument.band("b"), found["radiance"][1].astype(float)
    kelvin = band.brightness_temperature(radiance)
    np.testing.assert_allclose(found["brightness_temperature"][1], kelvin, atol=1e-3)
    slope = (band.brightness_temperature(radiance + 1e-4) - kelvin) / 1e-4
    np.testing.assert_allclose(
        found["brightness_temperature_uncertainty"][1],
        slope * found["radiance_uncertainty"][1],
        2e-3,
    )


def test_every_entry_point_gives_the_same_images(small, tmp_path, small_chunks):
    options = {"repair": True, **SQUARE}
    stored = small(products="uncertainty", **options)
    raw, instrument = tmp_path / "raw", small.instrument
    scans = list(tc.iter_scans(raw, instrument, products="uncertainty", **options))
    lazy = tc.open_dataset(raw, instrument=instrument, products="uncertainty", **options)
    lone = tc.calibrate_scan(
        *(values[1] for values in small.members.values()), instrument, uncertainty=True, **options
    )
    for name in ("radiance", "quality", "brightness_temperature_uncertainty"):
        np.testing.assert_array_equal(np.hstack([getattr(s, name) for s in scans]), stored[name])
        np.testing.assert_array_equal(lazy[name][:, 3:14], stored[name][:, 3:14])
        np.testing.assert_allclose(getattr(lone, name), stored[name][:, 6:12], rtol=0.02)


def test_the_dry_run_foresees_every_kernel(small, monkeypatch):
    """One that it misses is compiled while the workers hold the memory."""
    foreseen, called, entry = set(), set(), Kernel._entry

    def noting(kernel, signature):
        (foreseen if is_dry_run() else called).add(kernel._variant(signature))
        return entry(kernel, signature)

    monkeypatch.setattr(Kernel, "_entry", noting)
    small(**SQUARE)
    assert "average_errors" in {order.name for order in called}
    assert [order.name for order in called - foreseen] == []


def test_packing_and_resuming(small, tmp_path, small_chunks):
    exact = small("exact", products=None, **SQUARE)
    packed = small(products=None, packed=True, **SQUARE)
    attributes = zarr.open_array(tmp_path / "out/brightness_temperature").attrs
    kelvin = packed["brightness_temperature"] * attributes["scale_factor"]
    kelvin = np.where(packed["brightness_temperature"] == 65535, np.nan, kelvin)
    np.testing.assert_allclose(
        kelvin + attributes["add_offset"], exact["brightness_temperature"], atol=0.01
    )
    (tmp_path / "out/radiance/c/1/1/0").unlink()
    options = {"instrument": small.instrument, "packed": True, "resume": True}
    with pytest.raises(tc.InputError, match="--register"):
        tc.calibrate(tmp_path / "raw", tmp_path / "out", average_lines=2, **options)
    summary = tc.calibrate(tmp_path / "raw", tmp_path / "out", **options, **SQUARE)
    assert 0 < summary.pixels_computed < summary.pixels
    assert_same(read(tmp_path / "out"), packed)


def test_averaged_places_cross_the_antimeridian(small, tmp_path):
    longitude = np.tile([[179.5], [-179.7]], (18, 40))
    group = zarr.open_group(tmp_path / "raw")
    granules.put(group, "longitude", longitude, ["line", "column"])
    granules.put(group, "latitude", np.tile([[10.0], [10.2]], (18, 40)), ["line", "column"])
    found = small(average_lines=2)
    np.testing.assert_allclose(found["longitude"], np.full((18, 40), 179.9), atol=1e-3)
    np.testing.assert_allclose(found["latitude"], 10.1, atol=1e-3)


@pytest.mark.parametrize("count", [0, 5, 24])
def test_lines_must_divide_a_scan(small, count):
    with pytest.raises(tc.InputError, match=r"average.lines"):
        small(average_lines=count)


def test_the_missions_radiance_file(tmp_path, tircal):
    made = ("--layout", "ecostress-raw", "--scans", 2, "--columns", 700, "--pad-to", 3)
    tircal("synth", tmp_path / "scene", *made)
    raw, out = next((tmp_path / "scene").glob("*RAW_PIX*")), tmp_path / "out"
    export = ("export", out, tmp_path / "rad.h5", "--format", "ecostress-rad", "--overwrite")
    tc.calibrate(raw, out)
    assert tircal(*export).refuses("--register --average-lines 2")
    tc.calibrate(raw, out, overwrite=True, **SQUARE)
    assert tircal(*export).code == 0
    product = read(out)
    with h5py.File(tmp_path / "rad.h5") as file:
        radiance, codes = file["Radiance/radiance_1"], file["Radiance/data_quality_1"][...]
        assert (radiance.shape, radiance.dtype, radiance.compression) == ((384, 700), "f4", "gzip")
        assert dict(radiance.attrs) == {"Units": "W/m^2/sr/um", "_FillValue": -9999}
        assert codes.dtype == "i1"
        np.testing.assert_array_equal(radiance[:16], product["radiance"][0, :16])
        for lines, code, fill in ((np.s_[16:24], 2, -9998), (np.s_[256:], 3, -9999)):
            assert (codes[lines] == code).all()
            assert (radiance[lines] == fill).all()
        assert (file["Radiance/data_quality_3"][:256, -40:] == 4).all()
        assert (file["Radiance/radiance_3"][:256, -40:] == -9997).all()
        assert file["SWIR/swir_dn"].dtype == "i2"
        assert (file["SWIR/swir_dn"][:256, :30] == -9997).all()
        counts = np.rint(product["corrected_counts"][0, 9, 40:])
        np.testing.assert_array_equal(file["SWIR/swir_dn"][9, 40:], counts)
        times = file["Time/line_start_time_j2000"][:256]
        np.testing.assert_array_equal(times, np.repeat(product["scan_time"][:2], 128))
        assert file["StandardMetadata/ImageLines"][()] == 384
        assert file["L1B_RADMetadata/QAPercentMissingData"][()] == pytest.approx(33, abs=2)
        assert len(file["L1B_RADMetadata"]) == 5
    tc.calibrate(raw, out, overwrite=True, repair=True, products="uncertainty", **SQUARE)
    assert tircal(*export, "--reverse-lines").code == 0
    stated = read(out)["radiance_uncertainty"][0]
    with h5py.File(tmp_path / "rad.h5") as file:
        assert (file["Radiance/data_quality_1"][104:112] == 1).all()
        errors = file["Radiance/interpolation_uncertainty_1"][...]
        np.testing.assert_array_equal(errors[104:112], stated[16:24][::-1])
        assert not errors[:100].any()

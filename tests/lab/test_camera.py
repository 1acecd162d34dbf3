"""A simulated LisR, from its laboratory campaign to renewal in orbit."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from benchmarks.timing import process
from tests import granules
from tests.granules import assert_same, read
from tircal_stream.cli import main
from tircal_stream.simulate import zarr_output


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The whole campaign, 40 set points of 100 frames, on a camera 96 columns wide."""
    folder = tmp_path_factory.mktemp("lab")
    zarr_output.write_series(granules.model(instrument="lisr", columns=96), folder / "series")
    assert main(["lab", "fit", str(folder / "series"), str(folder / "cal")]) == 0
    return folder


def frames(path, scans=6, **changes):
    return granules.simulated(path, instrument="lisr", columns=96, scans=scans, seed=5, **changes)


def errors(made, raw, calibration, **options):
    out = raw.with_name("out")
    tc.calibrate(raw, out, calibration=calibration, overwrite=True, **options)
    return read(out)["brightness_temperature"] - granules.truth(made)


def rms(values):
    return np.sqrt(np.nanmean(values**2))


@pytest.mark.parametrize("kelvin", [268, 300, 335, None])
def test_a_time_never_measured_is_within_50_millikelvin(lab, tmp_path, kelvin):
    made = frames(tmp_path / "raw", scans=150, temperature=kelvin)
    assert rms(errors(made, tmp_path / "raw", lab / "cal").mean(axis=1)) < 0.05


def test_every_planted_pixel_is_found_flagged_and_repaired(lab, tmp_path):
    made = frames(tmp_path / "raw", temperature=300)
    found = read(lab / "cal")["bad_pixels"].reshape(256, 96)
    for kind, code in zip(("dead", "stuck", "hot", "noisy"), (1, 2, 4, 8), strict=True):
        assert (found[made.bad[kind]] == code).all()
    assert np.count_nonzero(found) - 40 < 0.001 * found.size
    bad = np.broadcast_to(found.reshape(2, 1, 128, 96) != 0, (2, 6, 128, 96))
    np.testing.assert_array_equal(np.isnan(errors(made, tmp_path / "raw", lab / "cal")), bad)
    assert np.abs(errors(made, tmp_path / "raw", lab / "cal", repair=True)).max() < 1
    np.testing.assert_array_equal(read(tmp_path / "out")["quality"], 68 * bad)


def test_a_dead_column_is_repaired_from_either_side(lab, tmp_path):
    made = frames(tmp_path / "raw", temperature=300)
    zarr.open_array(tmp_path / "raw/counts")[:, :, 50] = 65535
    assert rms(errors(made, tmp_path / "raw", lab / "cal", repair=True)[..., 50]) < 0.2
    assert (read(tmp_path / "out")["quality"][..., 50] & 65 == 65).mean() > 0.98


def test_the_assessment(lab, tircal, tmp_path):
    result = tircal("lab", "fit", lab / "series", tmp_path / "cal", "--json")
    assert "353.15 K at 2750 µs" in result.err
    band = result.json["bands"]["lwir1"]
    used = [point for point in band["setpoints"] if not point["saturated"]]
    assert 35 < len(used) < len(band["setpoints"]) == 40
    assert sum(not point["held_out"] for point in used) == 10
    for point in used:
        assert abs(point["accuracy"]) < 0.02
        assert point["fixed_pattern_after"] < 0.1 < 1 < point["fixed_pattern_before"]
    assert max(abs(point["linearity"]) for point in used) > 0.1
    at_20_celsius = next(
        p for p in used if p["temperature"] == 293.15 and p["integration_time"] == 2.375e-3
    )
    assert at_20_celsius["nedt"] == pytest.approx(0.125, rel=0.1)
    limit = band["saturation_temperatures"][-1]
    for kelvin, saturated in ((limit["temperature"] - 2, False), (limit["temperature"] + 2, True)):
        frames(
            tmp_path / "raw",
            scans=1,
            temperature=kelvin,
            integration_times=[limit["integration_time"]],
        )
        quality = next(tc.iter_scans(tmp_path / "raw", calibration=lab / "cal")).quality[0]
        assert ((quality == 2).mean() > 0.5) == saturated


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_changing_times_with_resume_verify_and_the_lazy_dataset(
    lab, tmp_path, tircal, small_chunks, zarr_format
):
    made = frames(tmp_path / "raw", scans=7, integration_times=[1.2e-3, 2.25e-3, 2.25e-3, 2.6e-3])
    zarr.open_array(tmp_path / "raw/integration_time")[6] = 0
    options = {"calibration": lab / "cal", "products": "uncertainty"}
    error = errors(
        made, tmp_path / "raw", lab / "cal", products="uncertainty", zarr_format=zarr_format
    )
    expected = read(tmp_path / "out")
    assert np.abs(np.nanmean(error[:, :6], axis=(2, 3))).max() < 0.03
    assert (expected["quality"][:, 6] & 8).all()
    assert (
        0.64
        < np.mean((np.abs(error) < expected["brightness_temperature_uncertainty"])[:, :6])
        < 0.73
    )
    next((tmp_path / "out/radiance").rglob("*0" if zarr_format == 2 else "*/*/*/*/0")).unlink()
    assert tircal("verify", tmp_path / "out").code == 1
    assert (
        tc.calibrate(
            tmp_path / "raw", tmp_path / "out", resume=True, zarr_format=zarr_format, **options
        ).pixels_computed
        == 128 * 96
    )
    assert_same(read(tmp_path / "out"), expected)
    lazy = xr.open_dataset(tmp_path / "raw", engine="tircal", chunks={}, **options)
    xr.testing.assert_equal(lazy, xr.open_zarr(tmp_path / "out"))
    assert lazy.radiance.dims == ("band", "frame", "y", "x")


@pytest.mark.parametrize(
    ("kind", "size", "flag", "words"),
    [
        ("blank_frames", 0, 1, "blank"),
        ("blank_frames", 8000, 1, "blank"),
        ("repeated_frames", 0, 1, "copies"),
        ("flipped_frames", 0, 8, "fixed pattern"),
        ("other_gain_mode", -0.5, 8, "fixed pattern"),
        ("other_gain_mode", 0.2, 16, "fixed pattern"),
    ],
)
def test_spoilt_frames_are_flagged_from_every_entry_point(
    lab, tmp_path, small_chunks, kind, size, flag, words
):
    frames(tmp_path / "raw", scans=8, events=[{"kind": kind, "start": 3, "scans": 2, "size": size}])
    options = {"calibration": lab / "cal"}
    summary = tc.calibrate(tmp_path / "raw", tmp_path / "out", **options)
    quality = read(tmp_path / "out")["quality"]
    assert np.median(quality, axis=(2, 3)).tolist() == [[0, 0, 0, flag, flag, 0, 0, 0]] * 2
    assert quality[:, 3:5].all()
    assert words in summary.warnings[0]
    assert "2 frames (3, 4)" in summary.warnings[0]
    alone = next(tc.iter_scans(tmp_path / "raw", scans="3:4", bands="lwir2", **options))
    np.testing.assert_array_equal(alone.quality[0], quality[1, 3])
    lazy = tc.open_dataset(tmp_path / "raw", **options).quality
    np.testing.assert_array_equal(lazy[:, 4], quality[:, 4])


@pytest.mark.parametrize("kelvin", [190, 240, 345])
def test_scenes_beyond_the_laboratorys_range_keep_their_pattern(lab, tmp_path, kelvin):
    frames(tmp_path / "raw", temperature=kelvin, integration_times=[1.2e-3, 2e-3, 2.7e-3])
    summary = tc.calibrate(tmp_path / "raw", tmp_path / "out", calibration=lab / "cal")
    assert not summary.warnings


def test_an_older_frame_with_a_new_counter_is_still_a_repeat(lab, tmp_path):
    frames(tmp_path / "raw")
    counts = zarr.open_array(tmp_path / "raw/counts")
    counts[5] = counts[2]
    counts[:, 0, :4] = 1000 + np.arange(6)[:, None]
    scans = tc.iter_scans(tmp_path / "raw", calibration=lab / "cal")
    assert [bool(scan.quality.all()) for scan in scans] == [False] * 5 + [True]


def test_packed_frames(lab, tmp_path):
    frames(tmp_path / "raw", integration_times=[2e-3, 2.6e-3])
    instrument = granules.variant("lisr", valid_counts=[0, 16383])
    tc.calibrate(
        tmp_path / "raw",
        tmp_path / "out",
        calibration=lab / "cal",
        packed=True,
        instrument=instrument,
    )
    packed, plain = (
        xr.open_zarr(tmp_path / "out"),
        tc.open_dataset(tmp_path / "raw", calibration=lab / "cal"),
    )
    assert packed.radiance.encoding["dtype"] == "uint16"
    np.testing.assert_allclose(packed.radiance, plain.radiance, atol=1.5e-3)


@pytest.mark.skipif(os.name != "posix", reason="measures peaks with wait4")
def test_memory_caps(lab, tmp_path):
    frames(tmp_path / "raw", scans=600, temperature=300)
    calibrate = (
        "calibrate",
        tmp_path / "raw",
        tmp_path / "out",
        "--calibration",
        lab / "cal",
        "--workers",
        8,
    )
    for call in (calibrate, ("lab", "fit", lab / "series", tmp_path / "cal")):
        assert process("-m", "tircal_stream", *call, "--max-memory", "350MB").peak < 350e6


def test_misfits_are_refused(lab, tmp_path, tircal, ecostress_raw):
    def calibrate(raw, *flags):
        return tircal("calibrate", raw, tmp_path / "out", *flags)

    raw, with_lab = tmp_path / "raw", ("--calibration", lab / "cal")
    assert calibrate(ecostress_raw, *with_lab).refuses("its instrument is 'lisr'")
    granules.simulated(raw, instrument="lisr", scans=1)
    assert calibrate(raw).refuses("--calibration")
    assert calibrate(raw, *with_lab).refuses("columns")
    assert calibrate(raw, "--calibration", raw).refuses("not a calibration")
    frames(raw, integration_times=[4e-3])
    assert calibrate(raw, *with_lab).refuses("outside the calibration's")
    damaged = shutil.copytree(lab / "cal", tmp_path / "damaged")
    zarr.open_array(damaged / "slope")[0, 0] *= 1.01
    assert calibrate(raw, "--calibration", damaged).refuses("damaged")
    assert tircal("lab", "fit", lab / "series", lab / "cal").refuses("exists")
    assert tircal("lab", "fit", lab / "series", lab / "series", "--overwrite").code == 2
    assert not (tmp_path / "out").exists()


def test_renewal_takes_out_a_new_fixed_pattern(lab, tmp_path, tircal):
    for name, kelvin, seconds in (("ocean", 283, 2.25e-3), ("desert", 322, 2.2e-3)):
        frames(
            tmp_path / name, scans=80, temperature=kelvin, ageing=0.01, integration_times=[seconds]
        )
        zarr.open_array(tmp_path / name / "counts")[:, 7, 7] = 5000
    result = tircal(
        "lab",
        "renew",
        lab / "cal",
        tmp_path / "desert",
        tmp_path / "ocean",
        tmp_path / "new",
        "--json",
    )
    assert [band["new_bad_pixels"] for band in result.json["bands"].values()] == [1, 0]
    made = frames(tmp_path / "raw", scans=80, temperature=305, ageing=0.01)
    before, after = (
        rms(errors(made, tmp_path / "raw", cal).mean(axis=1))
        for cal in (lab / "cal", tmp_path / "new")
    )
    assert after < 0.05 < 0.5 < before
    assert tircal(
        "lab", "renew", lab / "cal", tmp_path / "ocean", tmp_path / "ocean", tmp_path / "x"
    ).refuses("differ")


def test_cross_calibration_renews_the_line(lab, tmp_path, tircal):
    made = frames(tmp_path / "raw", scans=12, bias=1.5, gain_error=0.02)
    assert np.nanmean(errors(made, tmp_path / "raw", lab / "cal")) > 2.5
    reference = granules.truth(made).reshape(2, 12, 32, 4, 24, 4).mean(axis=(3, 5))
    random = np.random.default_rng(0)
    reference -= (random.random(reference.shape) < 0.1) * random.uniform(1, 40, reference.shape)
    np.save(tmp_path / "reference.npy", reference)
    call = ("lab", "crosscal", tmp_path / "out", tmp_path / "reference.npy", "--output")
    assert tircal(*call, tmp_path / "new").code == 0
    error, truth = errors(made, tmp_path / "raw", tmp_path / "new"), granules.truth(made)
    for part in (truth < np.percentile(truth, 20), truth > np.percentile(truth, 80)):
        assert abs(np.nanmean(error[part])) < 0.1
    assert tircal(*call, tmp_path / "x", "--calibration", lab / "cal").refuses("was not made with")


def test_pages_and_pictures(lab, tmp_path, tircal):
    errors(frames(tmp_path / "raw"), tmp_path / "raw", lab / "cal")
    for store, words in ((lab / "cal", "held out"), (tmp_path / "out", "Healthy")):
        assert tircal("report", store, tmp_path / "page.html").code == 0
        assert words in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert tircal("quicklook", tmp_path / "out", tmp_path / "look.png").code == 0
    assert tircal("export", tmp_path / "out", tmp_path / "x.nc", "--format", "netcdf").code == 0
    kinds = [
        tircal("info", path, "--json").json["kind"]
        for path in (lab / "series", lab / "cal", tmp_path / "raw")
    ]
    assert kinds == ["series", "calibration", "raw"]

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read

NAME = "_28557_007_20230720T064330_0712_01.h5"
ALL = ["swir", "tir1", "tir2", "tir3", "tir4", "tir5"]


@pytest.fixture
def synth(tircal, tmp_path):
    def write(*flags, layout="ecostress-raw", folder="in"):
        result = tircal(
            "synth", tmp_path / folder, "--layout", layout, "--scans", 3, "--columns", 70, *flags
        )
        assert result.code == 0, result.err
        return list(map(Path, result.out.splitlines()))

    return write


def write_pair(folder, names, specification, **settings):
    """A pair written from the published layout, not by our own writer; and the same as Zarr."""
    members = granules.arrays(scans=3, detectors=256, bands=len(names), views=64)
    times, scan_times = 7e8 + np.arange(-2.0, 6), 7e8 + 1.18 * np.arange(3)
    kelvins = {
        key: (level + np.random.default_rng(0).normal(0, 0.05, (8, 5))).astype("f4")
        for key, level in (("295", 293), ("325", 319))
    }

    def lines(name, band):
        return members[name][..., band].swapaxes(1, 2).reshape(768, -1)

    with (
        h5py.File(folder / f"L1A_RAW_PIX{NAME}", "w") as pixels,
        h5py.File(folder / f"ECOv002_L1A_BB{NAME}", "w") as views,
    ):
        pixels["Time/line_start_time_j2000"] = np.repeat(scan_times, 256)
        pixels["StandardMetadata/RangeBeginningDate"] = "2023-07-20"
        if specification:
            pixels["L1A_RAW_PIXMetadata/BandSpecification"] = np.array(specification, "f4")
        views["rtdBlackbodyGradients/time_j2000"] = times
        for band in range(len(names)):
            pixels.create_dataset(
                f"UncalibratedPixels/pixel_data_{band + 1}", data=lines("counts", band), **settings
            )
        for member, key in (("cold", "295"), ("hot", "325")):
            views[f"rtdBlackbodyGradients/RTD_{key}K"] = kelvins[key]
            views[f"rtdBlackbodyGradients/RTD_{key}K"].attrs["valid_min"] = "320"
            for band in range(len(names)):
                views.create_dataset(
                    f"BlackBodyPixels/b{band + 1}_blackbody_{key}",
                    data=lines(f"{member}_counts", band),
                    compression="gzip",
                )
    granules.write(
        folder / "raw.zarr",
        members,
        band=(names, ["band"]),
        time=(times, ["time"]),
        scan_time=(scan_times, ["scan"]),
        cold_temperature=(kelvins["295"], ["time", "sensor"]),
        hot_temperature=(kelvins["325"], ["time", "sensor"]),
    )
    return folder / f"L1A_RAW_PIX{NAME}"


@pytest.mark.parametrize(
    ("names", "specification", "settings"),
    [
        (ALL, [1.6, 8.2, 8.7, 9.0, 10.5, 12.0], {"chunks": (256, 40)}),
        (ALL, [0, 0, 8.7, 0, 10.5, 12.0], {}),
        (ALL, None, {"chunks": (100, 30), "compression": "gzip", "shuffle": True, "dtype": ">u2"}),
        (
            ALL[1:],
            [8.28, 8.78, 9.2, 10.49, 12.09],
            {"chunks": (300, 17), "compression": "lzf", "fletcher32": True},
        ),
        (["swir", "tir2", "tir4", "tir5"], [1.6, 8.7, 10.5, 12.0], {}),
        (["tir2", "tir4", "tir5"], [8.7, 10.5, 12.0], {}),
    ],
)
def test_a_pair_gives_the_zarr_runs_values(tmp_path, small_chunks, names, specification, settings):
    tc.calibrate(write_pair(tmp_path, names, specification, **settings), tmp_path / "hdf5")
    tc.calibrate(tmp_path / "raw.zarr", tmp_path / "zarr", instrument="ecostress")
    assert_same(read(tmp_path / "hdf5"), read(tmp_path / "zarr"))
    assert xr.open_zarr(tmp_path / "hdf5").attrs["RangeBeginningDate"] == "2023-07-20"


@pytest.mark.parametrize(
    ("layout", "preset"),
    [("ecostress-raw", "ecostress"), ("ecostress-pix", "ecostress"), ("otter-raw", "otter")],
)
def test_a_short_padded_scene_in_each_layout(synth, tircal, tmp_path, layout, preset):
    pixels = synth("--pad-to", 7, "--set", "thermometer_error=false", layout=layout)[0]
    summary = tircal("calibrate", pixels, tmp_path / "out", "--json").json
    assert summary["instrument"] == tircal("info", pixels, "--json").json["instrument"] == preset
    assert len(summary["warnings"]) == (preset == "otter")
    product, truth = (
        read(tmp_path / "out"),
        granules.truth(granules.model(instrument=preset, scans=3, columns=70)),
    )
    assert (product["quality"][:, 768:] & 1).all()
    assert np.isnan(product["scan_time"]).tolist() == [False] * 3 + [True] * 4
    error = (product["brightness_temperature"][:, :768] - truth)[-5:]
    assert abs(np.nanmean(error)) < 0.02
    assert np.nanstd(error) < 0.2


def test_otter_thermometers_may_be_in_the_engineering_file(synth, tmp_path):
    pixels, views = synth(layout="otter-raw")
    expected = next(tc.iter_scans(pixels)).radiance
    with (
        h5py.File(views, "a") as file,
        h5py.File(pixels.with_name("X_L1A_ENG_00001_01.nc"), "w") as other,
    ):
        file.copy("rtdBlackbodyGradients", other)
        del file["rtdBlackbodyGradients"]
    np.testing.assert_array_equal(next(tc.iter_scans(pixels)).radiance, expected)


def test_empty_thermometers_fall_back_to_nominal(synth):
    pixels, views = synth()
    with h5py.File(views, "a") as file:
        del file["rtdBlackbodyGradients/RTD_325K"]
        file["rtdBlackbodyGradients/RTD_325K"] = np.empty((0, 5), "f4")
    assert (next(tc.iter_scans(pixels)).quality[1] & 16).all()


def test_bad_files_are_refused(synth, tircal, tmp_path):
    (pixels, views), (_, stranger) = synth(), synth("--seed", 1, folder="other")

    def calibrate(*flags, raw=pixels):
        return tircal("calibrate", raw, tmp_path / "out", *flags)

    assert calibrate("--blackbody", stranger).refuses("mismatched")
    assert calibrate("--blackbody", stranger.rename(tmp_path / "renamed.h5")).refuses("SceneID")
    assert calibrate(raw=views).refuses("is a blackbody file")
    assert calibrate("--instrument", "otter").refuses("another instrument")
    assert calibrate(raw=tmp_path / "none.h5").refuses("does not exist")
    with h5py.File(views, "a") as file:
        del file["BlackBodyPixels/b3_blackbody_325"]
    assert calibrate().refuses("b3_blackbody_325")
    with h5py.File(pixels, "a") as file:
        del file["UncalibratedPixels/pixel_data_6"]
    assert calibrate().refuses("pixel_data_6")
    views.unlink()
    assert calibrate().refuses("--blackbody")
    os.truncate(pixels, pixels.stat().st_size // 2)
    assert calibrate().refuses("truncated")
    assert not (tmp_path / "out").exists()


def test_a_damaged_gzip_chunk_is_named_or_flagged(synth, tmp_path):
    (pixels,) = synth(layout="ecostress-pix")
    with h5py.File(pixels, "a") as file:
        file["UncalibratedDN/b3_image"].id.write_direct_chunk((256, 0), b"garbage")
    with pytest.raises(tc.ProcessingError, match=r"b3_image\[256, 0\]"):
        tc.calibrate(pixels, tmp_path / "out")
    assert (
        tc.calibrate(pixels, tmp_path / "out", resume=True, on_error="flag").flag_counts["missing"]
        == 256 * 70
    )


def test_exported_gains_reproduce_our_radiance(synth, tircal, tmp_path):
    pixels, _ = synth("--pad-to", 4, "--fault", "dropouts=9", "--fault", "empty_bands=tir3")
    bands = tc.load_instrument("ecostress").definition()["bands"]
    bands[5]["radiance_correction"] = [0.3, 1.02, 0]
    tc.calibrate(
        pixels,
        tmp_path / "out",
        instrument=granules.variant("ecostress", bands=bands),
        bands="tir1,tir3,tir4,tir5",
    )
    export = ("export", tmp_path / "out", tmp_path / "gain.h5", "--format", "ecostress-gain")
    assert tircal(*export).code == 0
    assert tircal(*export).refuses("exists")
    radiance = dict(zip((1, 3, 4, 5), read(tmp_path / "out")["radiance"], strict=True))
    with h5py.File(tmp_path / "gain.h5") as gains, h5py.File(pixels) as raw:
        for n in range(1, 6):
            gain, offset = gains[f"Gain/b{n}_gain"][:], gains[f"Offset/b{n}_offset"][:]
            assert gain.dtype == np.float32
            value = gain * raw[f"UncalibratedPixels/pixel_data_{n + 1}"][:] + offset
            np.testing.assert_allclose(
                np.where(gain > -9000, value, np.nan), radiance.get(n, np.nan), rtol=1e-6
            )
            stripes = (
                np.isin(np.arange(1024) % 256, range(32, 48))
                & (np.arange(1024) < 768)
                & (n in (1, 5))
            )
            np.testing.assert_array_equal((offset == -9998).all(axis=1), stripes)
            assert set(gain[gain < -9000]) <= {-9998, -9999}
    bands[5]["radiance_correction"][2] = 1e-3
    tc.calibrate(
        pixels,
        tmp_path / "out",
        instrument=granules.variant("ecostress", bands=bands),
        overwrite=True,
    )
    assert tircal(*export, "--overwrite").refuses("not linear")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("packed", [False, True])
def test_netcdf_export_holds_the_same_dataset(synth, tircal, tmp_path, small_chunks, packed):
    tc.calibrate(synth()[0], tmp_path / "out", packed=packed)
    assert tircal("export", tmp_path / "out", tmp_path / "x.nc", "--format", "netcdf").code == 0
    with xr.open_dataset(tmp_path / "x.nc", engine="h5netcdf") as exported:
        product = xr.open_zarr(tmp_path / "out")
        assert_same(
            exported.drop_vars(["x", "y"]).variables,
            {
                name: v.values.tolist() if "band" in name else v.values
                for name, v in product.variables.items()
            },
        )
        assert exported.quality.flag_masks.dtype == exported.quality.dtype == np.uint8


def test_export_never_replaces_a_mission_file_and_survives_odd_metadata(synth, tircal, tmp_path):
    pixels, _ = synth()
    with h5py.File(pixels, "a") as file:
        file["StandardMetadata/Odd"] = np.bytes_(b"a\xff\x00b")
    tc.calibrate(pixels, tmp_path / "out")
    for form in ("netcdf", "ecostress-gain"):
        assert tircal("export", tmp_path / "out", pixels, "--format", form, "--overwrite").refuses(
            "of ours"
        )
        for _ in range(2):
            assert (
                tircal(
                    "export", tmp_path / "out", tmp_path / "x.h5", "--format", form, "--overwrite"
                ).code
                == 0
            )

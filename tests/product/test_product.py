import json
import shutil

import numpy as np
import pytest
import xarray as xr

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read, toy
from tircal_stream.instrument.loading import from_definition


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "flags",
    [["--compressor", "zstd"], ["--packed"], ["--compressor", "none", "--products", "uncertainty"]],
)
def test_xarray_opens_it_without_a_warning(ecostress_raw, tircal, tmp_path, zarr_format, flags):
    summary = tircal(
        "calibrate", ecostress_raw, tmp_path / "out", "--zarr-format", zarr_format, "--json", *flags
    ).json
    dataset = xr.open_zarr(tmp_path / "out").load()
    assert dataset.quality.dtype == dataset.reflective_quality.dtype == np.uint8
    assert dataset.radiance.dims == ("band", "y", "x")
    assert dataset.gain.dims == ("band", "scan", "detector")
    assert dataset.band.values.tolist() == ["tir1", "tir2", "tir3", "tir4", "tir5"]
    assert dataset.brightness_temperature.sel(band="tir4").wavelength == 10.49
    assert (dataset.attrs["complete"], dataset.attrs["tircal_format"]) == (True, 1)
    assert from_definition(
        json.loads(dataset.attrs["instrument_definition"])
    ) == tc.load_instrument("ecostress")
    np.testing.assert_array_equal(dataset.radiance.isnull(), dataset.quality & 13 != 0)
    flags = np.concatenate([dataset.quality, dataset.reflective_quality])
    for name, mask in zip(
        dataset.quality.flag_meanings.split(), dataset.quality.flag_masks, strict=True
    ):
        assert summary["flag_counts"][name] == np.count_nonzero(flags & mask)
    assert tircal("info", tmp_path / "out", "--json").json["flag_counts"] == summary["flag_counts"]
    assert tircal("verify", tmp_path / "out").code == 0


@pytest.mark.parametrize("repair", [False, True])
def test_a_subset_equals_the_same_part_of_a_full_run(tmp_path, small_chunks, repair):
    instrument = granules.variant("ecostress", smooth_scans=5)
    granules.simulated(tmp_path / "raw", "damaged", columns=90)
    options = {"instrument": instrument, "repair": repair, "products": "uncertainty"}
    tc.calibrate(tmp_path / "raw", tmp_path / "all", **options)
    tc.calibrate(tmp_path / "raw", tmp_path / "part", scans="3:8", bands="TIR5,tir1", **options)
    whole = xr.open_zarr(tmp_path / "all").isel(band=[0, 4], scan=slice(3, 8), y=slice(768, 2048))
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "part"), whole.drop_dims("reflective_band"))
    scans = list(tc.iter_scans(tmp_path / "raw", scans=slice(3, 8), **options))
    assert [scan.index for scan in scans] == [3, 4, 5, 6, 7]
    for name in ("radiance", "brightness_temperature_uncertainty", "quality", "corrected_counts"):
        np.testing.assert_array_equal(
            np.hstack([getattr(s, name) for s in scans]), read(tmp_path / "all")[name][:, 768:2048]
        )


def test_coefficients_alone_read_no_earth_counts(ecostress_raw, tmp_path):
    raw = shutil.copytree(ecostress_raw, tmp_path / "raw")
    for chunk in granules.snapshot(raw / "counts" / "c"):
        chunk.write_bytes(b"not a chunk")
    tc.calibrate(raw, tmp_path / "gains", products="coefficients")
    tc.calibrate(ecostress_raw, tmp_path / "full", products=["temperature"])
    gains, full = read(tmp_path / "gains"), read(tmp_path / "full")
    assert_same(gains, full, list(gains))
    assert set(full) - set(gains) == {
        "brightness_temperature",
        "quality",
        "corrected_counts",
        "reflective_quality",
        "reflective_band",
    }


@pytest.mark.parametrize(
    ("preset", "kelvin", "radiance_type"),
    [
        ("ecostress", None, "uint16"),
        ("ecostress", 700, "uint16"),
        ("otter", None, "float32"),
        ("otter", 1180, "float32"),
    ],
)
def test_packing_is_close_and_clips_nothing(tmp_path, preset, kelvin, radiance_type):
    made = granules.simulated(
        tmp_path / "raw", instrument=preset, scans=2, columns=200, temperature=kelvin
    )
    tc.calibrate(tmp_path / "raw", tmp_path / "plain", repair=True)
    summary = tc.calibrate(tmp_path / "raw", tmp_path / "packed", packed=True, repair=True)
    plain, packed = (xr.open_zarr(tmp_path / name) for name in ("plain", "packed"))
    assert packed.radiance.encoding["dtype"] == radiance_type
    assert packed.brightness_temperature.encoding["dtype"] == "uint16"
    assert any("radiance stays float32" in warning for warning in summary.warnings) == (
        radiance_type == "float32"
    )
    xr.testing.assert_equal(packed.quality, plain.quality)
    np.testing.assert_allclose(
        packed.brightness_temperature, plain.brightness_temperature, rtol=0, atol=0.01
    )
    noise = min(
        np.median(made.noise(index)) for index, band in enumerate(made.bands) if band.thermal
    )
    np.testing.assert_allclose(packed.radiance, plain.radiance, rtol=0, atol=noise / 10)


def test_unbounded_counts_stay_float32(tmp_path):
    members = {name: values.astype("f4") for name, values in granules.arrays().items()}
    members["counts"][0, 0] = 3e7
    granules.write(tmp_path / "raw", members)
    tc.calibrate(tmp_path / "raw", tmp_path / "out", packed=True, instrument=toy(valid_counts=None))
    assert read(tmp_path / "out")["brightness_temperature"][0, 0, 0] > 10_000


def test_an_orbit_of_short_lines_makes_few_files(tmp_path):
    made = granules.simulated(tmp_path / "raw", "orbit", scans=3000)
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=made.instrument)
    product = read(tmp_path / "out")
    assert len(granules.snapshot(tmp_path / "out")) < 50
    error = (product["brightness_temperature"] - granules.truth(made))[1:][
        product["quality"][1:] == 0
    ]
    assert abs(error.mean()) < 0.15
    assert error.std() < 0.25

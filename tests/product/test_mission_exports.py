"""The ECOSTRESS exports, opened as the mission's next stages open them."""

from datetime import datetime

import h5py
import numpy as np
import pytest
import rasterio

import tircal_stream as tc
from tests.granules import read

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

SQUARE = {"register": True, "average_lines": 2}
OF_THE_INPUT = {
    "ShortName": "L1A_RAW",
    "ProcessingLevelID": "L1A",
    "PGEName": "L1A_RAW_PIX",
    "ProducerAgency": "JPL",
    "BuildID": "0712",
    "ProductionDateTime": "2024-01-02T00:00:00.000Z",
    "LocalGranuleID": "L1A_RAW_PIX_00001_001_20240101T000000_01.h5",
    "ImageLines": np.int32(768),
    "ImageLineSpacing": np.float32(34.377),
}


def scene(folder, **settings):
    tc.synth(folder / "scene", layout="ecostress-raw", scans=2, pad_to=3, columns=200, **settings)
    return next((folder / "scene").glob("*RAW_PIX*"))


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    path = scene(tmp_path_factory.mktemp("mission"))
    with h5py.File(path, "a") as file:
        file["StandardMetadata"].update(OF_THE_INPUT, FieldOfViewObstruction="NO")
        file["FPIEencoder/EncoderValue"] = np.arange(600, dtype="u4").reshape(3, 200)
    return path


def exported(raw, folder, kind, **options):
    tc.calibrate(raw, folder / "out", **options)
    return tc.export(folder / "out", folder / "export.h5", f"ecostress-{kind}")


def through_gdal(path, name):
    with rasterio.open(f'HDF5:"{path}"://{name}') as image:
        return image.read(1)


def metadata(path):
    with h5py.File(path) as file:
        values = {key: item[()] for key, item in file["StandardMetadata"].items()}
    return {k: v.decode() if isinstance(v, bytes) else v for k, v in values.items()}


def seconds_of(stated, end):
    date = datetime.fromisoformat(f"{stated[f'Range{end}Date']}T{stated[f'Range{end}Time']}Z")
    return date.timestamp()


def test_the_radiance_stage_finds_every_band_in_the_gain_file(raw, tmp_path, caplog):
    path, product = exported(raw, tmp_path, "gain"), read(tmp_path / "out")
    swir, expected = through_gdal(path, "SWIR/b6_dcc"), product["corrected_counts"][0]
    assert swir.dtype == "i2"
    assert np.isfinite(expected[:512]).mean() > 0.9
    np.testing.assert_array_equal(np.where(swir > -9997, swir, np.nan), np.rint(expected))
    assert (swir[512:] == -9999).all()
    with h5py.File(raw) as file:
        counts = file["UncalibratedPixels/pixel_data_4"][:512]
    gain, offset = (through_gdal(path, n)[:512] for n in ("Gain/b3_gain", "Offset/b3_offset"))
    np.testing.assert_allclose(gain * counts + offset, product["radiance"][2, :512], rtol=1e-6)
    stated = metadata(path)
    assert (stated["ShortName"], stated["ImageLines"]) == ("L1A_RAD_GAIN", 768)
    assert "line up" not in caplog.text


@pytest.mark.parametrize("options", [{"bands": "tir4"}, {"products": "coefficients"}])
def test_a_product_without_swir_counts_gives_fill(raw, tmp_path, options):
    swir = through_gdal(exported(raw, tmp_path, "gain", **options), "SWIR/b6_dcc")
    np.testing.assert_array_equal(swir, np.full((768, 200), -9999))


def test_the_radiance_file_describes_itself_and_keeps_the_scene(raw, tmp_path, caplog):
    path = exported(raw, tmp_path, "rad", **SQUARE)
    ours, theirs = metadata(path), metadata(raw)
    changed = {key for key in theirs if ours[key] != theirs[key]}
    assert changed == set(OF_THE_INPUT)
    assert ours["LocalGranuleID"] == raw.name.replace("L1A_RAW_PIX", "L1B_RAD")
    assert (ours["ShortName"], ours["InputPointer"]) == ("L1B_RAD", raw.name)
    assert (ours["ImageLineSpacing"], ours["ImageLineSpacing"].dtype) == (np.float32(68.754), "f4")
    # What geolocation opens:
    assert (int(ours["StartOrbitNumber"]), int(ours["SceneID"])) == (1, 1)
    assert ours["DayNightFlag"] == "NA"
    assert through_gdal(path, "Radiance/radiance_4").shape == (384, 200)
    with h5py.File(path) as file:
        assert file["FPIEencoder/EncoderValue"][2, 199] == 599
    assert "cannot geolocate" not in caplog.text


def test_some_scans_have_their_own_times(raw, tmp_path, caplog):
    ours = metadata(exported(raw, tmp_path, "gain", scans="1:"))
    first, second = tc.open_dataset(raw).scan_time.values[:2]
    later = seconds_of(ours, "Beginning") - seconds_of(metadata(raw), "Beginning")
    assert later == pytest.approx(second - first, abs=1e-3)
    assert "do not line up" in caplog.text


def test_what_the_granule_lacks_is_fill_and_is_named(tmp_path, caplog):
    path = exported(scene(tmp_path, faults={"empty_bands": ["swir"]}), tmp_path, "rad", **SQUARE)
    with h5py.File(path) as file:
        assert (file["FPIEencoder/EncoderValue"][...] == 0xFFFFFFFF).all()
        assert (file["L1B_RADMetadata/BandSpecification"][...] > 0).tolist() == [False] + 5 * [True]
    assert "cannot geolocate this export, since its granule had no FPIEencoder" in caplog.text
    stated = metadata(path)
    assert 2 < seconds_of(stated, "Ending") - seconds_of(stated, "Beginning") < 3

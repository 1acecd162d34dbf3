"""A camera's frames as TIFF and .npy files, and the table that makes a series of them."""

import shutil
import sys

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageSequence

import tircal_stream as tc
from tests import granules, twins
from tests.granules import assert_same, read
from tircal_stream.readers.opening import open_series

CAMERA = 'name = "cam"\nkind = "frame"\ndetectors = 32\nsaturation_count = 65000\n'
BAND = '[[bands]]\nname = "lwir"\nwavelength = 10.5\nbandwidth = 3\n'
LOG = "Folder;Temperature (°C)\r\nbb 5C;5,0\r\nbb 20C;20,0\r\nbb 40C;40,0\r\n"
SCENE = 285 + 2.0 * np.arange(12)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Folders as a camera's software leaves them, their log and the calibration from that."""
    folder, random = tmp_path_factory.mktemp("lab"), np.random.default_rng(0)
    (folder / "cam.toml").write_text(CAMERA + BAND)
    band = tc.load_instrument(folder / "cam.toml").bands[0]
    gain, offset = random.normal(3000, 60, (32, 40)), random.normal(4000, 200, (32, 40))
    sources = {f"bb {c}C": [273.15 + c] * 12 for c in (5, 20, 40)} | {"scene": SCENE}
    for name, kelvins in sources.items():
        (folder / name).mkdir()
        for stray in ("Thumbs.db", "._IMG_1.TIF", "notes.txt", "preview.jpg"):
            (folder / name / stray).write_bytes(b"stray")
        for number, kelvin in enumerate(kelvins, 1):
            counts = random.normal(offset + gain * twins.radiance(band, np.array(kelvin)), 0.15)
            Image.fromarray(counts.round().astype("u2")).save(folder / name / f"IMG_{number}.TIF")
    (folder / "log.csv").write_bytes(LOG.encode("cp1252"))
    tc.lab.fit(folder / "log.csv", folder / "cal", instrument=folder / "cam.toml")
    return folder


@pytest.fixture(scope="module")
def frames(lab):
    return np.array([Image.open(lab / "scene" / f"IMG_{n}.TIF") for n in range(1, 13)])


def pages(path):
    with Image.open(path) as image:
        return np.array([np.array(page) for page in ImageSequence.Iterator(image)])


def test_from_folders_to_a_tiff_of_kelvin(lab, tircal, tmp_path):
    out, tiff = tmp_path / "out", tmp_path / "kelvin.tif"
    fit = tircal("lab", "fit", lab / "log.csv", tmp_path / "cal", "--instrument", lab / "cam.toml")
    assert (fit.code, fit.err) == (0, "")
    assert tircal("calibrate", lab / "scene", out, "--calibration", tmp_path / "cal").code == 0
    assert tircal("export", out, tiff).code == 0
    assert np.abs(pages(tiff) - SCENE[:, None, None]).max() < 0.02
    assert not pages(tmp_path / "kelvin_quality.tif").any()
    assert tircal("export", out, tiff).refuses("--overwrite")
    assert tircal("export", out, tiff, "--overwrite").code == 0


def folder_of_npy(path, frames):
    path.mkdir()
    for name, part in (("9", frames[0]), ("10", frames[1:11]), ("011", frames[11])):
        np.save(path / f"frame{name}.npy", part)


def save_npy(path, frames):
    with path.open("wb") as file:
        np.save(file, frames)


def with_thumbnails(path, frames):
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame)
            file.write(frame[::4, ::4].astype("u1"), subfiletype=1)


FORMS = {
    "folder": folder_of_npy,
    "a.npy": save_npy,
    "fortran.npy": lambda path, frames: save_npy(path, np.asfortranarray(frames.astype(">u2"))),
    "a.tif": tifffile.imwrite,
    "no suffix": tifffile.imwrite,
    "thumbnails.tif": with_thumbnails,
    "imagej.tif": lambda p, f: tifffile.imwrite(p, f, imagej=True, truncate=True, byteorder=">"),
    "lzw.TIFF": lambda p, f: tifffile.imwrite(
        p, f, compression="lzw", predictor=True, tile=(16, 16)
    ),
    "big.tif": lambda p, f: tifffile.imwrite(p, f, bigtiff=True, compression="zlib"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_equals_zarr(lab, frames, tmp_path, name):
    granules.put(granules.write(tmp_path / "raw.zarr", {}), "counts", frames)
    FORMS[name](tmp_path / name, frames)
    for raw, out in ((name, "out"), ("raw.zarr", "expected")):
        tc.calibrate(tmp_path / raw, tmp_path / out, calibration=lab / "cal")
    assert_same(read(tmp_path / "out"), read(tmp_path / "expected"))


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path, frame: tifffile.imwrite(path, frame[:, 1:]), ["32 x 39", "32 x 40"]),
        (lambda path, frame: tifffile.imwrite(path, frame.astype("u1")), ["8-bit"]),
        (lambda path, frame: tifffile.imwrite(path, frame.astype("f4")), ["float32", "uint16"]),
        (lambda path, frame: Image.new("RGB", (40, 32)).save(path), ["colour"]),
        (lambda path, frame: cut(path, -9), ["truncated"]),
        (lambda path, frame: cut(path, 30), ["truncated"]),
        (lambda path, frame: cut(path, 0), ["truncated"]),
    ],
)
def test_one_spoilt_file_is_named(lab, frames, tircal, tmp_path, spoil, words):
    raw = shutil.copytree(lab / "scene", tmp_path / "raw")
    spoil(raw / "IMG_7.TIF", frames[6])
    result = tircal("calibrate", raw, tmp_path / "out", "--calibration", lab / "cal")
    assert result.refuses("IMG_7.TIF", *words), result.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", [name for name in FORMS if "." in name])
def test_a_stack_cut_anywhere_is_refused_and_never_shortened(frames, tmp_path, lab, name):
    FORMS[name](path := tmp_path / name, frames)
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 100, 40).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(tc.InputError, match="truncated"):
            tc.iter_scans(path, calibration=lab / "cal")


def test_other_wrong_calls(lab, tircal, tmp_path, monkeypatch):
    Image.new("L", (40, 32)).save(tmp_path / "a.png")
    out, camera = tmp_path / "out", ("--instrument", lab / "cam.toml")
    assert tircal("calibrate", tmp_path, out, *camera).refuses("a.png", "for display")
    assert tircal("calibrate", lab / "scene", out, "--instrument", "otter").refuses("kind = ")
    assert tircal("calibrate", lab / "log.csv", out, *camera).refuses("tircal lab fit")
    assert tircal("lab", "fit", lab / "scene", out, *camera).refuses("path and temperature")
    monkeypatch.setitem(sys.modules, "tifffile", None)
    assert tircal("calibrate", lab / "scene", out, *camera).refuses('pip install ".[tiff]"')


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("path,temperature\nbb 5C,278.15\nbb 20C,293.15\nbb 40C,313.15", "ascii"),
        ("T [degC]\tPath\tNote\n5\tbb 5C/\tok, #1\n20\t.\\bb 20C\n40\tbb 40C/IMG_*.TIF", "utf-16"),
        ("sep=;\nRun of 3.2.2024;\n;\n" + LOG + ";\nMeasured by day", "utf-8-sig"),
        ('"path","Temp. °C"\r"bb 5C","5,0"\r"bb 20C","20,0"\r"bb 40C","40,0"', "mac-roman"),
        ("# path|temperature_F\nbb 5C|41\n# warming\nbb 20C|68\nbb 40C|104", "ascii"),
        ("path;temperature\n;\u2103\nbb 5C;+5\nbb 20C;20\nbb 40C;4e1", "utf-8"),
        ("path;temperature\nbb 5C;5 °C\nbb 20C;20°C\nbb 40C;313,15 K", "cp850"),
        ("path      Temperature in Celsius\nbb 5C     5\nbb 20C    20\nbb 40C    40", "ascii"),
        ('path temperature (C)\n"bb 5C" 5\n"bb 20C" 20\n"bb 40C" 40', "ascii"),
        ("path;T/K\nbb 5C;278,150\nbb 20C;293,150\nbb 40C;313,150", "ascii"),
    ],
)
def test_other_spellings_of_the_log(lab, text, encoding):
    (lab / "other.txt").write_bytes(text.encode(encoding))
    series = open_series(lab / "other.txt", lab / "cam.toml")
    np.testing.assert_allclose(series.kelvin, [278.15, 293.15, 313.15])
    assert series.frames.tolist() == [12, 12, 12]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Integration time (µs)", "2250"),
        ("integration_time_ms", "2,25"),
        ("integrationTime", "2.25e-3"),
        ("exposure [us]", "2.250,0"),
        ("exposure [us]", "2.250"),
        ("exposure", "2 250 μs"),
    ],
)
def test_integration_times_in_any_unit(lab, heading, cell):
    text = f"path;T (K);{heading}\nbb 5C;278,15;{cell}\nbb 40C/IMG_1?.TIF;313,15;{cell}"
    (lab / "other.txt").write_text(text, encoding="utf-8")
    series = open_series(lab / "other.txt", lab / "cam.toml")
    np.testing.assert_allclose(series.source.telemetry.integration_times, 2250e-6)
    assert series.frames.tolist() == [12, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LOG.replace("bb 20C", "bb 25C"), "line 3: there is no folder or file 'bb 25C'"),
        (LOG.replace("20,0", ""), "line 3: the temperature is empty"),
        (LOG.replace("20,0", "#VALUE!"), "line 3: the temperature is '#VALUE!'"),
        (LOG.replace("bb 20C", ""), "line 3"),
        (LOG.replace(" (°C)", ""), "looks like Celsius"),
        (LOG.replace("°C", "mK"), "in 'mk'"),
        (LOG.replace(";", ","), "line 2: it has more cells"),
        (LOG.replace("Folder", "where"), "no column 'path'"),
        ("path,T,T\nbb 5C,278,279", "twice"),
        ("path,T,exposure\nbb 5C,278,2250", "does not look like seconds"),
        ('path,T,exposure (us)\nbb 5C,278,"2,250"', "two meanings"),
    ],
)
def test_a_log_that_cannot_be_trusted_is_refused(lab, tircal, tmp_path, text, cause):
    (lab / "other.txt").write_text(text, encoding="utf-8")
    result = tircal(
        "lab", "fit", lab / "other.txt", tmp_path / "c", "--instrument", lab / "cam.toml"
    )
    assert result.refuses(cause), result.err


def test_set_points_may_differ_in_their_number_of_frames(lab, tmp_path):
    (lab / "other.txt").write_text(LOG.replace("bb 40C", "bb 40C/IMG_[12].TIF"), encoding="utf-8")
    fit = tc.lab.fit(lab / "other.txt", tmp_path / "cal", instrument=lab / "cam.toml")
    assert max(abs(point.accuracy) for point in fit.bands["lwir"].setpoints) < 0.01


def test_a_table_without_temperatures_is_a_granule(lab, tmp_path):
    (lab / "other.txt").write_text("file\nscene/IMG_3.TIF\nscene/IMG_1?.TIF")
    scans = tc.iter_scans(lab / "other.txt", calibration=lab / "cal")
    means = [scan.brightness_temperature.mean() for scan in scans]
    np.testing.assert_allclose(means, SCENE[[2, 9, 10, 11]], atol=0.01)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("large", [False, True])
def test_gdal_opens_a_scanners_tiff_with_its_ground_points(
    tmp_path, monkeypatch, small_chunks, large
):
    if large:
        monkeypatch.setattr("tircal_stream.product.exports.tiff._CLASSIC_BYTES", 0)
    members, (lines, columns) = granules.arrays(), np.mgrid[:48, :40]
    members["counts"][1, 3, 2] = 31500, 32001
    granules.write(tmp_path / "raw", members, latitude=(30 - lines / 8,), longitude=(columns / 8,))
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=granules.toy(), packed=large)
    path, product = tc.export(tmp_path / "out", tmp_path / "k.tiff"), read(tmp_path / "out")
    kelvin = tc.open_dataset(tmp_path / "raw", granules.toy()).brightness_temperature
    for band in range(2):
        with rasterio.open(f"GTIFF_DIR:{band + 1}:{path}") as image:
            np.testing.assert_allclose(image.read(1), kelvin[band], atol=0.011 * large)
            assert np.isnan(image.nodata)
    with rasterio.open(path) as image:
        points, crs = image.gcps
    assert crs.to_epsg() == 4326
    assert (points[-1].row, points[-1].col, points[-1].x, points[-1].y) == (
        47.5,
        39.5,
        39 / 8,
        30 - 47 / 8,
    )
    np.testing.assert_array_equal(pages(tmp_path / "k_quality.tiff"), product["quality"])

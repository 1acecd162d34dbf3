"""The one way to read a raster, through each of the commands that take one."""

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile

import tircal_stream as tc
from tests import granules
from tests.flights import Picture
from tests.geo.test_surface_temperature import LANDSAT, PLACE, formula
from tests.lab import test_sharpness
from tircal_stream import limits
from tircal_stream.instrument.loading import from_definition

SHAPE = 40, 64
HOLE = np.s_[..., 16:24, 24:36]


def save(path, values, transform=PLACE, crs="EPSG:32611", unit=None, packing=None, **settings):
    with rasterio.open(Picture(values, transform, crs).save(path, **settings), "r+") as file:
        if unit:
            file.units = [unit] * file.count
        if packing:
            file.scales, file.offsets = ([each] * file.count for each in packing)
    return path


def holed(values, filler, dtype="f4"):
    values = np.array(values, dtype)
    values[HOLE] = filler
    return values


def with_mask(internal):
    def write(path, values):
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
            save(path, holed(values, values.mean() * 1.02))
            with rasterio.open(path, "r+") as file:
                file.write_mask(holed(np.ones(SHAPE), 0, bool))

    return write


def with_notes(path, values):
    """As a GIS leaves them beside a file that it may not change."""
    save(path, holed(values, filler := np.float32(values.mean() * 1.02)))
    band = '<PAMRasterBand band="{}"><NoDataValue>{!r}</NoDataValue></PAMRasterBand>'
    bands = "".join(band.format(n, float(filler)) for n in (1, 2)[: values.ndim - 1])
    path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")


def packed(path, values):
    step, offset = values.mean() / 20_000, -values.mean() / 4
    stored = holed(np.rint((values - offset) / step), 25_100, "u2")
    save(path, stored, packing=(step, offset), nodata=25_100, compress="lzw")


# Each writes the values with a hole, in which lies a number that would pass for a true one.
FORMS = {
    "no-data value": lambda p, v: save(p, holed(v, v.mean() * 1.02), nodata=v.mean() * 1.02),
    "internal mask": with_mask(True),
    "mask beside it": with_mask(False),
    "notes beside it": with_notes,
    "scale and offset": packed,
    "NaN": lambda p, v: save(p, holed(v, np.nan)),
}
UNDECLARED = {
    f"{filler:g}": lambda p, v, filler=filler: save(p, holed(v, filler))
    for filler in (-9999, 9999, -3.4e38, np.inf)
}


class Site:
    """Each reader takes a file, and gives images of results and of flags that lie over it."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "c.toml").write_text(f"coefficients = {LANDSAT}")
        self.kelvin = np.ones((2, *SHAPE)) * [[[300]], [[298]]]
        band = {"name": "b", "wavelength": 11, "rows": [0, 40], "fixed_calibration": [0, 0.001]}
        camera = {"name": "camera", "kind": "frame", "detectors": SHAPE[0], "bands": [band]}
        self.instrument = from_definition(camera)

    def result(self):
        return [Picture.load(self.folder / f"out{end}.tif").values for end in ("", "_quality")]

    def lst(self, source=None, emissivity=0.97, water_vapour=2.0):
        source = source or save(self.folder / "kelvin.tif", self.kelvin)
        given = {"emissivity": emissivity, "water_vapour": water_vapour, "overwrite": True}
        tc.lst(source, self.folder / "out.tif", coefficients=self.folder / "c.toml", **given)
        return self.result()

    def counts(self, path):
        tc.calibrate(path, self.folder / "out", instrument=self.instrument, overwrite=True)
        product = granules.read(self.folder / "out")
        return product["radiance"][0].squeeze(), product["quality"][0].squeeze()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


LST = formula(300, 298, 0.97, 0.97, 2)
# The true values, how the file is read, and the result that it must give.
READERS = {
    "counts": (np.full(SHAPE, 9000.0), Site.counts, 9.0),
    "temperatures": (np.ones((2, *SHAPE)) * [[[300]], [[298]]], Site.lst, LST),
    "emissivity": (np.full(SHAPE, 0.97), lambda site, path: site.lst(emissivity=path), LST),
    "water vapour": (np.full(SHAPE, 2.0), lambda site, path: site.lst(water_vapour=path), LST),
}


@pytest.mark.parametrize("reader", READERS)
def test_no_pixel_of_a_hole_is_good_and_all_others_are_right(site, reader, caplog):
    values, read, expected = READERS[reader]
    for number, (form, write) in enumerate(
        (FORMS | ({} if reader == "counts" else UNDECLARED)).items()
    ):
        write(path := site.folder / f"{number}.tif", values)
        result, flags = read(site, path)
        np.testing.assert_array_equal(flags != 0, holed(np.zeros(SHAPE), 1, bool), form)
        np.testing.assert_allclose(result[flags == 0], expected, rtol=2e-4, err_msg=form)
    assert ("cannot be true in 3.8%" in caplog.text) == (reader != "counts")


@pytest.mark.parametrize("form", FORMS)
def test_a_target_and_a_reference_lose_their_holes_too(site, form):
    edge = test_sharpness.edge(shape=SHAPE)
    FORMS[form](path := site.folder / "edge.tif", edge)
    np.save(site.folder / "edge.npy", holed(edge, np.nan))
    found, expected = (tc.lab.mtf(each).mtf_nyquist for each in (path, site.folder / "edge.npy"))
    assert found == pytest.approx(expected, rel=1e-3)

    np.save(site.folder / "raw.npy", np.full(SHAPE, 9000, "u2"))
    site.counts(site.folder / "raw.npy")
    kelvin = granules.read(site.folder / "out")["brightness_temperature"][0, 0]
    FORMS[form](path := site.folder / "reference.tif", kelvin + 1.0)
    fit = tc.lab.crosscal(site.folder / "out", path).bands["b"]
    assert (fit.cells, fit.bias_before) == pytest.approx((40 * 64 - 96, -1), abs=0.02)


@pytest.mark.parametrize(
    ("reader", "unit", "convert"),
    [
        ("temperatures", "°C", lambda kelvin: kelvin - 273.15),
        ("temperatures", "degrees_Fahrenheit", lambda kelvin: kelvin * 1.8 - 459.67),
        ("emissivity", "%", lambda share: 100 * share),
        ("water vapour", "kg m**-2", lambda grams: 10 * grams),
    ],
)
def test_a_stated_unit_is_converted_and_an_unstated_one_refused(site, reader, unit, convert):
    values, read, expected = READERS[reader]
    result, flags = read(site, save(site.folder / "a.tif", convert(values), unit=unit))
    np.testing.assert_allclose(result, expected, atol=1e-3)
    assert not flags.any()
    # Some of its values, as of a fire or of dry air, would pass in our unit.
    for other, cause in ((None, "is not between"), ("W/m2/sr/um", "states its unit")):
        with pytest.raises(tc.InputError, match=f"b.tif.* {cause}"):
            read(
                site, save(site.folder / "b.tif", holed(convert(values), values.max()), unit=other)
            )


@pytest.mark.parametrize("most_read", [10**6, 50])
@pytest.mark.parametrize("size", [1 / 3, 7])
def test_what_cannot_be_true_is_removed_before_resampling(site, monkeypatch, size, most_read):
    monkeypatch.setattr("tircal_stream.geo.resampling._MOST_READ", most_read * 20)
    cells = np.full(np.ceil(np.divide(SHAPE, size)).astype(int), 0.97)
    cells[np.random.default_rng(0).random(cells.shape) < 0.1] = -0.3
    path = save(site.folder / "e.tif", cells, PLACE @ rasterio.Affine.scale(size))
    result, flags = site.lst(emissivity=path)
    assert 0.03 < np.mean(flags != 0) < 0.2
    np.testing.assert_allclose(result[flags == 0], LST, atol=1e-3)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_raster_serves_across_the_antimeridian(site, west):
    place = pyproj.Transformer.from_crs(4326, 32601, always_xy=True).transform(179.97, 10)
    transform = rasterio.Affine.translation(*place) @ rasterio.Affine.scale(100, -100)
    source = save(site.folder / "k.tif", site.kelvin, transform, "EPSG:32601")
    vapour = 2 + np.abs(np.sin(np.radians(west + 0.5 + np.arange(360)))) * np.ones((180, 1))
    world = save(site.folder / "w.tif", vapour, rasterio.Affine(1, 0, west, 0, -1, 90), "EPSG:4326")
    np.testing.assert_allclose(site.lst(source, water_vapour=world)[0], LST, atol=0.002)


def test_a_nan_has_a_flag_whatever_the_flags_beside_it_say(site):
    source = save(site.folder / "k.tif", holed(site.kelvin, 0))
    save(site.folder / "k_quality.tif", np.zeros((2, *SHAPE), "u1"))
    result, flags = site.lst(source)
    np.testing.assert_array_equal(flags, holed(np.zeros(SHAPE), tc.Quality.MISSING))
    np.testing.assert_array_equal(np.isnan(result), flags != 0)


def test_every_page_of_a_raster_counts(site):
    path = site.folder / "e.tif"
    for number, value in enumerate((0.95, 0.98, 0.99)):
        Picture(np.full(SHAPE, value), PLACE).save(path, append_subdataset=number > 0)
        if number == 1:
            expected = formula(300, 298, 0.95, 0.98, 2)
            np.testing.assert_allclose(site.lst(emissivity=path)[0], expected, atol=1e-3)
    with pytest.raises(tc.InputError, match="not 3"):
        site.lst(emissivity=path)


def two_series(path, frames):
    with tifffile.TiffWriter(path) as file:
        file.write(frames[:1])
        file.write(frames[1:], truncate=True)


@pytest.mark.parametrize(
    "write",
    [
        lambda path, frames: tifffile.imwrite(path, frames, truncate=True),
        lambda path, frames: tifffile.imwrite(path, frames.reshape(1, 6, *SHAPE), truncate=True),
        lambda path, frames: tifffile.imwrite(path, frames, volumetric=True),
        lambda path, frames: tifffile.imwrite(path, frames, ome=True, compression="zlib"),
        two_series,
    ],
)
def test_a_stack_has_all_its_frames(site, write):
    frames = np.random.default_rng(0).integers(8000, 9000, (6, *SHAPE)).astype("u2")
    write(site.folder / "a.tif", frames)
    np.testing.assert_allclose(site.counts(site.folder / "a.tif")[0], frames / 1000, rtol=1e-6)


def test_each_file_of_frames_has_its_own_no_data_value(site):
    (site.folder / "frames").mkdir()
    frames = np.full((3, *SHAPE), 9000, "u2")
    frames[:, 0, :2] = 8000, 7000
    for number, no_data in enumerate((None, 8000, 7000)):
        save(site.folder / "frames" / f"{number}.tif", frames[number], nodata=no_data)
    flags = site.counts(site.folder / "frames")[1]
    assert np.argwhere(flags).tolist() == [[1, 0, 0], [2, 0, 1]]


def test_what_passes_for_counts(site):
    path = save(site.folder / "a.tif", np.full(SHAPE, 200, "u1"))
    np.testing.assert_allclose(site.counts(path)[0], 0.2)
    path = save(site.folder / "b.tif", np.full(SHAPE, 9000, "u2"), packing=(0.001, 0))
    np.testing.assert_allclose(site.counts(path)[0], 9)
    for path in (
        save(site.folder / "c.tif", np.full(SHAPE, 300.0), unit="K"),
        tc.export(site.folder / "out", site.folder / "export.tif"),
    ):
        with pytest.raises(tc.InputError, match="holds temperatures"):
            site.counts(path)


@pytest.mark.parametrize("reader", READERS)
def test_a_file_that_is_cut_short_is_named(site, reader):
    values, read, _ = READERS[reader]
    path = Picture(values, PLACE).save(site.folder / "cut.tif")
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(tc.TircalError, match=r"cut\.tif.* truncated"):
        read(site, path)


def test_past_a_limit_it_is_refused_before_anything_is_read(site):
    huge = {"driver": "GTiff", "count": 2, "dtype": "float32", "sparse_ok": True}
    place = {"crs": "EPSG:32611", "transform": PLACE, "compress": "deflate"}
    for name, side, blocks in (("wide.tif", 50_000, 4096), ("block.tif", 16_384, 16_384)):
        tiles = {"tiled": True, "blockxsize": blocks, "blockysize": blocks}
        rasterio.open(
            site.folder / name, "w", height=side, width=side, **huge, **place, **tiles
        ).close()
        with pytest.raises(tc.InputError, match=f"{name} is .* above the limit"):
            site.lst(site.folder / name)
    for shape in ((limits.DIMENSIONS["frame"] + 1, 1, 1), (20_000, 20_000)):
        np.lib.format.open_memmap(site.folder / "a.npy", "w+", "u1", shape)
        with pytest.raises(tc.InputError, match=r"a\.npy is .* above the limit"):
            site.counts(site.folder / "a.npy")

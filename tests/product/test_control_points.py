"""GDAL warps the TIFF exports of swaths all over the globe, and pyproj says where they belong."""

import numpy as np
import pyproj
import pytest
import rasterio
import zarr
from rasterio.transform import GCPTransformer
from rasterio.warp import reproject

import tircal_stream as tc
from tests import granules
from tircal_stream.product.exports import tiff
from tircal_stream.product.reader import Product

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

LINES, COLUMNS = np.mgrid[:240, :150].astype(float)
CELL = 10_000  # metres, which is also the size of a pixel at the middle of a scan


@pytest.fixture(autouse=True)
def fewer_points(monkeypatch):
    monkeypatch.setattr("tircal_stream.product.exports.control_points._POINTS", 600)


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swath")
    members = granules.arrays(scans=30, columns=150)
    granules.write(folder / "raw", members, latitude=(LINES / 9,), longitude=(COLUMNS / 9,))
    tc.calibrate(folder / "raw", folder / "out", instrument=granules.toy())
    return folder / "out"


def swath(longitude, latitude):
    """The map around this middle, and each pixel's longitude and latitude."""
    crs = pyproj.CRS(f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84")
    across, along = CELL * 150 * np.tan((COLUMNS - 75) / 150), CELL * (120 - LINES)
    x, y = 0.96 * across + 0.28 * along, 0.96 * along - 0.28 * across
    return crs, *pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)


def exported(product, longitude, latitude):
    group, path = zarr.open_group(product), product.with_name("out.tif")
    group["longitude"][:], group["latitude"][:] = longitude, latitude
    with Product.open(product) as opened:
        tiff.write(opened, path, product.with_name("flags.tif"))
    return path


def misplacement(path, crs):
    """For each cell of the map within the swath, how many pixels from its own GDAL looks."""
    with rasterio.open(f"GTIFF_DIR:2:{path}") as page:
        points, their_crs = page.gcps
    grid = rasterio.Affine(8 * CELL, 0, -160 * CELL, 0, -8 * CELL, 160 * CELL)
    warped = np.full((2, 40, 40), np.nan)
    reproject(
        np.stack([LINES, COLUMNS]),
        warped,
        gcps=points,
        src_crs=their_crs,
        dst_transform=grid,
        dst_crs=crs.to_wkt(),
        dst_nodata=np.nan,
        resampling=rasterio.enums.Resampling.bilinear,
        SRC_METHOD="GCP_TPS",
        XSCALE=1,
        YSCALE=1,
    )
    x, y = grid @ tuple(np.mgrid[:40, :40][::-1] + 0.5)
    line = 120 - (0.28 * x + 0.96 * y) / CELL
    column = 75 + 150 * np.arctan((0.96 * x - 0.28 * y) / (150 * CELL))
    inside = (abs(line - 120) < 118) & (abs(column - 75) < 73)
    return np.hypot(*(warped - [line, column]))[inside]


def assert_gdal_finds(path, longitude, latitude, pixels):
    lines, columns = (each[::3, ::7].ravel() for each in np.indices(latitude.shape))
    with rasterio.open(path) as image:
        points, crs = image.gcps
    to_theirs = pyproj.Transformer.from_crs(4326, crs.to_wkt(), always_xy=True)
    places = to_theirs.transform(longitude[lines, columns], latitude[lines, columns])
    with GCPTransformer(points, tps=True) as spline:
        found = spline.rowcol(*places, op=float)
    assert np.hypot(found[0] - lines - 0.5, found[1] - columns - 0.5).max() < pixels


@pytest.mark.parametrize(
    ("middle", "projection"),
    [
        ((20, 10), "longlat"),
        ((179, -30), "eqc"),
        ((-176, 50), "eqc"),
        ((40, 88), "stere"),
        ((180, -86), "stere"),
    ],
)
def test_a_warp_lands_where_the_swath_lies(product, caplog, middle, projection):
    crs, longitude, latitude = swath(*middle)
    path = exported(product, longitude, latitude)
    assert misplacement(path, crs).max() < 0.75
    assert_gdal_finds(path, longitude, latitude, 0.25)
    with rasterio.open(path) as image:
        assert image.gcps[1].to_dict().get("proj", "longlat") == projection
    assert "misplace" not in caplog.text


@pytest.mark.parametrize("middle", [0, 180, -100])
def test_degrees_stay_degrees_whichever_way_they_are_counted(product, middle):
    _, longitude, latitude = swath(middle, 20)
    with (
        rasterio.open(exported(product, longitude % 360, latitude)) as image,
        GCPTransformer(image.gcps[0], tps=True) as spline,
    ):
        east, north = spline.xy(LINES[100], COLUMNS[100])
    expected = longitude[100] % 360 if middle == 180 else longitude[100]
    np.testing.assert_allclose([east, north], [expected, latitude[100]], atol=0.02)


@pytest.mark.parametrize("fill", [np.nan, 0])
@pytest.mark.parametrize(
    "hole",
    [
        (LINES % 10 != 3) | (COLUMNS % 8 != 2),
        (LINES < 3) | (abs(LINES - 100) < 25) | (np.hypot(LINES - 200, COLUMNS - 40) < 20),
    ],
    ids=["tie points", "gaps"],
)
def test_holes_in_the_positions(product, hole, fill):
    crs, *degrees = swath(178, 40)
    path = exported(product, *np.where(hole, fill, degrees))
    assert misplacement(path, crs).max() < 1


def test_lines_that_repeat_their_positions_leave_a_spline_that_gdal_can_solve(product):
    crs, *degrees = swath(20, 10)
    for values in degrees:
        values[225:] = values[225]
    assert np.nanmedian(misplacement(exported(product, *degrees), crs)) < 0.5


@pytest.mark.parametrize("known", [LINES < 0, LINES == 7])
def test_positions_that_span_no_area_give_no_points(product, caplog, known):
    with rasterio.open(exported(product, *np.where(known, swath(20, 10)[1:], np.nan))) as image:
        assert not image.gcps[0]
    assert "no control points" in caplog.text


def test_a_whole_orbit_fits_no_plane_and_says_so(product, caplog):
    along, across = np.radians(1.5 * LINES), np.radians((COLUMNS - 75) / 6)
    latitude = np.degrees(np.arcsin(np.cos(across) * np.sin(along)))
    longitude = np.degrees(np.arctan2(np.sin(across), np.cos(across) * np.cos(along)))
    exported(product, longitude, latitude)
    assert "may misplace the TIFF" in caplog.text


def test_every_page_of_both_files_has_the_points(product):
    exported(product, *swath(180, 0)[1:])
    found = []
    for name in ("out.tif", "flags.tif"):
        for page in (1, 2):
            with rasterio.open(f"GTIFF_DIR:{page}:{product.with_name(name)}") as image:
                points, crs = image.gcps
                found.append(([(each.col, each.row, each.x, each.y) for each in points], crs))
    assert found[0][0]
    assert found == found[:1] * 4


@pytest.mark.parametrize("north", [20, -50])
def test_a_narrow_strip_that_runs_aslant_is_not_taken_for_a_line(product, north):
    longitude, latitude = 30 + LINES / 40 + COLUMNS / 2000, north + LINES / 40 - COLUMNS / 2000
    assert_gdal_finds(exported(product, longitude, latitude), longitude, latitude, 0.5)


def test_a_real_avhrr_swath(real_data, tmp_path):
    tc.calibrate(next((real_data / "avhrr_tirosn").glob("NSS*")), tmp_path / "out")
    stored = granules.read(tmp_path / "out")
    path = tc.export(tmp_path / "out", tmp_path / "out.tif")
    # The file rounds its positions to 1/128 of a degree, and its lines are uneven.
    assert_gdal_finds(path, stored["longitude"], stored["latitude"], 4)

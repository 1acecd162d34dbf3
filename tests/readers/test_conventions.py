"""CF, NetCDF, Zarr and HDF5 as their documents allow, with other libraries as the judges."""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import cftime
import h5py
import netCDF4
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from tests import granules
from tests.granules import DIMENSIONS, assert_same, read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
WIDE = granules.toy(valid_counts=None, saturation_count=None, adc_bits=None)
IMAGES = ["radiance", "quality"]


def calibrated(raw, instrument=WIDE):
    with tc.open_dataset(raw, instrument) as dataset:
        return dataset.load()


def with_attributes(path, members, **attributes):
    group = granules.write(path, members)
    for name, stated in attributes.items():
        group[name].attrs.update(stated)
    return path


@pytest.mark.parametrize(
    ("dtype", "attributes", "missing"),
    [
        ("i2", {"_Unsigned": "true"}, []),
        ("i2", {"_Unsigned": "TRUE", "_FillValue": -3}, [65533]),
        ("i2", {"_Unsigned": "true", "valid_range": [101, -4]}, [100, 65533, 65534]),
        ("u2", {"valid_range": [101, 65532]}, [100, 65533, 65534]),
        ("u2", {"valid_range": [100, 65534], "valid_max": 65533}, [65534]),
        ("u2", {"valid_min": 101}, [100]),
        ("f4", {"valid_min": 100.5, "valid_max": 65533.0}, [100, 65534]),
        ("u2", {"missing_value": [65533, 100]}, [100, 65533]),
        ("u2", {"_FillValue": 65534, "missing_value": [100, 65532]}, [100, 65532, 65534]),
    ],
    ids=str,
)
def test_attributes_of_counts(tmp_path, dtype, attributes, missing):
    members = {k: v + 24000 * ("counts" in k) for k, v in granules.arrays().items()}
    members["counts"][2, :4] = np.array([100, 65532, 65533, 65534])[:, None, None]
    members["hot_counts"][1, 0] = missing[0] if missing else members["hot_counts"][1, 0]
    plain = {k: np.where(np.isin(v, missing), np.nan, v) for k, v in members.items()}
    granules.write(tmp_path / "plain", plain)
    stored = {k: v.astype(dtype) if "counts" in k else v for k, v in members.items()}
    stated = dict.fromkeys(("counts", "cold_counts", "hot_counts"), attributes)
    found = calibrated(with_attributes(tmp_path / "raw", stored, **stated))
    expected = calibrated(tmp_path / "plain")
    assert int((found.quality == 1).sum()) == 16 * len(missing)
    np.testing.assert_array_equal(found.quality, expected.quality)
    np.testing.assert_allclose(found.radiance, expected.radiance, atol=1e-3)


@pytest.mark.parametrize(
    "attributes",
    [
        {"valid_range": [0, 40000]},
        {"valid_range": [0.0, 400.0]},
        {"missing_value": [-7, -25536 + 1]},
    ],
    ids=str,
)
def test_packed_unsigned_thermometers(tmp_path, attributes):
    members = granules.arrays()
    codes = np.full((6, 1), 32900, "u2")
    codes[3] = 40001
    packing = {"_Unsigned": "true", "scale_factor": 0.01, **attributes}
    members["hot_temperature"] = codes.view("i2")
    raw = with_attributes(tmp_path / "raw", members, hot_temperature=packing)
    instrument = granules.toy(hot={"valid_temperature": [300, 500]})
    np.testing.assert_allclose(calibrated(raw, instrument).hot_temperature, 329)


@pytest.mark.parametrize("valid_range", [[5, 1], [1], "wide"])
def test_a_range_that_cannot_be_is_refused(tmp_path, valid_range):
    raw = with_attributes(tmp_path / "raw", granules.arrays(), counts={"valid_range": valid_range})
    with pytest.raises(tc.InputError, match="valid_range"):
        calibrated(raw)


def timed(path, first, units, calendar):
    attributes = {"units": units, "calendar": calendar}
    granules.write(path, granules.arrays(), scan_time=(np.full(6, first), ["scan"], attributes))
    return path


@pytest.mark.parametrize(
    ("first", "units", "calendar", "same_units"),
    [
        (17733000.0, "hours since 1-1-1 00:00:0.0", "standard", "hours since 0001-01-01"),
        (738000.0, "days since 0001-01-01", "proleptic_gregorian", None),
        (7.6e8, "seconds since 2000-01-01", "noleap", None),
        (9000.0, "days since 2000-02-30", "360_day", None),
        (9000.0, "days since 2000-01-01", "julian", None),
        (5.0, "seconds since 2024-01-01 00:00:00 0:00", "gregorian", "seconds since 2024-01-01"),
        (5.0, "s since 1992-10-8 15:15:42.5 -6:00", "standard", "s since 1992-10-08 21:15:42.5"),
        (5.0, "minutes after 20240101T0530+0530", "Standard", "minutes since 2024-01-01"),
    ],
)
def test_times(tmp_path, first, units, calendar, same_units):
    tc.calibrate(timed(tmp_path / "raw", first, units, calendar), tmp_path / "out", instrument=WIDE)
    stored = zarr.open_array(tmp_path / "out/scan_time")
    found = cftime.num2date(
        stored[0], stored.attrs["units"], stored.attrs.get("calendar", "standard")
    )
    expected = cftime.num2date(first, same_units or units, calendar.lower())
    assert found.isoformat() == expected.isoformat()


@pytest.mark.parametrize(
    ("units", "calendar", "message"),
    [
        ("days since 2000-01-01", "martian", "calendar"),
        ("months since 2000-01-01", "standard", "units"),
        ("days since 2001-02-29", "standard", "units"),
        ("days since 2000-01-01 00:00 EST", "standard", "units"),
    ],
)
def test_times_that_cannot_be_read_are_refused(tmp_path, units, calendar, message):
    with pytest.raises(tc.InputError, match=message):
        calibrated(timed(tmp_path / "raw", 1.0, units, calendar))


def as_dataset(members):
    return xr.Dataset({k: (DIMENSIONS[k][: v.ndim], v) for k, v in members.items()})


@pytest.mark.parametrize("group", [None, "a", "a/b"])
def test_xarrays_fill_of_zero_in_any_group(tmp_path, group):
    members = granules.arrays()
    members["counts"] = members["counts"].astype("f4")
    members["counts"][0, 0] = np.nan
    encoding = {"counts": {"dtype": "int16", "_FillValue": 0}}
    as_dataset(members).to_zarr(tmp_path / "raw", group=group, zarr_format=2, encoding=encoding)
    quality = calibrated(tmp_path / "raw" / (group or "")).quality.values
    assert (quality[:, :8, 0] == 1).all()
    assert (quality == 1).sum() == 16


@pytest.mark.parametrize("group", ["", "science"])
def test_what_netcdf_c_writes(tmp_path, group):
    members = granules.arrays(columns=8)
    granules.write(tmp_path / "plain", members)
    with netCDF4.Dataset(f"{(tmp_path / 'raw').as_uri()}#mode=nczarr,file", "w") as file:
        inner = file.createGroup(group) if group else file
        for name, variable in as_dataset(members).transpose("detector", ...).items():
            for dimension, size in variable.sizes.items():
                if dimension not in inner.dimensions:
                    inner.createDimension(dimension, size)
            inner.createVariable(name, variable.dtype, variable.dims, zlib=True)[:] = (
                variable.values
            )
    assert_same(calibrated(tmp_path / "raw" / group), calibrated(tmp_path / "plain"), IMAGES)


SKIPPED_FRAME = b"\x50\x2a\x4d\x18\x02\x00\x00\x00no"


@pytest.mark.parametrize(
    ("codec", "encode"),
    [
        (zarr.codecs.GzipCodec(), lambda raw: gzip.compress(raw[:99]) + gzip.compress(raw[99:])),
        (zarr.codecs.ZstdCodec(), lambda raw: SKIPPED_FRAME + numcodecs.Zstd().encode(raw)),
    ],
    ids=["two gzip members", "a skippable zstd frame"],
)
def test_streams_of_several_parts(tmp_path, codec, encode):
    members = granules.arrays()
    granules.write(tmp_path / "raw", members, counts={"compressors": codec})
    expected = calibrated(tmp_path / "raw")
    (tmp_path / "raw/counts/c/0/0/0/0").write_bytes(encode(members["counts"].tobytes()))
    assert_same(calibrated(tmp_path / "raw"), expected, IMAGES)


@pytest.mark.parametrize("key", ["zarr.json", "counts/zarr.json"])
def test_unknown_fields_are_refused_unless_they_are_optional(tmp_path, key):
    granules.write(tmp_path / "raw", granules.arrays())
    path = tmp_path / "raw" / key
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"extension": {"must_understand": False}}))
    assert calibrated(tmp_path / "raw").radiance.notnull().all()
    path.write_text(json.dumps(document | {"extension": {"name": "x"}}))
    with pytest.raises(tc.InputError, match="extension"):
        calibrated(tmp_path / "raw")


@pytest.fixture
def pixel_file(tmp_path, tircal):
    call = ("synth", tmp_path / "in", "--layout", "ecostress-raw", "--scans", 2, "--columns", 40)
    return tircal(*call).out.splitlines()[0]


def rewrite(path, store):
    """Store band 5 another way, and return its counts."""
    with h5py.File(path, "r+", libver="latest") as file:
        group = file["UncalibratedPixels"]
        counts = group.pop("pixel_data_5")[...]
        store(group, "pixel_data_5", counts)
    return counts


def shifted_bits(group, name, counts):
    kind, properties = h5py.h5t.STD_U32LE.copy(), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    kind.set_precision(16)
    kind.set_offset(3)
    properties.set_chunk((256, 40))
    space = h5py.h5s.create_simple(counts.shape)
    h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, properties))[...] = counts


def unlimited_columns(group, name, counts):
    group.create_dataset(name, data=counts, chunks=(128, 10), maxshape=(len(counts), None))


def signed(group, name, counts):
    stored = group.create_dataset(name, data=counts.astype("i2"), chunks=(100, 40), compression=1)
    stored.attrs["_Unsigned"] = np.bytes_("true")


@pytest.mark.parametrize("store", [shifted_bits, unlimited_columns, signed])
def test_hdf5_layouts(pixel_file, store):
    expected = calibrated(pixel_file, None)
    rewrite(pixel_file, store)
    found = calibrated(pixel_file, None)
    np.testing.assert_array_equal(found.quality, expected.quality)
    np.testing.assert_allclose(found.radiance, expected.radiance, rtol=1e-6)


def test_hdf5_chunks_never_written_behind_an_unlimited_axis(pixel_file, tmp_path):
    def most_columns(group, name, counts):
        settings = {"chunks": (128, 10), "maxshape": (len(counts), None)}
        group.create_dataset(name, counts.shape, "u2", **settings)[:, 10:] = counts[:, 10:]

    rewrite(pixel_file, most_columns)
    assert len(tc.calibrate(pixel_file, tmp_path / "out", bands="tir4").absent_chunks) == 4
    missing = read(tmp_path / "out")["quality"][0] & 1 == 1
    assert missing[:, :10].all()
    assert not missing[:, 10:].any()


def test_a_virtual_dataset_whose_source_is_gone_is_missing(pixel_file):
    def virtual(group, name, counts):
        layout = h5py.VirtualLayout(counts.shape, "u2")
        layout[...] = h5py.VirtualSource("gone.h5", "counts", counts.shape)
        group.create_virtual_dataset(name, layout, fillvalue=9000)

    rewrite(pixel_file, virtual)
    assert (calibrated(pixel_file, None).quality.sel(band="tir4") & 1).all()


def test_numeric_attributes_of_a_mission_file_count_and_its_text_does_not(pixel_file):
    with h5py.File(pixel_file, "r+") as file:
        counts = file["UncalibratedPixels/pixel_data_5"]
        values, limit = counts[...], int(np.median(counts[...]))
        counts.attrs.update(valid_max=np.uint16(limit), valid_min="32000")
    quality = calibrated(pixel_file, None).quality.sel(band="tir4").values
    np.testing.assert_array_equal(quality & 1, values > limit)


def test_threads_read_hdf5_alike(pixel_file, tmp_path, small_chunks):
    rewrite(pixel_file, lambda group, name, v: group.create_dataset(name, data=v, chunks=(2, 8)))
    expected = calibrated(pixel_file, None)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: calibrated(pixel_file, None), range(4)):
            assert_same(found, expected, IMAGES)

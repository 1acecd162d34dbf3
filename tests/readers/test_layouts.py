"""However a granule is stored, the product is the same."""

import itertools
import shutil

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import (
    BloscCodec,
    BytesCodec,
    Crc32cCodec,
    GzipCodec,
    ShardingCodec,
    TransposeCodec,
)

import tircal_stream as tc
from tests import granules
from tests.granules import DIMENSIONS, assert_same, put, toy

VALUES = ["radiance", "brightness_temperature", "quality", "gain", "offset", "nedt", "band"]


@pytest.fixture
def check(tmp_path):
    """Compare a store's product with that of the same members stored plainly."""

    def compare(raw, members, **options):
        instrument = toy(smooth_scans=3)
        granules.write(tmp_path / "plain", members)
        for source, out, settings in (
            (tmp_path / "plain", "expected", {}),
            (raw, "found", options),
        ):
            tc.calibrate(source, tmp_path / out, instrument=instrument, overwrite=True, **settings)
        assert_same(granules.read(tmp_path / "found"), granules.read(tmp_path / "expected"), VALUES)

    return compare


@pytest.mark.parametrize("seed", range(24))
def test_random_orders_chunkings_and_workers(tmp_path, check, monkeypatch, seed):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(
        "tircal_stream.pipeline.execution.plan.CHUNK_PIXELS", int(random.choice([1, 9000, 10**6]))
    )
    monkeypatch.setattr(
        "tircal_stream.pipeline.execution.plan.SEGMENT_LINES", int(random.choice([16, 70, 10**5]))
    )
    members = granules.arrays(scans=7, columns=450, tdi=int(random.choice([0, 0, 3])), seed=seed)
    group = granules.write(tmp_path / "raw", members, zarr_format=2 + seed % 2)
    for name in ("counts", "cold_counts", "hot_counts"):
        values, names = members[name], list(DIMENSIONS[name][: members[name].ndim])
        if random.random() < 0.4:
            values = values.swapaxes(1, 2).reshape(56, values.shape[1], *values.shape[3:])
            names = ["line", names[1], *names[3:]]
        order = random.permutation(values.ndim)
        values = values.transpose(order)
        chunks = [int(random.choice([n, n, -(-n // 2), -(-n // 3), n + 1])) for n in values.shape]
        put(group, name, values, [names[axis] for axis in order], chunks=tuple(chunks))
    check(tmp_path / "raw", members, workers=int(random.integers(1, 5)))


def zarr_numcodecs():
    return zarr.codecs.numcodecs


CHUNKS = (2, 20, 8, 1)
STORAGE = {
    "plain": (3, lambda: {"compressors": None}),
    "gzip-crc": (3, lambda: {"compressors": [GzipCodec(), Crc32cCodec()]}),
    "bitshuffle": (3, lambda: {"compressors": BloscCodec(cname="zstd", shuffle="bitshuffle")}),
    "big-endian": (3, lambda: {"serializer": BytesCodec(endian="big")}),
    "transposed": (3, lambda: {"filters": [TransposeCodec(order=(2, 0, 3, 1))]}),
    "v2-keys": (3, lambda: {"chunk_key_encoding": {"name": "v2", "separator": "."}}),
    "sharded": (3, lambda: {"shards": (4, 40, 8, 2)}),
    "index-first": (3, lambda: {"shards": {"shape": (4, 40, 8, 2), "index_location": "start"}}),
    "sharded-odd-codec": (
        3,
        lambda: {"shards": (4, 40, 8, 2), "compressors": zarr_numcodecs().BZ2()},
    ),
    "compressed-shards": (
        3,
        lambda: {
            "serializer": ShardingCodec(chunk_shape=(1, 10, 8, 1)),
            "compressors": GzipCodec(),
        },
    ),
    "fortran": (2, lambda: {"order": "F"}),
    "nested": (
        2,
        lambda: {
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
            "compressors": numcodecs.Zlib(),
        },
    ),
    "filtered": (2, lambda: {"filters": [numcodecs.Delta("<u2")], "compressors": numcodecs.LZMA()}),
}


@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
@pytest.mark.parametrize("name", STORAGE)
def test_codecs_and_their_absent_chunks(tmp_path, check, name):
    zarr_format, settings = STORAGE[name]
    members = granules.arrays()
    stored = {**members, "counts": members["counts"].copy()}
    # zarr-python leaves out a chunk, or part of a shard, that is all fill.
    stored["counts"][2:4, 20:, :, 1], members["counts"][2:4, 20:, :, 1] = 0, 65535
    if name == "compressed-shards":
        stored["counts"][0, :10, :, 0], members["counts"][0, :10, :, 0] = 0, 65535
    granules.write(tmp_path / "raw", stored, zarr_format, {"chunks": CHUNKS, **settings()})
    check(tmp_path / "raw", members)


@pytest.mark.parametrize("settings", [{"order": "F"}, {}])
def test_image_order_with_whole_chunks_decoded_in_place(tmp_path, check, small_chunks, settings):
    members = granules.arrays()
    group = granules.write(tmp_path / "raw", members, 2)
    image = members["counts"].transpose(3, 0, 2, 1).reshape(2, 48, 40).astype(">u2")
    put(group, "counts", image, ("band", "line", "column"), chunks=(1, 8, 40), **settings)
    check(tmp_path / "raw", members)


@pytest.mark.parametrize("dtype", ["i2", "u4", ">i4", "i8", "u8", "f4", ">f8"])
def test_count_types(tmp_path, dtype):
    members = granules.arrays()
    granules.write(tmp_path / "plain", members)
    granules.write(
        tmp_path / "raw",
        {k: v.astype(dtype) if "counts" in k else v for k, v in members.items()},
        2,
    )
    found, expected = (next(tc.iter_scans(tmp_path / name, toy())) for name in ("raw", "plain"))
    np.testing.assert_array_equal(found.brightness_temperature, expected.brightness_temperature)


def test_unnamed_dimensions_and_a_subset_of_bands_in_any_order_and_case(tmp_path, check):
    members = granules.arrays()
    group = zarr.open_group(tmp_path / "raw", mode="w")
    for name, values in members.items():
        put(group, name, values[..., ::-1] if "counts" in name else values)
    put(group, "band", ["B ", "A"])
    check(tmp_path / "raw", members)
    granules.write(
        tmp_path / "one",
        {k: v[..., 1:] if "counts" in k else v for k, v in members.items()},
        band=(["b"], ["band"]),
    )
    tc.calibrate(tmp_path / "one", tmp_path / "out", instrument=toy(smooth_scans=3))
    np.testing.assert_array_equal(
        granules.read(tmp_path / "out")["radiance"],
        granules.read(tmp_path / "expected")["radiance"][1:],
    )


@pytest.mark.filterwarnings("ignore:.*(specification|Consolidated)")
@pytest.mark.parametrize(
    ("zarr_format", "text", "fill"),
    [*itertools.product([2, 3], ["U", "S", "O"], [np.uint16(0), np.float32(9)])],
)
def test_stores_written_by_xarray(tmp_path, check, zarr_format, text, fill):
    members = granules.arrays()
    dataset = xr.Dataset(
        {name: (DIMENSIONS[name][: v.ndim], v.astype(float)) for name, v in members.items()}
    )
    dataset["counts"][1, 2, 3], members["counts"][1, 2, 3] = np.nan, 65535
    times = np.datetime64("2023-07-20T06:43:30", "ns") + np.arange(6) * np.timedelta64(1180, "ms")
    dataset["hot_temperature"] = dataset.hot_temperature.rename(scan="time")
    dataset = dataset.assign_coords(
        band=np.array(["a", "b"], text), time=times, scan_time=("scan", times)
    )
    encoding = {"counts": {"dtype": fill.dtype, "_FillValue": fill}}
    dataset.to_zarr(tmp_path / "données brutes.zarr", zarr_format=zarr_format, encoding=encoding)
    check(tmp_path / "données brutes.zarr", members)
    assert np.abs(xr.open_zarr(tmp_path / "found").scan_time.values - times).max() < np.timedelta64(
        1, "us"
    )


@pytest.mark.parametrize(("zarr_format", "top"), [*itertools.product([2, 3], [".", "raw"])])
def test_zipped_stores(tmp_path, check, zarr_format, top):
    members = granules.arrays()
    granules.write(tmp_path / "raw", members, zarr_format)
    check(
        shutil.make_archive(
            tmp_path / "g", "zip", tmp_path if top == "raw" else tmp_path / "raw", top
        ),
        members,
    )


def test_zarr_stores_as_input_and_output(tmp_path, check):
    members, memory, out = granules.arrays(), zarr.storage.MemoryStore(), zarr.storage.MemoryStore()
    group = granules.write(memory, members, counts={"chunks": CHUNKS, "shards": (4, 40, 8, 2)})
    for raw in (
        memory,
        group,
        zarr.storage.LocalStore(tmp_path / "plain"),
        (tmp_path / "plain").as_uri(),
    ):
        check(raw, members)
    for settings in ({}, {"overwrite": True}, {"resume": True}):
        tc.calibrate(memory, out, instrument=toy(smooth_scans=3), **settings)
        assert_same(granules.read(out), granules.read(tmp_path / "expected"))


@pytest.mark.parametrize("chunks", [(1, 40, 8, 2), (3, 15, 5, 1), (12, 40, 8, 2)])
def test_each_stored_chunk_is_decoded_once(tmp_path, monkeypatch, chunks):
    from tircal_stream.io.arrays.zarr_arrays import ZarrArray

    monkeypatch.setattr("tircal_stream.pipeline.execution.plan.CHUNK_PIXELS", 700)
    group = granules.write(tmp_path / "raw", granules.arrays(scans=12), counts={"chunks": chunks})
    decoded, decode = [], ZarrArray.decode
    monkeypatch.setattr(
        ZarrArray,
        "decode",
        lambda self, index, *rest: decoded.append((self.name, index)) or decode(self, index, *rest),
    )
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=toy(), workers=2)
    assert len(decoded) == len(set(decoded)) == sum(array.nchunks for _, array in group.arrays())


@pytest.mark.parametrize(
    ("dtype", "stored", "settings"),
    [
        ("u2", 65535, {"fill_value": 65535}),
        ("u2", 65535, {"attributes": {"_FillValue": -1}}),
        ("i2", -1, {"attributes": {"_FillValue": 65535}}),
        ("f2", -999.9, {"attributes": {"missing_value": -999.9}}),
        ("f4", 9.96921e36, {}),
    ],
)
def test_fill_values_however_declared(tmp_path, dtype, stored, settings):
    members = granules.arrays(scans=1)
    members["counts"] = members["counts"].astype(dtype)
    members["counts"][0, 3] = stored
    granules.write(tmp_path / "raw", members, counts=settings)
    quality = next(tc.iter_scans(tmp_path / "raw", toy(valid_counts=None))).quality
    assert (quality == (np.arange(40) == 3)).all()


def test_a_time_of_zero_is_a_time_in_a_consolidated_store(tmp_path):
    members = granules.arrays(scans=4)
    del members["hot_temperature"]
    granules.write(
        tmp_path / "raw",
        members,
        2,
        hot_temperature=([319.0, 322], ["time"]),
        time=([0, 3], ["time"]),
        scan_time=(np.arange(4), ["scan"]),
    )
    zarr.consolidate_metadata(tmp_path / "raw")
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=toy())
    assert granules.read(tmp_path / "out")["hot_temperature"].tolist() == [319, 320, 321, 322]

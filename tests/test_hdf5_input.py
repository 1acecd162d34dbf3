"""HDF5 chunks under every filter and in every shape, and files that hold more than numbers."""

import os
import subprocess
import sys

import h5py
import imagecodecs
import netCDF4
import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read, toy
from tircal_stream.errors import DamagedChunkError
from tircal_stream.storage.arrays import ReadLog
from tircal_stream.storage.hdf5_arrays import Hdf5File
from tircal_stream.storage.locations import open_store

BZIP2, LZ4, ZSTD = 307, 32004, 32015


def write_netcdf(path, members, unlimited=False, **settings):
    with netCDF4.Dataset(path, "w") as file:
        for name, values in members.items():
            names = granules.DIMENSIONS[name][: values.ndim]
            for dimension, size in zip(names, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(
                        dimension, None if unlimited and dimension == "scan" else size
                    )
            own = settings if name.endswith("counts") else {}
            file.createVariable(name, values.dtype, names, **own)[:] = values
    return path


def array_in(path, name="a"):
    return Hdf5File(open_store(path.parent, None), path.name, ReadLog())[name]


def with_chunks(path, code, chunks, shape=(4, 500), dtype="<u2", **settings):
    """A dataset of one line to a chunk, from each line's stored bytes and its filter mask."""
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(
            "a",
            shape,
            dtype,
            chunks=(1, shape[1]),
            compression=code,
            allow_unknown_filter=True,
            **settings,
        )
        for line, (data, mask) in chunks.items():
            dataset.id.write_direct_chunk((line, 0), data, mask)
    return array_in(path)


def test_what_netcdf_c_compresses_is_read_without_its_plugins(tmp_path):
    # netCDF-C fails to write a chunk that Blosc cannot shrink.
    members = {
        name: values & 0xFFC0 if name.endswith("counts") else values
        for name, values in granules.arrays().items()
    }
    forms = {
        "plain": {},
        "zstd": {"compression": "zstd"},
        "zstd-checked": {"compression": "zstd", "fletcher32": True, "chunksizes": (4, 9, 8, 1)},
        "bzip2": {"compression": "bzip2"},
        "szip": {"compression": "szip"},
        "blosc-lz4": {"compression": "blosc_lz4"},
        "blosc-zstd": {"compression": "blosc_zstd", "blosc_shuffle": 2, "fletcher32": True},
    }
    with netCDF4.Dataset(tmp_path / "probe.nc", "w") as file:
        if not (file.has_zstd_filter() and file.has_blosc_filter() and file.has_bzip2_filter()):
            pytest.skip("this netCDF4 cannot write them")
    raws = [write_netcdf(tmp_path / f"{form}.nc", members, **forms[form]) for form in forms]
    # Importing netCDF4 has pointed HDF5 at its plugins.
    bare = {name: value for name, value in os.environ.items() if name != "HDF5_PLUGIN_PATH"}
    script = (
        "import sys, tircal_stream as tc\n"
        "for raw in sys.argv[2:]: tc.calibrate(raw, raw + '.zarr', instrument=sys.argv[1])"
    )
    subprocess.run(
        [sys.executable, "-c", script, granules.toy_file(tmp_path), *raws], env=bare, check=True
    )
    for raw in raws[1:]:
        assert_same(read(f"{raw}.zarr"), read(f"{raws[0]}.zarr"))


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<f8"])
def test_lz4_blocks_skipped_filters_and_absent_chunks(tmp_path, dtype):
    values = (np.arange(2000).reshape(4, 500) // 50).astype(dtype)
    values[1] = np.random.default_rng(0).integers(0, 65535, 500)  # which does not shrink
    shuffled = [line.view("u1").reshape(500, -1).T.tobytes() for line in values]
    chunks = {
        0: (imagecodecs.lz4h5_encode(shuffled[0], blocksize=300), 0),
        1: (imagecodecs.lz4h5_encode(shuffled[1], blocksize=300), 0),
        2: (shuffled[2], 0b10),
    }
    array = with_chunks(tmp_path / "a.h5", LZ4, chunks, dtype=dtype, shuffle=True)
    found, lost = array.read_measured(log := ReadLog())
    np.testing.assert_array_equal(found[:3], values[:3])
    assert (lost.all(axis=1).tolist(), log.absent) == ([False, False, False, True], ["a[3, 0]"])


@pytest.mark.parametrize(
    ("code", "encode"),
    [
        (LZ4, imagecodecs.lz4h5_encode),
        (ZSTD, imagecodecs.zstd_encode),
        (BZIP2, imagecodecs.bz2_encode),
    ],
)
def test_a_chunk_of_the_wrong_length_is_damaged(tmp_path, code, encode):
    spoilt = encode(bytes(1000))[:-3], encode(bytes(998)), encode(bytes(1002)), bytes(9000)
    array = with_chunks(tmp_path / "a.h5", code, {n: (data, 0) for n, data in enumerate(spoilt)})
    _, lost = array.read_measured(log := ReadLog(tolerate_damage=True))
    assert lost.all()
    assert len(log.damaged) == 4


def test_a_checksum_under_zstd_is_tested(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_chunk((8,))
        properties.set_fletcher32()
        properties.set_filter(ZSTD, h5py.h5z.FLAG_OPTIONAL, (3,))
        space = h5py.h5s.create_simple((8,))
        dataset = h5py.h5d.create(file.id, b"a", h5py.h5t.STD_U8LE, space, properties)
        dataset.write_direct_chunk((0,), imagecodecs.zstd_encode(bytes(range(12))))
    with pytest.raises(DamagedChunkError, match="checksum"):
        array_in(tmp_path / "a.h5").read()


def test_an_unknown_filter_is_named_before_anything_is_replaced(tircal, tmp_path):
    members, raw, out = granules.arrays(), tmp_path / "raw.h5", tmp_path / "out"
    with h5py.File(raw, "w") as file:
        file.update(members)
    tc.calibrate(raw, out, instrument=toy())
    with h5py.File(raw, "a") as file:
        del file["counts"]
        counts = file.create_dataset(
            "counts", members["counts"].shape, "u2", compression=32123, allow_unknown_filter=True
        )
        counts.id.write_direct_chunk((0, 0, 0, 0), b"unknown")
    options = ("--instrument", granules.toy_file(tmp_path), "--overwrite", "--on-error", "flag")
    assert tircal("calibrate", raw, out, *options).refuses("'counts'", "filter 32123", "PLUGIN")
    assert tc.verify(out).ok
    assert "counts" in tc.info(raw).arrays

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
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.io.arrays.hdf5_arrays import Hdf5File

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
    return Hdf5File(str(path), None, ReadLog())[name]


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


def add_odd_variables(path):
    with netCDF4.Dataset(path, "a" if path.exists() else "w") as file:
        for name, size in {"files": 17, "letters": 256, "many": 5000, "none": None}.items():
            file.createDimension(name, size)
        record = file.createCompoundType(np.dtype([("a", "i4"), ("b", "f8")]), "record_type")
        kind = file.createEnumType("u1", "kind_type", {"day": 0, "night": 1})
        ragged = file.createVLType("i4", "ragged_type")
        file.createVariable("characters", "S1", ("files", "letters"))[:] = b"a"
        file.createVariable("squeezed", "S1", ("files", "letters"), compression="zlib")[:] = b"a"
        file.createVariable("strings", str, ("many",))[3] = "très"
        file.createVariable("string", str)[...] = np.array("one", object)
        file.createVariable("records", record, ("files",))
        file.createVariable("kinds", kind, ("files",), fill_value=0)
        file.createVariable("ragged", ragged, ("files",))[0] = np.arange(3, dtype="i4")
        file.createVariable("scalar", "f8")
        file.createVariable("empty", "f4", ("none", "files"))
        file.createVariable("empty_text", str, ("none",))
    with h5py.File(path, "a") as file:
        file.update(truths=[True], waves=[1j], null=h5py.Empty("f4"), null_text=h5py.Empty("S3"))
        file.create_dataset("references", data=[file["scalar"].ref], dtype=h5py.ref_dtype)
        file.create_dataset("vectors", (2,), "(3,)f4")
        file["dangling"], file[b"\xff"] = h5py.SoftLink("/nowhere"), [1]
        wide = h5py.h5t.STD_I32LE.copy()
        wide.set_size(3)
        h5py.h5d.create(file.id, b"three_bytes", wide, h5py.h5s.create_simple((2,)))
    return {
        *("characters", "squeezed", "strings", "string", "records", "kinds", "ragged", "scalar"),
        *("empty", "empty_text", "truths", "waves", "null", "null_text", "references", "vectors"),
        "three_bytes",
    }


def test_info_lists_variables_of_every_type(tircal, tmp_path):
    names = add_odd_variables(path := tmp_path / "odd.nc")
    arrays = tircal("info", path, "--json").json["arrays"]
    assert set(arrays) == names
    assert all(array["shape"] is not None for array in arrays.values())
    assert arrays["characters"]["dimensions"] == ["files", "letters"]
    assert "records" in tircal("info", path).out


@pytest.mark.parametrize("odd", ["records", "strings", "references", "three_bytes", "null_text"])
def test_an_odd_variable_matters_only_where_it_is_needed(tircal, tmp_path, odd):
    add_odd_variables(raw := tmp_path / "raw.nc")
    with h5py.File(raw, "a") as file:
        file.update(granules.arrays())
    instrument = ("--instrument", granules.toy_file(tmp_path))
    assert "problem" not in tircal("info", raw, *instrument, "--json").json
    for member in ("band", "hot_temperature", "counts"):
        with h5py.File(raw, "a") as file:
            file.pop(member, None)
            file[member] = h5py.SoftLink(f"/{odd}")
        assert tircal("calibrate", raw, tmp_path / "out", *instrument).refuses("raw.nc")
        assert "problem" in tircal("info", raw, *instrument, "--json").json
        with h5py.File(raw, "a") as file:
            if member == "band":
                del file[member]


def test_a_deleted_dimension_is_no_crash(tircal, tmp_path):
    with h5py.File(raw := write_netcdf(tmp_path / "raw.nc", granules.arrays()), "a") as file:
        del file["band"]
    assert tircal("info", raw).refuses("counts")


def test_band_names_may_be_compressed_characters(tmp_path):
    raw = write_netcdf(tmp_path / "raw.nc", granules.arrays())
    with netCDF4.Dataset(raw, "a") as file:
        file.createDimension("letters", 3)
        names = file.createVariable("band", "S1", ("band", "letters"), compression="zlib")
        names[:, 0] = [b"b", b"a"]
    assert tc.info(raw, instrument=toy()).bands == ["b", "a"]

"""Large Blosc chunks are decoded a slab at a time; zarr-python says what they hold."""

import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec

import tircal_stream as tc
from tests import granules
from tircal_stream.errors import DamagedChunkError
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.stores.local import Folder
from tircal_stream.scratch import Scratch


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr("tircal_stream.io.arrays.zarr_arrays.SLAB_BYTES", 1 << 13)


def stored(folder, values, **codec):
    group = zarr.open_group(folder, mode="w")
    granules.put(group, "a", values, chunks=values.shape, compressors=BloscCodec(**codec))
    array = ZarrGroup(Folder(folder))["a"]
    assert array.decodes_in_slabs
    return array


def in_slabs(array):
    scratch, index = Scratch(), (0,) * len(array.shape)
    return [slab.values.copy() for slab in array.slabs(index, array.fetch(index, scratch), scratch)]


@pytest.mark.parametrize("seed", range(24))
def test_the_slabs_make_up_the_chunk(tmp_path, seed):
    random = np.random.default_rng(seed)
    shape = (1, int(random.integers(9000, 30000)), int(random.integers(2, 9)), 3)
    values = random.integers(0, random.choice([3, 900, 65536]), shape).astype("u2")
    array = stored(
        tmp_path,
        values,
        cname=str(random.choice(["lz4", "zstd", "zlib", "blosclz"])),
        clevel=int(random.choice([0, 1, 5])),
        shuffle=str(random.choice(["shuffle", "bitshuffle", "noshuffle"])),
        blocksize=int(random.choice([0, 1000, 4096, 50_000])),
    )
    np.testing.assert_array_equal(np.concatenate(in_slabs(array), axis=1), values)


@pytest.mark.parametrize("place", [4, 8, 12, 18])
def test_a_damaged_header_is_reported(tmp_path, place):
    values = np.random.default_rng(0).integers(0, 99, (1, 9000, 4, 3)).astype("u2")
    array = stored(tmp_path, values, cname="zstd", blocksize=4096)
    assert len(in_slabs(array)) > 10
    chunk = tmp_path / "a/c/0/0/0/0"
    data = bytearray(chunk.read_bytes())
    data[place + 1] ^= 0x55
    chunk.write_bytes(data)
    with pytest.raises(DamagedChunkError):
        in_slabs(array)


def test_a_chunk_that_fails_half_way_is_missing_as_a_whole(tmp_path):
    members = granules.arrays(scans=3, columns=4000)
    settings = {"chunks": (1, 4000, 8, 2), "compressors": BloscCodec(cname="zstd", blocksize=4096)}
    granules.write(tmp_path / "raw", members, counts=settings)
    granules.write(tmp_path / "plain", members, counts={"compressors": None})
    chunk = tmp_path / "raw/counts/c/1/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-3000] + bytes(3000))
    for name in ("raw", "plain"):
        tc.calibrate(
            tmp_path / name, tmp_path / f"{name}-out", instrument=granules.toy(), on_error="flag"
        )
    found, expected = granules.read(tmp_path / "raw-out"), granules.read(tmp_path / "plain-out")
    assert (found["quality"][:, 8:16] == tc.Quality.MISSING).all()
    whole = np.r_[:8, 16:24]
    np.testing.assert_array_equal(found["radiance"][:, whole], expected["radiance"][:, whole])

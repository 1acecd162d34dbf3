"""However an input is chunked, each chunk is fetched only a few times."""

import errno
from collections import Counter
from types import SimpleNamespace

import h5py
import pytest

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read, toy
from tircal_stream.io.arrays.hdf5_arrays import Hdf5Array

SCANS = 120


@pytest.fixture
def fetches(monkeypatch, small_chunks):
    counted, fetch = Counter(), Hdf5Array.fetch

    def counting(self, index, scratch):
        counted[self.name, index] += self.name == "counts"
        return fetch(self, index, scratch)

    monkeypatch.setattr(Hdf5Array, "fetch", counting)
    return counted


def granule(folder, order, chunks, dtype="<u2"):
    """With these chunks of (scan, column, detector, band), and its product from plain chunks."""
    members = granules.arrays(SCANS, drift=0)
    granules.write(folder / "plain", members, counts={"chunks": (1, 40, 8, 2)})
    tc.calibrate(folder / "plain", folder / "expected", instrument=toy())
    with h5py.File(folder / "raw.h5", "w") as file:
        counts = file.create_dataset(
            "counts",
            data=members.pop("counts").transpose(order).astype(dtype),
            chunks=tuple(chunks[axis] for axis in order),
            compression="gzip",
        )
        for dimension, axis in zip(counts.dims, order, strict=True):
            dimension.label = granules.DIMENSIONS["counts"][axis]
        file.update(members)
    return folder / "raw.h5", read(folder / "expected")


@pytest.mark.parametrize(
    ("order", "chunks", "dtype"),
    [((0, 1, 2, 3), (SCANS, 7, 8, 2), "<u2"), ((3, 1, 0, 2), (70, 16, 5, 1), ">u2")],
)
def test_chunks_that_run_along_the_track(tmp_path, fetches, order, chunks, dtype):
    raw, expected = granule(tmp_path, order, chunks, dtype)
    tc.calibrate(raw, tmp_path / "out", instrument=toy(), workers=2)
    assert_same(read(tmp_path / "out"), expected)
    assert 1 < max(fetches.values()) <= 6
    fetches.clear()
    assert not tc.calibrate(raw, tmp_path / "out", instrument=toy(), resume=True).pixels_computed
    assert max(fetches.values()) == 1


def test_without_room_for_a_temporary_file_it_is_only_slower(tmp_path, fetches, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    raw, expected = granule(tmp_path, (0, 1, 2, 3), (SCANS, 20, 8, 2))
    monkeypatch.setattr("tempfile.TemporaryFile", full)
    tc.calibrate(raw, tmp_path / "out", instrument=toy())
    assert_same(read(tmp_path / "out"), expected)
    assert max(fetches.values()) > 20


def test_hdf5_is_never_asked_to_walk_its_index_for_a_chunk(tmp_path, monkeypatch):
    """Every other way to find a chunk takes time in proportion to their number."""
    members, made = granules.arrays(), Hdf5Array.__init__
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        for name, values in members.items():
            file.create_dataset(name, data=values, chunks=(1, *values.shape[1:]))

    def make(self, dataset, *others):
        made(self, dataset, *others)
        self._dataset = SimpleNamespace(
            id=SimpleNamespace(read_direct_chunk=dataset.id.read_direct_chunk)
        )

    monkeypatch.setattr(Hdf5Array, "__init__", make)
    assert (
        tc.calibrate(tmp_path / "raw.h5", tmp_path / "out", instrument=toy()).verdict == "healthy"
    )

"""A new reader is one module and one line, after which every command finds its files."""

from pathlib import Path

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tircal_stream.io.arrays.sliced import SlicedArray
from tircal_stream.readers import opening
from tircal_stream.readers.decoding.assembled import AssembledGroup
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import starts_with

MEMBERS = granules.arrays()


def open_group(request):
    path = Path(request.raw)
    with (path / "toy.bin" if path.is_dir() else path).open("rb") as file:
        file.seek(4)
        arrays = [SlicedArray.of(name, request.raw, np.load(file), None) for name in MEMBERS]
    return AssembledGroup(request.raw, "toy", arrays, [path])


READER = GroupReader(
    open_group,
    suffixes=(".toy",),
    has_signature=starts_with(b"TOY1"),
    folder_markers=("toy.bin",),
    main_file_of=lambda name: name.removesuffix(".hdr") if name.endswith(".hdr") else None,
)


@pytest.fixture
def day(tmp_path):
    """Three granules, told by a suffix, a signature and a folder's marker, and two partners."""
    (folder := tmp_path / "day" / "c").mkdir(parents=True)
    for path, start in (("../a.TOY", b"    "), ("../b", b"TOY1"), ("toy.bin", b"    ")):
        with (folder / path).open("wb") as file:
            file.write(start)
            for values in MEMBERS.values():
                np.save(file, values)
    for name in ("a.TOY.hdr", "lone.toy.hdr"):
        (folder.parent / name).touch()
    opening.READERS.insert(0, READER)
    yield folder.parent
    opening.READERS.remove(READER)


def test_calibrate_info_and_batch_find_a_new_format(day, tmp_path, caplog):
    toy = granules.toy()
    granules.write(tmp_path / "raw.zarr", MEMBERS)
    tc.calibrate(tmp_path / "raw.zarr", tmp_path / "expected", instrument=toy)
    tc.calibrate(day / "a.TOY", tmp_path / "alone", instrument=toy)
    granules.assert_same(granules.read(tmp_path / "alone"), granules.read(tmp_path / "expected"))
    for name in ("a.TOY", "b", "c"):
        found = tc.info(day / name, instrument=toy)
        assert (found.layout, found.scans) == ("toy", 6)

    items = list(tc.batch(day, tmp_path / "out", instrument=toy))
    assert [Path(item.output).name for item in items] == ["a.zarr", "b.zarr", "c.zarr"]
    for item in items:
        granules.assert_same(granules.read(item.output), granules.read(tmp_path / "expected"))
    assert "lone.toy.hdr" in caplog.text
    assert "a.TOY.hdr" not in caplog.text

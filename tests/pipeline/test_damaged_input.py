import builtins
import errno
import os
import shutil

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tests.granules import put, read, toy


@pytest.fixture
def raw(tmp_path, small_chunks):
    members = granules.arrays()
    group = granules.write(tmp_path / "raw", members)
    for name, values in members.items():
        put(
            group,
            name,
            values,
            chunks=(1, *values.shape[1:]),
            fill_value=300 if "temp" in name else 9000,
        )
    return tmp_path / "raw"


def flags_by_scan(out):
    return [sorted(set(scan.ravel())) for scan in np.split(read(out)["quality"], 6, axis=1)]


def test_absent_chunks_are_missing_whatever_the_fill_value(raw, tmp_path):
    for key in ("counts/c/1/0/0/0", "hot_counts/c/3/0/0/0", "cold_temperature/c/4/0"):
        (raw / key).unlink()
    summary = tc.calibrate(raw, tmp_path / "out", instrument=toy())
    assert flags_by_scan(tmp_path / "out") == [[0], [1], [0], [16], [0], [0]]
    assert summary.absent_chunks == [
        "cold_temperature/c/4/0",
        "counts/c/1/0/0/0",
        "hot_counts/c/3/0/0/0",
    ]
    assert "counts/c/1/0/0/0" in summary.warnings[0]
    assert read(tmp_path / "out")["cold_temperature"][4] == pytest.approx(293, abs=0.1)


@pytest.mark.parametrize(
    "compressors",
    [
        "auto",
        None,
        {"name": "blosc", "configuration": {}},
        {"name": "gzip", "configuration": {"level": 1}},
    ],
)
@pytest.mark.parametrize("length", [0, 10, -3])
def test_a_truncated_chunk_stops_the_run_or_is_flagged(raw, tmp_path, tircal, compressors, length):
    members = granules.arrays()
    granules.write(raw, members, counts={"chunks": (1, 40, 8, 2), "compressors": compressors})
    chunk = raw / "counts/c/4/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:length])
    call = ("calibrate", raw, tmp_path / "out", "--instrument", granules.toy_file(tmp_path))
    result = tircal(*call)
    assert result.code == 1
    assert "counts/c/4/0/0/0" in result.err
    assert tircal("verify", tmp_path / "out").code == 1
    assert tircal(*call, "--resume", "--on-error", "flag", "--json").json["damaged_chunks"] == [
        "counts/c/4/0/0/0"
    ]
    assert flags_by_scan(tmp_path / "out") == [[0], [0], [0], [0], [1], [0]]


def test_a_run_resumes_once_the_chunk_is_fetched_again(raw, tmp_path):
    chunk = raw / "counts/c/4/0/0/0"
    good = chunk.read_bytes()
    chunk.write_bytes(b"garbage")
    with pytest.raises(tc.ProcessingError):
        tc.calibrate(raw, tmp_path / "out", instrument=toy())
    chunk.write_bytes(good)
    assert (
        tc.calibrate(raw, tmp_path / "out", instrument=toy(), resume=True).flag_counts["missing"]
        == 0
    )


def test_a_truncated_shard(raw, tmp_path):
    granules.write(
        raw, granules.arrays(), counts={"chunks": (1, 40, 8, 2), "shards": (2, 40, 8, 2)}
    )
    os.truncate(raw / "counts/c/1/0/0/0", 500)
    tc.calibrate(raw, tmp_path / "out", instrument=toy(), on_error="flag")
    assert flags_by_scan(tmp_path / "out") == [[0], [0], [1], [1], [0], [0]]


def test_an_io_error_is_never_an_absent_chunk(raw, tmp_path, monkeypatch):
    def failing(path, *arguments, real=open, **options):
        if str(path).replace(os.sep, "/").endswith("/counts/c/2/0/0/0"):
            raise OSError(errno.EIO, "Input/output error")
        return real(path, *arguments, **options)

    monkeypatch.setattr(builtins, "open", failing)
    with pytest.raises(tc.ProcessingError, match="Input/output error"):
        tc.calibrate(raw, tmp_path / "out", instrument=toy(), on_error="flag")


def test_nor_is_a_store_that_goes_away(raw):
    scans = tc.iter_scans(raw, toy(), on_error="flag")
    next(scans)
    shutil.rmtree(raw)
    with pytest.raises(tc.ProcessingError, match="vanished"):
        list(scans)


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_nor_is_a_broken_link(raw):
    shutil.rmtree(raw / "counts/c/2")
    (raw / "counts/c/2").symlink_to("elsewhere")
    with pytest.raises(tc.ProcessingError, match="broken link"):
        list(tc.iter_scans(raw, toy()))


def test_a_damaged_thermometer_chunk(raw, tmp_path):
    (raw / "hot_temperature/c/2/0").write_bytes(b"garbage")
    with pytest.raises(tc.ProcessingError, match="--on-error flag"):
        tc.calibrate(raw, tmp_path / "out", instrument=toy())
    summary = tc.calibrate(raw, tmp_path / "out", instrument=toy(), on_error="flag")
    assert summary.damaged_chunks == ["hot_temperature/c/2/0"]

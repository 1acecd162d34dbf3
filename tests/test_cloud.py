import itertools

import tircal_stream as tc
from tests import granules
from tests.bucket import SECRET
from tests.granules import assert_same, read


def test_bucket_to_bucket_through_503s(s3, ecostress_raw, tmp_path, tircal):
    tc.calibrate(ecostress_raw, tmp_path / "local")
    requests = itertools.count()
    s3.gate = lambda environ: "503 SlowDown" if next(requests) % 7 == 0 else None
    call = ("calibrate", "s3://raw/g.zarr", "s3://products/a/g.zarr", *s3.flags)
    assert tircal(*call, "--json").json["absent_chunks"] == []
    assert s3.refused > 10
    s3.gate = lambda environ: None
    assert tircal(*call).refuses("exists")
    s3.fs.rm("products/a/g.zarr/radiance/c/1/0/0")
    assert "missing: radiance/c/1/0/0" in tircal("verify", "s3://products/a/g.zarr", *s3.flags).out
    for flag in ("--resume", "--overwrite"):
        assert (
            tircal(*call, flag).code
            == tircal("verify", "s3://products/a/g.zarr", *s3.flags).code
            == 0
        )
    s3.fs.get("products/a/g.zarr", str(tmp_path / "fetched"), recursive=True)
    assert_same(read(tmp_path / "fetched"), read(tmp_path / "local"))
    assert not any(b"dummy" in data for data in granules.snapshot(tmp_path / "fetched").values())
    assert tircal("calibrate", "s3://raw/g.zarr", "s3://raw", "--overwrite", *s3.flags).code == 2


def test_a_refused_read_is_no_absent_chunk_and_shows_no_secret(s3, tmp_path, tircal):
    s3.gate = lambda environ: "403 AccessDenied" if "/counts/c/" in environ["PATH_INFO"] else None
    result = tircal(
        "calibrate", "s3://raw/g.zarr", tmp_path / "out", "--on-error", "flag", *s3.flags
    )
    assert result.code == 1
    assert "Cannot read s3://raw/g.zarr/counts/c/" in result.err
    assert SECRET not in result.err


def test_unreachable_buckets(s3, ecostress_raw, tmp_path, tircal):
    assert tircal("calibrate", "s3://nothing/g.zarr", tmp_path / "out", *s3.flags).refuses("bucket")
    assert tircal("calibrate", ecostress_raw, "s3://nothing/g.zarr", *s3.flags).refuses("bucket")
    assert tircal("calibrate", "s3://raw/none.zarr", tmp_path / "out", *s3.flags).refuses(
        "No Zarr group"
    )
    result = tircal("info", f"s3://dummy:{SECRET}@raw/g.zarr", *s3.flags)
    assert result.refuses("not in the URL")
    assert SECRET not in result.err
    closed = f"endpoint_url=http://127.0.0.1:{granules.unused_port()}"
    assert tircal("info", "s3://raw/g.zarr", "--storage-option", closed).refuses("connect")


def test_mission_files_and_shards_in_a_bucket(s3, tmp_path, tircal):
    pixels = tircal(
        "synth", tmp_path / "in", "--layout", "ecostress-raw", "--scans", 1, "--columns", 9
    ).out.split()[0]
    granules.write(
        tmp_path / "in/sharded",
        granules.arrays(),
        counts={"chunks": (1, 40, 8, 2), "shards": (3, 40, 8, 2)},
    )
    s3.fs.put(str(tmp_path / "in"), "raw/in", recursive=True)
    for local, instrument in (
        (tmp_path / "in" / pixels, None),
        (tmp_path / "in/sharded", granules.toy()),
    ):
        remote = tc.iter_scans(f"s3://raw/in/{local.name}", instrument, storage_options=s3.options)
        for found, expected in zip(remote, tc.iter_scans(local, instrument), strict=True):
            assert_same(vars(found), vars(expected), ["radiance"])

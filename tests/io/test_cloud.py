import gc
import io
import itertools
import shutil

import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from tests import granules
from tests.bucket import SECRET
from tests.granules import assert_same, read
from tircal_stream.io.stores.local import Folder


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


def refusing(method, part, status):
    def gate(environ):
        return (
            status if environ["REQUEST_METHOD"] == method and part in environ["PATH_INFO"] else None
        )

    return gate


@pytest.fixture
def small(s3, tmp_path):
    """A small granule on disk and at s3://raw/small, and the keywords that calibrate it."""
    granules.write(tmp_path / "small", granules.arrays(), counts={"chunks": (3, 40, 8, 2)})
    s3.fs.put(str(tmp_path / "small"), "raw/small", recursive=True)
    return {"instrument": granules.toy(), "storage_options": s3.options}


def test_a_write_answered_with_404_has_failed(s3, small):
    s3.gate = refusing("PUT", "/radiance/c/", "404 NoSuchKey")
    with pytest.raises(tc.ProcessingError, match=r"Cannot write .*radiance/c/"):
        tc.calibrate("s3://raw/small", "s3://products/p", **small)


@pytest.mark.parametrize("status", ["403 AccessDenied", "404 NoSuchKey", "204 Ignored"])
def test_a_failed_delete_is_reported(s3, small, status):
    tc.calibrate("s3://raw/small", "s3://products/p", **small)
    s3.gate = refusing("DELETE", "/brightness_temperature/c/", status)
    with pytest.raises(tc.ProcessingError, match=r"Cannot delete .*brightness_temperature/c/"):
        tc.calibrate("s3://raw/small", "s3://products/p", overwrite=True, **small)


@pytest.mark.parametrize("name", ["run[1]", "run?1"])
def test_a_name_in_a_bucket_is_never_a_pattern(s3, small, name):
    for other in ("run1", "run_1"):
        s3.fs.pipe_file(f"products/{other}/radiance/zarr.json", b"theirs")
    for overwrite in (False, True):
        tc.calibrate("s3://raw/small", f"s3://products/{name}", overwrite=overwrite, **small)
    assert len([key for key in s3.fs.find("products") if key.endswith("radiance/zarr.json")]) == 3


def test_zarrs_own_store_for_a_bucket(s3, small, tmp_path):
    def opened(url):
        return zarr.storage.FsspecStore.from_url(url, s3.options)

    tc.calibrate(tmp_path / "small", tmp_path / "local", **small)
    tc.calibrate(opened("s3://raw/small"), opened("s3://products/p"), instrument=granules.toy())
    assert_same(read(opened("s3://products/p")), read(tmp_path / "local"))


def test_hdf5_and_zip_files_are_read_through_503s(s3, small, tmp_path, tircal):
    call = ("synth", tmp_path / "in", "--layout", "ecostress-raw", "--scans", 1, "--columns", 9)
    pixels = tmp_path / tircal(*call).out.splitlines()[0]
    shutil.make_archive(tmp_path / "in/small", "zip", tmp_path, "small")
    s3.fs.put(str(tmp_path / "in"), "raw/in", recursive=True)
    requests = itertools.count()
    s3.gate = lambda environ: "503 SlowDown" if next(requests) % 2 else None
    for local, instrument in ((pixels, None), (tmp_path / "in/small.zip", granules.toy())):
        remote = tc.iter_scans(f"s3://raw/in/{local.name}", instrument, storage_options=s3.options)
        for found, expected in zip(remote, tc.iter_scans(local, instrument), strict=True):
            assert_same(vars(found), vars(expected), ["radiance"])
    s3.gate = lambda environ: None
    s3.forbid_listing()
    assert tircal("info", f"s3://raw/in/{pixels.name}", *s3.flags).code == 0


@pytest.mark.parametrize("kind", ["mission", "netcdf"])
def test_no_garbage_is_collected_while_h5py_waits_for_a_file(kind, tmp_path, tircal, monkeypatch):
    """Freeing an object of h5py's on the thread that fetches the bytes would deadlock."""
    collecting = []

    class Watched(io.FileIO):
        def readinto(self, buffer):
            collecting.append(gc.isenabled())
            return super().readinto(buffer)

    if kind == "mission":
        call = ("synth", tmp_path / "in", "--layout", "ecostress-raw", "--scans", 1, "--columns", 9)
        raw, instrument = tmp_path / tircal(*call).out.splitlines()[0], None
    else:
        raw, instrument = tmp_path / "raw.nc", granules.toy()
        members = {n: (granules.DIMENSIONS[n][: v.ndim], v) for n, v in granules.arrays().items()}
        notes = {f"note_{number}": "text" for number in range(20)}  # too many for the header
        xr.Dataset(members, {"band": ["a", "b"]}, notes).to_netcdf(raw, engine="h5netcdf")
    monkeypatch.setattr(Folder, "file", lambda folder, name: Watched(folder.path / name))
    tc.info(raw, instrument=instrument)
    tc.calibrate(raw, tmp_path / "out", instrument=instrument, workers=2)
    assert set(collecting) == {False}
    assert gc.isenabled()


def test_buckets_that_cannot_be_listed(s3, small, tmp_path, tircal, small_chunks):
    def interrupt(done, total):
        if done >= total / 2:
            raise KeyboardInterrupt

    call = ("s3://raw/small", "s3://products/p")
    s3.forbid_listing()
    with pytest.raises(KeyboardInterrupt):
        tc.calibrate(*call, progress=interrupt, workers=1, **small)
    with pytest.raises(tc.InputError, match="exists"):
        tc.calibrate(*call, **small)
    summary = tc.calibrate(*call, resume=True, **small)
    assert 0 < summary.pixels_computed < summary.pixels
    assert tircal("verify", call[1], *s3.flags).code == 0
    tc.calibrate(*call, overwrite=True, products="temperature", **small)
    s3.listable = True
    assert not [key for key in s3.fs.find("products") if "radiance" in key or "journal" in key]
    tc.calibrate(tmp_path / "small", tmp_path / "local", products="temperature", **small)
    assert_same(read(call[1], storage_options=s3.options), read(tmp_path / "local"))


def test_without_a_listing_a_refusal_is_not_taken_for_absence(s3, small, tmp_path):
    s3.fs.rm_file("raw/small/counts/c/1/0/0/0")
    s3.forbid_listing()
    with pytest.raises(tc.ProcessingError, match="absent, or access to it is denied"):
        tc.calibrate("s3://raw/small", tmp_path / "out", **small)
    summary = tc.calibrate(
        "s3://raw/small", tmp_path / "out", resume=True, on_error="flag", **small
    )
    assert summary.flag_counts["missing"] == summary.pixels / 2

    zarr.consolidate_metadata(tmp_path / "small")
    s3.fs.pipe_file("raw/small/zarr.json", (tmp_path / "small/zarr.json").read_bytes())
    s3.gate = refusing("GET", "/hot_temperature/", "403 AccessDenied")
    with pytest.raises(tc.InputError, match=r"hot_temperature.* consolidated metadata lists it"):
        tc.calibrate("s3://raw/small", tmp_path / "other", **small)

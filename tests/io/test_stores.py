"""Stores other than a folder or S3: fsspec's file systems, web servers and zarr-python's own."""

import functools
import http.server
import shutil
import threading
import uuid

import fsspec
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from zarr.storage import FsspecStore, LocalStore, LoggingStore, MemoryStore, ZipStore

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read

TOY = {"instrument": granules.toy()}


@pytest.fixture
def raw(tmp_path):
    sharded = {"chunks": (1, 40, 8, 2), "shards": (3, 40, 8, 2)}
    granules.write(tmp_path / "raw", granules.arrays(), counts=sharded)
    shutil.make_archive(tmp_path / "raw", "zip", tmp_path / "raw")
    return tmp_path / "raw"


@pytest.fixture
def expected(raw, tmp_path):
    tc.calibrate(raw, tmp_path / "expected", **TOY)
    return read(tmp_path / "expected")


@pytest.fixture
def memory():
    return f"memory://{uuid.uuid4().hex}"


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "kind", ["local", "folders", "memory", "LocalStore", "wrapped", "in memory"]
)
def test_a_product_is_written_mended_and_replaced(
    raw, expected, tmp_path, memory, zarr_format, kind
):
    folder, options = tmp_path / "new" / "out", {**TOY, "zarr_format": zarr_format}
    out, readable = {
        "local": (f"local://{folder}", folder),
        "folders": (f"dir://new/out::local://{tmp_path}", folder),
        "memory": (memory, memory),
        "LocalStore": (LocalStore(folder), folder),
        "wrapped": (LoggingStore(LocalStore(folder), "ERROR"), folder),
        "in memory": (store := MemoryStore(), store),
    }[kind]
    tc.calibrate(raw, out, **options)
    zarr.open_array(readable, path="radiance", mode="r+")[0] = 1
    assert tc.calibrate(raw, out, resume=True, **options).pixels_computed == 6 * 8 * 40
    assert_same(read(readable), expected, ["radiance", "quality"])
    tc.calibrate(raw, out, overwrite=True, products="temperature", **options)
    assert "radiance" not in read(readable, use_consolidated=False)


@pytest.mark.parametrize("name", ["run[1]", "run?", "run*"])
@pytest.mark.parametrize(
    "opened",
    [str, FsspecStore.from_url, lambda url: LoggingStore(FsspecStore.from_url(url), "ERROR")],
    ids=["url", "store", "wrapped store"],
)
def test_a_name_is_never_a_pattern(raw, memory, name, opened):
    tc.calibrate(raw, f"{memory}/run1", zarr_format=2, **TOY)
    before = fsspec.filesystem("memory").find(f"{memory}/run1")
    for overwrite in (False, True):
        tc.calibrate(raw, opened(f"{memory}/{name}"), overwrite=overwrite, **TOY)
    assert fsspec.filesystem("memory").find(f"{memory}/run1") == before


def test_a_delete_that_does_nothing_is_reported(raw, memory, monkeypatch):
    tc.calibrate(raw, memory, **TOY)
    monkeypatch.setattr(MemoryFileSystem, "rm_file", lambda self, path: None)
    with pytest.raises(tc.ProcessingError, match=r"Cannot delete .* still there"):
        tc.calibrate(raw, memory, overwrite=True, **TOY)


def test_stores_that_cannot_hold_a_product_are_refused(raw, tmp_path, memory):
    zipped = ZipStore(tmp_path / "out.zip", mode="w")
    for out in (zipped, LocalStore(tmp_path / "out", read_only=True), f"{memory}/out.zip"):
        with pytest.raises(tc.InputError, match=r"read-only|zip file"):
            tc.calibrate(raw, out, **TOY)
    assert not list(tmp_path.glob("out*"))


@pytest.mark.parametrize("kind", ["ZipStore", "chain", "url"])
def test_a_zipped_granule(raw, expected, tmp_path, memory, kind):
    archive = raw.with_suffix(".zip")
    fsspec.filesystem("memory").pipe_file(f"{memory}/raw.zip", archive.read_bytes())
    source = {
        "ZipStore": ZipStore(archive, mode="r"),
        "chain": f"zip://::{memory}/raw.zip",
        "url": f"{memory}/raw.zip",
    }[kind]
    tc.calibrate(source, tmp_path / "out", **TOY)
    assert_same(read(tmp_path / "out"), expected)


class Handler(http.server.SimpleHTTPRequestHandler):
    """Ignores ranges, wants a token, and fails the first request for every file."""

    def send_head(self):
        first = self.path not in self.server.seen
        self.server.seen.add(self.path)
        if first or not self.path.endswith("?token=secret"):
            return self.send_error(503 if first else 401)
        return super().send_head()

    def log_message(self, *_):
        pass


@pytest.fixture
def web(tmp_path):
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.seen = set()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_granule_on_a_plain_web_server(raw, expected, tmp_path, web):
    summary = tc.calibrate(f"{web}/raw?token=secret", tmp_path / "out", **TOY)
    assert_same(read(tmp_path / "out"), expected)
    assert summary.absent_chunks == []
    assert b"secret" not in (tmp_path / "out/zarr.json").read_bytes()
    with pytest.raises(tc.InputError, match="401"):
        tc.calibrate(f"{web}/raw", tmp_path / "other", **TOY)

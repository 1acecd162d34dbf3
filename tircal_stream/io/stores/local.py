"""A store that is a folder on a local disk."""

import ctypes
import errno
import itertools
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tircal_stream.errors import StorageError
from tircal_stream.io.stores.store import PARTIAL_SUFFIX, Bytes, Span, Store, clip_span
from tircal_stream.scratch import Scratch

_REMEDIES = {
    errno.ENOSPC: "The disk is full: free some space.",
    errno.EDQUOT: "The disk quota is used up: free some space.",
    errno.EFBIG: "The disk takes no file this large: lift the limit.",
    errno.EROFS: "The disk is read-only: make it writable, or write elsewhere.",
    errno.EACCES: "Check its permissions.",
    errno.EPERM: "Check its permissions, and whether it is read-only.",
}
# A folder is not empty while a file that was deleted from it is held.
_HELD = (errno.EACCES, errno.EBUSY, errno.ENOTEMPTY)
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | getattr(os, "O_BINARY", 0)
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5)  # seconds
_LEAST_RESERVED = 1 << 20  # bytes
_KEEP_SIZE = 1  # Linux's FALLOC_FL_KEEP_SIZE

Result = TypeVar("Result")


def disk_error(action: str, path: object, error: OSError) -> StorageError:
    remedy = _REMEDIES.get(error.errno or 0, "")
    return StorageError(f"Cannot {action} {path}: {error.strerror or error}. {remedy}".strip())


@contextmanager
def disk_errors(action: str, path: object) -> Iterator[None]:
    """Report the system's errors in the block as ours, with their remedy."""
    try:
        yield
    except OSError as error:
        raise disk_error(action, path, error) from error


def retry(operation: Callable[..., Result], *arguments: Any) -> Result:
    """Retry an operation on a file that another program holds, as virus scanners and indexers do
    on Windows and on its network shares. The error is that of a missing permission."""
    for pause in _PAUSES:
        try:
            return operation(*arguments)
        except OSError as error:
            if error.errno not in _HELD:
                raise
        time.sleep(pause)
    return operation(*arguments)


@cache
def _fallocate() -> Callable[[int, int, int, int], int] | None:
    """Linux's own call. Where a disk lacks it, `os.posix_fallocate` writes to every block."""
    if sys.platform != "linux" or sys.maxsize < 2**32:
        return None
    function = getattr(ctypes.CDLL(None), "fallocate", None)
    if function is not None:
        function.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
    return function


class Folder(Store):
    path: Path

    def __init__(self, path: Path, writable: bool = True) -> None:
        self.path, self.writable = Path(os.path.abspath(path)), writable
        self.label = str(self.path)
        self._prefix = os.path.join(self.label, "")
        self._partial_names = map(hex, itertools.count(int.from_bytes(os.urandom(8))))

    def read(
        self, key: str, limit: int, span: Span | None = None, scratch: Scratch | None = None
    ) -> Bytes | None:
        path = os.path.join(self.path, key)
        try:
            status = os.stat(path)
            if not stat.S_ISREG(status.st_mode):
                raise StorageError(f"Cannot read {path}: it is not a regular file.")
            offset, length = clip_span(span, status.st_size)
            self._check_size(key, length, limit)
            with retry(lambda: open(path, "rb")) as file:
                file.seek(offset)
                if scratch is None:
                    return file.read(length)
                buffer = scratch.array("stored", (length,), np.uint8)
                return buffer[: file.readinto(buffer.data)]
        except FileNotFoundError as error:
            self._refuse_broken_links(key, error)
            return None
        except OSError as error:
            raise disk_error("read", path, error) from error

    def _refuse_broken_links(self, key: str, error: OSError) -> None:
        """Data behind a broken link is out of reach, not absent."""
        for part in (Path(key), *Path(key).parents):
            if (self.path / part).is_symlink() and not (self.path / part).exists():
                raise StorageError(f"Cannot read {self.path / part}: a broken link.") from error

    def names(self, folder: str = "") -> list[str]:
        try:
            return sorted(os.listdir(self.path / folder))
        except FileNotFoundError:
            return []
        except OSError as error:
            if folder and os.path.isfile(self.path / folder):
                return []
            raise disk_error("list", self.path / folder, error) from error

    def write(self, key: str, data: Bytes) -> None:
        # With plain strings and descriptors: pathlib and file objects would hold the GIL for longer
        # than all else here.
        path = f"{self._prefix}{key}"
        folder = key[: key.rfind("/") + 1]
        partial = f"{self._prefix}{folder}.{next(self._partial_names)}{PARTIAL_SUFFIX}"
        try:
            descriptor, rest = self._create(partial, key), memoryview(data)
            try:
                self._reserve(descriptor, len(rest))
                while rest:
                    rest = rest[os.write(descriptor, rest) :]
            finally:
                os.close(descriptor)
            retry(os.replace, partial, path)
        except OSError as error:
            with suppress(OSError):
                os.unlink(partial)
            raise disk_error("write", os.path.normpath(path), error) from error

    def _reserve(self, descriptor: int, size: int) -> None:
        """ext4 writes a third faster into room that it has set aside. If it has none, the write
        will say so."""
        if size >= _LEAST_RESERVED and (fallocate := _fallocate()) and self._is_on_a_disk:
            fallocate(descriptor, _KEEP_SIZE, 0, size)

    @cached_property
    def _is_on_a_disk(self) -> bool:
        """Whether it is on a disk. Memory and networks have devices of major number 0 on Linux."""
        return sys.platform == "linux" and os.major(os.stat(self.label).st_dev) != 0

    def _create(self, path: str, key: str) -> int:
        try:
            return os.open(path, _NEW_FILE, 0o666)
        except FileNotFoundError:
            if "/" not in key:
                raise
            self._make_folder(key.rpartition("/")[0])
            return os.open(path, _NEW_FILE, 0o666)

    def _make_folder(self, folder: str) -> None:
        """Never the root itself: if that has gone, so has the disk or the product."""
        try:
            with suppress(FileExistsError):
                os.mkdir(os.path.join(self.label, folder))
        except FileNotFoundError:
            if "/" not in folder:
                raise
            self._make_folder(folder.rpartition("/")[0])
            self._make_folder(folder)

    def delete(self, key: str) -> None:
        path = self.path / key
        try:
            if path.is_dir() and not path.is_symlink():
                retry(shutil.rmtree, path)
            else:
                retry(lambda: path.unlink(missing_ok=True))
        except OSError as error:
            raise disk_error("delete", path, error) from error

    def leftovers(self) -> Iterator[str]:
        for folder, _, files in os.walk(self.path):
            for name in files:
                if name.endswith(PARTIAL_SUFFIX):
                    yield Path(folder, name).relative_to(self.path).as_posix()

    def parent(self) -> "Folder | None":
        return None if self.path.parent == self.path else Folder(self.path.parent)

    def file(self, name: str) -> Path | None:
        return self.path / name if (self.path / name).is_file() else None

"""Stores on a local disk: folders and zip files."""

import errno
import os
import shutil
import stat
import threading
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from tircal_stream.errors import DamagedChunkError, InputError, StorageError
from tircal_stream.scratch import Scratch
from tircal_stream.storage.store import PARTIAL_SUFFIX, Bytes, Span, Store, clip_span

_REMEDIES = {
    errno.ENOSPC: "The disk is full: free some space.",
    errno.EDQUOT: "The disk quota is used up: free some space.",
    errno.EFBIG: "The disk takes no file this large: lift the limit.",
    errno.EROFS: "The disk is read-only: make it writable, or write elsewhere.",
    errno.EACCES: "Check its permissions.",
    errno.EPERM: "Check its permissions, and whether it is read-only.",
}
_ROOT_DOCUMENTS = ("zarr.json", ".zgroup")


def disk_error(action: str, path: object, error: OSError) -> StorageError:
    remedy = _REMEDIES.get(error.errno or 0, "")
    return StorageError(f"Cannot {action} {path}: {error.strerror or error}. {remedy}".strip())


class Folder(Store):
    path: Path

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.abspath(path))
        self.label = str(self.path)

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
            with open(path, "rb") as file:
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
            raise disk_error("list", self.path / folder, error) from error

    def write(self, key: str, data: Bytes) -> None:
        path = self.path / key
        partial = path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
        try:
            if not path.parent.is_dir():
                # Never the root itself: if that has gone, so has the disk or the product.
                for folder in reversed(Path(key).parents[:-1]):
                    (self.path / folder).mkdir(exist_ok=True)
            with open(partial, "wb") as file:
                file.write(data)
            os.replace(partial, path)
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            raise disk_error("write", path, error) from error

    def delete(self, key: str) -> None:
        path = self.path / key
        try:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise disk_error("delete", path, error) from error

    def leftovers(self) -> Iterator[str]:
        for folder, _, files in os.walk(self.path):
            for name in files:
                if name.endswith(PARTIAL_SUFFIX):
                    yield Path(folder, name).relative_to(self.path).as_posix()

    def file(self, name: str) -> Path:
        return self.path / name


class Archive(Store):
    """A zipped store, with or without a top folder. Read-only."""

    path: Path

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.abspath(path))
        self.label = str(self.path)
        self._lock = threading.Lock()
        try:
            self._zip = zipfile.ZipFile(path)
        except (OSError, zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            raise InputError(f"Cannot open {path} as a zip file: {error}.") from error
        members = {item.filename.replace("\\", "/"): item for item in self._zip.infolist()}
        splits = (name.rpartition("/") for name in members)
        roots = {folder + slash for folder, slash, name in splits if name in _ROOT_DOCUMENTS}
        top = min(roots, key=len, default="")
        if not all(root.startswith(top) for root in roots):
            self.close()
            raise InputError(f"{path} holds several Zarr stores. Unpack it, and name one.")
        self._members = {k.removeprefix(top): v for k, v in members.items() if k.startswith(top)}

    def read(
        self, key: str, limit: int, span: Span | None = None, scratch: Scratch | None = None
    ) -> Bytes | None:
        if key not in self._members:
            return None
        offset, length = clip_span(span, self._members[key].file_size)
        self._check_size(key, length, limit)
        try:
            with self._lock, self._zip.open(self._members[key]) as file:
                file.seek(offset)
                return file.read(length)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise DamagedChunkError(f"{key} in {self.label} is damaged: {error}.") from error
        except (OSError, RuntimeError, ValueError) as error:
            raise StorageError(f"Cannot read {key} in {self.label}: {error}.") from error

    def names(self, folder: str = "") -> list[str]:
        prefix = f"{folder}/".lstrip("/")
        inside = (key.removeprefix(prefix) for key in self._members if key.startswith(prefix))
        return sorted({key.partition("/")[0] for key in inside} - {""})

    def close(self) -> None:
        self._zip.close()

"""A zipped store, on a disk or at a URL."""

import threading
import zipfile
import zlib
from pathlib import Path
from typing import BinaryIO

from tircal_stream.errors import DamagedChunkError, InputError, StorageError
from tircal_stream.io.stores.store import Bytes, Span, Store, clip_span
from tircal_stream.scratch import Scratch

_ROOT_DOCUMENTS = ("zarr.json", ".zgroup")


class Archive(Store):
    """With or without a top folder. Read-only."""

    writable = False

    def __init__(self, file: Path | BinaryIO, label: str) -> None:
        self.label, self._file = label, file
        self.path = file if isinstance(file, Path) else None
        self._lock = threading.Lock()
        try:
            self._zip = zipfile.ZipFile(file)
        except (OSError, zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            raise InputError(f"Cannot open {label} as a zip file: {error}.") from error
        members = {item.filename.replace("\\", "/"): item for item in self._zip.infolist()}
        splits = (name.rpartition("/") for name in members)
        roots = {folder + slash for folder, slash, name in splits if name in _ROOT_DOCUMENTS}
        top = min(roots, key=len, default="")
        if not all(root.startswith(top) for root in roots):
            self.close()
            raise InputError(f"{label} holds several Zarr stores. Unpack it, and name one.")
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
        if not isinstance(self._file, Path):
            self._file.close()

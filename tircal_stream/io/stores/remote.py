"""Object stores and other fsspec file systems, with retries.

Only calls that take a name literally are used: fsspec's `rm`, `cat` and `mv` expand patterns.
"""

import copy
import io
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, BinaryIO

from tircal_stream.errors import AbsentOrForbiddenError, InputError, StorageError
from tircal_stream.extras import require
from tircal_stream.io.stores.credentials import Redactor, without_credentials
from tircal_stream.io.stores.store import Bytes, Span, Store, clip_span
from tircal_stream.scratch import Scratch

_ATTEMPTS = 8
_ATTEMPTS_AT_FIRST = 3  # a store that has never answered is more likely wrong than busy
_LASTING = (
    FileNotFoundError,
    NotADirectoryError,
    IsADirectoryError,
    PermissionError,
    KeyError,
    ValueError,
    TypeError,
    NotImplementedError,
)
_PASSING_STATUS = (408, 429)  # and every status from 500 on
# botocore's own five tries take half a minute to find that nothing is listening.
_S3_CONFIG = {"retries": {"total_max_attempts": 1}, "connect_timeout": 4}
# These have no folders, and asking them for one would create a bucket.
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "abfs", "abfss", "az", "adl", "oci", "oss"}
_WEB = {"http", "https"}
_PARALLEL_DELETES = 16
_FILE_BLOCK_BYTES = 1 << 22


class _AbsentError(StorageError):
    """The store says that there is no such key. Only a read or a delete may accept that."""


class _ForbiddenError(StorageError):
    """The credentials are good, but do not allow this."""


class Remote(Store):
    def __init__(
        self, url: str, options: Mapping[str, Any] | None, opened: tuple[Any, str] | None = None
    ) -> None:
        """`opened` is a file system and the path in it, if the caller has them already."""
        self.label = without_credentials(url).rstrip("/")
        self._tenacity = require("tenacity", "cloud", f"Reaching {self.label}")
        self._redactor = Redactor(url, options or {})
        self._protocols = {link.partition("://")[0] for link in url.split("::")}
        self._fs, root = opened or self._connect(url, dict(options or {}))
        self._query = ""
        if url.startswith(("http://", "https://")):
            root, mark, query = root.partition("?")
            self._query = mark + query
        self._root: str = root.rstrip("/")
        self._answered = False
        self._can_list: bool | None = False if self._protocols & _WEB else None

    def _connect(self, url: str, options: dict[str, Any]) -> tuple[Any, str]:
        fsspec = require("fsspec", "cloud", f"Reaching {self.label}")
        is_s3 = url.startswith(("s3://", "s3a://"))
        if is_s3:
            require("s3fs", "cloud", f"Reaching {self.label}")
            if self.label != url.rstrip("/"):
                raise InputError(
                    f"{self.label}: give credentials as storage options or in the environment, "
                    "not in the URL."
                )
            options["config_kwargs"] = {**_S3_CONFIG, **options.get("config_kwargs", {})}
            options.setdefault("max_concurrency", 1)  # or every read asks for the size first
        try:
            fs, root = fsspec.core.url_to_fs(
                url, **{"use_listings_cache": False, "skip_instance_cache": True, **options}
            )
        except Exception as error:  # each backend has errors of its own
            cause = self._redactor.describe(error)
            raise InputError(f"Cannot open {self.label}: {cause}.") from None
        if is_s3:
            fs.retries = 1
        return fs, root

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}".rstrip("/") + self._query

    def _call(self, action: str, key: str, operation: Callable[[str], Any]) -> Any:
        """The result of the operation on the key's path, tried again while that may help."""
        tenacity = self._tenacity

        def enough(state: Any) -> bool:
            silent = "connect" in repr(state.outcome.exception()).lower() and not self._answered
            return bool(state.attempt_number >= (_ATTEMPTS_AT_FIRST if silent else _ATTEMPTS))

        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(_may_pass),
            stop=enough,
            wait=tenacity.wait_random_exponential(multiplier=0.1, max=4),
            reraise=True,
        )
        try:
            result = retrying(operation, self._path(key))
        except Exception as error:
            kind = _kind_of(error)
            self._answered |= kind is not StorageError
            name = f"{self.label}/{key}".rstrip("/")
            # From None: the cause's text may hold a signed URL.
            raise kind(
                f"Cannot {action} {name}: {self._redactor.describe(error.__cause__ or error)}. "
                "Check the address, the bucket and the credentials."
            ) from None
        self._answered = True
        return result

    def _read_call(self, key: str, operation: Callable[[str], Any]) -> Any:
        """As `_call`, but None if the key is absent."""
        try:
            return self._call("read", key, operation)
        except _AbsentError:
            return None
        except _ForbiddenError:
            if self.can_list:
                raise
            raise AbsentOrForbiddenError(
                f"{self.label}/{key} is absent, or access to it is denied: a store that may not "
                "be listed gives the same answer for both."
            ) from None

    def read(
        self, key: str, limit: int, span: Span | None = None, scratch: Scratch | None = None
    ) -> Bytes | None:
        start, end = (None, None) if span is None else (span[0], sum(span) or None)
        data = self._read_call(key, lambda path: self._fs.cat_file(path, start=start, end=end))
        if data is None:
            return None
        if span is not None and len(data) > span[1]:  # a web server that ignores ranges
            offset, length = clip_span(span, len(data))
            data = data[offset : offset + length]
        self._check_size(key, len(data), limit)
        return data

    @property
    def can_list(self) -> bool:
        if self._can_list is None:
            try:
                self._list("")
                self._can_list = True
            except _ForbiddenError:
                self._can_list = False
        return self._can_list

    def _list(self, folder: str) -> list[str]:
        try:
            return list(self._call("list", folder, lambda path: self._fs.ls(path, detail=False)))
        except _AbsentError:
            return []

    def names(self, folder: str = "") -> list[str]:
        listed: list[str] = []
        if self.can_list:
            listed = self._list(folder)
        elif self._protocols & _WEB:
            with suppress(StorageError):  # some servers have an index page
                listed = self._list(folder)
        paths = {path.strip("/") for path in listed} - {self._path(folder).strip("/")}
        return sorted({path.rpartition("/")[2] for path in paths})

    def parent(self) -> "Remote | None":
        root, _, name = self._root.rpartition("/")
        if not root.strip("/") or root.endswith(":/"):
            return None
        parent = copy.copy(self)
        parent._root, parent.label = root, self.label.removesuffix(f"/{name}")
        return parent

    def write(self, key: str, data: Bytes) -> None:
        def put(path: str) -> None:
            self._fs.pipe_file(path, bytes(data))

        try:
            self._call("write", key, put)
        except _AbsentError:
            if self._protocols & _OBJECT_STORES:
                raise
            folder = key.rpartition("/")[0]
            self._call("create", folder, lambda path: self._fs.makedirs(path, exist_ok=True))
            self._call("write", key, put)

    def delete(self, key: str) -> None:
        """Key by key, since a bulk delete can answer "OK" and list its failures inside."""
        if not self.can_list:
            self._remove(key, self._fs.rm_file)
            return
        files, folders = self._find(key)
        # Only the asynchronous file systems are known to take calls from several threads.
        with ThreadPoolExecutor(_PARALLEL_DELETES if self._fs.async_impl else 1) as pool:
            list(pool.map(lambda name: self._remove(name, self._fs.rm_file), files))
        if not self._protocols & _OBJECT_STORES:
            for folder in sorted(folders, key=len, reverse=True):
                self._remove(folder, self._fs.rmdir)
        if files and (left := self._find(key)[0]):
            raise StorageError(f"Cannot delete {self.label}/{left[0]}: it is still there.")

    def _find(self, key: str) -> tuple[list[str], list[str]]:
        """The keys of the files and of the folders at and below a key."""
        try:
            found = self._call(
                "list", key, lambda path: self._fs.find(path, withdirs=True, detail=True)
            )
        except _AbsentError:
            return [], []
        files: list[str] = []
        folders: list[str] = []
        top = self._path(key).lstrip("/")
        for path, details in found.items():
            below = path.lstrip("/").removeprefix(top)
            if below == "" or (below.startswith("/") and not below.endswith("/")):
                (folders if details["type"] == "directory" else files).append(key + below)
        return files, folders

    def _remove(self, key: str, operation: Callable[[str], Any]) -> None:
        try:
            self._call("delete", key, operation)
        except _AbsentError:
            if self._protocols & {"s3", "s3a"}:  # S3 answers 204 even if there was no such key
                raise

    def file(self, name: str) -> BinaryIO | None:
        opened = self._read_call(
            name, lambda path: self._fs.open(path, "rb", block_size=_FILE_BLOCK_BYTES)
        )
        if opened is None:
            return None
        return io.BufferedReader(_RetriedFile(opened, lambda act: self._call("read", name, act)))


class _RetriedFile(io.RawIOBase):
    """A remote file for libraries that do their own reading, and never try a read again."""

    def __init__(self, file: Any, call: Callable[[Callable[[str], Any]], Any]) -> None:
        self._file, self._call, self._position = file, call, 0
        self._size: int = call(lambda _: (file.seek(0, io.SEEK_END), file.tell())[1])

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if origin + offset < 0:
            raise OSError("a position before the start of the file")
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        length = max(min(len(buffer), self._size - self._position), 0)

        def read(_: str) -> bytes:
            self._file.seek(self._position)
            data: bytes = self._file.read(length)
            if len(data) != length:  # HDF5 would make up the rest with zeros
                raise OSError(f"{len(data):,} bytes came where {length:,} were asked for")
            return data

        if length:
            buffer[:length] = self._call(read)
        self._position += length
        return length

    def close(self) -> None:
        self._file.close()
        super().close()


def _status(error: BaseException) -> int | None:
    """The HTTP status behind an error. fsspec calls some failed requests "file not found"."""
    status = getattr(error.__cause__ or error, "status", None)
    return status if isinstance(status, int) else None


def _s3_code(error: BaseException) -> str | None:
    response = getattr(error.__cause__, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, Mapping) else None


def _kind_of(error: BaseException) -> type[StorageError]:
    if (status := _status(error)) is not None:
        return {404: _AbsentError, 403: _ForbiddenError}.get(status, StorageError)
    if (code := _s3_code(error)) is not None:
        # The answer to a HEAD request has no body, and so only a number for a code.
        if code in ("NoSuchKey", "404"):
            return _AbsentError
        return _ForbiddenError if code in ("AccessDenied", "403") else StorageError
    if isinstance(
        error, FileNotFoundError | NotADirectoryError | KeyError
    ) and not _lost_connection(error):
        return _AbsentError  # archives raise KeyError
    return _ForbiddenError if isinstance(error, PermissionError) else StorageError


def _lost_connection(error: BaseException) -> bool:
    cause = error.__cause__
    return isinstance(cause, TimeoutError) or "Connect" in type(cause).__name__


def _may_pass(error: BaseException) -> bool:
    if (status := _status(error)) is not None:
        return status >= 500 or status in _PASSING_STATUS
    lasting = isinstance(error, _LASTING) or "Credentials" in type(error).__name__
    return isinstance(error, Exception) and (not lasting or _lost_connection(error))

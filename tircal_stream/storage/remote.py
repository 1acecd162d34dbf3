"""Object stores through fsspec, with retries, and with credentials kept out of every message."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from tircal_stream.errors import InputError, StorageError
from tircal_stream.extras import require
from tircal_stream.scratch import Scratch
from tircal_stream.storage.store import Bytes, Span, Store

_ATTEMPTS = 8
_ATTEMPTS_AT_FIRST = 3  # a store that has never answered is more likely wrong than busy
_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|auth|sas|connection", re.IGNORECASE)
_CREDENTIALS_IN_URL = re.compile(r"(?<=://)[^/\s]*@|(?<=://)[^/\s:@]+:\D[^\s@]*@|\?[^\s'\"]+")
_LASTING = (FileNotFoundError, PermissionError, ValueError, TypeError, NotImplementedError)
# botocore's own five tries take half a minute to find that nothing is listening.
_S3_CONFIG = {"retries": {"total_max_attempts": 1}, "connect_timeout": 4}


def without_credentials(text: str) -> str:
    return _CREDENTIALS_IN_URL.sub("", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(str(name)):
            yield value


class Remote(Store):
    def __init__(self, url: str, options: Mapping[str, Any] | None) -> None:
        self.label = without_credentials(url).rstrip("/")
        fsspec = require("fsspec", "cloud", f"Reaching {self.label}")
        self._tenacity = require("tenacity", "cloud", f"Reaching {self.label}")
        options = dict(options or {})
        cloud = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "AZURE_", "FSSPEC_"))}
        self._secrets = sorted({*_secrets(options), *_secrets(cloud)}, key=len, reverse=True)
        self._answered = False
        protocol = url.partition("://")[0]
        self._is_s3 = protocol in ("s3", "s3a")
        if self._is_s3:
            require("s3fs", "cloud", f"Reaching {self.label}")
            if self.label != url.rstrip("/"):
                raise InputError(
                    f"{self.label}: give credentials as storage options or in the environment, "
                    "not in the URL."
                )
            options["config_kwargs"] = {**_S3_CONFIG, **options.get("config_kwargs", {})}
        try:
            with suppress(ValueError):
                self._secrets += filter(None, [urlsplit(url).password, urlsplit(url).query])
            self._fs, root = fsspec.core.url_to_fs(
                url, **{"use_listings_cache": False, "skip_instance_cache": True, **options}
            )
        except Exception as error:  # each backend has errors of its own
            raise InputError(f"Cannot open {self.label}: {self._redact(error)}") from None
        if self._is_s3:
            self._fs.retries = 1
        self._root = root.rstrip("/")

    def _redact(self, error: BaseException) -> str:
        text = without_credentials(str(error) or type(error).__name__)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text

    def _call(self, action: str, key: str, operation: Callable[[str], Any]) -> Any:
        """The operation's result, or None if the key is absent."""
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
            result = retrying(operation, f"{self._root}/{key}".rstrip("/"))
        except Exception as error:
            if not isinstance(error, FileNotFoundError) or "NoSuchBucket" in repr(error.__cause__):
                # From None: the cause's text may hold a signed URL.
                raise StorageError(
                    f"Cannot {action} {self.label}/{key}: {self._redact(error).rstrip('.')}. "
                    "Check the address, the bucket and the credentials."
                ) from None
            result = None
        self._answered = True
        return result

    def read(
        self, key: str, limit: int, span: Span | None = None, scratch: Scratch | None = None
    ) -> Bytes | None:
        start, end = (None, None) if span is None else (span[0], sum(span) or None)
        data = self._call("read", key, lambda path: self._fs.cat_file(path, start=start, end=end))
        self._check_size(key, len(data or b""), limit)
        return data

    def names(self, folder: str = "") -> list[str]:
        paths = self._call("list", folder, lambda path: self._fs.ls(path, detail=False)) or []
        itself = f"{self._root}/{folder}".rstrip("/") + "/"
        return sorted({path.rstrip("/").rpartition("/")[2] for path in paths if path != itself})

    def write(self, key: str, data: Bytes) -> None:
        self._call("write", key, lambda path: self._fs.pipe_file(path, bytes(data)))

    def delete(self, key: str) -> None:
        self._call("delete", key, lambda path: self._fs.rm(path, recursive=True))

    def file(self, name: str) -> Any:
        return self._call("read", name, lambda path: self._fs.open(path, "rb", block_size=1 << 22))


def _may_pass(error: BaseException) -> bool:
    lasting = isinstance(error, _LASTING) or "Credentials" in type(error).__name__
    return isinstance(error, Exception) and not lasting

"""Keep credentials out of every label and message."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|auth|sas|connection", re.IGNORECASE)
_USER_INFO = r"(?<=://)[^/\s]*@|(?<=://)[^/\s:@]+:\D[^\s@]*@"
_QUERY = r"\?[^\s'\"]+"
_QUERY_WITH_VALUES = r"\?[^\s'\"]*=[^\s'\"]*"


def without_credentials(text: str) -> str:
    # In the name of an S3 object, a question mark is a character like any other.
    query = _QUERY_WITH_VALUES if text.startswith(("s3://", "s3a://")) else _QUERY
    return re.sub(f"{_USER_INFO}|{query}", "", text)


def _secret_values(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secret_values(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(str(name)):
            yield value


class Redactor:
    """Knows the secrets in a URL, its storage options and the environment."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        cloud = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "AZURE_", "FSSPEC_"))}
        secrets = {*_secret_values(options), *_secret_values(cloud)}
        if without_credentials(url) != url:
            with suppress(ValueError):
                secrets.update(filter(None, [urlsplit(url).password, urlsplit(url).query]))
        self._secrets = sorted(secrets, key=len, reverse=True)

    def describe(self, error: BaseException) -> str:
        text = without_credentials(str(error) or type(error).__name__)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text.rstrip(".")

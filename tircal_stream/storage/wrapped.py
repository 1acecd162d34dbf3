"""A zarr-python store that the caller opened."""

from collections.abc import Awaitable, Callable
from typing import Any

from tircal_stream.errors import InputError, StorageError
from tircal_stream.scratch import Scratch
from tircal_stream.storage.remote import without_credentials
from tircal_stream.storage.store import Bytes, Span, Store


class Wrapped(Store):
    def __init__(self, store: Any, prefix: str = "") -> None:
        self.store = store
        self._prefix = f"{prefix}/" if prefix else ""
        self.label = without_credentials(f"{store}/{prefix}".rstrip("/"))

    def _call(self, action: str, key: str, operation: Callable[[str], Awaitable[Any]]) -> Any:
        from zarr.core.sync import sync

        async def run() -> Any:
            return await operation(self._prefix + key)

        try:
            return sync(run())
        except Exception as error:  # each store has errors of its own
            cause = without_credentials(str(error) or type(error).__name__)
            raise StorageError(f"Cannot {action} {key} in {self.label}: {cause}") from None

    def read(
        self, key: str, limit: int, span: Span | None = None, scratch: Scratch | None = None
    ) -> Bytes | None:
        from zarr.abc.store import RangeByteRequest, SuffixByteRequest
        from zarr.core.buffer import default_buffer_prototype

        part: Any = None
        if span is not None:
            part = (
                SuffixByteRequest(span[1]) if span[0] < 0 else RangeByteRequest(span[0], sum(span))
            )
        found = self._call(
            "read", key, lambda k: self.store.get(k, default_buffer_prototype(), part)
        )
        if found is None:
            return None
        self._check_size(key, len(found), limit)
        return found.to_bytes()

    def names(self, folder: str = "") -> list[str]:
        async def collect(prefix: str) -> list[str]:
            return sorted([name async for name in self.store.list_dir(prefix)])

        return list(self._call("list", folder, collect))

    def write(self, key: str, data: Bytes) -> None:
        from zarr.core.buffer import cpu

        if self.store.read_only:
            raise InputError(f"{self.label} is read-only. Open it for writing.")
        self._call("write", key, lambda k: self.store.set(k, cpu.Buffer.from_bytes(bytes(data))))

    def delete(self, key: str) -> None:
        self._call("delete", key, self.store.delete_dir)
        self._call("delete", key, self.store.delete)

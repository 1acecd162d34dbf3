"""A zarr-python store that the caller opened."""

from collections.abc import Awaitable, Callable
from typing import Any

from tircal_stream.errors import StorageError
from tircal_stream.io.stores.credentials import without_credentials
from tircal_stream.io.stores.store import Bytes, Span, Store
from tircal_stream.scratch import Scratch


class Wrapped(Store):
    def __init__(self, store: Any, prefix: str = "") -> None:
        self.store = store
        self._prefix = f"{prefix}/" if prefix else ""
        self.label = without_credentials(f"{store}/{prefix}".rstrip("/"))
        self.writable = store.supports_writes and store.supports_deletes and not store.read_only

    def _call(self, action: str, key: str, operation: Callable[[str], Awaitable[Any]]) -> Any:
        from zarr.core.sync import sync

        async def run() -> Any:
            await self.store._ensure_open()  # as zarr-python itself does on first use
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

    @property
    def can_list(self) -> bool:
        return bool(self.store.supports_listing)

    def parent(self) -> "Wrapped | None":
        return Wrapped(self.store, self._prefix[:-1].rpartition("/")[0]) if self._prefix else None

    def names(self, folder: str = "") -> list[str]:
        async def collect(prefix: str) -> list[str]:
            return sorted([name async for name in self.store.list_dir(prefix)])

        return list(self._call("list", folder, collect)) if self.can_list else []

    def write(self, key: str, data: Bytes) -> None:
        from zarr.core.buffer import cpu

        self._call("write", key, lambda k: self.store.set(k, cpu.Buffer.from_bytes(bytes(data))))

    def delete(self, key: str) -> None:
        """Key by key: `delete_dir` fails on a file in some stores, and is silent in others."""

        async def remove(name: str) -> None:
            below = [k async for k in self.store.list_prefix(f"{name}/")] if self.can_list else []
            for each in (*below, name):
                await _delete_literally(self.store, each)
                if await self.store.exists(each):
                    raise OSError(f"{each} is still there")

        self._call("delete", key, remove)


async def _delete_literally(store: Any, key: str) -> None:
    """zarr-python's store for fsspec would take [ ] * ? in a name for a pattern."""
    innermost = store
    while hasattr(innermost, "_store"):
        innermost = innermost._store
    if not hasattr(innermost, "fs"):
        await store.delete(key)
    elif await innermost.fs._isfile(path := f"{innermost.path.rstrip('/')}/{key}"):
        await innermost.fs._rm_file(path)

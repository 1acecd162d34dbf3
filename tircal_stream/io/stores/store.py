"""What the rest of the package asks of a store of any kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from tircal_stream.errors import AbsentOrForbiddenError, DamagedChunkError, InputError
from tircal_stream.scratch import Scratch

Bytes = Any  # anything with the buffer protocol, one byte an item
Span = tuple[int, int]  # (offset, length); a negative offset counts from the end

PARTIAL_SUFFIX = ".tircal-partial"


class Store(ABC):
    """Keys and their bytes. A key that is absent gives None; every other failure raises."""

    label: str  # for messages and history: never holds a credential
    path: Path | None = None  # on a local disk
    writable = True

    @abstractmethod
    def read(
        self, key: str, limit: int, span: Span | None = None, scratch: Scratch | None = None
    ) -> Bytes | None:
        """At most `limit` bytes. With `scratch`, they may last only until the next read."""

    def read_if_there(self, key: str, limit: int) -> Bytes | None:
        """For a key that need not exist, where a refusal most likely means that it does not."""
        try:
            return self.read(key, limit)
        except AbsentOrForbiddenError:
            return None

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """What lies directly in a folder; nothing if there is none, or it cannot be listed."""

    @property
    def can_list(self) -> bool:
        """False for a web server, or a bucket that allows only access by key."""
        return True

    def parent(self) -> "Store | None":
        """The folder that this one lies in."""
        return None

    def write(self, key: str, data: Bytes) -> None:
        """Readers see the old bytes or the new, never a part."""
        raise InputError(f"{self.label} cannot be written to. Give a folder or a URL.")

    def delete(self, key: str) -> None:
        """Remove a key if it exists; where the store can be listed, also a whole folder."""
        raise InputError(f"{self.label} cannot be written to. Give a folder or a URL.")

    def leftovers(self) -> Iterator[str]:
        """Keys of writes that were cut off."""
        return iter(())

    def file(self, name: str) -> Path | BinaryIO | None:
        """A path or an open file, for libraries that do their own reading; None if absent."""
        raise InputError(f"{self.label} cannot hold HDF5 files. Unpack it, or give a path.")

    def close(self) -> None:  # noqa: B027 - most stores hold nothing open
        pass

    def _check_size(self, key: str, size: int, limit: int) -> None:
        if size > limit:
            raise DamagedChunkError(
                f"{key} in {self.label} holds {size:,} bytes, above the limit of {limit:,}."
            )


def clip_span(span: Span | None, size: int) -> Span:
    offset, length = span or (0, size)
    offset = max(size + offset, 0) if offset < 0 else min(offset, size)
    return offset, min(length, size - offset)

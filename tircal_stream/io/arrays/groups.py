"""Named arrays with attributes, in any file format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tircal_stream.errors import InputError
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog


class Group(ABC):
    """Named arrays. A name may be a path into subgroups, such as "science/counts"."""

    label: str  # for messages and history
    layout: str  # the format's name
    attributes: dict[str, Any]
    log: ReadLog  # of the small arrays that are read whole
    paths: Sequence[Path] = ()  # on a local disk

    @abstractmethod
    def get(self, name: str) -> ChunkedArray | None: ...

    @abstractmethod
    def array_names(self) -> list[str]:
        """List the arrays, with those of the subgroups as far as they can be listed."""

    def close(self) -> None:  # noqa: B027 - some hold nothing open
        pass

    def __getitem__(self, name: str) -> ChunkedArray:
        if (array := self.get(name)) is None:
            raise InputError(f"{self.label} has no array '{name}', which is required.")
        return array

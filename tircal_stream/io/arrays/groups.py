"""Named arrays with attributes, in any file format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any

from tircal_stream.arraymath import Mask
from tircal_stream.errors import InputError
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog
from tircal_stream.io.rasters.planes import MapGrid


class Group(ABC):
    """A name may be a path into subgroups, such as "science/counts"."""

    label: str  # for messages and history
    layout: str  # the format's name
    attributes: dict[str, Any]
    log: ReadLog  # of the small arrays that are read whole
    paths: Sequence[Path] = ()  # on a local disk
    # For a format that says more than its arrays do:
    instrument: Any = None  # an `Instrument`
    metadata: Mapping[str, Any] = MappingProxyType({})  # for the product's attributes
    warnings: Sequence[str] = ()
    advice: Sequence[str] = ()
    switched_off: Mapping[str, Mask] = MappingProxyType({})  # these two as in a `Source`
    suspect_gain: Mapping[str, Mask] = MappingProxyType({})
    grid: MapGrid | None = None
    resident_bytes = 0  # that it, and the libraries that read it, keep in memory
    has_our_names = False  # so that an instrument's [input] does not apply

    @abstractmethod
    def get(self, name: str) -> ChunkedArray | None: ...

    @abstractmethod
    def array_names(self) -> list[str]:
        """Those of the subgroups too, as far as they can be listed."""

    def close(self) -> None:  # noqa: B027 - some hold nothing open
        pass

    def __getitem__(self, name: str) -> ChunkedArray:
        if (array := self.get(name)) is None:
            raise InputError(f"{self.label} has no array '{name}', which is required.")
        return array


@dataclass
class AssembledGroup(Group):
    """Arrays that a reader has put together, under the names of the raw layout."""

    label: str
    layout: str
    arrays: Sequence[ChunkedArray]
    paths: Sequence[Path] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    log: ReadLog = field(default_factory=ReadLog)
    closer: Callable[[], object] = lambda: None
    has_our_names = True

    def get(self, name: str) -> ChunkedArray | None:
        return next((array for array in self.arrays if array.name == name), None)

    def array_names(self) -> list[str]:
        return [array.name for array in self.arrays]

    def close(self) -> None:
        self.closer()

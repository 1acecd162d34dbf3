"""The group that a reader puts together from a format that has no named arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tircal_stream.instrument import Instrument
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.rasters.planes import MapGrid
from tircal_stream.readers.source import Source


@dataclass
class AssembledGroup(Group):
    """Arrays under the raw layout's names, so that an instrument's [input] does not apply."""

    label: str
    layout: str
    arrays: Sequence[ChunkedArray]
    paths: Sequence[Path] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    log: ReadLog = field(default_factory=ReadLog)
    closer: Callable[[], object] = lambda: None
    instrument: Instrument | None = None  # if the format itself describes one
    grid: MapGrid | None = None  # of counts that are on a map already
    annotate: Callable[[Source], None] = lambda source: None  # adds what no array says

    def get(self, name: str) -> ChunkedArray | None:
        return next((array for array in self.arrays if array.name == name), None)

    def array_names(self) -> list[str]:
        return [array.name for array in self.arrays]

    def close(self) -> None:
        self.closer()

"""The raw layout's members in a group that has its own names for them, as `[input]` states."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec

from tircal_stream.errors import InputError
from tircal_stream.instrument.input_names import Input
from tircal_stream.io.arrays.chunked import ChunkedArray
from tircal_stream.io.arrays.groups import Group
from tircal_stream.readers.decoding.assembled import AssembledGroup

_MOST_LISTED = 40
_DIMENSIONS_TOO = ("band", "time")  # which need not have a member of their name


class Members:
    """A member is looked for in `[input]`'s group and then in those around it, as NetCDF does. It
    may always have our own name, so one instrument file serves simulated granules too."""

    def __init__(self, group: Group, stated: Input) -> None:
        self.group, self.label, self.log = group, group.label, group.log
        stated = Input() if isinstance(group, AssembledGroup) else stated
        self._folders = [part for part in stated.group.split("/") if part]
        self._names = {
            ours: [theirs] if isinstance(theirs, str) else list(theirs)
            for ours, theirs in msgspec.structs.asdict(stated.names).items()
            if theirs
        }
        self._our_dimension = {
            name.casefold(): ours for ours, theirs in self._names.items() for name in theirs
        }

    def _paths(self, name: str) -> Iterator[str]:
        deepest = 0 if name.startswith("/") else len(self._folders)
        for depth in range(deepest, -1, -1):
            yield "/".join([*self._folders[:depth], name.strip("/")])

    def find(self, name: str) -> ChunkedArray | None:
        """Find a member, and give its dimensions our names. It is None if there is none."""
        for candidate in (*self._names.get(name, ()), name):
            for path in self._paths(candidate):
                if (array := self.group.get(path)) is not None:
                    if self._our_dimension and array.dimensions:
                        renamed = self._our_dimension.get
                        array.dimensions = tuple(renamed(d.casefold(), d) for d in array.dimensions)
                    return array
        return None

    def get(self, name: str) -> ChunkedArray | None:
        """Find an optional member. One that `[input]` names is no longer optional."""
        array = self.find(name)
        if array is None and name in self._names and name not in _DIMENSIONS_TOO:
            raise InputError(self._missing_message([name]))
        return array

    def require(self, *names: str) -> list[ChunkedArray]:
        arrays = {name: self.find(name) for name in names}
        if missing := [name for name, array in arrays.items() if array is None]:
            raise InputError(self._missing_message(missing))
        return [array for array in arrays.values() if array is not None]

    def _missing_message(self, names: Sequence[str]) -> str:
        first = self._names.get(names[0], names)[0]
        return f"{self.label} has no array '{first}', which is required. {self.how_to_name(names)}"

    def how_to_name(self, missing: Sequence[str]) -> str:
        """Say what the group holds, and which lines would point to the `missing` members."""
        arrays = []
        for name in self.group.array_names():
            with suppress(InputError):
                arrays.append(self.group[name])
        if isinstance(self.group, AssembledGroup) or not arrays:
            return ""
        arrays.sort(key=lambda array: -math.prod(array.shape))
        folder, _, largest = arrays[0].name.rpartition("/")
        names: dict[str, object] = {
            ours: theirs[0] if len(theirs) == 1 else theirs for ours, theirs in self._names.items()
        }
        names |= {name: largest if name == "counts" else "..." for name in missing}
        pairs = ", ".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in names.items())
        return "\n".join(
            [
                "It holds:",
                *(f"  {array.name} {_form(array)}" for array in arrays[:_MOST_LISTED]),
                *([f"  and {len(arrays) - _MOST_LISTED} more"] if arrays[_MOST_LISTED:] else []),
                "Give your own names for members and dimensions in the instrument file:",
                "[input]",
                *([f"group = {json.dumps(folder, ensure_ascii=False)}"] if folder else []),
                f"names = {{ {pairs} }}",
            ]
        )


def _form(array: ChunkedArray) -> str:
    sizes = list(map(str, array.shape))
    if array.dimensions:
        sizes = [f"{name}: {size}" for name, size in zip(array.dimensions, sizes, strict=True)]
    return f"({', '.join(sizes)}) {array.dtype}"

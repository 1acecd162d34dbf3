"""The granules among some paths and folders, and an account of all else that is there."""

import os
from collections.abc import Callable, Sequence, Sized
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from tircal_stream.errors import InputError, TircalError
from tircal_stream.io import ownership
from tircal_stream.io.contents import marked_kind
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.locations import StorageOptions
from tircal_stream.io.text.ordering import natural_key
from tircal_stream.readers.opening import READERS

_NO_GRANULE = "no granule that we know"


class Found(NamedTuple):
    location: str
    parts: tuple[str, ...]  # the names that lead to it from the input; () for the input itself
    error: str | None = None  # for a folder that cannot be searched

    def inner(self, name: str) -> "Found":
        return Found(locations.join(self.location, name), (*self.parts, name))


class Search:
    """A search for the inputs of every reader. `left_out` is never entered. Without
    `takes_frames`, files of frames count as granules only in a folder that has no other."""

    def __init__(self, options: StorageOptions, left_out: str, takes_frames: bool) -> None:
        self._options, self._left_out, self._takes_frames = options, left_out, takes_frames
        self.passed_over: dict[tuple[str, str], list[str]] = {}  # names, by folder and reason

    def granules_in(self, location: str) -> list[Found]:
        """List the granules in a folder, or `location` itself if it is no folder of granules.

        Whatever looks meant as a granule counts as one, so that a broken one is reported.
        """
        names = self._names(location)
        if not names or _is_one_granule(location, names):
            return [Found(location, ())]
        granules: list[Found] = []
        # Links wait until the end, so that a folder is searched under its own name if it has one.
        folders, links, searched = [Found(location, ())], list[Found](), set()
        while folders or links:
            folder = (folders or links).pop()
            real = folder.location
            if (real := real if locations.is_url(real) else os.path.realpath(real)) in searched:
                self._pass_over(folder, "a link to a folder that was searched already")
                continue
            searched.add(real)
            try:
                found, inner = self._sort(folder)
            except TircalError as error:
                found, inner = [folder._replace(error=str(error))], []
            granules += found
            for each in reversed(inner):
                (links if os.path.islink(each.location) else folders).append(each)
        return sorted(granules, key=lambda each: [natural_key(part) for part in each.parts])

    def _pass_over(self, entry: Found, reason: str) -> None:
        folder, name = locations.split(entry.location)
        self.passed_over.setdefault((folder, reason), []).append(name)

    def _names(self, location: str) -> list[str]:
        """List the names in a folder. A file has none."""
        if locations.is_url(location):
            if _looks_like_a_granule(location):
                return []
        elif not locations.is_folder(location):
            return []
        with closing(locations.open_store(location, self._options)) as store:
            return [name for name in store.names() if not ownership.is_litter(name)]

    def _sort(self, folder: Found) -> tuple[list[Found], list[Found]]:
        """Pick out the granules and the folders that lie directly in a folder."""
        names = self._names(folder.location)
        if not names:
            self._pass_over(folder, _NO_GRANULE)
        elif _is_one_granule(folder.location, names):
            return self._unless_ours(folder), []
        granules, folders, frames = [], [], []
        for name in sorted(names, key=natural_key):
            entry, is_remote = folder.inner(name), locations.is_url(folder.location)
            is_folder = locations.is_folder(entry.location)
            if entry.location == self._left_out:
                continue
            if name.startswith("."):
                self._pass_over(entry, "hidden")
            elif main_file := _main_file_of(name):
                if not any(main_file in other for other in names if other != name):
                    self._pass_over(entry, "a mission's file that has no pixel file beside it")
            elif not (is_folder or is_remote) and _frame_reader(name):
                frames.append(entry)
            elif _looks_like_a_granule(entry.location):
                granules += self._unless_ours(entry)
            elif is_folder or is_remote:  # only listing it shows what a remote name is
                folders.append(entry)
            else:
                self._pass_over(entry, _NO_GRANULE)
        if granules and not self._takes_frames:
            for entry in frames:
                self._pass_over(entry, "frames, which this instrument does not take")
        elif frames:
            granules += self._granules_of_frames(folder, frames)
        return granules, folders

    def _unless_ours(self, entry: Found) -> list[Found]:
        if kind := marked_kind(entry.location, self._options):
            self._pass_over(entry, f"a {kind}")
            return []
        return [entry]

    def _granules_of_frames(self, folder: Found, files: Sequence[Found]) -> list[Found]:
        """A folder of single frames is one granule, but each stack of frames is one by itself."""
        for file in files:
            with suppress(InputError, OSError):
                if ownership.kind_of_file(Path(file.location)) is None:
                    frames_of = _frame_reader(file.location)
                    if frames_of and len(frames_of(Path(file.location))) == 1:
                        return [folder]
                    break
        stacks = []
        for file in files:
            with suppress(OSError):
                if kind := ownership.kind_of_file(Path(file.location)):
                    self._pass_over(file, f"our {kind.name}")
                    continue
            stacks.append(file)
        return stacks


def without_suffixes(name: str) -> str:
    """Drop from a granule's name every ending that a reader knows, as from "orbit.nc.gz"."""
    known = tuple(end for each in READERS for end in (*each.suffixes, *each.shared_suffixes))
    while name.lower().endswith(known) and os.path.splitext(name)[1]:
        name = os.path.splitext(name)[0]
    return name


def _main_file_of(name: str) -> str | None:
    return next(filter(None, (reader.main_file_of(name) for reader in READERS)), None)


def _frame_reader(name: str) -> Callable[[Path], Sized] | None:
    return next((reader.frames_of for reader in READERS if reader.has_suffix(name)), None)


def _is_one_granule(folder: str, names: Sequence[str]) -> bool:
    return any(
        reader.has_suffix(folder) or not set(reader.folder_markers).isdisjoint(names)
        for reader in READERS
        if reader.folder_markers
    )


def _looks_like_a_granule(location: str) -> bool:
    readers = [reader for reader in READERS if not reader.frames_of]
    if any(reader.has_suffix(location) for reader in readers):
        return True
    try:
        return any(reader.has_signature(location) for reader in readers)
    except InputError:  # it cannot be read
        return True

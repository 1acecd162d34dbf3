"""The granules among some paths and folders, and an account of all else that is there."""

import os
import re
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from tircal_stream.errors import InputError, TircalError
from tircal_stream.io import ownership
from tircal_stream.io.arrays import hdf5_arrays
from tircal_stream.io.arrays.zarr_writer import ROOT_KEYS
from tircal_stream.io.contents import marked_kind
from tircal_stream.io.rasters import opening
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.locations import StorageOptions
from tircal_stream.io.text.ordering import natural_key
from tircal_stream.readers import frame_files
from tircal_stream.readers.avhrr import level1b
from tircal_stream.readers.reader import Request

SUFFIXES = (".zarr", ".zip", *hdf5_arrays.SUFFIXES)
# With the orbit, and for a blackbody file the scene, that its pixel file's name has too.
_PARTNER_FILE = re.compile(r"L1A_(?:BB(_\d+_\d+)?|ENG(_\d+)?)")
_NO_GRANULE = "no granule that we know"


class Found(NamedTuple):
    location: str
    parts: tuple[str, ...]  # the names that lead to it from the input; () for the input itself
    error: str | None = None  # for a folder that cannot be searched

    def inner(self, name: str) -> "Found":
        return Found(locations.join(self.location, name), (*self.parts, name))


class Search:
    """`left_out` is never entered. Without `takes_frames`, TIFF and .npy files count as granules
    only in a folder that has no other."""

    def __init__(self, options: StorageOptions, left_out: str, takes_frames: bool) -> None:
        self._options, self._left_out, self._takes_frames = options, left_out, takes_frames
        self.passed_over: dict[tuple[str, str], list[str]] = {}  # names, by folder and reason

    def granules_in(self, location: str) -> list[Found]:
        """`location` itself, unless it is a folder of granules.

        Whatever looks meant as a granule counts as one, so that a broken one is reported.
        """
        names = self._names(location)
        if not names or _is_zarr(location, names):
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
        """What lies in a folder; nothing for a file."""
        if locations.is_url(location):
            if _looks_like_a_granule(location):
                return []
        elif not locations.is_folder(location):
            return []
        with closing(locations.open_store(location, self._options)) as store:
            return [name for name in store.names() if not ownership.is_litter(name)]

    def _sort(self, folder: Found) -> tuple[list[Found], list[Found]]:
        """The granules and the folders that lie directly in a folder."""
        names = self._names(folder.location)
        if not names:
            self._pass_over(folder, _NO_GRANULE)
        elif _is_zarr(folder.location, names):
            return self._unless_ours(folder), []
        granules, folders, frames = [], [], []
        for name in sorted(names, key=natural_key):
            entry, is_remote = folder.inner(name), locations.is_url(folder.location)
            is_folder = locations.is_folder(entry.location)
            if entry.location == self._left_out:
                continue
            if name.startswith("."):
                self._pass_over(entry, "hidden")
            elif (partner := _PARTNER_FILE.search(name)) and name.lower().endswith(SUFFIXES):
                numbers = partner[1] or partner[2] or ""
                if not any(f"PIX{numbers}" in other for other in names):
                    self._pass_over(entry, "a mission's file that has no pixel file beside it")
            elif not (is_folder or is_remote) and name.lower().endswith(opening.SUFFIXES):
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
                    if len(frame_files.frames_of(Path(file.location))) == 1:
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


def _is_zarr(location: str, names: Sequence[str]) -> bool:
    return location.lower().endswith(".zarr") or not {*ROOT_KEYS, "counts"}.isdisjoint(names)


def _looks_like_a_granule(location: str) -> bool:
    if location.lower().endswith(SUFFIXES):
        return True
    try:
        return level1b.READER.can_read(Request(location))
    except InputError:  # it cannot be read
        return True

"""The granules among some paths and folders."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

from tircal_stream.errors import InputError
from tircal_stream.rasters import opening
from tircal_stream.sources import avhrr, frame_files
from tircal_stream.sources.reader import Request
from tircal_stream.storage import hdf5_arrays, locations, ownership
from tircal_stream.storage.contents import marked_kind
from tircal_stream.storage.locations import StorageOptions
from tircal_stream.storage.zarr_writer import ROOT_KEYS
from tircal_stream.text.ordering import natural_key

SUFFIXES = (".zarr", ".zip", *hdf5_arrays.SUFFIXES)
_PARTNER_FILE = re.compile(r"L1A_(BB|ENG)")
_DEEPEST = 6  # folders, which also ends a loop of links


def granules_in(
    location: str, options: StorageOptions, left_out: str, depth: int = 0
) -> Iterator[str]:
    """`location` itself, unless it is a folder of granules. `left_out` is never entered.

    Whatever looks meant as a granule counts as one, so that a broken one is reported.
    """
    names = _names(location, options)
    if not names or _is_zarr(location, names):
        yield location
        return
    inside = [locations.join(location, name) for name in sorted(names, key=natural_key)]
    found = []
    for each in inside:
        if each == left_out or _is_of_no_interest(each, options):
            continue
        if _looks_like_a_granule(each):
            found.append(each)
        elif depth < _DEEPEST and _names(each, options):
            found += granules_in(each, options, left_out, depth + 1)
    yield from found or _frames(location)


def _names(location: str, options: StorageOptions) -> list[str]:
    """What lies in a folder; nothing for a file."""
    is_file = locations.is_file(location) or (
        locations.is_url(location) and _looks_like_a_granule(location)
    )
    if is_file:
        return []
    with closing(locations.open_store(location, options)) as store:
        return [name for name in store.names() if not ownership.is_litter(name)]


def _is_zarr(location: str, names: Sequence[str]) -> bool:
    return location.lower().endswith(".zarr") or not {*ROOT_KEYS, "counts"}.isdisjoint(names)


def _looks_like_a_granule(location: str) -> bool:
    if location.lower().endswith(SUFFIXES):
        return True
    try:
        return avhrr.READER.can_read(Request(location))
    except InputError:  # it cannot be read
        return True


def _is_of_no_interest(location: str, options: StorageOptions) -> bool:
    """A hidden file, a mission's partner file, a product or a calibration."""
    name = locations.split(location)[1]
    if name.startswith(".") or _PARTNER_FILE.search(name):
        return True
    return marked_kind(location, options) is not None


def _frames(folder: str) -> list[str]:
    """A folder of single frames is one granule, but each stack of frames is one by itself."""
    files = [] if locations.is_url(folder) else frame_files.files_at(Path(folder))
    files = [path for path in files if path.suffix.lower() in opening.SUFFIXES]
    for path in files:
        with suppress(InputError):
            return list(map(str, files)) if len(frame_files.frames_of(path)) > 1 else [folder]
    return [folder] if files else []

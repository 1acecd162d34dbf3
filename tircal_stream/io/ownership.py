"""What an output may replace: an earlier one of its own kind, and never an input."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from tircal_stream.errors import InputError
from tircal_stream.io.arrays import zarr_metadata
from tircal_stream.io.arrays.zarr_metadata import Document
from tircal_stream.io.lock import LOCK_FILE
from tircal_stream.io.stores.store import PARTIAL_SUFFIX, Store
from tircal_stream.provenance import SIGNATURE

_MARKED_BYTES = 1 << 16  # at each end of a file
# What desktops and disks leave in a folder that its owner thinks of as empty.
_SYSTEM_FILES = {
    *(".ds_store", ".localized", ".fseventsd", ".spotlight-v100", ".trashes", ".temporaryitems"),
    *("thumbs.db", "desktop.ini", "$recycle.bin", "system volume information"),
    *(".directory", "lost+found"),
}


class StoreKind(NamedTuple):
    name: str
    marker: str  # the root attribute that such a store has
    members: Sequence[str] = ()  # all that it can have; anything else in its folder is the user's


class FileKind(NamedTuple):
    name: str
    mark: str  # text that such a file has near one of its ends
    starts: tuple[bytes, ...] = (b"",)  # its first bytes are one of these
    # A picture, a page or its table holds no data, and can be made again at any time.
    is_display: bool = False


_TIFF, _HDF5 = (b"II", b"MM"), (b"\x89HDF",)
MAP = FileKind("map", '<Item name="quantity">brightness_temperature<', _TIFF)
SURFACE_MAP = FileKind("surface temperature", '<Item name="quantity">land_surface_temp', _TIFF)
EXPORT = FileKind("export", SIGNATURE, (*_TIFF, *_HDF5))
EXPORT_MARK = f"exported by {SIGNATURE}"  # which an export that is neither TIFF nor HDF5 must hold
SIMULATION = FileKind("simulation", "simulated, not measured", _HDF5)
SPLIT_WINDOW = FileKind("fit", f"# {SIGNATURE} from")
PICTURE = FileKind("picture or page", SIGNATURE, is_display=True)
TREND_TABLE = FileKind("table of a trend", "granule,band,time", is_display=True)
SHEET = FileKind("sheet", "")  # the user fills it in, so it is never ours to replace

# A file is of the first kind that it fits.
_FILE_KINDS = (MAP, SURFACE_MAP, EXPORT, SIMULATION, SPLIT_WINDOW, PICTURE, TREND_TABLE)


def kind_of_file(path: Path) -> FileKind | None:
    """Tell what we wrote the file as. It is None if the file is not ours."""
    with path.open("rb") as file:
        ends = file.read(_MARKED_BYTES)
        file.seek(max(path.stat().st_size - _MARKED_BYTES, 0))
        ends += file.read()
    if EXPORT_MARK.encode() in ends:
        return EXPORT
    fitting = (k for k in _FILE_KINDS if ends.startswith(k.starts) and k.mark.encode() in ends)
    return next(fitting, None)


def check_file(path: Path, kind: FileKind, overwrite: bool) -> None:
    """Refuse to write a file of this kind at `path`, if what is there has to stay."""
    if not path.exists():
        return
    if not path.is_file():
        what = "a folder" if path.is_dir() else "no ordinary file"
        raise InputError(f"The output {path} is {what}. Name a file.")
    found = kind_of_file(path) if path.stat().st_size else kind  # an empty file is nobody's
    if kind.is_display and (found is None or found.is_display):
        needs_flag = found != kind
    elif found == kind:
        needs_flag = True
    else:
        whose = f"our {found.name}, and " if found else ""
        raise InputError(
            f"The output {path} exists and is {whose}no earlier {kind.name} of ours, so it is "
            "never overwritten. Name another, or remove it yourself."
        )
    if needs_flag and not overwrite:
        raise _exists(path)


def check_store(store: Store, kind: StoreKind, overwrite: bool) -> bool:
    """Refuse a store whose contents have to stay. Returns whether it has any to replace."""
    is_occupied = occupant(store, kind) is not None
    if is_occupied and not overwrite:
        raise _exists(store.label)
    return is_occupied


def _exists(output: object) -> InputError:
    return InputError(f"The output {output} exists. Use --overwrite to replace it.")


def occupant(store: Store, kind: StoreKind) -> tuple[int, Document] | None:
    """The format and attributes of the group of this kind in `store`, or None if it is empty.

    Anything else there is refused.
    """
    names = [name for name in store.names() if not is_litter(name)]
    if store.can_list and not names:
        return None
    try:
        root = zarr_metadata.read_root(store)
        if root is None and not store.can_list:
            return None
    except InputError:
        root = None
    if root is None or kind.marker not in root[1]:
        raise InputError(
            f"The output {store.label} exists and is not a {kind.name} of ours, so it is never "
            "overwritten. Name another, or remove it yourself."
        )
    return root


def is_litter(name: str) -> bool:
    ours = name.endswith(PARTIAL_SUFFIX) or name == LOCK_FILE
    return ours or name.lower() in _SYSTEM_FILES or name.startswith("._")


def refuse_overlap(output: Path | None, inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is, holds or lies in an input. None is a store on no local disk."""

    def within(inner: Path, outer: Path) -> bool:
        if not outer.exists():
            return False
        # By identity, not by name: disks may ignore case, and links may lead anywhere.
        real = Path(os.path.realpath(inner))
        return any(place.exists() and place.samefile(outer) for place in (real, *real.parents))

    for source in filter(None, inputs):
        if output is not None and (within(source, output) or within(output, source)):
            raise InputError(
                f"The output {output} is the input {source}, holds it or lies inside it. "
                "Name another."
            )

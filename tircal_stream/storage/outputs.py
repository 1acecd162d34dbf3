"""The rules for writing over something: only our own, and never an input."""

import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal

from tircal_stream.errors import InputError
from tircal_stream.provenance import SIGNATURE
from tircal_stream.storage import zarr_metadata
from tircal_stream.storage.credentials import without_credentials
from tircal_stream.storage.local import Folder, disk_error, patiently
from tircal_stream.storage.locations import (
    Location,
    StorageOptions,
    is_url,
    is_zip,
    open_store,
    portable,
)
from tircal_stream.storage.lock import LOCK_FILE
from tircal_stream.storage.store import PARTIAL_SUFFIX, Store
from tircal_stream.storage.zarr_metadata import Document

Replace = Literal["nothing", "ours", "anything"]

_SIGNED_BYTES = 1 << 16
# What desktops and disks leave in a folder that its owner thinks of as empty.
_SYSTEM_FILES = {
    *(".ds_store", ".localized", ".fseventsd", ".spotlight-v100", ".trashes", ".temporaryitems"),
    *("thumbs.db", "desktop.ini", "$recycle.bin", "system volume information"),
    *(".directory", "lost+found"),
}


def open_output(location: Location, options: StorageOptions = None) -> Store:
    location = portable(location)
    if isinstance(location, str):
        if not is_url(location) and os.path.lexists(location) and not os.path.isdir(location):
            raise InputError(f"The output {location} exists and is not a folder. Name another.")
        if is_zip(location):
            name = without_credentials(location)
            raise InputError(f"Cannot write into a zip file ({name}). Name a folder.")
    store = open_store(location, options)
    if not store.writable:
        raise InputError(
            f"{store.label} is read-only, or cannot delete. Give a store that is open for writing."
        )
    return store


def refuse_overlap(output: Path | None, inputs: Iterable[Path]) -> None:
    def within(inner: Path, outer: Path) -> bool:
        if not outer.exists():
            return False
        # By identity, not by name: disks may ignore case, and links may lead anywhere.
        places = (inner.resolve(), *inner.resolve().parents)
        return any(place.exists() and place.samefile(outer) for place in places)

    for source in inputs:
        if output is not None and (within(source, output) or within(output, source)):
            raise InputError(
                f"The output {output} is the input {source}, holds it or lies inside it. "
                "Name another."
            )


def is_litter(name: str) -> bool:
    ours = name.endswith(PARTIAL_SUFFIX) or name == LOCK_FILE
    return ours or name.lower() in _SYSTEM_FILES or name.startswith("._")


def occupant(store: Store, marker: str, what: str) -> tuple[int, Document] | None:
    """The format and attributes of our own group in `store`; None if it is empty.

    `marker` is the root attribute that a `what` of ours has. Anything else there is refused.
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
    if root is None or marker not in root[1]:
        raise InputError(
            f"The output {store.label} exists and is not a {what} of ours, so it is never "
            "overwritten. Name another, or remove it yourself."
        )
    return root


def create_folder(store: Store) -> None:
    if store.path is not None:
        try:
            store.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise disk_error("create", store.path, error) from error


def clear_own(
    store: Store, marker: str, what: str, members: Iterable[str], overwrite: bool
) -> None:
    """Make room for a new `what`. Files that a user has put beside our members stay."""
    if occupant(store, marker, what) is not None:
        if not overwrite:
            raise InputError(f"The output {store.label} exists. Use --overwrite to replace it.")
        for name in members:
            store.delete(name)
    create_folder(store)


def _is_ours(path: Path) -> bool:
    """Whether a picture, page or export bears our name; an empty file is nobody's."""
    with path.open("rb") as file:
        size = path.stat().st_size
        head = file.read(_SIGNED_BYTES)
        file.seek(max(size - _SIGNED_BYTES, 0))
        return not size or SIGNATURE.encode() in head + file.read()


def checked_suffix(out: str | os.PathLike[str], suffixes: tuple[str, ...]) -> str:
    """Without its dot."""
    if (suffix := Path(out).suffix.lower()) not in suffixes:
        raise InputError(f"The output {out} must end in {' or '.join(suffixes)}.")
    return suffix[1:]


def remove_own(path: Path) -> None:
    """A file of ours that would otherwise pass for part of a newer output."""
    if path.is_file() and _is_ours(path):
        patiently(path.unlink)


def check_new_file(
    location: str | os.PathLike[str], replace: Replace, inputs: Iterable[Path] = ()
) -> Path:
    if is_url(location):
        raise InputError("This output must be a local file, not a URL.")
    path = Path(portable(location))
    refuse_overlap(path, inputs)
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Name a file.")
    if path.exists() and replace == "nothing":
        raise InputError(f"The output {path} exists. Use --overwrite to replace it.")
    if path.exists() and replace == "ours" and not _is_ours(path):
        raise InputError(
            f"The output {path} exists and is no earlier one of ours. Name another, or remove it."
        )
    return path


@contextmanager
def new_file(
    location: str | os.PathLike[str], replace: Replace, inputs: Iterable[Path] = ()
) -> Iterator[Path]:
    """A temporary path that becomes `location` only if the block succeeds."""
    path = check_new_file(location, replace, inputs)
    create_folder(Folder(path.parent))
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        yield partial
        patiently(os.replace, partial, path)
    except OSError as error:
        raise disk_error("write", path, error) from error
    finally:
        with suppress(OSError):
            patiently(partial.unlink)


def companion(location: str | os.PathLike[str], ending: str) -> str:
    """The name of a file that goes with another, such as out_quality.tif with out.tif."""
    stem, suffix = os.path.splitext(location)
    return f"{stem}{ending}{suffix}"


@contextmanager
def new_files(
    location: str | os.PathLike[str],
    endings: Iterable[str],
    replace: Replace,
    inputs: Sequence[Path] = (),
) -> Iterator[dict[str, Path]]:
    """`new_file` for each `companion`. The first appears last."""
    with ExitStack() as stack:
        yield {
            ending: stack.enter_context(new_file(companion(location, ending), replace, inputs))
            for ending in endings
        }

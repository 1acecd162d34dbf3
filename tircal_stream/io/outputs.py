"""The one way to write an output, whether it is a file, several files or a Zarr store.

Each function checks that the target may be replaced, takes its lock, and yields a draft to write.
If the block ends without an error, the draft replaces the old output. A writer must therefore raise
if a write has failed, even where its library would pass over that.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tircal_stream.calling import File
from tircal_stream.errors import InputError, TircalError
from tircal_stream.io import lock, ownership
from tircal_stream.io.arrays.zarr_writer import ROOT_KEYS
from tircal_stream.io.drafts import Draft
from tircal_stream.io.ownership import FileKind, StoreKind
from tircal_stream.io.stores.credentials import without_credentials
from tircal_stream.io.stores.local import Folder, disk_errors
from tircal_stream.io.stores.locations import (
    Location,
    StorageOptions,
    is_url,
    is_zip,
    open_store,
    portable,
)
from tircal_stream.io.stores.store import Store

Inputs = Iterable[Path | None]  # which no output may replace; None for one that is not local

# The statistics, overviews and masks that a GIS leaves beside a file, and would show for the next.
_SIDECARS = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")
_LARGEST_KEY = 1 << 32


def checked_suffix(out: File, suffixes: tuple[str, ...]) -> str:
    """Give the output's suffix without its dot, and refuse one that is not among `suffixes`."""
    if (suffix := Path(out).suffix.lower()) not in suffixes:
        raise InputError(f"The output {out} must end in {' or '.join(suffixes)}.")
    return suffix[1:]


def companion(location: File, ending: str) -> str:
    """The name of a file that goes with another, such as out_quality.tif with out.tif."""
    stem, suffix = os.path.splitext(location)
    return f"{stem}{ending}{suffix}"


def _local_file(location: File) -> Path:
    if is_url(location):
        raise InputError("This output must be a local file, not a URL.")
    return Path(portable(location))


@contextmanager
def new_file(out: File, kind: FileKind, overwrite: bool, inputs: Inputs = ()) -> Iterator[Path]:
    with new_files([out], kind, overwrite, inputs) as [path]:
        yield path


@contextmanager
def new_files(
    outs: Sequence[File],
    kind: FileKind,
    overwrite: bool,
    inputs: Inputs = (),
    outdated: Iterable[File] = (),
) -> Iterator[list[Path]]:
    """Files in one folder that belong together, the main one first. They are replaced together.

    Any of `outdated` that is of this kind goes with the old ones. The writer may keep files of its
    own beside the drafts.
    """
    paths, inputs = [_local_file(out) for out in outs], list(inputs)
    draft = Draft.of_file(paths[0])

    def check() -> None:
        for path in paths:
            ownership.refuse_overlap(path, inputs)
            ownership.check_file(path, kind, overwrite)

    with disk_errors("write", paths[0]):
        draft.finish_interrupted()
        check()
        with draft.claimed():
            draft.new.mkdir()
            yield [draft.new / path.name for path in paths]
            check()  # something may have appeared there meanwhile
            if any(path.exists() for path in paths):
                draft.flush()
            stale = [path for path in map(_local_file, outdated) if path.is_file()]
            stale = [path for path in stale if ownership.kind_of_file(path) == kind]
            old_names = [path.name + ending for path in paths + stale for ending in _SIDECARS]
            if len(paths) > 1:  # one file alone is replaced in a single step
                old_names[:0] = [path.name for path in paths + stale]
            draft.replace(old_names, [path.name for path in reversed(paths)])


def open_output(location: Location, options: StorageOptions = None) -> Store:
    """The store at which a Zarr group is to be written."""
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
    if isinstance(store, Folder):
        with disk_errors("write", store.path):
            Draft.of_store(store.path).finish_interrupted()
    return store


@contextmanager
def new_store(
    store: Store, kind: StoreKind, overwrite: bool, inputs: Inputs = ()
) -> Iterator[Folder]:
    """A Zarr group for `store`. Files that a user has put beside the old one's members stay."""
    ownership.refuse_overlap(store.path, inputs)
    ownership.check_store(store, kind, overwrite)
    with disk_errors("write", store.label), ExitStack() as stack:
        if not isinstance(store, Folder):
            folder = Folder(Path(stack.enter_context(tempfile.TemporaryDirectory())))
            yield folder
            _upload(folder, store, kind)
            return
        if store.path.exists():
            stack.enter_context(lock.exclusive(store.path))
        draft = stack.enter_context(Draft.of_store(store.path).claimed())
        draft.new.mkdir()
        yield Folder(draft.new)
        if ownership.check_store(store, kind, overwrite):
            draft.flush()
        draft.replace_store(kind.members)


def _upload(folder: Folder, store: Store, kind: StoreKind) -> None:
    """Copy a small group over the old one, in a store that cannot rename. The root goes last, and
    after a failure the old bytes are put back."""
    files = [path for path in folder.path.rglob("*") if path.is_file()]
    keys = [path.relative_to(folder.path).as_posix() for path in files]
    replaced = {}
    try:
        for key in sorted(keys, key=ROOT_KEYS.__contains__):
            replaced[key] = store.read_if_there(key, _LARGEST_KEY)
            store.write(key, (folder.path / key).read_bytes())
    except BaseException:
        for key, data in replaced.items():
            with suppress(TircalError):
                store.delete(key) if data is None else store.write(key, data)
        raise
    for name in set(kind.members) - set(folder.names()):
        store.delete(name)

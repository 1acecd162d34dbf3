"""From what a caller passes (a path, a URL, a zarr store or group) to a `Store`."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from tircal_stream.errors import InputError, ProcessingError
from tircal_stream.io.stores.credentials import without_credentials
from tircal_stream.io.stores.local import Folder
from tircal_stream.io.stores.remote import Remote
from tircal_stream.io.stores.store import Store
from tircal_stream.io.stores.wrapped import Wrapped
from tircal_stream.io.stores.zipped import Archive
from tircal_stream.io.text.ordering import natural_key

Location = Any  # str, os.PathLike, or a zarr-python Store, StorePath or Group
StorageOptions = Mapping[str, Any] | None


def is_url(location: Location) -> bool:
    return isinstance(location, str) and bool(re.match(r"[A-Za-z][\w+.:-]+://", location))


def portable(location: Location) -> Location:
    """An absolute path or a URL where there is one, so that another process can open it."""
    if is_url(location):
        scheme, _, rest = location.partition("://")
        if scheme.lower() not in ("file", "local"):
            return location
        location = file_url_path(rest) if scheme.lower() == "file" else rest
    if isinstance(location, str | os.PathLike):
        text = os.fsdecode(location)
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a usable path.")
        return os.path.abspath(os.path.expanduser(text))
    return location


def file_url_path(rest: str, windows: bool = os.name == "nt") -> str:
    """The path that follows file://, as RFC 8089 has it and as people write it."""
    path = re.sub(r"^localhost(?=/)", "", unquote(rest), flags=re.IGNORECASE)
    if not windows:
        return path
    if drive := re.match(r"/?([A-Za-z])[:|]", path):
        return f"{drive[1]}:{path[drive.end() :]}"
    return path if path.startswith(("/", "\\", ".", "~")) else f"//{path}"  # a server's share


def is_zip(location: str) -> bool:
    return without_credentials(location).lower().endswith(".zip")


def open_store(location: Location, options: StorageOptions = None) -> Store:
    location = portable(location)
    if is_url(location):
        # fsspec itself opens a chain that begins with zip://.
        if is_zip(location) and not location.startswith("zip:"):
            return _remote_archive(Remote(location, options))
        return Remote(location, options)
    if not isinstance(location, str):
        return _from_zarr(location)
    if not os.path.isfile(location):
        return Folder(Path(location))
    if location.lower().endswith(".zip") or leading_bytes(location).startswith(b"PK"):
        return Archive(Path(location), location)
    if leading_bytes(location).startswith(b"\x89HDF"):
        raise InputError(
            f"{location} is an HDF5 or NetCDF file, not a Zarr store. If it holds raw counts, run "
            "`tircal calibrate` first; if it is an export, name the product that it came from."
        )
    raise InputError(f"{location} is a file, not a Zarr store (a folder or a .zip).")


def _remote_archive(remote: Remote) -> Archive:
    try:
        file = remote.file("")
        if file is None:
            raise InputError(f"No such file: {remote.label} does not exist.")
        return Archive(file, remote.label)
    except ProcessingError as error:
        raise InputError(str(error)) from error


def is_file(location: str) -> bool:
    return not is_url(location) and os.path.isfile(location)


def is_folder(location: str) -> bool:
    return not is_url(location) and os.path.isdir(location)


def local_paths(location: str) -> list[Path]:
    return [] if is_url(location) else [Path(location)]


def leading_bytes(path: str, count: int = 8) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def split(location: str) -> tuple[str, str]:
    """A portable location's folder and name."""
    if is_url(location):
        folder, _, name = location.rpartition("/")
        return folder, name
    return os.path.split(location)


def join(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}" if is_url(folder) else os.path.join(folder, name)


def named_locations(given: Any) -> list[str]:
    """One path or URL, or several. A pattern that no shell has expanded, as on Windows, stands
    for its matches, unless a file has that very name."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    found = []
    for each in map(portable, given if several else [given]):
        if not isinstance(each, str):
            raise InputError(f"Expected a path or a URL, not {type(each).__name__}.")
        is_pattern = not is_url(each) and "*" in each and not os.path.lexists(each)
        matches = glob.glob(glob.escape(each).replace("[*]", "*")) if is_pattern else []
        found += sorted(matches, key=natural_key) or [each]
    if not found:
        raise InputError("Name at least one input.")
    return found


def _from_zarr(location: Any) -> Store:
    """The stores that stand for a path or a URL are opened as those would be: with a lock or
    with retries, and guarded against overwriting the input."""
    from zarr.abc.store import Store as ZarrStore
    from zarr.storage import FsspecStore, LocalStore, StorePath

    place = getattr(location, "store_path", location)
    inside = isinstance(place, StorePath)
    store, prefix = (place.store, place.path) if inside else (place, "")
    if not isinstance(store, ZarrStore):
        raise InputError(f"Expected a path, a URL or a zarr store, not {type(location).__name__}.")
    if type(store) is LocalStore:
        return Folder(Path(store.root, prefix), writable=not store.read_only)
    if type(store) is FsspecStore:
        opened = _from_fsspec(store.fs, f"{store.path.rstrip('/')}/{prefix}".rstrip("/"))
        opened.writable = not store.read_only
        return opened
    wrapped = Wrapped(store, prefix)
    if isinstance(store, LocalStore):
        wrapped.path = Path(store.root, prefix).absolute()
    return wrapped


def _from_fsspec(fs: Any, path: str) -> Store:
    # zarr-python's file system can be called only from its event loop, so take a blocking twin.
    if hasattr(fs, "sync_fs"):
        fs = fs.sync_fs
    else:
        settings = {**fs.storage_options, "asynchronous": False, "use_listings_cache": False}
        fs = type(fs)(*fs.storage_args, **settings)
    url = fs.unstrip_protocol(path)
    if type(fs).__name__ == "LocalFileSystem":
        return Folder(Path(path))
    return Remote(url, fs.storage_options, (fs, path))

"""From what a caller passes (a path, a URL, a zarr store or group) to a `Store`."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tircal_stream.errors import InputError
from tircal_stream.storage.local import Archive, Folder
from tircal_stream.storage.remote import Remote
from tircal_stream.storage.store import Store
from tircal_stream.storage.wrapped import Wrapped

Location = Any  # str, os.PathLike, or a zarr-python Store, StorePath or Group
StorageOptions = Mapping[str, Any] | None


def is_url(location: Location) -> bool:
    return isinstance(location, str) and bool(re.match(r"[A-Za-z][\w+.:-]+://", location))


def portable(location: Location) -> Location:
    """An absolute path or a URL where there is one, so that another process can open it."""
    if is_url(location):
        if not location.startswith("file://"):
            return location
        from urllib.request import url2pathname

        location = url2pathname(urlsplit(location).path)
    if isinstance(location, str | os.PathLike):
        text = os.fsdecode(location)
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a usable path.")
        return os.path.abspath(os.path.expanduser(text))
    return location


def open_store(location: Location, options: StorageOptions = None) -> Store:
    location = portable(location)
    if is_url(location):
        return Remote(location, options)
    if not isinstance(location, str):
        return _from_zarr(location)
    if not os.path.isfile(location):
        return Folder(Path(location))
    if location.lower().endswith(".zip") or leading_bytes(location).startswith(b"PK"):
        return Archive(Path(location))
    raise InputError(f"{location} is a file, not a Zarr store (a folder or a .zip).")


def leading_bytes(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(8)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def split(location: str) -> tuple[str, str]:
    """A portable location's folder and name."""
    if is_url(location):
        folder, _, name = location.rpartition("/")
        return folder, name
    return os.path.split(location)


def _from_zarr(location: Any) -> Store:
    from zarr.abc.store import Store as ZarrStore
    from zarr.storage import LocalStore, StorePath

    place = getattr(location, "store_path", location)
    inside = isinstance(place, StorePath)
    store, prefix = (place.store, place.path) if inside else (place, "")
    if not isinstance(store, ZarrStore):
        raise InputError(f"Expected a path, a URL or a zarr store, not {type(location).__name__}.")
    wrapped = Wrapped(store, prefix)
    if isinstance(store, LocalStore):
        # So that it is locked, and guarded against overwriting the input, as a path would be.
        wrapped.path = Path(store.root, prefix).absolute()
    return wrapped

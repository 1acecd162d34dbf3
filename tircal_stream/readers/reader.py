"""What a reader of one input format is."""

import os
from collections.abc import Callable, Sized
from pathlib import Path

from msgspec import Struct

from tircal_stream.instrument import Instrument
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.readers.source import Source


class Request(Struct, frozen=True):
    """What the caller has said of an input. Paths are absolute."""

    raw: Location
    instrument: Instrument | None = None  # None: the input has to name a preset
    blackbody: Location | None = None
    storage_options: StorageOptions = None
    tolerate_damage: bool = False
    calibrated_instrument: Instrument | None = None  # that of the calibration, as a last resort


class Format(Struct, frozen=True, kw_only=True):
    """How the inputs of one format are told from others. Most need only `suffixes`.

    Attributes:
        suffixes: The endings of its names, in lower case. A product's name drops them.
        shared_suffixes: Endings that a product's name drops too, but that prove no format.
        has_signature: Whether a path or URL is of this format, whatever its suffix.
        folder_markers: Names of which any one makes the folder that holds it a granule.
        can_read: Decides in place of those three for an input that the user has named.
        main_file_of: For a partner file's name, a part of its main file's name; else None.
        frames_of: The frames in a file, if a folder of single frames is one granule.
    """

    suffixes: tuple[str, ...] = ()
    shared_suffixes: tuple[str, ...] = ()
    has_signature: Callable[[str], bool] = lambda location: False
    folder_markers: tuple[str, ...] = ()
    can_read: Callable[[Request], bool] | None = None
    main_file_of: Callable[[str], str | None] = lambda name: None
    frames_of: Callable[[Path], Sized] | None = None

    def has_suffix(self, location: str) -> bool:
        return location.lower().endswith(self.suffixes)

    def accepts(self, request: Request) -> bool:
        """Say whether the input that a user has named is this format's to open."""
        if self.can_read:
            return self.can_read(request)
        if not isinstance(raw := request.raw, str):
            return False
        is_marked = any(os.path.exists(os.path.join(raw, name)) for name in self.folder_markers)
        return is_marked or self.has_suffix(raw) or self.has_signature(raw)


class Reader(Format, frozen=True):
    """The reader of a format that does not fit the raw layout, and so builds its own `Source`."""

    open: Callable[[Request], Source]


def starts_with(*signatures: bytes) -> Callable[[str], bool]:
    """Make a `has_signature` for local files that begin with one of these."""
    count = max(map(len, signatures))
    return lambda path: (
        locations.is_file(path) and locations.leading_bytes(path, count).startswith(signatures)
    )

"""A table that lists a camera's frames: with the source's temperatures, it is a series."""

from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.stores import locations
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import Request

# Workbooks are among them so that they are refused by name.
_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".log", ".xlsx", ".xls", ".ods")


def _can_read(request: Request) -> bool:
    is_local = isinstance(request.raw, str) and locations.is_file(request.raw)
    return is_local and request.raw.lower().endswith(_SUFFIXES)


def _open_group(request: Request) -> Group:
    # The reader of tables takes 10 ms to import, which other inputs are spared.
    from tircal_stream.readers.decoding.listed_frames import open_listed_frames

    return open_listed_frames(request)


READER = GroupReader(_open_group, shared_suffixes=(".csv",), can_read=_can_read)

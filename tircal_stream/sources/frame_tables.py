"""A table that lists a camera's frames: with the source's temperatures, it is a series."""

import glob
import os
from pathlib import Path

import numpy as np

from tircal_stream.errors import suggestion
from tircal_stream.sources import frame_files
from tircal_stream.sources.raw_layout import GroupReader
from tircal_stream.sources.reader import Request
from tircal_stream.storage import locations
from tircal_stream.storage.arrays import ChunkedArray
from tircal_stream.storage.groups import AssembledGroup, Group
from tircal_stream.storage.sliced import SlicedArray
from tircal_stream.text import quantities
from tircal_stream.text.records import Column, Records, read_records
from tircal_stream.text.rows import Row

_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".log")
_COLUMNS = (
    Column("path", ("paths", "folder", "file", "files", "file name", "directory", "pattern")),
    Column(
        "temperature",
        (
            "t",
            "set point",
            "source",
            "blackbody",
            "source temperature",
            "blackbody temperature",
            "bb temperature",
        ),
        required=False,
    ),
    Column(
        "integration_time", ("integration", "exposure", "exposure time", "t int"), required=False
    ),
    Column("housing_temperature", ("housing", "camera temperature", "t housing"), required=False),
)


def _files(table: Records, row: Row) -> list[Path]:
    """Those that a row names, from the table's own folder; none if there are none."""
    name = os.path.expanduser(table.text(row, "path").replace("\\", "/").replace("\0", ""))
    folder = table.path.parent
    if name and os.path.exists(folder / name):
        return frame_files.files_at(folder / name)
    matches = glob.glob(name, root_dir=folder) if name else []
    return frame_files.frame_files(folder / match for match in matches)


def _refuse_path(table: Records, row: Row) -> None:
    name, folder = table.text(row, "path"), table.path.parent
    if name and os.path.isdir(folder / name):
        raise table.error(row, f"the folder '{name}' holds no TIFF or .npy file")
    advice = suggestion(name, sorted(os.listdir(folder))[:20])
    raise table.error(row, f"there is no folder or file '{name}' in {folder}", advice)


def _open_group(request: Request) -> Group:
    table = read_records(Path(request.raw), "The table", _COLUMNS, lambda t, r: bool(_files(t, r)))
    files = [_files(table, row) for row in table.rows]
    for row, found in zip(table.rows, files, strict=True):
        if not found:
            _refuse_path(table, row)
    frames = [frame_files.frames_in(each) for each in files]
    sizes, is_series = np.array([len(each) for each in frames]), table.has("temperature")
    if not is_series:
        frames = [[picture for each in frames for picture in each]]
    arrays: list[ChunkedArray] = [frame_files.counts_of(request, frames, is_series)]
    arrays.append(SlicedArray.of("frame_count", request.raw, sizes, None))
    for name, read, units in (
        ("temperature", quantities.kelvin, "K"),
        ("housing_temperature", quantities.kelvin, "K"),
        ("integration_time", quantities.seconds, "s"),
    ):
        if table.has(name):
            values = read(table, name, may_lack=not is_series)
            values = values if is_series else np.repeat(values, sizes)
            along = ["setpoint" if is_series else "frame"]
            arrays.append(SlicedArray.of(name, request.raw, values, along, units=units))
    paths = [table.path, *(path for each in files for path in each)]
    return AssembledGroup(request.raw, "a table of frames", arrays, paths)


def _can_read(request: Request) -> bool:
    is_local = isinstance(request.raw, str) and locations.is_file(request.raw)
    return is_local and request.raw.lower().endswith((*_SUFFIXES, ".xlsx", ".xls", ".ods"))


READER = GroupReader(_can_read, _open_group)

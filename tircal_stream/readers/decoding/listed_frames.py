"""The frames that a table lists, and its other columns, as the arrays of the raw layout."""

import glob
import os
import re
from functools import cache, partial
from pathlib import Path

import numpy as np

from tircal_stream import limits
from tircal_stream.errors import suggestion
from tircal_stream.io.arrays.chunked import ChunkedArray
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.sliced import SlicedArray
from tircal_stream.io.tables import quantities
from tircal_stream.io.tables.records import Column, Records, read_records
from tircal_stream.io.tables.rows import Row
from tircal_stream.readers import frame_files
from tircal_stream.readers.decoding.assembled import AssembledGroup
from tircal_stream.readers.reader import Request

_FRAME_NAME = re.compile(r"\.(tiff?|npy)$", re.IGNORECASE)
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


def _files(folder: Path, name: str) -> list[Path]:
    """List the files that a row names, starting from the table's own folder."""
    name = os.path.expanduser(name.replace("\\", "/"))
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


def open_listed_frames(request: Request) -> Group:
    path = Path(request.raw)
    files_of = cache(partial(_files, path.parent))
    frames_of = cache(lambda name: frame_files.frames_in(files_of(name)))

    def lists_frames(table: Records, row: Row) -> bool:
        """A frame's file that is absent must be refused, and not taken for a remark."""
        name = table.text(row, "path")
        return bool(files_of(name)) or (not row.is_comment and bool(_FRAME_NAME.search(name)))

    table = read_records(path, "The table", _COLUMNS, lists_frames)
    names, is_series = [table.text(row, "path") for row in table.rows], table.has("temperature")
    if is_series:
        what = f"The number of set points in {path}"
        limits.check_limit(what, len(names), limits.DIMENSIONS["setpoint"])
    for row, name in zip(table.rows, names, strict=True):
        if not files_of(name):
            _refuse_path(table, row)
    frames = [frames_of(name) for name in names]
    sizes = np.array([len(each) for each in frames])
    limits.check_limit(f"The number of frames in {path}", sizes.sum(), limits.DIMENSIONS["frame"])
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
            values = read(table, name, allow_missing=not is_series)
            values = values if is_series else np.repeat(values, sizes)
            along = ["setpoint" if is_series else "frame"]
            arrays.append(SlicedArray.of(name, request.raw, values, along, units=units))
    paths = [path, *(file for name in names for file in files_of(name))]
    grid = frame_files.common_grid([picture for each in frames for picture in each])
    return AssembledGroup(request.raw, "a table of frames", arrays, paths, grid=grid)

"""A camera's frames as a folder of TIFF or .npy files, or as one such file."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import DamagedChunkError, InputError
from tircal_stream.sources.raw_layout import GroupReader
from tircal_stream.sources.reader import Request
from tircal_stream.storage import locations, pictures
from tircal_stream.storage.groups import AssembledGroup, Group
from tircal_stream.storage.pictures import Picture
from tircal_stream.storage.sliced import Region, SlicedArray
from tircal_stream.storage.zarr_writer import ROOT_KEYS
from tircal_stream.text.ordering import natural_key


def frame_files(paths: Iterable[Path]) -> list[Path]:
    """Those that hold frames, in natural order. Pictures for display count only if there is
    nothing else, so that they are refused by name."""
    files = [path for path in paths if not path.name.startswith(".") and not path.is_dir()]
    raw, for_display = (
        [path for path in files if path.suffix.lower() in suffixes]
        for suffixes in (pictures.SUFFIXES, pictures.DISPLAY_SUFFIXES)
    )
    return sorted(raw or for_display, key=lambda path: [natural_key(p) for p in path.parts])


def frames_in(paths: Sequence[Path]) -> list[Picture]:
    if len({path.suffix.lower() == ".npy" for path in paths}) > 1:
        raise InputError(
            f"{paths[0].parent} holds both TIFF and .npy files, and so the order of its frames is "
            "unclear. Move one kind elsewhere."
        )
    return [picture for path in paths for picture in pictures.pictures_in(path)]


def files_at(path: Path) -> list[Path]:
    try:
        return frame_files(path.iterdir()) if path.is_dir() else [path]
    except OSError as error:
        raise InputError(f"Cannot list {path}: {error.strerror}.") from error


def counts_of(label: str, setpoints: Sequence[Sequence[Picture]], is_series: bool) -> SlicedArray:
    """A frame to a chunk. A granule's frames are given as one set point."""
    pictures.check_counts([picture for frames in setpoints for picture in frames])
    first = setpoints[0][0]

    def read(region: Region) -> NDArray[Any]:
        picture = setpoints[region[0].start if is_series else 0][region[-3].start]
        try:
            values = pictures.read_picture(picture)
        except OSError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise DamagedChunkError(
                f"A frame of {picture.path} cannot be decoded: {error}."
            ) from error
        return values[np.newaxis, np.newaxis] if is_series else values[np.newaxis]

    axes = {"frame": max(map(len, setpoints)), "y": first.shape[0], "x": first.shape[1]}
    if is_series:
        axes = {"setpoint": len(setpoints), **axes}
    chunks = [size if name in ("y", "x") else 1 for name, size in axes.items()]
    fill = {} if first.no_data is None else {"_FillValue": first.no_data}
    return SlicedArray("counts", label, read, [*axes.values()], first.dtype, [*axes], fill, chunks)


def _can_read(request: Request) -> bool:
    if not isinstance(request.raw, str) or locations.is_url(request.raw):
        return False
    path = Path(request.raw)
    if locations.is_file(request.raw):
        return bool(frame_files([path])) or pictures.has_signature(
            locations.leading_bytes(request.raw)
        )
    is_zarr = any(locations.is_file(str(path / key)) for key in ROOT_KEYS)
    return not is_zarr and locations.is_folder(request.raw) and bool(files_at(path))


def _open_group(request: Request) -> Group:
    files = files_at(Path(request.raw))
    counts = counts_of(request.raw, [frames_in(files)], is_series=False)
    return AssembledGroup(request.raw, "frames", [counts], files)


READER = GroupReader(_can_read, _open_group)

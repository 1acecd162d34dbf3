"""A camera's frames as a folder of TIFF or .npy files, or as one such file."""

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Instrument
from tircal_stream.io import units
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.sliced import Region, SlicedArray
from tircal_stream.io.arrays.zarr_writer import ROOT_KEYS
from tircal_stream.io.rasters import opening, planes, tiff
from tircal_stream.io.rasters.planes import MapGrid, Plane
from tircal_stream.io.stores import locations
from tircal_stream.io.text.ordering import natural_key
from tircal_stream.readers.decoding.assembled import AssembledGroup
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import Request, starts_with

_log = logging.getLogger("tircal_stream")


def frame_files(paths: Iterable[Path]) -> list[Path]:
    """Pick the files of frames, in natural order. Pictures for display count only if there is
    nothing else, so that they are refused by name."""
    files = [path for path in paths if not path.name.startswith(".") and not path.is_dir()]
    raw, for_display = (
        [path for path in files if path.suffix.lower() in suffixes]
        for suffixes in (opening.SUFFIXES, opening.DISPLAY_SUFFIXES)
    )
    return sorted(raw or for_display, key=lambda path: [natural_key(p) for p in path.parts])


def frames_in(paths: Sequence[Path]) -> list[Plane]:
    if len({path.suffix.lower() == ".npy" for path in paths}) > 1:
        raise InputError(
            f"{paths[0].parent} holds both TIFF and .npy files, and so the order of its frames is "
            "unclear. Move one kind elsewhere."
        )
    frames: list[Plane] = []
    for path in paths:
        frames += frames_of(path)
        planes.check_frames(path.parent, len(frames), frames[-1].shape)
    return frames


def frames_of(path: Path) -> list[Plane]:
    """Open the frames of one TIFF or .npy file, and refuse colour pictures."""
    raster = opening.open_stack(path)
    shape = (*raster.stacking, *raster.planes[0].shape)
    if len(shape) == 3 and shape[-1] in (3, 4) and path.suffix.lower() == ".npy":
        raise tiff.colour_error(path)
    if len(shape) > 3:
        raise InputError(f"{path} has shape {shape}, but needs (y, x) or (frame, y, x).")
    return raster.planes


def common_grid(frames: Sequence[Plane]) -> MapGrid | None:
    """Give the map grid that all the frames state, or None if they do not agree on one."""
    grids = {frame.grid for frame in frames}
    return grids.pop() if len(grids) == 1 else None


def files_at(path: Path) -> list[Path]:
    try:
        return frame_files(path.iterdir()) if path.is_dir() else [path]
    except OSError as error:
        raise InputError(f"Cannot list {path}: {error.strerror}.") from error


def _check_counts(frames: Sequence[Plane], instrument: Instrument | None) -> None:
    """Refuse frames that are not all raw counts of one size, type and scale."""
    first = frames[0]
    for frame in frames:
        if frame.dtype.itemsize == 1 and not _has_8_bits(instrument):
            raise InputError(
                f"{frame.path} holds 8-bit values, as a picture for display does. Save the "
                "camera's raw counts. If these are they, state valid_counts = [0, 255] in the "
                "instrument file."
            )
        if frame.shape != first.shape:
            sizes = [" x ".join(map(str, each.shape)) for each in (frame, first)]
            raise InputError(
                f"The frames differ in size: {frame.path} has one of {sizes[0]} pixels, and "
                f"{first.path} of {sizes[1]}."
            )
        if frame.dtype.name != first.dtype.name:
            raise InputError(
                f"The frames differ in type: {frame.path} holds {frame.dtype.name}, and "
                f"{first.path} {first.dtype.name}."
            )
        if (frame.scale, frame.offset) != (first.scale, first.offset):
            raise InputError(f"{frame.path} states another scale or offset than {first.path}.")
        if frame.unit and units.spelling(frame.unit) in units.KELVIN.keys() - {""}:
            raise InputError(f"{frame.path} holds temperatures, in {frame.unit}, and not counts.")


def _has_8_bits(instrument: Instrument | None) -> bool:
    """Whether its counts may fit in a byte, as those of Landsat 4 to 7 do."""
    if instrument is None:
        return False
    is_fixed = all(band.fixed_calibration for band in instrument.bands)
    return is_fixed or (instrument.valid_counts is not None and instrument.valid_counts[1] <= 255)


def _needs_scaling(frame: Plane, instrument: Instrument | None) -> bool:
    """A file may state as its scale the very calibration that the instrument applies."""
    lines = [band.fixed_calibration for band in instrument.bands] if instrument else []
    if (frame.scale, frame.offset) == (1, 0) or any(
        line and np.allclose(line[:2], (frame.offset, frame.scale), rtol=0.01) for line in lines
    ):
        return False
    _log.warning(
        "%s states a scale of %g and an offset of %g. They are applied before the calibration.",
        *(frame.path, frame.scale, frame.offset),
    )
    return True


def _scaled(frame: Plane) -> NDArray[Any]:
    stored = frame.masked()
    if frame.dtype.kind != "f":  # clipped counts cannot be told once they are scaled
        ends = np.iinfo(frame.dtype)
        stored = np.ma.masked_outside(stored, ends.min + 1, ends.max - 1)
    return frame.scaled(stored)


def counts_of(
    request: Request, setpoints: Sequence[Sequence[Plane]], is_series: bool
) -> SlicedArray:
    """Stack frames as ([setpoint,] frame, y, x) counts. A granule's are given as one set point."""
    frames = [frame for each in setpoints for frame in each]
    instrument = request.instrument or request.calibrated_instrument
    _check_counts(frames, instrument)
    first = frames[0]
    dtype, attributes = first.dtype, {}
    counts_in: Callable[[Plane], NDArray[Any]] = Plane.stored
    if _needs_scaling(first, instrument):
        dtype, counts_in = np.result_type(dtype, np.float32), _scaled
    elif any(each.mask or repr(each.no_data) != repr(first.no_data) for each in frames):
        counts_in = Plane.masked
    elif first.fill is not None:  # for which the kernels test at no cost
        attributes = {"_FillValue": first.fill}

    def read(region: Region) -> NDArray[Any]:
        values = counts_in(setpoints[region[0].start if is_series else 0][region[-3].start])
        return values[np.newaxis, np.newaxis] if is_series else values[np.newaxis]

    axes = {"frame": max(map(len, setpoints)), "y": first.shape[0], "x": first.shape[1]}
    if is_series:
        axes = {"setpoint": len(setpoints), **axes}
    chunks = [size if name in ("y", "x") else 1 for name, size in axes.items()]
    return SlicedArray(
        "counts", request.raw, read, [*axes.values()], dtype, [*axes], attributes, chunks
    )


def _can_read(request: Request) -> bool:
    if not isinstance(request.raw, str) or locations.is_url(request.raw):
        return False
    path = Path(request.raw)
    if locations.is_file(request.raw):
        return starts_with(*opening.SIGNATURES)(request.raw) or bool(frame_files([path]))
    is_zarr = any(locations.is_file(str(path / key)) for key in ROOT_KEYS)
    return not is_zarr and locations.is_folder(request.raw) and bool(files_at(path))


def _open_group(request: Request) -> Group:
    files = files_at(Path(request.raw))
    frames = frames_in(files)
    counts = counts_of(request, [frames], is_series=False)
    return AssembledGroup(request.raw, "frames", [counts], files, grid=common_grid(frames))


READER = GroupReader(
    _open_group, suffixes=opening.SUFFIXES, can_read=_can_read, frames_of=frames_of
)

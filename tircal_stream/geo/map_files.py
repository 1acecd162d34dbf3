"""The GeoTIFFs of one map: its values, its flags and its uncertainty."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio

from tircal_stream import provenance
from tircal_stream.calling import File
from tircal_stream.flags import Quality
from tircal_stream.geo.cog import CogWriter, Tile
from tircal_stream.geo.grids import TILE, Grid
from tircal_stream.geo.layers import MAP_FLAGS, Layers
from tircal_stream.io import outputs
from tircal_stream.io.ownership import FileKind

FLAGS, ERRORS = "_quality", "_uncertainty"  # how the names of a map's other two files end

_MOST_THREADS = 4  # that compress
_NOT_SEEN = np.uint16(Quality.NOT_SEEN)


def _quarters(tile: Tile) -> list[Tile]:
    return [tile[row::2, column::2] for row in (0, 1) for column in (0, 1)]


def _halve_values(tile: Tile) -> Tile:
    """The mean of those of each four pixels that have a value."""
    has_value = ~np.isnan(tile)
    total = sum(_quarters(np.where(has_value, tile, 0)))
    with np.errstate(invalid="ignore"):
        return np.asarray(total / sum(_quarters(has_value.view(np.uint8))), tile.dtype)


def _halve_flags(tile: Tile) -> Tile:
    """The flags of all that were seen, so that an overview shows no bad pixel as good."""
    raised = np.bitwise_or.reduce(_quarters(tile)) & ~_NOT_SEEN
    return np.asarray(raised | np.bitwise_and.reduce(_quarters(tile)) & _NOT_SEEN)


class _Format(NamedTuple):
    dtype: str
    no_data: float
    predictor: int
    halve: Callable[[Tile], Tile]
    unit: str
    tags: Mapping[str, str]


_KELVIN = _Format("float32", np.nan, 3, _halve_values, "K", {})
_MEANINGS = {
    "flag_masks": " ".join(map(str, MAP_FLAGS.values())),
    "flag_meanings": " ".join(MAP_FLAGS),
}
_FORMATS = _KELVIN, _Format("uint16", int(_NOT_SEEN), 2, _halve_flags, "", _MEANINGS), _KELVIN


class MapWriter:
    def __init__(self, files: Sequence[CogWriter]) -> None:
        self._files = files

    def write(self, window: Any, bands: Sequence[Layers]) -> None:
        for file, images in zip(self._files, zip(*bands, strict=True), strict=False):
            file.write(window.row_off, window.col_off, np.stack(images, axis=-1))


@contextmanager
def new_files(
    out: File, kind: FileKind, with_errors: bool, overwrite: bool, inputs: outputs.Inputs
) -> Iterator[list[Path]]:
    """The drafts of a map's files. The uncertainty of an earlier map never stays beside them."""
    names = [outputs.companion(out, ending) for ending in ("", FLAGS, ERRORS)]
    count = 3 if with_errors else 2
    with outputs.new_files(names[:count], kind, overwrite, inputs, names[count:]) as drafts:
        yield drafts


@contextmanager
def writing(
    drafts: Sequence[Path], grid: Grid, bands: Sequence[str], tags: Mapping[str, str]
) -> Iterator[MapWriter]:
    """Fill the drafts of `new_files`. What is never written reads as NaN and `not_seen`."""
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)))
        files = [
            CogWriter(
                (grid.height, grid.width),
                np.full((TILE, TILE, len(bands)), form.no_data, form.dtype),
                form.halve,
                stack.enter_context(tempfile.TemporaryFile(dir=draft.parent)),
                threads,
            )
            for draft, form in zip(drafts, _FORMATS, strict=False)
        ]
        yield MapWriter(files)
        for file, draft, form in zip(files, drafts, _FORMATS, strict=False):
            file.finish(draft, _template(grid, bands, tags, form))


def _template(grid: Grid, bands: Sequence[str], tags: Mapping[str, str], form: _Format) -> bytes:
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            height=grid.height,
            width=grid.width,
            count=len(bands),
            crs=grid.crs and grid.crs.to_wkt(),
            transform=grid.transform,
            dtype=form.dtype,
            nodata=form.no_data,
            compress="deflate",
            predictor=form.predictor,
            interleave="pixel",
            tiled=True,
            blockxsize=TILE,
            blockysize=TILE,
            sparse_ok=True,
            bigtiff="no",
            endianness="little",
        ) as file:
            file.descriptions, file.units = bands, [form.unit] * len(bands)
            file.update_tags(comment=provenance.SIGNATURE, **tags, **form.tags)
        return bytes(memory.read())

"""Copy counts of any strides into image order."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import LANE_BYTES, LANES, Span, kernel, prefetch, transpose_tile

_LEAST_ITEMS = 1 << 14  # below this NumPy is done before the tiles are planned
_PANEL_COLUMNS = 256
_PANEL_GROUPS = 4


def copy_reordered(source: NDArray[Any], target: NDArray[Any]) -> None:
    """`target[...] = source`, with vector shuffles when only the target's last axis is dense."""
    size, shape = source.itemsize, source.shape
    extents = None
    if source.dtype == target.dtype and source.size >= _LEAST_ITEMS and source.flags.aligned:
        extents = _extents(shape, source.strides, target.strides, size)
    if extents is None:
        np.copyto(target, source, casting="unsafe")
        return
    starts, rows = _plan_tiles(shape[:-1], source.strides[:-1], target.strides[:-1], size)
    memory: Any = Span(source, extents[0]), Span(target, extents[1])
    transpose(memory[0], starts, source.strides[-1] // size, memory[1], rows, shape[-1])


@lru_cache(maxsize=256)
def _extents(
    shape: tuple[int, ...],
    source_strides: tuple[int, ...],
    target_strides: tuple[int, ...],
    size: int,
) -> list[int] | None:
    """The items from the first to the last of each array; None if the kernel does not suit them."""
    if size < 2 or shape[-1] < 2 or source_strides[-1] == size or target_strides[-1] != size:
        return None
    extents = []
    for strides in (source_strides, target_strides):
        axes = [(n, stride) for n, stride in zip(shape, strides, strict=True) if n > 1]
        if any(stride <= 0 or stride % size for _, stride in axes):
            return None
        extents.append(sum((n - 1) * stride for n, stride in axes) // size + 1)
    return extents


@lru_cache(maxsize=8)
def _plan_tiles(
    shape: tuple[int, ...],
    source_strides: tuple[int, ...],
    target_strides: tuple[int, ...],
    size: int,
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Group the lines whose items share a vector in the source, and say where each line goes."""
    lines = np.indices(shape, dtype=np.int64).reshape(len(shape), -1)
    side = LANE_BYTES // size
    group, item = np.divmod(np.array(source_strides) @ lines // size, side)
    groups, group = np.unique(group, return_inverse=True)
    rows = np.full((len(groups), side), -1, np.int64)
    rows[group, item] = np.array(target_strides) @ lines // size
    return groups * side, rows


@kernel
def transpose(
    source: NDArray[Any],
    starts: NDArray[np.int64],
    stride: int,
    target: NDArray[Any],
    rows: NDArray[np.int64],
    columns: int,
) -> None:
    """target[rows[g, i] + c] = source[starts[g] + i + c * stride], wherever rows[g, i] >= 0."""
    groups, side = rows.shape
    width = LANES * side
    for panel in range(0, columns, _PANEL_COLUMNS):
        tiles = (min(_PANEL_COLUMNS, columns - panel) + width - 1) // width
        for first_group in range(0, groups, _PANEL_GROUPS):
            for tile in range(tiles):
                # The last tile steps back over its neighbour, to stay whole.
                column = max(min(panel + tile * width, columns - width), 0)
                end = min(column + width, columns)
                # No processor foresees so many short rows, so ask for the next groups' now.
                last_ahead = min(first_group + 2 * _PANEL_GROUPS, groups) - 1
                for ahead in range(column, end):
                    prefetch(source.ctypes, starts[last_ahead] + side - 1 + ahead * stride)
                for group in range(first_group, min(first_group + _PANEL_GROUPS, groups)):
                    if group + _PANEL_GROUPS < groups:
                        for item in range(side):
                            prefetch(target.ctypes, rows[group + _PANEL_GROUPS, item] + end)
                    start = starts[group] + column * stride
                    if end - column == width and start + (width - 1) * stride + side <= source.size:
                        transpose_tile(
                            source.ctypes,
                            start,
                            stride,
                            target.ctypes,
                            rows.ctypes,
                            group * side,
                            column,
                        )
                        continue
                    for item in range(side):
                        if rows[group, item] >= 0:
                            for c in range(column, end):
                                value = source[starts[group] + item + c * stride]
                                target[rows[group, item] + c] = value

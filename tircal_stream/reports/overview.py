"""Small pictures of a product's large images, made a chunk at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.product.reader import Product

_MOST_FRAMES = 8  # of a camera, laid end to end


@dataclass(frozen=True)
class Overview:
    band: str
    variable: str
    units: str
    values: NDArray[np.float32]  # one pixel from each block
    flags: NDArray[np.uint8]  # every flag raised anywhere in each block
    good: NDArray[np.bool_]  # where the pixel in `values` has no flag
    extent: tuple[int, int]  # lines and columns


def overview(product: Product, band: str, size: int, all_frames: bool = True) -> Overview:
    thermal = band in product.names()
    candidates = ("brightness_temperature", "radiance") if thermal else ("corrected_counts",)
    variable = next(name for name in candidates if product.has(name))
    index = product.names("band" if thermal else "reflective_band").index(band)
    array = product.group[variable]
    lines, columns = math.prod(array.shape[1:-1]), array.shape[-1]
    if len(array.shape) == 4 and not all_frames:
        lines = min(lines, _MOST_FRAMES * array.shape[2])
    down, across = (-(-extent // size) for extent in (lines, columns))
    shape = (-(-lines // down), -(-columns // across))
    values, flags, good = (
        np.empty(shape, np.float32),
        np.zeros(shape, np.uint8),
        np.empty(shape, bool),
    )
    line = 0
    quality: Any = product.band_rows("quality" if thermal else "reflective_quality", index)
    for (_, image), (_, marks) in zip(product.band_rows(variable, index), quality, strict=True):
        image, marks = (part.reshape(-1, columns)[: lines - line] for part in (image, marks))
        blocks = (line + np.arange(len(image))) // down
        sampled = np.s_[-line % down :: down, ::across]
        values[blocks[sampled[0]]], good[blocks[sampled[0]]] = image[sampled], marks[sampled] == 0
        for block in np.unique(blocks):
            merged = np.bitwise_or.reduce(marks[blocks == block], axis=0)
            flags[block] |= np.bitwise_or.reduceat(merged, np.arange(0, columns, across))
        if (line := line + len(image)) >= lines:
            break
    return Overview(
        band,
        variable,
        str(array.attributes.get("units", "")),
        values,
        flags,
        good,
        (lines, columns),
    )

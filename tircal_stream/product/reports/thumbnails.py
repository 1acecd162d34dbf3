"""Small pictures of a product's large images, made a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tircal_stream.product.reader import Product

FRAMES_SHOWN = 4


@dataclass(frozen=True)
class Thumbnail:
    """One band of a scanner, or one frame of a camera's band, cut into blocks."""

    band: str
    variable: str
    units: str
    values: NDArray[np.float32]  # one pixel from each block
    flags: NDArray[np.uint8]  # every flag raised anywhere in each block
    good: NDArray[np.bool_]  # where the pixel in `values` has no flag
    extent: tuple[int, int]  # lines and columns
    frame: int | None = None  # its index in the source


@dataclass(frozen=True)
class _BandImages:
    """Where a band lies in a product."""

    variable: str
    quality: str
    index: int

    @classmethod
    def of(cls, product: Product, band: str) -> "_BandImages":
        if band not in product.names():
            index = product.names("reflective_band").index(band)
            return cls("corrected_counts", "reflective_quality", index)
        variable = "brightness_temperature" if product.has("brightness_temperature") else "radiance"
        return cls(variable, "quality", product.names().index(band))


def _merged_flags(flags: NDArray[np.uint8], down: int, across: int) -> NDArray[np.uint8]:
    by_line = np.bitwise_or.reduceat(flags, np.arange(0, len(flags), down), axis=0)
    return np.bitwise_or.reduceat(by_line, np.arange(0, flags.shape[1], across), axis=1)


def _scanner_thumbnail(product: Product, band: str, size: int) -> Thumbnail:
    """Shrink a scanner's band to at most `size` blocks each way."""
    images = _BandImages.of(product, band)
    array = product.group[images.variable]
    lines, columns = array.shape[1:]
    down, across = -(-lines // size), -(-columns // size)
    shape = (-(-lines // down), -(-columns // across))
    values, good = np.empty(shape, np.float32), np.empty(shape, bool)
    flags = np.zeros(shape, np.uint8)
    chunks = zip(
        product.band_chunks(images.variable, images.index),
        product.band_chunks(images.quality, images.index),
        strict=True,
    )
    for (rows, image), (_, quality) in chunks:
        blocks = np.array(rows) // down
        sampled = np.s_[-rows.start % down :: down, ::across]
        values[blocks[sampled[0]]], good[blocks[sampled[0]]] = image[sampled], quality[sampled] == 0
        for block in np.unique(blocks):
            flags[block] |= _merged_flags(quality[blocks == block], down, across)[0]
    units = str(array.attributes.get("units", ""))
    return Thumbnail(band, images.variable, units, values, flags, good, (lines, columns))


def _frame_thumbnails(product: Product, band: str, size: int) -> list[Thumbnail]:
    """Shrink a few of a camera's frames, evenly spread from the first to the last."""
    images = _BandImages.of(product, band)
    array, numbers = product.group[images.variable], product.read("frame")
    frames, lines, columns = array.shape[1:]
    step = -(-max(lines, columns) // size)
    thumbnails = []
    for frame in np.unique(np.linspace(0, frames - 1, FRAMES_SHOWN).round().astype(int)).tolist():
        region = range(images.index, images.index + 1), range(frame, frame + 1)
        values = product.read(images.variable, *region)[0, 0]
        quality = product.read(images.quality, *region)[0, 0]
        thumbnails.append(
            Thumbnail(
                band=band,
                variable=images.variable,
                units=str(array.attributes.get("units", "")),
                values=values[::step, ::step],
                flags=_merged_flags(quality, step, step),
                good=quality[::step, ::step] == 0,
                extent=(lines, columns),
                frame=int(numbers[frame]),
            )
        )
    return thumbnails


def of_bands(product: Product, bands: Sequence[str], size: int) -> list[Thumbnail]:
    """Make a thumbnail of each of a scanner's bands, or a few of each of a camera's."""
    if product.is_camera:
        return [each for band in bands for each in _frame_thumbnails(product, band, size)]
    return [_scanner_thumbnail(product, band, size) for band in bands]

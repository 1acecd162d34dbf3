"""A product's radiance, averaged onto the cells of a reference image.

A camera's frames are laid end to end, so that both are always (line, column) images.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tircal_stream.arraymath import Indices
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Planck
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.lab.vicarious.reference import Reference
from tircal_stream.product.reader import Product

MOST_CELLS = 250_000

_LEAST_GOOD = 0.9  # of a cell's pixels
_STRIP_ITEMS = 4_000_000


class Cells(NamedTuple):
    radiance: Floats  # ours: the mean of a cell's good pixels
    pixels: Floats  # how many those are
    kelvin: Floats  # the reference's


@dataclass(frozen=True)
class _Grid:
    """Which cell each pixel lies in. Only every `stride`-th cell, both ways, is used."""

    row_of_line: Indices
    first_columns: Indices  # the first of our columns in each column of cells
    rows: int
    stride: int

    @classmethod
    def of(cls, image: tuple[int, ...], cells: tuple[int, ...]) -> "_Grid":
        """Both shapes are (y, x) or (frame, y, x). One image may serve for all of the frames."""
        same_frames = cells[:-2] in (image[:-2], ())
        if not same_frames or not (0 < cells[-2] <= image[-2] and 0 < cells[-1] <= image[-1]):
            raise InputError(
                f"The reference's grid {cells} does not fit the product's {image}. It must cover "
                "the same ground, at the same or a coarser resolution."
            )
        row_in_frame = _cell_of_each_pixel(image[-2], cells[-2])
        frames = np.arange(math.prod(image[:-2]))
        first_rows = frames * cells[-2] if len(cells) == 3 else np.zeros_like(frames)
        column = _cell_of_each_pixel(image[-1], cells[-1])
        return cls(
            row_of_line=(first_rows[:, None] + row_in_frame).ravel(),
            first_columns=np.flatnonzero(np.diff(column, prepend=-1)),
            rows=math.prod(cells[:-1]),
            stride=math.ceil(math.sqrt(math.prod(cells) / MOST_CELLS)),
        )

    def zeros(self) -> Floats:
        return np.zeros((-(-self.rows // self.stride), len(self.first_columns[:: self.stride])))

    def add(self, totals: Floats, rows: Indices, values: Floats) -> None:
        """Add (line, column) values, which lie in these rows of cells, to their cells."""
        by_cell = np.add.reduceat(values, self.first_columns, axis=1, dtype=float)
        np.add.at(totals, rows // self.stride, by_cell[:, :: self.stride])


def _cell_of_each_pixel(pixels: int, cells: int) -> Indices:
    """A pixel belongs to the cell that holds its centre."""
    return ((np.arange(pixels) + 0.5) * cells / pixels).astype(np.int64)


def matched_cells(product: Product, band: Band, planck: Planck, reference: Reference) -> Cells:
    """A sample of the cells that both the product and the reference see."""
    variable = "radiance" if product.has("radiance") else "brightness_temperature"
    shape = product.group[variable].shape[1:]
    band_place = _band_place(reference, product, band, rank=len(shape))
    grid = _Grid.of(shape, reference.shape[len(band_place) :])

    radiance_sum, good_pixels, all_pixels = grid.zeros(), grid.zeros(), grid.zeros()
    index, first_line = product.names().index(band.name), 0
    chunks = zip(
        product.band_chunks(variable, index), product.band_chunks("quality", index), strict=True
    )
    for (_, values), (_, flags) in chunks:
        values, flags = values.reshape(-1, shape[-1]), flags.reshape(-1, shape[-1])
        rows = grid.row_of_line[first_line : first_line + len(values)]
        first_line += len(values)
        sampled = rows % grid.stride == 0
        rows, values, good = rows[sampled], values[sampled], flags[sampled] == 0
        radiance = values if variable == "radiance" else band.model(planck).radiance(values)
        grid.add(radiance_sum, rows, np.where(good, radiance, 0))
        grid.add(good_pixels, rows, good)
        grid.add(all_pixels, rows, np.ones_like(good))

    kelvin = _sampled_kelvin(reference, band_place, grid.stride)
    matched = (good_pixels >= _LEAST_GOOD * all_pixels) & np.isfinite(kelvin)
    return Cells(
        radiance_sum[matched] / good_pixels[matched], good_pixels[matched], kelvin[matched]
    )


def _band_place(reference: Reference, product: Product, band: Band, rank: int) -> list[range]:
    """Where the band lies on the reference's band axis; nowhere if it has none."""
    if len(reference.shape) in (rank, 2):
        return []
    names = [name.casefold() for name in reference.band_names or product.names()]
    has_band_axis = len(reference.shape) == rank + 1 and len(names) == reference.shape[0]
    if not has_band_axis or band.name.casefold() not in names:
        axes = "frame, y, x" if rank == 3 else "y, x"
        raise InputError(
            f"The reference {reference.label} has shape {reference.shape}, but needs ({axes}), or "
            f"(band, {axes}) with the product's bands, '{band.name}' among them."
        )
    index = names.index(band.name.casefold())
    return [range(index, index + 1)]


def _sampled_kelvin(reference: Reference, band_place: list[range], stride: int) -> Floats:
    outer, *inner = reference.shape[len(band_place) :]
    step = max(_STRIP_ITEMS // math.prod(inner), 1)
    strips, first_row = [], 0
    for start in range(0, outer, step):
        strip = reference.read([*band_place, range(start, min(start + step, outer))])
        rows = strip.reshape(-1, inner[-1])
        strips.append(rows[-first_row % stride :: stride, ::stride].copy())
        first_row += len(rows)
    return np.vstack(strips)

"""A reference temperature image, and a product's radiance averaged onto its grid."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Planck
from tircal_stream.product.layout import MARKER
from tircal_stream.product.reader import Product
from tircal_stream.sources import members
from tircal_stream.spectral.model import Floats
from tircal_stream.storage.arrays import read_names
from tircal_stream.storage.locations import StorageOptions, open_store
from tircal_stream.storage.zarr_arrays import ZarrGroup

MOST_CELLS = 250_000

_USUAL_NAMES = ("brightness_temperature", "temperature", "true_temperature")
_LEAST_GOOD = 0.9  # of a cell's pixels
_STRIP_ITEMS = 4_000_000


@dataclass(frozen=True)
class Reference:
    label: str
    shape: tuple[int, ...]
    read: Callable[[list[range]], Floats]  # kelvin, NaN in gaps
    band_names: list[str] | None = None


class Cells(NamedTuple):
    radiance: Floats  # ours: the mean of a cell's good pixels
    pixels: Floats  # how many those are
    kelvin: Floats  # the reference's


def open_reference(
    location: str, variable: str | None, celsius: bool, options: StorageOptions = None
) -> Reference:
    """A .npy file, or an array in a Zarr group."""
    if location.lower().endswith(".npy"):
        try:
            image = np.load(os.path.expanduser(location), mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read the reference {location}: {error}.") from error
        if image.dtype.kind not in "iuf":
            raise InputError(f"The reference {location} holds {image.dtype}, not temperatures.")
        return Reference(
            location,
            image.shape,
            lambda region: (
                image[tuple(slice(r.start, r.stop) for r in region)] + np.float64(273.15 * celsius)
            ),
        )
    group = ZarrGroup(open_store(location, options))
    if MARKER in group.attributes:
        Product(group).require_complete()
    array = group[variable] if variable else next(filter(None, map(group.get, _USUAL_NAMES)), None)
    if array is None:
        raise InputError(
            f"{group.store.label} has no array named {' or '.join(_USUAL_NAMES)}. Give --variable."
        )
    if (array.dimensions or ())[-2:] == ("x", "y"):
        raise InputError(f"{array.subject} ends in (x, y). Transpose it to (y, x).")
    names = group.get("band") if (array.dimensions or [""])[0] == "band" else None

    def read(region: list[range]) -> Floats:
        kelvin, stated = members.read_kelvin(array, group.log, coordinate=False, region=region)
        return kelvin + 273.15 * (celsius and not stated)

    return Reference(
        group.store.label, array.shape, read, None if names is None else read_names(names)
    )


def _band_prefix(reference: Reference, product: Product, band: Band, rank: int) -> list[range]:
    """The band's place in a reference that has a band axis before its `rank` others."""
    if len(reference.shape) == rank:
        return []
    names = [name.casefold() for name in reference.band_names or product.names()]
    if (
        len(reference.shape) != rank + 1
        or len(names) != reference.shape[0]
        or band.name.casefold() not in names
    ):
        axes = "frame, y, x" if rank == 3 else "y, x"
        raise InputError(
            f"The reference {reference.label} has shape {reference.shape}, but needs ({axes}), or "
            f"(band, {axes}) with the product's bands, '{band.name}' among them."
        )
    index = names.index(band.name.casefold())
    return [range(index, index + 1)]


def matched_cells(product: Product, band: Band, planck: Planck, reference: Reference) -> Cells:
    """A sample of the cells that both the product and the reference see."""
    source = "radiance" if product.has("radiance") else "brightness_temperature"
    shape = product.group[source].shape[1:]
    # One image for all of a camera's frames: it stared at one scene.
    single = len(shape) == 3 and len(reference.shape) == 2
    prefix = _band_prefix(reference, product, band, len(shape) - single)
    grid = (1,) * single + reference.shape[len(prefix) :]
    if (
        0 in grid
        or any(cells > pixels for cells, pixels in zip(grid, shape, strict=True))
        or not (single or grid[:-2] == shape[:-2])
    ):
        raise InputError(
            f"The reference's grid {grid} does not fit the product's {shape}. It must cover the "
            "same ground, at the same or a coarser resolution."
        )
    stride = math.ceil(math.sqrt(math.prod(grid) / MOST_CELLS))
    # A pixel belongs to the cell that holds its centre. A camera's frames are laid end to end.
    row_of, column_of = (
        ((np.arange(p) + 0.5) * c / p).astype(int)
        for p, c in zip(shape[-2:], grid[-2:], strict=True)
    )
    if len(shape) == 3:
        row_of = (np.arange(shape[0])[:, None] * grid[1] * (not single) + row_of).ravel()
    edges = np.flatnonzero(np.diff(column_of, prepend=-1))
    sums = np.zeros((3, -(-math.prod(grid[:-1]) // stride), len(edges[::stride])))
    index, line = product.names().index(band.name), 0
    for (_, values), (_, flags) in zip(
        product.band_rows(source, index), product.band_rows("quality", index), strict=True
    ):
        rows = row_of[line : (line := line + values.size // shape[-1])]
        sampled = rows % stride == 0
        values, good = (
            values.reshape(len(rows), -1)[sampled],
            flags.reshape(len(rows), -1)[sampled] == 0,
        )
        radiance = values if source == "radiance" else band.model(planck).radiance(values)
        for total, part in zip(
            sums, (np.where(good, radiance, 0), good, np.ones_like(good)), strict=True
        ):
            np.add.at(
                total,
                rows[sampled] // stride,
                np.add.reduceat(part, edges, axis=1, dtype=float)[:, ::stride],
            )
    kelvin = _sample(reference, prefix, stride)
    seen = (sums[1] >= _LEAST_GOOD * sums[2]) & np.isfinite(kelvin)
    return Cells(sums[0][seen] / sums[1][seen], sums[1][seen], kelvin[seen])


def _sample(reference: Reference, prefix: list[range], stride: int) -> NDArray[Any]:
    outer, *inner = reference.shape[len(prefix) :]
    step = max(_STRIP_ITEMS // math.prod(inner), 1)
    strips, line = [], 0
    for start in range(0, outer, step):
        lines = reference.read([*prefix, range(start, min(start + step, outer))]).reshape(
            -1, inner[-1]
        )
        strips.append(lines[-line % stride :: stride, ::stride].copy())
        line += len(lines)
    return np.vstack(strips)

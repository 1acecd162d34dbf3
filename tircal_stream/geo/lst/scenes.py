"""Bands that show the same ground at each pixel: a map, or a registered product."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from tircal_stream import limits
from tircal_stream.calling import File
from tircal_stream.errors import InputError
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.geo import product_frames
from tircal_stream.geo.grids import Grid
from tircal_stream.geo.layers import Layers
from tircal_stream.geo.map_files import ERRORS, FLAGS
from tircal_stream.geo.resampling import GriddedField
from tircal_stream.io.outputs import companion
from tircal_stream.io.rasters import quantities
from tircal_stream.product.reader import Product

# The flags that say why a pixel has no temperature.
_EXPLAINING = np.uint16(NO_VALUE | Quality.SATURATED | Quality.NONPOSITIVE_RADIANCE)


@dataclass(frozen=True)
class Scene:
    label: str
    bands: list[str]
    grid: Grid
    windows: Iterable[Any]
    read: Callable[[str, Any], Layers]  # a band's name, and a window
    has_errors: bool
    paths: list[Path]
    fields: Sequence[quantities.Field] = ()  # to account for, once they have been read
    product: Product | None = None


def of_map(path: File, stack: ExitStack) -> Scene:
    """Any GeoTIFF of temperatures will do. Its flags and errors are read if they lie beside it."""
    kelvin = GriddedField.open(path, "map", quantities.KELVIN, stack)
    limits.check_limit(
        f"The number of pixels in {path}", math.prod(kelvin.shape), limits.MAP_PIXELS
    )
    if (quantity := kelvin.raster.tags.get("quantity")) not in (None, "brightness_temperature"):
        raise InputError(f"{path} holds {quantity}, and not brightness temperatures.")
    flags = _beside(kelvin, FLAGS, quantities.ANYTHING, stack)
    errors = _beside(kelvin, ERRORS, quantities.KELVIN_ERROR, stack)
    if quantity and not flags:
        raise InputError(f"The flags of {path} must lie beside it, in {companion(path, FLAGS)}.")
    if flags and flags.raster.planes[0].dtype.kind == "f":
        raise InputError(f"{flags.subject} holds fractions, and not the flags of {path}.")
    names = [plane.name or str(number) for number, plane in enumerate(kelvin.raster.planes, 1)]

    def read(name: str, window: Any) -> Layers:
        band, part = names.index(name), window.toslices()
        values = kelvin.read(band, part).astype(np.float32, copy=False)
        raised = np.zeros(values.shape, np.uint16)
        if flags:
            raised = flags.raster.planes[band].stored(part).astype(np.uint16)
        is_unexplained = np.isnan(values) & (raised & _EXPLAINING == 0)
        raised[is_unexplained] |= np.uint16(Quality.MISSING)
        return Layers(values, raised, errors.read(band, part) if errors else None)

    paths = [each.path for each in (kelvin, flags, errors) if each]
    fields = [each for each in (kelvin, errors) if each]
    return Scene(
        str(path), names, kelvin.grid, kelvin.grid.tiles(), read, bool(errors), paths, fields
    )


def _beside(
    kelvin: GriddedField, ending: str, quantity: quantities.Quantity, stack: ExitStack
) -> GriddedField | None:
    if not os.path.exists(name := companion(kelvin.path, ending)):
        return None
    field = GriddedField.open(name, "file", quantity, stack)
    if (field.grid, field.raster.stacking) != (kelvin.grid, kelvin.raster.stacking):
        raise InputError(f"{field.subject} does not belong to {kelvin.path}: their grids differ.")
    return field


def of_product(product: Product) -> Scene:
    if product.is_camera:
        raise InputError(
            f"The bands of {product.label} see different ground in one frame. Make a map of it "
            "with `tircal map`, and give that."
        )
    if not (product.options.register and product.has("quality")):
        raise InputError(
            f"The bands of {product.label} may see different ground at each pixel. Calibrate it "
            "with --register."
        )
    product.require_undamaged()
    _, lines, columns = product.group["quality"].shape

    def read(name: str, window: Any) -> Layers:
        return product_frames.read_layers(product, name, range(*window.toranges()[0]))

    return Scene(
        product.label,
        product.names(),
        Grid(None, rasterio.Affine.identity(), lines, columns),
        [Window(0, row.start, columns, len(row)) for row in product.chunk_ranges("quality")],
        read,
        product_frames.has_errors(product),
        product.paths,
        product=product,
    )

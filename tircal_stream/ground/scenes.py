"""Bands that show the same ground at each pixel: a map, or a registered product."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from tircal_stream.calling import File
from tircal_stream.errors import InputError
from tircal_stream.flags import Quality
from tircal_stream.ground import product_frames
from tircal_stream.ground.grids import Grid
from tircal_stream.ground.layers import Layers
from tircal_stream.ground.map_files import ERRORS, FLAGS
from tircal_stream.ground.rasters import Raster
from tircal_stream.product.reader import Product
from tircal_stream.storage.locations import portable
from tircal_stream.storage.outputs import companion


@dataclass(frozen=True)
class Scene:
    label: str
    bands: list[str]
    grid: Grid
    windows: Iterable[Any]
    read: Callable[[str, Any], Layers]  # a band's name, and a window
    has_errors: bool
    paths: list[Path]
    product: Product | None = None


def of_map(path: File, stack: ExitStack) -> Scene:
    """Any GeoTIFF of kelvin will do. Its flags and errors are read if they lie beside it."""
    kelvin = Raster(path, "map", stack)
    if (quantity := kelvin.file.tags().get("quantity")) not in (None, "brightness_temperature"):
        raise InputError(f"{path} holds {quantity}, and not brightness temperatures.")
    beside = {
        ending: Raster(name, "file", stack)
        for ending in (FLAGS, ERRORS)
        if Path(portable(name := companion(path, ending))).exists()
    }
    if quantity and FLAGS not in beside:
        raise InputError(f"The flags of {path} must lie beside it, in {companion(path, FLAGS)}.")
    for each in beside.values():
        if (each.grid, each.file.count) != (kelvin.grid, kelvin.file.count):
            raise InputError(f"{each.subject} does not belong to {path}: their grids differ.")
    names = [name or str(number) for number, name in enumerate(kelvin.file.descriptions, 1)]

    def read(name: str, window: Any) -> Layers:
        band = names.index(name)
        values = kelvin.read(window, band)
        flags = np.where(np.isnan(values), Quality.MISSING, 0)
        if FLAGS in beside:
            flags = beside[FLAGS].file.read(band + 1, window=window)
        errors = beside[ERRORS].read(window, band) if ERRORS in beside else None
        return Layers(values, flags.astype(np.uint16), errors)

    paths = [each.path for each in (kelvin, *beside.values())]
    return Scene(str(path), names, kelvin.grid, kelvin.grid.tiles(), read, ERRORS in beside, paths)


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
        [Window(0, row.start, columns, len(row)) for row in product.rows("quality")],
        read,
        product_frames.has_errors(product),
        product.paths,
        product,
    )

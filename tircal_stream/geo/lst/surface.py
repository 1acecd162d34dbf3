"""Write the land surface temperature of a scene, as a GeoTIFF or as Zarr."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tircal_stream import provenance
from tircal_stream.calling import File, Progress, reporting_to
from tircal_stream.errors import InputError, suggestion
from tircal_stream.flags import Quality
from tircal_stream.geo import map_files
from tircal_stream.geo.grids import Grid
from tircal_stream.geo.layers import Layers
from tircal_stream.geo.lst import split_window
from tircal_stream.geo.lst.conditions import Condition
from tircal_stream.geo.lst.scenes import Scene
from tircal_stream.geo.lst.split_window import Conditions, InputErrors, SplitWindow
from tircal_stream.io import outputs
from tircal_stream.io.ownership import SURFACE_MAP, StoreKind
from tircal_stream.io.rasters.opening import TIFF_SUFFIXES
from tircal_stream.product.layout import ATTRIBUTES
from tircal_stream.product.reader import Product

_log = logging.getLogger("tircal_stream")

MARKER, FORMAT = "tircal_lst", 1
_NAME = "land_surface_temperature"
_PLACES = ("latitude", "longitude")
_IMAGES = {
    _NAME: {"standard_name": "surface_temperature", "units": "K"},
    "quality": ATTRIBUTES["quality"],
    f"{_NAME}_uncertainty": {"standard_name": "surface_temperature standard_error", "units": "K"},
}
_KIND = StoreKind("surface temperature", MARKER, (*_IMAGES, *_PLACES))


def choose_bands(scene: Scene, wanted: Sequence[str] | None) -> list[str]:
    known = {name.casefold(): name for name in scene.bands}
    if len(names := wanted or scene.bands) != 2 or names[0].casefold() == names[1].casefold():
        raise InputError(
            f"A split window takes two bands, and {scene.label} has {', '.join(scene.bands)}. Name "
            "two with --bands, in the order that the coefficients were fitted for."
        )
    for name in names:
        if name.casefold() not in known:
            raise InputError(f"{scene.label} has no band '{name}'. {suggestion(name, scene.bands)}")
    return [known[name.casefold()] for name in names]


class _ZarrWriter:
    def __init__(self, group: zarr.Group, product: Product) -> None:
        self._product, flags = product, product.group["quality"]
        self._places = [name for name in _PLACES if product.has(name)]
        coordinates = {"coordinates": " ".join(self._places)} if self._places else {}
        self._arrays = {
            name: group.create_array(
                name,
                shape=flags.shape[1:],
                chunks=flags.chunks[1:],
                dtype=product.group[name].dtype if name in ATTRIBUTES else "float32",
                fill_value=int(Quality.MISSING) if name == "quality" else np.nan,
                dimension_names=("y", "x"),
                attributes=_IMAGES[name] | coordinates if name in _IMAGES else ATTRIBUTES[name],
            )
            for name in (*_IMAGES, *self._places)
        }

    def write(self, window: Any, bands: Sequence[Layers]) -> None:
        lines = range(*window.toranges()[0])
        images = [*bands[0], *(self._product.read(name, lines) for name in self._places)]
        for array, values in zip(self._arrays.values(), images, strict=True):
            array[lines.start : lines.stop] = np.asarray(values, array.dtype)


@contextmanager
def _new_store(
    out: File, product: Product, tags: Mapping[str, str], overwrite: bool, inputs: Sequence[Path]
) -> Iterator[_ZarrWriter]:
    store = outputs.open_output(out)
    if store.path is None:
        raise InputError("This output must be a local folder, not a URL.")
    attributes = {"Conventions": "CF-1.11", MARKER: FORMAT, "complete": 1, **tags}
    with outputs.new_store(store, _KIND, overwrite, inputs) as draft:
        yield _ZarrWriter(zarr.create_group(draft.path, attributes=attributes), product)


@contextmanager
def _new_map(
    out: File, grid: Grid, tags: Mapping[str, str], overwrite: bool, inputs: Sequence[Path]
) -> Iterator[map_files.MapWriter]:
    with (
        map_files.new_files(out, SURFACE_MAP, True, overwrite, inputs) as drafts,
        map_files.writing(drafts, grid, [_NAME], tags) as writer,
    ):
        yield writer


def write_surface(
    scene: Scene,
    bands: Sequence[str],
    window: SplitWindow,
    conditions: tuple[Condition, Condition],
    errors: InputErrors,
    out: File,
    overwrite: bool,
    progress: Progress | None,
) -> None:
    """`conditions` are the emissivity and the water vapour."""
    tags = {
        "quantity": _NAME,
        "history": provenance.history(f"lst {scene.label}"),
        "split_window": json.dumps({"coefficients": window.coefficients, "bands": bands}),
    }
    fields = [*scene.fields, *(each.field for each in conditions if each.field)]
    inputs = [*scene.paths, *(field.path for field in fields)]
    output: AbstractContextManager[map_files.MapWriter | _ZarrWriter]
    if Path(out).suffix.lower() in TIFF_SUFFIXES:
        output = _new_map(out, scene.grid, tags, overwrite, inputs)
    elif scene.product:
        output = _new_store(out, scene.product, tags, overwrite, inputs)
    else:
        raise InputError(f"The result for a map is a map, so {out} must end in .tif.")
    windows = list(scene.windows)
    for condition in conditions:
        condition.check_cover(windows)
    with output as writer:
        for part in reporting_to(progress)(windows):
            first, second = (scene.read(name, part) for name in bands)
            here = Conditions(*conditions[0].at(part), *conditions[1].at(part))
            writer.write(
                part, [split_window.surface_temperature(window, first, second, here, errors)]
            )
        for field in fields:
            field.account()
    if not scene.has_errors:
        _log.warning(
            "%s has no uncertainty, so the result's leaves out that of the bands. Calibrate with "
            "--products uncertainty.",
            scene.label,
        )
    if window.uncertainty is None:
        _log.warning("The coefficients state no uncertainty, so the result's leaves theirs out.")

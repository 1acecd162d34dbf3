"""A reference temperature image, read a strip at a time."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import read_names
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.rasters import opening
from tircal_stream.io.rasters.quantities import KELVIN, Field
from tircal_stream.io.stores.locations import Location, StorageOptions, open_store, portable
from tircal_stream.product.layout import MARKER
from tircal_stream.product.reader import Product
from tircal_stream.readers.decoding import members

_USUAL_NAMES = ("brightness_temperature", "temperature", "true_temperature")
REFERENCE_KELVIN = KELVIN._replace(most=1500)
_ZERO_CELSIUS = np.float64(273.15)


@dataclass(frozen=True)
class Reference:
    label: str
    path: Path | None
    shape: tuple[int, ...]
    read: Callable[[list[range]], Floats]  # kelvin, NaN in gaps
    band_names: list[str] | None = None


def open_reference(
    location: Location,
    variable: str | None,
    celsius: bool,
    options: StorageOptions,
    stack: ExitStack,
) -> Reference:
    """A .npy file, a TIFF, or an array in a Zarr group. A file stays open as long as `stack`."""
    is_named = isinstance(location, str | os.PathLike)
    if is_named and os.fsdecode(location).lower().endswith(opening.SUFFIXES):
        return _from_raster(Path(portable(location)), celsius, stack)
    return _from_zarr(ZarrGroup(open_store(location, options)), variable, celsius)


def _from_raster(path: Path, celsius: bool, stack: ExitStack) -> Reference:
    subject = f"The reference {path}"
    raster = opening.open_raster(path, subject, stack)
    field = Field(raster, REFERENCE_KELVIN, subject, "C" if celsius else "K")
    shape = (*raster.stacking, *field.shape)
    indices = np.arange(len(raster.planes)).reshape(raster.stacking)

    def read(region: list[range]) -> Floats:
        region = [*region, *map(range, shape[len(region) :])]
        *along, rows, columns = (slice(each.start, each.stop) for each in region)
        images = [field.read(int(index), (rows, columns)) for index in np.ravel(indices[*along])]
        return np.array(images, np.float64).reshape([len(each) for each in region])

    return Reference(str(path), path, shape, read)


def _from_zarr(group: ZarrGroup, variable: str | None, celsius: bool) -> Reference:
    if MARKER in group.attributes:
        Product(group).require_complete()
    array = group[variable] if variable else next(filter(None, map(group.get, _USUAL_NAMES)), None)
    if array is None:
        raise InputError(
            f"{group.store.label} has no array named {' or '.join(_USUAL_NAMES)}. Give --variable."
        )
    dimensions = array.dimensions or ()
    if dimensions[-2:] == ("x", "y"):
        raise InputError(f"{array.subject} ends in (x, y). Transpose it to (y, x).")
    band_names = None
    if dimensions[:1] == ("band",) and (names := group.get("band")):
        band_names = read_names(names)

    def read(region: list[range]) -> Floats:
        values, stated_unit = members.read_kelvin(array, group.log, coordinate=False, region=region)
        return values + _ZERO_CELSIUS if celsius and not stated_unit else values

    return Reference(group.store.label, group.store.path, array.shape, read, band_names)

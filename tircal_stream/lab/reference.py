"""A reference temperature image, read a strip at a time."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.product.layout import MARKER
from tircal_stream.product.reader import Product
from tircal_stream.sources import members
from tircal_stream.spectral.model import Floats
from tircal_stream.storage.arrays import read_names
from tircal_stream.storage.locations import Location, StorageOptions, open_store, portable
from tircal_stream.storage.zarr_arrays import ZarrGroup

_USUAL_NAMES = ("brightness_temperature", "temperature", "true_temperature")
_ZERO_CELSIUS = np.float64(273.15)


@dataclass(frozen=True)
class Reference:
    label: str
    path: Path | None
    shape: tuple[int, ...]
    read: Callable[[list[range]], Floats]  # kelvin, NaN in gaps
    band_names: list[str] | None = None


def open_reference(
    location: Location, variable: str | None, celsius: bool, options: StorageOptions = None
) -> Reference:
    """A .npy file, or an array in a Zarr group."""
    if isinstance(location, str | os.PathLike) and os.fsdecode(location).lower().endswith(".npy"):
        return _from_npy(Path(portable(location)), celsius)
    return _from_zarr(ZarrGroup(open_store(location, options)), variable, celsius)


def _from_npy(path: Path, celsius: bool) -> Reference:
    try:
        image = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read the reference {path}: {error}.") from error
    if image.dtype.kind not in "iuf":
        raise InputError(f"The reference {path} holds {image.dtype}, not temperatures.")

    def read(region: list[range]) -> Floats:
        values = np.asarray(image[tuple(slice(r.start, r.stop) for r in region)], np.float64)
        return values + _ZERO_CELSIUS if celsius else values

    return Reference(str(path), path, image.shape, read)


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

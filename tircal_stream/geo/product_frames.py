"""A product's temperatures, a piece at a time, and a camera's pose."""

from functools import lru_cache

import msgspec
import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.geo.layers import Layers
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product.reader import Product
from tircal_stream.readers.decoding import pose

_ERRORS = "brightness_temperature_uncertainty"
_CACHED_PIXELS = 8_000_000


def navigation_of(product: Product) -> dict[str, Floats]:
    return {name: product.read(name) for name in pose.DIMENSIONS if product.has(name)}


def with_optics(product: Product, given: Instrument | None) -> Instrument:
    """The product's own instrument, with the optics of the one that is given."""
    own = product.instrument
    if given is None or given.optics is None or not product.is_camera:
        return own
    if given.detectors != own.detectors:
        raise InputError(f"{product.label} is of '{own.name}', and not of '{given.name}'.")
    return msgspec.structs.replace(own, optics=given.optics)


def has_errors(product: Product) -> bool:
    return product.has(_ERRORS) or product.has("radiance_uncertainty")


def read_layers(product: Product, name: str, part: range) -> Layers:
    """Read kelvin, flags and errors for some lines of a scanner's band, or a camera's frames."""
    index = product.names().index(name)
    region = range(index, index + 1), part
    flags = product.read("quality", *region)[0].astype(np.uint16)
    if product.has("brightness_temperature"):
        errors = product.read(_ERRORS, *region)[0] if product.has(_ERRORS) else None
        return Layers(product.read("brightness_temperature", *region)[0], flags, errors)
    model = product.instrument.band(name).model(product.options.planck)
    radiance = product.read("radiance", *region)[0]
    kelvin, errors = model.temperature(radiance), None
    if has_errors(product):
        higher = model.temperature(radiance + product.read("radiance_uncertainty", *region)[0])
        errors = (higher - kelvin).astype(np.float32)
    return Layers(kelvin.astype(np.float32), flags, errors)


class Frames:
    """A camera's frames, from the few chunks that were read last."""

    def __init__(self, product: Product) -> None:
        if not product.has("quality"):
            raise InputError(f"{product.label} has no images. Calibrate it with other --products.")
        self.product, self.names = product, product.names()
        self.first_rows = [(product.instrument.band(n).rows or (0,))[0] for n in self.names]
        self._rows = list(product.chunk_ranges("quality"))
        pixels = len(self.names) * np.prod(product.group["quality"].chunks)
        self._chunks = lru_cache(max(int(_CACHED_PIXELS // pixels), 1))(self._read)

    def _read(self, row: range) -> list[Layers]:
        return [read_layers(self.product, name, row) for name in self.names]

    def images(self, frame: int) -> list[Layers]:
        """Read one frame's (y, x) layers for each band."""
        row, place = divmod(frame, len(self._rows[0]))
        return [
            Layers(kelvin[place], flags[place], None if errors is None else errors[place])
            for kelvin, flags, errors in self._chunks(self._rows[row])
        ]

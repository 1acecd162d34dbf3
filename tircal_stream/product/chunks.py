"""Encode and store whole chunks. Writing one again gives the same values, so retries are safe."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.instrument import Band
from tircal_stream.kernels.output import pack_values, tally_flags
from tircal_stream.product import journal
from tircal_stream.product.layout import Layout
from tircal_stream.radiometry.block import Images
from tircal_stream.scratch import Scratch
from tircal_stream.storage.arrays import Index
from tircal_stream.storage.store import Store
from tircal_stream.storage.zarr_writer import Encoding, Variable


def image_of(images: Images, name: str) -> NDArray[Any]:
    """The array that goes into the product's variable `name`."""
    if name.endswith("quality"):
        return images.quality
    hotness = int(name.startswith("brightness_temperature"))
    if name.endswith("uncertainty"):
        assert images.errors is not None
        return images.errors[hotness]
    return (images.radiance, images.temperature)[hotness]


@dataclass(frozen=True)
class ChunkWriter:
    store: Store
    layout: Layout
    encoding: Encoding

    def image_keys(self, band: Band, row: int) -> list[str]:
        index, variables = self.layout.image_index(band, row), self.layout.variables
        return [self.encoding.chunk_key(variables[n], index) for n in self.layout.image_names(band)]

    def write(
        self,
        variable: Variable,
        index: Index,
        values: NDArray[Any],
        scratch: Scratch,
        record: journal.Record,
    ) -> None:
        """`values` has the chunk's dimensions, and may fall short of it at the array's end."""
        key = self.encoding.chunk_key(variable, index)
        with scratch.timing("encode"):
            if values.shape != variable.chunks:
                padded = scratch.array("padded", variable.chunks, values.dtype)
                padded[...] = variable.padding
                padded[tuple(map(slice, values.shape))] = values
                values = padded
            data = self.encoding.encode(variable, values)
        with scratch.timing("checksum"):
            checksum = journal.checksum(data)
        with scratch.timing("write"):
            self.store.write(key, data)
        record.checksums[key] = checksum

    def write_images(
        self, band: Band, row: int, images: Images, scratch: Scratch, record: journal.Record
    ) -> None:
        index = self.layout.image_index(band, row)
        for name in self.layout.image_names(band):
            variable, values = self.layout.variables[name], image_of(images, name).reshape(-1)
            if packing := self.layout.packing.get(name):
                with scratch.timing("encode"):
                    codes = scratch.array("codes", values.shape, np.uint16)
                    pack_values(
                        values, np.float32(packing.offset), np.float32(1 / packing.step), codes
                    )
                    values = codes
            self.write(
                variable, index, values.reshape(1, -1, *variable.chunks[2:]), scratch, record
            )
        with scratch.timing("kernel"):
            tally = np.zeros(256, np.int64)
            tally_flags(images.quality.reshape(-1), tally)
        counts = {int(flags): int(tally[flags]) for flags in np.flatnonzero(tally)}
        record.tallies[self.image_keys(band, row)[-1]] = counts

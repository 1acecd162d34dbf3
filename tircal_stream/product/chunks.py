"""Encode and store whole chunks. Writing one again gives the same values, so retries are safe."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.chain.step import Images
from tircal_stream.instrument import Band
from tircal_stream.kernels.output import pack_values, tally_flags
from tircal_stream.product import journal
from tircal_stream.product.layout import Layout
from tircal_stream.scratch import Scratch
from tircal_stream.storage.arrays import Index
from tircal_stream.storage.store import Store
from tircal_stream.storage.zarr_writer import Encoding, Variable


def image_of(images: Images, name: str) -> NDArray[Any]:
    """The array that goes into the product's variable `name`."""
    if name.endswith("quality"):
        return images.quality
    if name.endswith("uncertainty"):
        assert images.errors is not None
        errors = images.errors
        return errors.temperature if name.startswith("brightness_temperature") else errors.radiance
    return images.temperature if name == "brightness_temperature" else images.radiance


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


@dataclass(frozen=True)
class ChunkSink:
    """The chain's sink for a stored product. It takes one row of one band at a time."""

    writer: ChunkWriter
    scratch: Scratch
    record: journal.Record

    def images(self, band: Band, scans: range) -> Images:
        layout = self.writer.layout
        shape = (len(scans), layout.lines, layout.columns)
        return Images.borrow(self.scratch, shape, "uncertainty" in layout.products)

    def take(self, band: Band, scans: range, images: Images) -> None:
        layout, scratch = self.writer.layout, self.scratch
        row = layout.rows_of(scans).start
        for name in layout.image_names(band):
            variable, values = layout.variables[name], image_of(images, name).reshape(-1)
            if packing := layout.packing.get(name):
                with scratch.timing("encode"):
                    codes = scratch.array("codes", values.shape, np.uint16)
                    offset, per_unit = np.float32(packing.offset), np.float32(1 / packing.step)
                    pack_values(values, offset, per_unit, codes)
                    values = codes
            chunk = values.reshape(1, -1, *variable.chunks[2:])
            self.writer.write(variable, layout.image_index(band, row), chunk, scratch, self.record)
        with scratch.timing("kernel"):
            tally = np.zeros(256, np.int64)
            tally_flags(images.quality.reshape(-1), tally)
        counts = {int(flags): int(tally[flags]) for flags in np.flatnonzero(tally)}
        self.record.tallies[self.writer.image_keys(band, row)[-1]] = counts

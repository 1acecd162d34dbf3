"""Encode and store whole chunks. Writing one again gives the same values, so retries are safe."""

from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.calibration._jit.strips import Stage, lines_in_a_strip, run_in_strips
from tircal_stream.calibration.chain.step import Images, Strips, by_line
from tircal_stream.calibration.kernels.blosc import Frame
from tircal_stream.calibration.kernels.output import pack_values, tally_flags
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.chunked import Index
from tircal_stream.io.arrays.zarr_writer import Encoding, Variable
from tircal_stream.io.stores.store import Bytes, Store
from tircal_stream.product import journal
from tircal_stream.product.layout import PARTS, Layout
from tircal_stream.scratch import Scratch

# A reflective band's variables, and the images of the chain that hold them.
REFLECTIVE_IMAGES = {"corrected_counts": "radiance", "reflective_quality": "quality"}


def by_variable(images: Images) -> dict[str, NDArray[Any]]:
    """Name a thermal band's images as the product's variables."""
    named: dict[str, NDArray[Any]] = {
        "radiance": images.values,
        "brightness_temperature": images.temperature,
        "quality": images.quality,
    }
    if errors := images.errors:
        named["radiance_uncertainty"] = errors.radiance
        named["brightness_temperature_uncertainty"] = errors.temperature
        named |= zip(PARTS, errors.parts or (), strict=False)
    return named


class ChunkWriter(Struct, frozen=True):
    store: Store
    layout: Layout
    encoding: Encoding

    def image_keys(self, band: Band, number: int) -> list[str]:
        place = self.encoding.key_prefix("", *self.layout.image_index(band, number))[:-1]
        return [name + place for name in self.layout.image_names(band)]

    def write(
        self,
        variable: Variable,
        index: Index,
        values: NDArray[Any],
        scratch: Scratch,
        record: journal.Record,
    ) -> None:
        """`values` has the chunk's dimensions, and may fall short of it at the array's end."""
        with scratch.timing("encode"):
            if values.shape != variable.chunks:
                padded = scratch.array("padded", variable.chunks, values.dtype)
                padded[...] = variable.padding
                padded[tuple(map(slice, values.shape))] = values
                values = padded
            data = self.encoding.encode(variable, values)
        self.store_bytes(self.encoding.chunk_key(variable, index), data, scratch, record)

    def store_bytes(self, key: str, data: Bytes, scratch: Scratch, record: journal.Record) -> None:
        with scratch.timing("checksum"):
            checksum = journal.checksum(data)
        with scratch.timing("write"):
            self.store.write(key, data)
        record.checksums[key] = checksum


class _Output:
    """What turns a band's images of some scans into chunks: the stages, and what they fill.

    A thread keeps it for all chunks and bands of that shape and kind.
    """

    def __init__(
        self, writer: ChunkWriter, band: Band, scans: int, whole: bool, scratch: Scratch
    ) -> None:
        layout = writer.layout
        self.writer, lines = writer, scans * layout.image_lines
        self.lines, self.strip_lines = lines, lines_in_a_strip(lines, layout.columns)
        # A last chunk that is not full has to be padded, and is left to Blosc.
        makes_frames = writer.encoding.compressor == "fast" and lines == layout.chunk_lines
        shape = (scans, layout.image_lines, layout.columns)
        if makes_frames and not whole:
            shape = (1, self.strip_lines, layout.columns)
        errors = ("uncertainty" in layout.products, "uncertainty-parts" in layout.products)
        images = Images.borrow(scratch, shape, *errors)
        self.tally = np.zeros(256, np.int64)
        self.stages = [Stage("kernel", tally_flags.on_strips(by_line(images.quality), self.tally))]
        self.chunks: dict[str, Frame | NDArray[Any]] = {}  # by the variable's name
        for name in layout.image_names(band):
            # Bands take their turns, so a reflective one can use a thermal one's memory.
            room = REFLECTIVE_IMAGES.get(name, name)
            values = by_line(by_variable(images)[room])
            if packing := layout.packing.get(name):
                height = self.strip_lines if makes_frames else lines
                codes = scratch.array(f"codes of {room}", (height, layout.columns), np.uint16)
                offset, per_unit = np.float32(packing.offset), np.float32(1 / packing.step)
                self.stages.append(
                    Stage("encode", pack_values.on_strips(values, offset, per_unit, codes))
                )
                values = codes
            if makes_frames:
                self.chunks[name] = frame = Frame(values, lines, self.strip_lines, scratch, room)
                self.stages.append(Stage("encode", frame.call))
            else:
                self.chunks[name] = values
        strips = None if whole else Strips(self.strip_lines, self.stages)
        self.images = replace(images, strips=strips)

    def run(self, before: list[Stage], scratch: Scratch) -> None:
        run_in_strips([*before, *self.stages], self.lines, self.strip_lines, scratch)

    def restart(self) -> None:
        self.tally.fill(0)
        for chunk in self.chunks.values():
            if isinstance(chunk, Frame):
                chunk.restart()


class _Waiting(NamedTuple):
    """A band whose kernels are prepared, and have yet to run."""

    band: Band
    scans: range
    output: _Output
    stages: list[Stage]


class ChunkSink:
    """The chain's sink for a stored product. It fills one chunk of one band at a time."""

    def __init__(self, writer: ChunkWriter, scratch: Scratch, record: journal.Record) -> None:
        self._writer, self._scratch, self._record = writer, scratch, record
        self._waiting: list[_Waiting] = []

    def images(self, band: Band, scans: range, whole: bool) -> Images:
        # The output refers to its writer, so no other can come to have that id.
        self._output = self._scratch.kept(
            (id(self._writer), band.thermal, len(scans), whole),
            lambda: _Output(self._writer, band, len(scans), whole, self._scratch),
        )
        self._output.restart()
        return self._output.images if whole else replace(self._output.images, queue=[])

    def take(self, band: Band, scans: range, images: Images) -> None:
        output = self._output
        if images.queue:
            self._waiting.append(_Waiting(band, scans, output, images.queue))
            return
        if images.strips is None:
            output.run([], self._scratch)
        self._store(band, scans, output)

    def finish(self) -> None:
        for band, scans, output, stages in self._waiting:
            output.restart()
            output.run(stages, self._scratch)
            self._store(band, scans, output)
        self._waiting.clear()

    def _store(self, band: Band, scans: range, output: _Output) -> None:
        writer, layout = self._writer, self._writer.layout
        number = layout.chunks_of(scans).start
        keys, index = writer.image_keys(band, number), layout.image_index(band, number)
        for key, (name, chunk) in zip(keys, output.chunks.items(), strict=True):
            if isinstance(chunk, Frame):
                writer.store_bytes(key, chunk.finished(), self._scratch, self._record)
            else:
                variable = layout.variables[name]
                values = chunk.reshape(1, -1, *variable.chunks[2:])
                writer.write(variable, index, values, self._scratch, self._record)
        raised = output.tally.nonzero()[0].tolist()
        self._record.tallies[keys[-1]] = {flags: int(output.tally[flags]) for flags in raised}

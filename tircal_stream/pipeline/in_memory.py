"""Calibrated scans as arrays in memory, and a granule's scans in order."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.calibration._jit.streaming import TILE_PIXELS
from tircal_stream.calibration._jit.strips import Stage, run_whole
from tircal_stream.calibration.chain.building import Chain
from tircal_stream.calibration.chain.step import Images
from tircal_stream.instrument import Band
from tircal_stream.pipeline import summary
from tircal_stream.pipeline.coefficients.first_pass import Segment
from tircal_stream.pipeline.execution.blocks import run_block
from tircal_stream.pipeline.job import Job
from tircal_stream.product import journal
from tircal_stream.product.chunks import by_variable
from tircal_stream.product.layout import pieces
from tircal_stream.scratch import Scratch

_log = logging.getLogger("tircal_stream")
Singles = NDArray[np.float32]

_CACHED_PIXELS = 3_500_000  # whose images fill a level-3 cache of 32 MB


@dataclass(frozen=True)
class CalibratedScan:
    """One scan, or one frame of a camera. Every image is (band, detector, column).

    Attributes:
        index: The scan's place in the granule, counted from 0.
        bands: The names of the thermal bands, in the instrument's order.
        reflective_bands: The names of the reflective bands.
        radiance: float32, in W m-2 sr-1 um-1; NaN where there is no value.
        brightness_temperature: float32, in K.
        quality: uint8 flags, whose bits are `Quality`. 0 is a good pixel.
        corrected_counts: The reflective bands' dark-subtracted, flat-fielded counts.
        reflective_quality: The reflective bands' flags.
        radiance_uncertainty: One standard error, or None unless it was asked for.
        brightness_temperature_uncertainty: The same, in K.
        latitude: Degrees north, as (detector, column), or None if the granule has none.
        longitude: Degrees east, likewise.
        radiance_uncertainty_independent: The part of that standard error which differs from pixel
            to pixel, or None unless "uncertainty-parts" was asked for.
        radiance_uncertainty_structured: The part that a line, or a camera's row or column, shares.
        radiance_uncertainty_common: The part that the granule shares.
    """

    index: int
    bands: tuple[str, ...]
    reflective_bands: tuple[str, ...]
    radiance: Singles = field(repr=False)
    brightness_temperature: Singles = field(repr=False)
    quality: NDArray[np.uint8] = field(repr=False)
    corrected_counts: Singles = field(repr=False)
    reflective_quality: NDArray[np.uint8] = field(repr=False)
    radiance_uncertainty: Singles | None = field(repr=False)
    brightness_temperature_uncertainty: Singles | None = field(repr=False)
    latitude: NDArray[Any] | None = field(default=None, repr=False, kw_only=True)
    longitude: NDArray[Any] | None = field(default=None, repr=False, kw_only=True)
    radiance_uncertainty_independent: Singles | None = field(default=None, repr=False, kw_only=True)
    radiance_uncertainty_structured: Singles | None = field(default=None, repr=False, kw_only=True)
    radiance_uncertainty_common: Singles | None = field(default=None, repr=False, kw_only=True)
    _scratch: Scratch = field(default_factory=Scratch, repr=False, compare=False)


def may_stream(chain: Chain) -> bool:
    """With uncertainty the arithmetic takes far longer than the stores."""
    return not chain.settings.uncertainty


class MemorySink:
    """Room in `scratch` for some bands' images of one run of scans."""

    def __init__(
        self,
        bands: Sequence[Band],
        shape: tuple[int, ...],
        chain: Chain,
        scratch: Scratch,
        is_reused: bool = False,
    ) -> None:
        """`shape` is (scan, detector, column). Room that `is_reused` has been written to before."""
        # Fresh memory comes into the cache anyway, as the system clears it.
        is_cold = is_reused and len(bands) * math.prod(shape) > _CACHED_PIXELS
        is_streamed = is_cold and may_stream(chain)
        self._tiles = scratch.array("tiles", (2, TILE_PIXELS), np.float32) if is_streamed else None
        self._thermal = tuple(band.name for band in bands if band.thermal)
        self._reflective = tuple(band.name for band in bands if not band.thermal)
        self._stack = Images.borrow(
            scratch, (len(self._thermal), *shape), chain.settings.uncertainty, chain.settings.parts
        )
        reflective_shape = (len(self._reflective), *shape)
        self._counts = scratch.array("corrected counts", reflective_shape, np.float32)
        self._flags = scratch.array("reflective quality", reflective_shape, np.uint8)
        self._lines = shape[0] * shape[1]
        self._queue: list[Stage] = []

    def images(self, band: Band, scans: range, whole: bool = True) -> Images:
        if band.thermal:
            images = self._stack[self._thermal.index(band.name)]
        else:
            slot = self._reflective.index(band.name)
            images = Images(self._counts[slot], self._counts[slot], self._flags[slot])
        return images if whole else replace(images, queue=self._queue, tiles=self._tiles)

    def take(self, band: Band, scans: range, images: Images) -> None:
        """They are in their place already."""

    def finish(self) -> None:
        run_whole(self._queue, self._lines)

    def scan(self, position: int, index: int, **others: Any) -> CalibratedScan:
        images: dict[str, Any] = {
            "radiance_uncertainty": None,
            "brightness_temperature_uncertainty": None,
        }
        images |= by_variable(self._stack[:, position])
        return CalibratedScan(
            index=index,
            bands=self._thermal,
            reflective_bands=self._reflective,
            corrected_counts=self._counts[:, position],
            reflective_quality=self._flags[:, position],
            **images,
            **others,
        )


def calibrate_in_memory(
    job: Job, segment: Segment, bands: Sequence[Band], scratch: Scratch, record: journal.Record
) -> Iterator[tuple[range, Sequence[Band], MemorySink]]:
    """Calibrate a segment as one block, each chunk of it into memory of its own."""
    shape, chain = (job.layout.image_lines, job.layout.columns), job.chain
    chunks = (
        (scans, bands, MemorySink(bands, (len(scans), *shape), chain, Scratch()))
        for scans in pieces(segment.scans, job.layout.chunk_scans)
    )
    return run_block(job.source, chain, segment, chunks, scratch, record)


def iterate_scans(job: Job) -> Iterator[CalibratedScan]:
    with job:
        layout, record, scratch = job.layout, job.new_record(), Scratch()
        block_scans = job.plan().block_rows * layout.chunk_scans
        job.align(record)
        scratches = {name: Scratch() for name in layout.geolocation}
        for message in job.opening_warnings():
            _log.warning("%s", message)
        for segment in (job.segment(scans, record) for scans in layout.segments()):
            for block in pieces(segment.scans, block_scans):
                part = segment.cut(block, job.needed_bands)
                for scans, _, sink in calibrate_in_memory(job, part, layout.bands, scratch, record):
                    degrees = {
                        name: np.split(job.geolocation(name, scans, own, record), len(scans))
                        for name, own in scratches.items()
                    }
                    for position, index in enumerate(scans):
                        place = {name: each[position] for name, each in degrees.items()}
                        yield sink.scan(position, index, **place)
            record.reads.clear()
        for message in job.gain_warnings() + summary.input_warnings(record):
            _log.warning("%s", message)

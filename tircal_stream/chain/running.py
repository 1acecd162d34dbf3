"""Run the chain: the one function behind every entry point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.chain.building import Chain
from tircal_stream.chain.fused import CalibratePixels
from tircal_stream.chain.step import Guides, Images, Work
from tircal_stream.instrument import Band
from tircal_stream.radiometry.coefficients import Coefficients
from tircal_stream.scratch import Scratch


@dataclass(frozen=True)
class BandInput:
    """What a reader and the first pass give for some scans of one band."""

    reads: NDArray[Any]  # (stage, scan, detector, column)
    absent: Mask | None  # reads that the store lacks
    coefficients: Coefficients
    earlier: NDArray[Any] | None = None  # (scan, detector, column): those that the chain asks for


@dataclass(frozen=True)
class Block:
    scans: range  # of the source
    bands: Mapping[str, BandInput]  # by name, the chain's guides among them


class Sink(Protocol):
    """Where finished images go."""

    def images(self, band: Band, scans: range, whole: bool) -> Images:
        """Room for the chain to fill. If it must be `whole`, later steps will change it."""

    def take(self, band: Band, scans: range, images: Images) -> None:
        """They are finished."""


def run_chain(
    chain: Chain, block: Block, scans: range, wanted: Sequence[Band], sink: Sink, scratch: Scratch
) -> set[tuple[str, int]]:
    """Calibrate some of a block's scans and bands, and say which frames are spoilt and how.

    The result depends on nothing but the arguments, so blocks may run anywhere and in any order.
    """

    def calibrate(band: Band, images: Images, as_guide: bool) -> Work:
        work = _work(chain, block, scans, band, images, guides, scratch)
        for step in chain.steps[band.name]:
            if not (as_guide and step.repairs):
                step.run(work)
        return work

    @cache
    def guides() -> Guides:
        shape = (len(scans), *block.bands[chain.guides[0].name].reads.shape[2:])
        radiance = scratch.array("guides", (len(chain.guides), *shape), np.float32)
        quality = scratch.array("guide quality", radiance.shape, np.uint8)
        unused = scratch.array("guide temperature", shape, np.float32)
        for slot, band in enumerate(chain.guides):
            calibrate(band, Images(radiance[slot], unused, quality[slot]), as_guide=True)
        return Guides(radiance, quality)

    spoilt_frames = set()
    for band in wanted:
        images = sink.images(
            band, scans, whole=not isinstance(chain.steps[band.name][-1], CalibratePixels)
        )
        with scratch.timing("kernel"):
            spoilt_frames |= calibrate(band, images, as_guide=False).spoilt_frames
        sink.take(band, scans, images)
    return spoilt_frames


def _work(
    chain: Chain,
    block: Block,
    scans: range,
    band: Band,
    images: Images,
    guides: Any,
    scratch: Scratch,
) -> Work:
    given, first = block.bands[band.name], scans.start - block.scans.start
    part = slice(first, first + len(scans))
    earlier = given.reads[0, max(first - chain.earlier_scans, 0) : first]
    if given.earlier is not None and first < chain.earlier_scans:
        earlier = np.concatenate([given.earlier, earlier])[-chain.earlier_scans :]
    return Work(
        scans=scans,
        reads=_dense(given.reads[:, part], "row", scratch),
        absent=None if given.absent is None else _dense(given.absent[:, part], "row mask", scratch),
        earlier=earlier,
        rules=chain.rules[band.name],
        coefficients=given.coefficients if scans == block.scans else given.coefficients[part],
        images=images,
        guides=guides,
        scratch=scratch,
    )


def _dense(array: NDArray[Any], name: str, scratch: Scratch) -> NDArray[Any]:
    if array.flags.c_contiguous:
        return array
    copy = scratch.array(name, array.shape, array.dtype)
    copy[...] = array
    return copy

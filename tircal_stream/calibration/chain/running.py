"""Run the chain: the one function behind every entry point."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.chain.building import Chain
from tircal_stream.calibration.chain.step import Guides, Images, Reads, Work
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.steps.fused import CalibratePixels
from tircal_stream.calibration.steps.resampling import FinishResampling
from tircal_stream.instrument import Band
from tircal_stream.scratch import Scratch


class BandInput(Struct, frozen=True):
    """What a reader and the first pass give for some scans of one band."""

    reads: NDArray[Any]  # (stage, scan, detector, column)
    absent: Mask | None  # reads that the store lacks
    coefficients: Coefficients
    earlier: NDArray[Any] | None = None  # (scan, detector, column): those that the chain asks for


class Block(Struct, frozen=True):
    scans: range  # of the source
    bands: Mapping[str, BandInput]  # by name, the chain's guides among them


class Sink(Protocol):
    """Where finished images go."""

    def images(self, band: Band, scans: range, whole: bool) -> Images:
        """Room for the chain to fill. If it must be `whole`, later steps will change it."""

    def take(self, band: Band, scans: range, images: Images) -> None:
        """They are finished, but for any kernels that the chain has put in their `queue`."""

    def finish(self) -> None:
        """The last band has come."""


def run_chain(
    chain: Chain, block: Block, scans: range, wanted: Sequence[Band], sink: Sink, scratch: Scratch
) -> set[tuple[str, int]]:
    """Calibrate some of a block's scans and bands, and say which frames are spoilt and how.

    The result depends on nothing but the arguments, so blocks may run anywhere and in any order.
    """
    scans_of_block = _Scans(chain, block, scans, scratch)
    spoilt_frames = set()
    for band in wanted:
        steps = chain.steps[band.name]
        works_in_strips = isinstance(steps[-1], CalibratePixels | FinishResampling)
        images = sink.images(band, scans, whole=not works_in_strips)
        with scratch.timing("kernel"):
            work = scans_of_block.work(band, images)
            if chain.settings.resamples:
                with_errors = chain.settings.uncertainty and band.thermal
                shape = work.reads.values.shape[1:]
                work.images = Images.borrow(scratch, shape, with_errors, with_errors, "native ")
            for step in steps:
                step.run(work)
        for cause, is_spoilt in work.spoilt_frames.items():
            spoilt_frames |= {(cause, scans[index]) for index in np.flatnonzero(is_spoilt)}
        sink.take(band, scans, images)
    sink.finish()
    return spoilt_frames


class _Scans(Struct):
    """Some scans of a block, whose guides are calibrated once, when a band first needs them."""

    chain: Chain
    block: Block
    scans: range
    scratch: Scratch
    _guides: Guides | None = None

    def work(self, band: Band, images: Images) -> Work:
        given, scratch, wanted_earlier = (
            self.block.bands[band.name],
            self.scratch,
            self.chain.earlier_scans,
        )
        first = self.scans.start - self.block.scans.start
        part = slice(first, first + len(self.scans))
        earlier = given.reads[0, max(first - wanted_earlier, 0) : first]
        if given.earlier is not None and first < wanted_earlier:
            earlier = np.concatenate([given.earlier, earlier])[-wanted_earlier:]
        is_whole_block = self.scans == self.block.scans
        reads = given.reads[:, part]
        if not reads.flags.c_contiguous:  # so that the next band's copy will replace this one's
            reads, images = _dense(reads, "row", scratch), replace(images, queue=None)
        absent = None if given.absent is None else _dense(given.absent[:, part], "mask", scratch)
        return Work(
            reads=Reads(reads, absent, earlier, self.chain.rules[band.name]),
            coefficients=given.coefficients if is_whole_block else given.coefficients[part],
            images=images,
            output=images,
            guides=self.guides,
            scratch=scratch,
        )

    def guides(self) -> Guides:
        if self._guides is None:
            bands, scratch = self.chain.guides, self.scratch
            shape = (len(self.scans), *self.block.bands[bands[0].name].reads.shape[2:])
            radiance = scratch.array("guides", (len(bands), *shape), np.float32)
            quality = scratch.array("guide quality", radiance.shape, np.uint8)
            unused = scratch.array("guide temperature", shape, np.float32)
            for slot, band in enumerate(bands):
                work = self.work(band, Images(radiance[slot], unused, quality[slot]))
                for step in self.chain.steps[band.name]:
                    if not step.comes_after_guides:
                        step.run(work)
            self._guides = Guides(radiance, quality)
        return self._guides


def _dense(array: NDArray[Any], name: str, scratch: Scratch) -> NDArray[Any]:
    if array.flags.c_contiguous:
        return array
    copy = scratch.array(name, array.shape, array.dtype)
    copy[...] = array
    return copy

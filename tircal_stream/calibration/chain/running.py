"""Run the chain: the one function behind every entry point."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.chain.building import Chain
from tircal_stream.calibration.chain.step import Counts, Images, Reads, Work
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.steps.fused import CalibratePixels
from tircal_stream.instrument import Band
from tircal_stream.scratch import Scratch


class BandInput(Struct, frozen=True):
    """What a reader and the first pass give for some scans of one band."""

    reads: NDArray[Any]  # (stage, scan, detector, column)
    absent: Mask | None  # true where the input does not hold the read
    coefficients: Coefficients
    earlier: NDArray[Any] | None = None  # (scan, detector, column): those that the chain asks for


class Block(Struct, frozen=True):
    scans: range  # of the source
    bands: Mapping[str, BandInput]  # by name, with the chain's `shared_bands` among them


class Sink(Protocol):
    """Where finished images go."""

    def images(self, band: Band, scans: range, whole: bool) -> Images:
        """Give room for the chain to fill. If it must be `whole`, later steps will change it."""

    def take(self, band: Band, scans: range, images: Images) -> None:
        """Take images that are finished, but for any kernels in their `queue`."""

    def finish(self) -> None:
        """Run any queued kernels, now that the last band has come."""


def run_chain(
    chain: Chain, block: Block, scans: range, wanted: Sequence[Band], sink: Sink, scratch: Scratch
) -> set[tuple[str, int]]:
    """Calibrate some of a block's scans and bands, and say which frames are spoilt and how.

    The result depends on nothing but the arguments, so blocks may run anywhere and in any order.
    """
    bands = _Bands(chain, block, scans, scratch)
    spoilt_frames = set()
    for band in wanted:
        steps = chain.steps[band.name]
        images = sink.images(band, scans, whole=not steps[-1].fills_strips)
        with scratch.timing("kernel"):
            work = bands.work(band.name, images)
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


class _Bands:
    """Some scans of every band of a block. It starts each `Work`, and is its `OtherBands`."""

    def __init__(self, chain: Chain, block: Block, scans: range, scratch: Scratch) -> None:
        self._chain, self._block, self._scratch = chain, block, scratch
        self._part = slice(scans.start - block.scans.start, scans.stop - block.scans.start)
        self._is_whole_block = scans == block.scans
        self._radiance: dict[str, Images] = {}
        # These come first and have buffers of their own, so they overwrite no band's own counts.
        self._counts = {
            name: self._reads(name).summed(scratch.kept(("counts", name), type(scratch)))
            for name in chain.needs.counts
        }

    def _reads(self, name: str) -> Reads:
        given, part, count = self._block.bands[name], self._part, self._chain.earlier_scans
        earlier = given.reads[0, max(part.start - count, 0) : part.start]
        if given.earlier is not None and part.start < count:
            earlier = np.concatenate([given.earlier, earlier])[-count:]
        values = _dense(given.reads[:, part], "row", self._scratch)
        absent = given.absent
        absent = None if absent is None else _dense(absent[:, part], "mask", self._scratch)
        return Reads(values, absent, earlier, self._chain.rules[name])

    def work(self, name: str, images: Images) -> Work:
        given = self._block.bands[name]
        if not given.reads[:, self._part].flags.c_contiguous:
            images = replace(images, queue=None)  # the next band's copy will replace this one's
        lines = given.coefficients if self._is_whole_block else given.coefficients[self._part]
        return Work(self._reads(name), lines, images, images, self, self._scratch)

    def counts(self, name: str) -> Counts:
        return self._counts[name]

    def radiance(self, name: str) -> Images:
        """Calibrate the band when it is first asked for, since most scans need no repair."""
        assert name in self._chain.needs.radiance, f"No step declares the radiance of '{name}'."
        if name not in self._radiance:
            scratch, shape = self._scratch, self._block.bands[name].reads[0, self._part].shape
            images = Images(
                scratch.array(f"values of {name}", shape, np.float32),
                scratch.array("unused temperature", shape, np.float32),
                scratch.array(f"quality of {name}", shape, np.uint8),
            )
            work = self.work(name, images)
            for step in self._chain.steps[name]:
                step.run(work)
                if isinstance(step, CalibratePixels):
                    break
            self._radiance[name] = images
        return self._radiance[name]


def _dense(array: NDArray[Any], name: str, scratch: Scratch) -> NDArray[Any]:
    if array.flags.c_contiguous:
        return array
    copy = scratch.array(name, array.shape, array.dtype)
    copy[...] = array
    return copy

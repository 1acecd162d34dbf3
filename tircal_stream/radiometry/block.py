"""The block function: a pure function of counts and their coefficients, shared by every runner."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.kernels import repair
from tircal_stream.kernels.counts import apply_maps, apply_table
from tircal_stream.kernels.pixels import calibrate_pixels
from tircal_stream.radiometry.coefficients import Coefficients
from tircal_stream.radiometry.counts import CountRules, Range, sum_counts
from tircal_stream.radiometry.laboratory import CameraBand, Table
from tircal_stream.scratch import Scratch

f32 = np.float32
Plane = NDArray[f32]


@dataclass(frozen=True)
class Images:
    """One band's results, each (scan, detector, column).

    A reflective band's `radiance` is its corrected counts, and its other floats mean nothing.
    """

    radiance: Plane
    temperature: Plane
    quality: NDArray[np.uint8]
    errors: tuple[Plane, Plane] | None = None  # of radiance and of temperature

    @classmethod
    def borrow(cls, scratch: Scratch, shape: tuple[int, ...], uncertainty: bool) -> "Images":
        def plane(name: str) -> Plane:
            return scratch.array(name, shape, f32)

        errors = (plane("radiance error"), plane("temperature error")) if uncertainty else None
        quality = scratch.array("quality", shape, np.uint8)
        return cls(plane("radiance"), plane("temperature"), quality, errors)

    def by_line(self) -> tuple[Plane, Plane, tuple[Plane, Plane] | None, NDArray[np.uint8]]:
        errors = self.errors and (_lines(self.errors[0]), _lines(self.errors[1]))
        return _lines(self.radiance), _lines(self.temperature), errors, _lines(self.quality)


@dataclass(frozen=True)
class Block:
    """Each band's (stage, scan, detector, column) reads, and what is needed to calibrate them."""

    reads: Sequence[NDArray[Any]]
    absent: Sequence[NDArray[np.bool_] | None]
    rules: Sequence[CountRules]
    coefficients: Sequence[Coefficients]


def calibrate_block(
    block: Block,
    wanted: Sequence[int],
    images_for: Callable[[int], Images],
    scratch: Scratch,
    repair_within: Callable[[int], tuple[float, float]] | None = None,
) -> Iterator[tuple[int, Images]]:
    """Calibrate the `wanted` bands of a block in turn; the others only guide repairs.

    `repair_within` turns repair on, and gives the range that a band's estimates may take.
    """
    guides = None
    for index in wanted:
        images, coefficients = images_for(index), block.coefficients[index]
        with scratch.timing("kernel"):
            _calibrate_band(block, index, images, scratch)
            if repair_within is not None:
                errors = images.errors[0] if images.errors else None
                repair.fill_short_gaps(images.radiance, errors, images.quality)
                if isinstance(coefficients.response, CameraBand):
                    _fill_along_rows(images)
                elif coefficients.band.thermal:
                    guides = guides or _guides(block, images.radiance.shape, scratch)
                    work = np.empty((len(guides[0]) + 3, len(guides[0]) + 2))
                    known = (
                        None if errors is None else (errors, coefficients.noise.astype(f32, "C"))
                    )
                    repair.fill_from_guides(images.radiance, known, images.quality, *guides, work)
                repair.finish_repairs(*images.by_line(), coefficients.inverse, repair_within(index))
        yield index, images


def _lines(array: NDArray[Any]) -> NDArray[Any]:
    return array.reshape(-1, array.shape[-1])


def _calibrate_band(block: Block, index: int, images: Images, scratch: Scratch) -> None:
    reads, absent, rules = block.reads[index], block.absent[index], block.rules[index]
    coefficients = block.coefficients[index]
    response = coefficients.response
    counts, marks, valid = reads[0], None, rules.read
    if len(reads) > 1 or rules.total != Range() or absent is not None or response is not None:
        counts, marks = sum_counts(reads, absent, rules, scratch)
        valid = Range()
        if response is not None:
            assert coefficients.setting is not None
            linear = scratch.array("linear", counts.shape, f32)
            if isinstance(response, Table):
                _apply_table(counts, response, coefficients, linear)
            else:
                _apply_maps(counts, response, coefficients.setting, linear)
                marks |= response.bad * np.uint8(Quality.BAD_DETECTOR)
            counts = linear
    start, step = coefficients.band.column_offset
    column_offset = None
    if start or step or coefficients.band.correction[2]:
        column_offset = (start + step * np.arange(counts.shape[-1])).astype(f32)
    calibrate_pixels(
        _lines(counts),
        None if marks is None else _lines(marks),
        valid.limits(counts.dtype),
        coefficients.kernel_terms(),
        coefficients.flags.ravel(),
        column_offset,
        coefficients.inverse,
        *images.by_line(),
    )


def _apply_table(
    counts: NDArray[Any], table: Table, coefficients: Coefficients, linear: Plane
) -> None:
    falling = (table.counts[:, -1] < table.counts[:, 0])[:, None]
    knots, radiance = (np.where(falling, a[:, ::-1], a) for a in (table.counts, table.radiance))

    def single(values: Any) -> Plane:
        return np.asarray(np.nan_to_num(values), f32, order="C")

    slopes = np.diff(radiance) / np.diff(knots)
    shifts, scales = single(coefficients.setting), single(coefficients.table_scale)
    apply_table(
        counts, single(knots), single(slopes), single(radiance[:, 0]), shifts, scales, linear
    )


def _apply_maps(
    counts: NDArray[Any], maps: CameraBand, seconds: NDArray[Any], linear: Plane
) -> None:
    seconds = np.nan_to_num(seconds, nan=maps.times[0])
    starts = np.flatnonzero(np.diff(seconds, prepend=-1.0))
    for start, stop in zip(starts, [*starts[1:], len(seconds)], strict=True):
        exposure = maps.at(seconds[start])
        gain, offset = (
            np.where(maps.bad, 0, m).astype(f32) for m in (exposure.gain, exposure.offset)
        )
        c0, c1, c2 = exposure.curve.astype(f32)
        frames, result = (array[start:stop].reshape(stop - start, -1) for array in (counts, linear))
        apply_maps(frames, gain.ravel(), offset.ravel(), (c0, c1, c2), result)


def _guides(
    block: Block, shape: tuple[int, ...], scratch: Scratch
) -> tuple[Plane, NDArray[np.uint8]]:
    """Every thermal band's unrepaired radiance and flags. A band cannot guide its own holes."""
    thermal = [i for i, c in enumerate(block.coefficients) if c.band.thermal][: repair.MOST_GUIDES]
    radiance = scratch.array("guides", (len(thermal), *shape), f32)
    quality = scratch.array("guide quality", radiance.shape, np.uint8)
    unused = scratch.array("guide temperature", shape, f32)
    for slot, index in enumerate(thermal):
        _calibrate_band(block, index, Images(radiance[slot], unused, quality[slot]), scratch)
    return radiance, quality


def _fill_along_rows(images: Images) -> None:
    """A camera's dead column has no neighbours above or below, but has them to either side."""
    flags = images.quality
    if not ((flags & np.uint8(NO_VALUE) != 0) & (flags < np.uint8(Quality.REPAIRED))).any():
        return
    arrays: list[NDArray[Any]] = [images.radiance, flags, *(images.errors or ())[:1]]
    views = [array.swapaxes(1, 2) for array in arrays]
    turned: list[Any] = [view.copy() for view in views]
    repair.fill_short_gaps(turned[0], turned[2] if images.errors else None, turned[1])
    for view, copy in zip(views, turned, strict=True):
        view[...] = copy

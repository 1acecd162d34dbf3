"""Calibrated scans as arrays: one from the caller's counts, or a granule's in order."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument, Planck
from tircal_stream.kernels.transpose import copy_reordered
from tircal_stream.pipeline import summary
from tircal_stream.pipeline.blocks import LoadedBlock, cut
from tircal_stream.pipeline.job import Job
from tircal_stream.product import journal
from tircal_stream.radiometry.block import Block, Images, calibrate_block
from tircal_stream.radiometry.coefficients import Coefficients
from tircal_stream.radiometry.counts import CountRules
from tircal_stream.radiometry.scanner import scanner_coefficients
from tircal_stream.radiometry.thermometers import Readings, blackbody_temperatures
from tircal_stream.radiometry.views import Levels, reduce_views
from tircal_stream.scratch import Scratch
from tircal_stream.sources.source import named_bands

_log = logging.getLogger("tircal_stream")
Singles = NDArray[np.float32]


@dataclass(frozen=True)
class CalibratedScan:
    """One scan, or one frame of a camera. Images are (band, detector, column).

    `bands` names the thermal bands, and `reflective_bands` those of `corrected_counts` and
    `reflective_quality`. The uncertainties are None unless they were asked for.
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
    _scratch: Scratch = field(default_factory=Scratch, repr=False, compare=False)


class _Stack:
    """Room for some bands' images, as (band, scan, detector, column)."""

    def __init__(
        self, bands: Sequence[Band], shape: tuple[int, ...], uncertainty: bool, scratch: Scratch
    ) -> None:
        self._thermal = tuple(band.name for band in bands if band.thermal)
        self._reflective = tuple(band.name for band in bands if not band.thermal)
        self._images = Images.borrow(scratch, (len(self._thermal), *shape), uncertainty)
        self._counts = scratch.array(
            "corrected counts", (len(self._reflective), *shape), np.float32
        )
        self._flags = scratch.array("reflective quality", self._counts.shape, np.uint8)

    def images(self, band: Band) -> Images:
        if not band.thermal:
            slot = self._reflective.index(band.name)
            return Images(self._counts[slot], self._counts[slot], self._flags[slot])
        slot, stack = self._thermal.index(band.name), self._images
        errors = stack.errors and (stack.errors[0][slot], stack.errors[1][slot])
        return Images(stack.radiance[slot], stack.temperature[slot], stack.quality[slot], errors)

    def scan(self, position: int, index: int) -> CalibratedScan:
        stack = self._images
        errors: list[Any] = [error[:, position] for error in stack.errors or ()] or [None, None]
        arrays: list[Any] = [
            stack.radiance,
            stack.temperature,
            stack.quality,
            self._counts,
            self._flags,
        ]
        images = [array[:, position] for array in arrays]
        return CalibratedScan(index, self._thermal, self._reflective, *images, *errors)


def iterate_scans(job: Job) -> Iterator[CalibratedScan]:
    with job:
        layout, record, scratch = job.layout, journal.Record(), Scratch()
        step = job.plan().block_rows * layout.chunk_scans
        bands = job.needed_bands
        wanted = [bands.index(band) for band in layout.bands]
        for message in job.first_pass.warnings:
            _log.warning("%s", message)
        for scans in layout.segments():
            segment = job.segment(scans, record)
            for piece in (scans[start : start + step] for start in range(0, len(scans), step)):
                coefficients = cut(segment, scans.start, piece, bands)
                block = LoadedBlock(job.source, job.settings, piece, coefficients, scratch, record)
                for start in range(0, len(piece), layout.chunk_scans):
                    row = piece[start : start + layout.chunk_scans]
                    shape = (len(row), layout.lines, layout.columns)
                    stack = _Stack(layout.bands, shape, job.settings.uncertainty, Scratch())
                    targets = {index: stack.images(bands[index]) for index in wanted}
                    list(block.calibrate(row, wanted, targets.__getitem__))
                    yield from map(stack.scan, range(len(row)), row)
            record.reads.clear()
        for message in summary.input_warnings(record):
            _log.warning("%s", message)


def _image_order(
    name: str, values: Any, detectors: int, bands: int, scratch: Scratch
) -> tuple[list[NDArray[Any]], list[Any]]:
    """Each band's contiguous (stage, 1, detector, column) reads, and its mask or None."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from error
    if array.dtype.kind not in "iuf" or array.ndim not in (3, 4) or not array.size:
        raise InputError(
            f"{name} must be numbers of shape ({'column' if name == 'counts' else 'view'}, "
            f"detector, band[, tdi]), not {array.dtype} of shape {array.shape}."
        )
    if array.shape[1:3] != (detectors, bands):
        raise InputError(
            f"{name} has {array.shape[1]} detectors and {array.shape[2]} bands, but the instrument "
            f"has {detectors} and {bands}. If it holds only some bands, name them with bands=."
        )

    def arranged(source: NDArray[Any]) -> NDArray[Any]:
        return (source if source.ndim == 4 else source[..., None]).transpose(2, 3, 1, 0)[:, :, None]

    reads = arranged(array)
    dtype = np.dtype({"f2": "f4", "f16": "f8"}.get(array.dtype.str[1:], array.dtype.str[1:]))
    if not (reads[0].flags.c_contiguous and reads.flags.aligned and reads.dtype == dtype):
        copy_reordered(reads, reads := scratch.array(name, reads.shape, dtype))
    masked = hasattr(values, "mask") and np.ma.is_masked(values)
    return list(reads), list(arranged(np.ma.getmaskarray(values))) if masked else [None] * bands


def _reading(name: str, kelvin: ArrayLike | None) -> Readings | None:
    try:
        values = None if kelvin is None else np.ma.filled(np.ma.asarray(kelvin, np.float64), np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a number or one for each sensor: {error}") from error
    if values is not None and values.ndim > 1:
        raise InputError(
            f"{name} must be a number or one for each sensor, not shape {values.shape}."
        )
    return None if values is None else Readings(values.reshape(1, -1))


def calibrate_arrays(
    arrays: tuple[ArrayLike, ArrayLike, ArrayLike],
    kelvins: tuple[ArrayLike | None, ArrayLike | None],
    instrument: Instrument,
    names: Sequence[str] | None,
    planck: Planck,
    out: CalibratedScan | None,
) -> CalibratedScan:
    """`arrays` are the counts and the cold and hot views; `kelvins` are cold and hot."""
    if instrument.kind != "scanner":
        raise InputError(
            f"'{instrument.name}' is a frame camera. Use iter_scans, with a calibration."
        )
    if out is not None and not isinstance(out, CalibratedScan):
        raise InputError(
            f"out must be an earlier result of calibrate_scan, not {type(out).__name__}."
        )
    bands = instrument.bands if names is None else named_bands(names, instrument, "counts")
    scratch = Scratch() if out is None else out._scratch
    (reads, absent), *views = (
        _image_order(name, values, instrument.detectors, len(bands), scratch)
        for name, values in zip(("counts", "cold_counts", "hot_counts"), arrays, strict=True)
    )
    if any(len(view[0][0]) != len(reads[0]) for view in views):
        raise InputError("counts, cold_counts and hot_counts differ in their number of tdi stages.")
    rules = CountRules.of(instrument, has_tdi=np.ndim(arrays[0]) == 4)
    cold, hot = _reading("cold_temperature", kelvins[0]), _reading("hot_temperature", kelvins[1])
    temperatures = blackbody_temperatures(instrument, cold, hot, scans=1)
    for known in temperatures:
        if not known.measured:
            _log.warning("%s", known.warning)

    def levels(view: tuple[list[NDArray[Any]], list[Any]], index: int) -> Levels:
        r = reduce_views(view[0][index], view[1][index], rules, instrument.view_statistic, scratch)
        return Levels(r[0], r[1], r[2], r[3], view[0][index].dtype.kind != "f")

    coefficients: list[Coefficients] = [
        scanner_coefficients(
            instrument, band, planck, (levels(views[0], i), levels(views[1], i)), temperatures
        )
        for i, band in enumerate(bands)
    ]
    ordered = [band for band in instrument.bands if band in bands]
    shape = reads[0].shape[1:]
    if out is not None and (
        out.radiance.shape[1:] != shape[1:]
        or {*out.bands, *out.reflective_bands} != {b.name for b in bands}
    ):
        raise InputError(
            f"out holds images of shape {out.radiance.shape}, which do not fit these counts. "
            "Pass the result of an earlier call with the same shape, or None."
        )
    stack = _Stack(ordered, shape, False, scratch)
    block = Block(reads, absent, rules, coefficients)
    list(
        calibrate_block(block, range(len(bands)), lambda index: stack.images(bands[index]), scratch)
    )
    result = replace(stack.scan(0, 0), _scratch=scratch)
    return out if out is not None and np.shares_memory(out.quality, result.quality) else result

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
from tircal_stream.radiometry.blackbodies import ThermalBands
from tircal_stream.radiometry.block import Block, Images, calibrate_block
from tircal_stream.radiometry.coefficients import Coefficients
from tircal_stream.radiometry.counts import CountRules
from tircal_stream.radiometry.reflective import reflective_coefficients
from tircal_stream.radiometry.scanner import lone_scan_coefficients
from tircal_stream.radiometry.thermometers import Readings, Temperatures, blackbody_temperatures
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
        layout, record, scratch = job.layout, job.new_record(), Scratch()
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
        for message in job.gain_warnings() + summary.input_warnings(record):
            _log.warning("%s", message)


def _checked(name: str, values: Any, detectors: int, bands: int) -> NDArray[Any]:
    try:
        array: NDArray[Any] = values if hasattr(values, "filled") else np.asarray(values)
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
    return array if array.ndim == 4 else array[..., None]


def _dense(name: str, array: NDArray[Any], scratch: Scratch) -> tuple[NDArray[Any], Any]:
    """The values as kernels take them, copied only if need be, and their mask if any."""
    values, code = np.asarray(array), f"{array.dtype.kind}{array.itemsize}"
    dtype = np.dtype({"f2": "f4", "f16": "f8"}.get(code, code))
    dense = values[0] if name == "counts" else values  # counts are taken a band at a time
    if not (dense.flags.c_contiguous and values.flags.aligned and values.dtype == dtype):
        copy_reordered(values, values := scratch.array(name, values.shape, dtype))
    return values, array.mask if hasattr(array, "mask") and np.any(array.mask) else None


def _reading(name: str, kelvin: ArrayLike | None) -> Readings | None:
    try:
        values = (
            None
            if kelvin is None
            else np.where(getattr(kelvin, "mask", False), np.nan, np.asarray(kelvin, float))
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a number or one for each sensor: {error}") from error
    if values is not None and values.ndim > 1:
        raise InputError(
            f"{name} must be a number or one for each sensor, not shape {values.shape}."
        )
    return None if values is None else Readings(values.reshape(1, -1))


def _scan_coefficients(
    instrument: Instrument,
    bands: Sequence[Band],
    planck: Planck,
    views: tuple[Levels, Levels],
    temperatures: tuple[Temperatures, Temperatures],
) -> list[Coefficients]:
    def views_of(indices: list[int]) -> tuple[Levels, Levels]:
        return views[0].bands(indices), views[1].bands(indices)

    found = {
        index: reflective_coefficients(instrument, band, views_of([index]), None, np.zeros(1, int))
        for index, band in enumerate(bands)
        if not band.thermal
    }
    if thermal := [index for index, band in enumerate(bands) if band.thermal]:
        group = ThermalBands.of([bands[index] for index in thermal], planck, {})
        lines = lone_scan_coefficients(instrument, group, views_of(thermal), temperatures)
        found.update(zip(thermal, lines, strict=True))
    return [found[index] for index in range(len(bands))]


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
    counts, *views = (
        _checked(name, values, instrument.detectors, len(bands))
        for name, values in zip(("counts", "cold_counts", "hot_counts"), arrays, strict=True)
    )
    if any(view.shape[3] != counts.shape[3] for view in views):
        raise InputError("counts, cold_counts and hot_counts differ in their number of tdi stages.")
    has_tdi = np.ndim(arrays[0]) == 4
    cold, hot = _reading("cold_temperature", kelvins[0]), _reading("hot_temperature", kelvins[1])
    temperatures = blackbody_temperatures(instrument, cold, hot, scans=1)
    for known in temperatures:
        if not known.measured:
            _log.warning("%s", known.warning)

    def levels(view: NDArray[Any]) -> Levels:
        dense = _dense("views", view.T[:, None], scratch)
        rules = CountRules.of(instrument, view.dtype, has_tdi)
        reduced = reduce_views(*dense, rules, instrument.view_statistic, scratch)
        return Levels.of(reduced, view.dtype.kind != "f")

    both = levels(views[0]), levels(views[1])
    coefficients = _scan_coefficients(instrument, bands, planck, both, temperatures)
    reads, mask = _dense("counts", counts.transpose(2, 3, 1, 0)[:, :, None], scratch)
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
    block = Block(
        list(reads),
        [None] * len(bands) if mask is None else list(mask),
        [CountRules.of(instrument, counts.dtype, has_tdi)] * len(bands),
        coefficients,
    )
    list(
        calibrate_block(block, range(len(bands)), lambda index: stack.images(bands[index]), scratch)
    )
    if out is not None and np.may_share_memory(out.quality, stack.images(ordered[-1]).quality):
        return out
    return replace(stack.scan(0, 0), _scratch=scratch)

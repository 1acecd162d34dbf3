"""One scan from the caller's own arrays."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.chain.building import Chain, Settings
from tircal_stream.calibration.chain.running import BandInput, Block, run_chain
from tircal_stream.calibration.coefficients.counts import CountRules
from tircal_stream.calibration.coefficients.scanner import (
    ScannerSetup,
    ScanTelemetry,
    scanner_coefficients,
)
from tircal_stream.calibration.kernels.transpose import copy_reordered
from tircal_stream.calibration.telemetry.thermometers import (
    Readings,
    blackbody_temperatures,
    mirror_temperatures,
)
from tircal_stream.calibration.telemetry.views import Levels, Views, reduce_views
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument
from tircal_stream.pipeline.coefficients import alignment
from tircal_stream.pipeline.in_memory import CalibratedScan, MemorySink
from tircal_stream.pipeline.options import Options
from tircal_stream.readers.decoding.members import plausible_housing
from tircal_stream.readers.source import named_bands
from tircal_stream.scratch import Scratch

_log = logging.getLogger("tircal_stream")
_ONE_SCAN = range(1)
_rules = lru_cache(maxsize=16)(CountRules.of)
_named_bands = lru_cache(maxsize=16)(named_bands)


class RawScan(Struct, frozen=True):
    """As the caller gave them: see `calibrate_scan`."""

    counts: ArrayLike
    cold_counts: ArrayLike | None
    hot_counts: ArrayLike | None
    cold_temperature: ArrayLike | None
    hot_temperature: ArrayLike | None
    housing_temperature: float | None


def calibrate_lone_scan(
    raw: RawScan, instrument: Instrument, options: Options, out: CalibratedScan | None
) -> CalibratedScan:
    if instrument.is_camera:
        raise InputError(
            f"'{instrument.name}' is a frame camera. Use iter_scans, with a calibration."
        )
    bands = instrument.bands  # in the order of the arrays
    if options.bands is not None:
        bands = _named_bands(options.bands, instrument, "counts")
    counts = _checked("counts", raw.counts, instrument.detectors, len(bands))
    settings = options.chain
    settings.check_fits(instrument)
    has_tdi = np.ndim(raw.counts) == 4
    shape = (1, instrument.detectors // options.average_lines, len(counts))
    if out is not None:
        _check_out(out, bands, shape, options)
    scratch = Scratch() if out is None else out._scratch

    setup = ScannerSetup(instrument, options.planck, counts.dtype.kind != "f", settings.needs_parts)
    views = None
    if not all(band.fixed_calibration for band in bands):
        views = _views(raw, counts, instrument, options.uncertainty, scratch)
    coefficients = scanner_coefficients(setup, bands, _telemetry(raw, views, instrument, bands))
    # As (band, stage, scan, detector, column).
    reads = counts.transpose(2, 3, 1, 0)[:, :, None]
    dense, mask = _dense(reads, scratch), _mask(reads)
    inputs = {
        band.name: BandInput(
            dense[index], None if mask is None else mask[index], coefficients[index]
        )
        for index, band in enumerate(bands)
    }
    wanted = tuple(band for band in instrument.bands if band.name in inputs)
    rules = _rules(instrument, counts.dtype, has_tdi)
    chain = _chain(wanted, rules, settings, instrument.detectors)
    if chain.needs_offsets:
        chain = _aligned(chain, instrument, wanted, inputs, scratch)
    sink = MemorySink(wanted, shape, chain, scratch, is_reused=out is not None)
    scan = sink.scan(0, 0, _scratch=scratch)
    # A scan from `iter_scans` does not own its memory, and so is not written to.
    if out is not None and np.may_share_memory(out.quality, scan.quality):
        scan = out
    run_chain(chain, Block(_ONE_SCAN, inputs), _ONE_SCAN, wanted, sink, scratch)
    return scan


@lru_cache(maxsize=16)
def _chain(bands: tuple[Band, ...], rules: CountRules, settings: Settings, detectors: int) -> Chain:
    by_band = dict.fromkeys((band.name for band in bands), rules)
    return Chain.build(bands, bands, by_band, {}, settings, detectors)


def _aligned(
    chain: Chain,
    instrument: Instrument,
    bands: Sequence[Band],
    inputs: Mapping[str, BandInput],
    scratch: Scratch,
) -> Chain:
    """With the offsets that are stated, or that this one scan shows."""

    def samples() -> Iterator[alignment.Sample]:
        yield {
            band.name: alignment.usable_counts(
                band,
                inputs[band.name].reads,
                inputs[band.name].absent,
                chain.rules[band.name],
                scratch,
            )
            for band in bands
        }

    offsets, settings = alignment.find_offsets(instrument, bands, samples()), chain.settings
    judged = bands if settings.register or any(map(alignment.has_wide_gap, bands)) else ()
    for message in alignment.offset_advice(offsets, judged, settings.register, "this scan"):
        _log.warning("%s", message)
    return Chain.build(bands, bands, chain.rules, {}, settings, instrument.detectors, offsets)


def _checked(name: str, values: Any, detectors: int, bands: int) -> NDArray[Any]:
    """Check counts, and shape them as (column or view, detector, band, tdi). A mask is kept."""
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


def _check_out(
    out: object, bands: Sequence[Band], shape: tuple[int, ...], options: Options
) -> None:
    if not isinstance(out, CalibratedScan):
        raise InputError(
            f"out must be an earlier result of calibrate_scan, not {type(out).__name__}."
        )
    same_bands = {*out.bands, *out.reflective_bands} == {band.name for band in bands}
    if out.radiance.shape[1:] != shape[1:] or not same_bands:
        raise InputError(
            f"out holds images of shape {out.radiance.shape}, which do not fit these counts. "
            "Pass the result of an earlier call with the same shape, or None."
        )
    lacks_parts = options.chain.parts and out.radiance_uncertainty_common is None
    if lacks_parts or (options.uncertainty and out.radiance_uncertainty is None):
        raise InputError("out has no uncertainty. Pass the result of a call that gave it, or None.")


@lru_cache(maxsize=16)
def _kernel_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    code = f"{dtype.kind}{dtype.itemsize}"
    return np.dtype({"f2": "f4", "f16": "f8"}.get(code, code))


def _dense(reads: NDArray[Any], scratch: Scratch) -> NDArray[Any]:
    """The values as kernels take them, copied only if need be. They take a band at a time."""
    values, dtype = np.asarray(reads), _kernel_type(reads.dtype)
    if values[0].flags.c_contiguous and values.flags.aligned and values.dtype == dtype:
        return values
    copy = scratch.array("counts", values.shape, dtype)
    copy_reordered(values, copy)
    return copy


def _mask(array: Any) -> Mask | None:
    """A masked array is known by `filled`: pandas has a `mask` of another kind."""
    return array.mask if hasattr(array, "filled") and np.any(array.mask) else None


def _levels(
    blackbodies: Sequence[NDArray[Any]], instrument: Instrument, has_tdi: bool, scratch: Scratch
) -> list[Levels]:
    """Reduce views of one shape and type. Taking them together saves calls of NumPy."""
    shape, dtype = blackbodies[0].T.shape, blackbodies[0].dtype
    # As (stage, blackbody, band, detector, view).
    reads = scratch.array("views", (shape[0], len(blackbodies), *shape[1:]), _kernel_type(dtype))
    absent = None
    for which, views in enumerate(blackbodies):
        copy_reordered(np.asarray(views).T, reads[:, which])
        if (mask := _mask(views)) is not None:
            absent = np.zeros(reads.shape, bool) if absent is None else absent
            absent[:, which] = mask.T
    rules = _rules(instrument, dtype, has_tdi)
    reduced = reduce_views(reads, absent, rules, instrument.view_statistic, scratch)
    return [
        Levels.of(reduced[:, which, None], whole_counts=dtype.kind != "f")
        for which in range(len(blackbodies))
    ]


def _readings(name: str, kelvin: ArrayLike | None) -> Readings | None:
    if kelvin is None:
        return None
    try:
        values = np.array(kelvin, float)
        if (mask := _mask(kelvin)) is not None:
            values[mask] = np.nan
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a number or one for each sensor: {error}") from error
    if values.ndim > 1:
        raise InputError(
            f"{name} must be a number or one for each sensor, not shape {values.shape}."
        )
    return Readings(values.reshape(1, -1))


def _telemetry(
    raw: RawScan, views: Views | None, instrument: Instrument, bands: Sequence[Band]
) -> ScanTelemetry:
    """Add to the views the temperatures that these bands need."""
    temperatures = mirror = None
    if any(band.thermal and not band.fixed_calibration for band in bands):
        cold = _readings("cold_temperature", raw.cold_temperature)
        hot = _readings("hot_temperature", raw.hot_temperature)
        temperatures = blackbody_temperatures(instrument, cold, hot, scans=1)
        for known in temperatures:
            if not known.measured:
                _log.warning("%s", known.warning)
    if any(band.thermal and band.scan_response for band in bands):
        kelvin = np.array([raw.housing_temperature], float)
        mirror = mirror_temperatures(
            plausible_housing(kelvin, "housing_temperature", has_units=False)
        )
    return ScanTelemetry(np.zeros(1, np.int64), views, temperatures, mirror)


def _views(
    raw: RawScan, counts: NDArray[Any], instrument: Instrument, with_noise: bool, scratch: Scratch
) -> Views:
    bands, stages = counts.shape[2:]
    cold = _checked("cold_counts", raw.cold_counts, instrument.detectors, bands)
    hot = _checked("hot_counts", raw.hot_counts, instrument.detectors, bands)
    if not stages == cold.shape[3] == hot.shape[3]:
        raise InputError("counts, cold_counts and hot_counts differ in their number of tdi stages.")
    if with_noise and max(len(cold), len(hot)) < 2:
        raise InputError("One view of each blackbody shows no noise, and so gives no uncertainty.")
    has_tdi = np.ndim(raw.counts) == 4
    are_alike = cold.shape == hot.shape and cold.dtype == hot.dtype
    groups = [[cold, hot]] if are_alike else [[cold], [hot]]
    levels = [each for group in groups for each in _levels(group, instrument, has_tdi, scratch)]
    return levels[0], levels[1]

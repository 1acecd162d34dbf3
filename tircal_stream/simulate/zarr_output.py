"""Stream simulated granules and laboratory series into Zarr, through zarr-python."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec
import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from tircal_stream import provenance
from tircal_stream.instrument import preset_names
from tircal_stream.io import outputs
from tircal_stream.io.contents import RAW_MEMBERS
from tircal_stream.io.ownership import StoreKind
from tircal_stream.simulate import camera, flight, scanner
from tircal_stream.simulate.camera import Camera
from tircal_stream.simulate.physics import FILL
from tircal_stream.simulate.scanner import Scanner

Progress = Callable[[Sequence[Any]], Iterable[Any]]

MARKER = "tircal_simulation"
# The simulator writes no positions, so any in its folder are the user's.
_MEMBERS = sorted({*RAW_MEMBERS, "band", "true_temperature"} - {"latitude", "longitude"})
_KIND = StoreKind("simulation", MARKER, _MEMBERS)
_CHUNK_PIXELS = 1 << 20
_SERIES_FRAMES = 100


class _Volts(NamedTuple):
    """An array that is given counts, and stores them as volts."""

    array: Any
    per_count: float

    def __setitem__(self, place: Any, counts: NDArray[Any]) -> None:
        self.array[place] = np.where(counts == FILL, np.nan, counts * self.per_count)


class _Group:
    def __init__(self, group: zarr.Group, volts_per_count: float | None) -> None:
        self._group, self._volts_per_count = group, volts_per_count

    def create(
        self,
        name: str,
        dimensions: Sequence[str],
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: Any,
        **attributes: Any,
    ) -> Any:
        settings: dict[str, Any] = {
            "dimension_names": dimensions,
            "compressors": BloscCodec(cname="lz4", shuffle="shuffle"),
        }
        if self._group.metadata.zarr_format == 2:
            attributes["_ARRAY_DIMENSIONS"] = list(dimensions)
            settings = {
                "compressors": numcodecs.Blosc("lz4"),
                "fill_value": attributes.get("_FillValue"),
            }
        return self._group.create_array(
            name,
            shape=tuple(shape),
            chunks=tuple(chunks),
            dtype=dtype,
            attributes=attributes,
            config={"write_empty_chunks": True},
            **settings,
        )

    def counts(
        self, name: str, dimensions: Sequence[str], shape: Sequence[int], chunks: Sequence[int]
    ) -> Any:
        if self._volts_per_count is None:
            return self.create(name, dimensions, shape, chunks, "uint16", _FillValue=FILL)
        volts = self.create(name, dimensions, shape, chunks, "float32", units="V")
        return _Volts(volts, self._volts_per_count)

    def put(
        self, name: str, dimensions: Sequence[str], values: NDArray[Any], **attributes: Any
    ) -> None:
        dtype = str if values.dtype.kind == "U" else values.dtype
        self.create(name, dimensions, values.shape, values.shape, dtype, **attributes)[...] = values


@contextmanager
def _new_group(
    out: Path, model: Scanner | Camera, zarr_format: Literal[2, 3], overwrite: bool
) -> Iterator[_Group]:
    attributes = {
        MARKER: json.dumps(
            msgspec.to_builtins(model.scenario) | {"instrument": model.instrument.name}
        ),
        "history": provenance.history("simulated, not measured"),
    }
    if model.scenario.instrument.lower() in preset_names():
        attributes["instrument"] = model.instrument.name
    with outputs.new_store(outputs.open_output(out), _KIND, overwrite) as draft:
        group = zarr.create_group(draft.path, zarr_format=zarr_format, attributes=attributes)
        yield _Group(group, model.scenario.volts_per_count)


def _blocks(scans: int, pixels: int) -> tuple[int, list[range]]:
    step = min(max(_CHUNK_PIXELS // pixels, 1), scans)
    return step, [range(start, min(start + step, scans)) for start in range(0, scans, step)]


def _scan_order(reads: NDArray[Any], tdi: bool) -> NDArray[Any]:
    """(scan, band, stage, detector, column) as (scan, column, detector, band[, tdi])."""
    turned = reads.transpose(0, 4, 3, 1, 2)
    return turned if tdi else turned[..., 0]


def write_granule(
    model: Scanner | Camera,
    out: Path,
    image_order: bool = False,
    truth: bool = False,
    zarr_format: Literal[2, 3] = 3,
    overwrite: bool = False,
    progress: Progress = iter,
) -> None:
    with _new_group(out, model, zarr_format, overwrite) as group:
        step, blocks = _blocks(model.scans, model.instrument.detectors * model.columns)
        writers = [
            _camera_writer(group, model, step)
            if isinstance(model, Camera)
            else _scanner_writer(group, model, step, image_order)
        ]
        if truth:
            writers.append(_truth_writer(group, model, step))
        for scans in progress(blocks):
            for write in writers:
                write(scans)


def _truth_writer(group: _Group, model: Scanner | Camera, step: int) -> Callable[[range], None]:
    thermal = [index for index, band in enumerate(model.bands) if band.thermal]
    lines = model.truth(0).shape[1]
    # Shaped like the product's images, under names that cannot clash with the counts' dimensions.
    shape, chunks = (
        (len(thermal), model.scans * lines, model.columns),
        (1, step * lines, model.columns),
    )
    array = group.create(
        "true_temperature", ("true_band", "true_y", "true_x"), shape, chunks, "float32", units="K"
    )

    def write(scans: range) -> None:
        array[:, scans.start * lines : scans.stop * lines] = np.hstack(
            [model.truth(s)[thermal] for s in scans]
        )

    return write


def _camera_writer(group: _Group, model: Camera, step: int) -> Callable[[range], None]:
    frame = (model.instrument.detectors, model.columns)
    counts = group.counts("counts", ("frame", "y", "x"), (model.scans, *frame), (step, *frame))
    group.put("integration_time", ("frame",), model.integration_times, units="s")
    if model.housing_kelvin is not None:
        group.put("housing_temperature", ("frame",), model.housing_kelvin, units="K")
    if flown := model.overpass:
        group.put("frame_time", ("frame",), flown.seconds, units=flight.TIME_UNITS)
        group.put("position", ("frame", "xyz"), flown.positions, units="m")
        group.put("attitude", ("frame", "quaternion"), flown.stated_attitudes)

    def write(frames: range) -> None:
        counts[frames.start : frames.stop] = np.stack([model.frame(index) for index in frames])

    return write


def _scanner_writer(
    group: _Group, model: Scanner, step: int, image_order: bool
) -> Callable[[range], None]:
    tdi, detectors, bands = bool(model.scenario.tdi), model.instrument.detectors, len(model.bands)
    names, sizes = ("tdi",) * tdi, (model.stages,) * tdi

    def by_scan(name: str, across: str, size: int) -> Any:
        rest = (size, detectors, bands, *sizes)
        return group.counts(
            name, ("scan", across, "detector", "band", *names), (model.scans, *rest), (step, *rest)
        )

    if image_order:
        shape, chunks = (
            (n, *sizes, scans * detectors, model.columns)
            for n, scans in ((bands, model.scans), (1, step))
        )
        counts = group.counts("counts", ("band", *names, "line", "column"), shape, chunks)
    else:
        counts = by_scan("counts", "column", model.columns)
    views = [by_scan(name, "view", model.views) for name in ("cold_counts", "hot_counts")]
    group.put("band", ("band",), np.array([band.name for band in model.bands]))
    _write_thermometers(group, model)

    def write(scans: range) -> None:
        reads = np.stack([model.earth(scan) for scan in scans])
        if image_order:
            lines = np.concatenate(list(reads), axis=2)
            counts[..., scans.start * detectors : scans.stop * detectors, :] = (
                lines if tdi else lines[:, 0]
            )
        else:
            counts[scans.start : scans.stop] = _scan_order(reads, tdi)
        for which, array in enumerate(views):
            array[scans.start : scans.stop] = _scan_order(
                np.stack([model.blackbody(which, s) for s in scans]), tdi
            )

    return write


def _write_thermometers(group: _Group, model: Scanner) -> None:
    scenario = model.scenario
    along, seconds = (
        ("time", model.reading_times) if scenario.thermometer_axis else ("scan", model.scan_times)
    )
    group.put("scan_time", ("scan",), model.scan_times, units="s")
    if scenario.housing_temperatures or any(band.scan_response for band in model.bands):
        kelvin = np.array([model.mirror_kelvin(scan) for scan in range(model.scans)])
        group.put("housing_temperature", ("scan",), kelvin, units="K")
    if scenario.thermometer_axis:
        group.put("time", ("time",), seconds, units="s")
    for which, name in enumerate(("cold_temperature", "hot_temperature")):
        if (model.instrument.cold, model.instrument.hot)[which].sensor_polynomials:
            counts = model.thermometer_counts(which, seconds)
            group.put(name, (along, "sensor"), counts, units="counts")
        elif which or not model.instrument.cold.space:
            values = model.thermometers(which, seconds) - 273.15 * scenario.celsius
            group.put(name, (along, "sensor"), values, units="degC" if scenario.celsius else "K")


def write_series(
    model: Scanner | Camera,
    out: Path,
    zarr_format: Literal[2, 3] = 3,
    overwrite: bool = False,
    progress: Progress = iter,
) -> None:
    """Write a series. For a camera, the scenario's `scans` is the frames at each set point."""
    scenario = model.scenario
    with _new_group(out, model, zarr_format, overwrite) as group:
        if isinstance(model, Camera):
            times = scenario.integration_times or [
                round(model.usual_time * f, 9) for f in camera.TIME_FACTORS
            ]
            setpoints, stated = (
                scenario.setpoints or camera.SETPOINTS,
                scenario.housing_temperatures,
            )
            housing, seconds, kelvin = np.transpose(
                [*itertools.product(stated or [0], times, setpoints)]
            )
            if stated:
                group.put("housing_temperature", ("setpoint",), housing, units="K")
            group.put("integration_time", ("setpoint",), seconds, units="s")
            frames = scenario.scans or _SERIES_FRAMES
            names: tuple[str, ...] = ("frame", "y", "x")
            shape: tuple[int, ...] = (frames, model.instrument.detectors, model.columns)
        else:
            kelvin, tdi = np.array(scenario.setpoints or scanner.SETPOINTS), bool(scenario.tdi)
            group.put("band", ("band",), np.array([band.name for band in model.bands]))
            names = ("view", "detector", "band", *("tdi",) * tdi)
            shape = (
                model.views,
                model.instrument.detectors,
                len(model.bands),
                *(model.stages,) * tdi,
            )
        group.put("temperature", ("setpoint",), kelvin, units="K")
        counts = group.counts("counts", ("setpoint", *names), (len(kelvin), *shape), (1, *shape))
        for number in progress(range(len(kelvin))):
            if isinstance(model, Camera):
                counts[number] = model.setpoint(
                    number, kelvin[number], seconds[number], frames, housing[number] or None
                )
            else:
                counts[number] = _scan_order(model.setpoint(number, kelvin[number])[None], tdi)[0]

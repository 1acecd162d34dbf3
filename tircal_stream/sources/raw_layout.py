"""Raw granules and laboratory series in Zarr."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from tircal_stream import limits
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument, load_instrument, preset_names
from tircal_stream.radiometry.thermometers import Readings
from tircal_stream.sources import members
from tircal_stream.sources.reader import Reader, Request
from tircal_stream.sources.source import Source, named_bands
from tircal_stream.sources.times import time_attributes
from tircal_stream.spectral.model import Floats
from tircal_stream.storage.arrays import read_names
from tircal_stream.storage.contents import Kind, kind_of, wrong_kind
from tircal_stream.storage.locations import open_store
from tircal_stream.storage.zarr_arrays import ZarrGroup

_COUNTS = {name: name for name in ("scan", "column", "detector", "band", "tdi")}
_VIEWS = {"scan": "scan", "view": "column", "detector": "detector", "band": "band", "tdi": "tdi"}
_FRAMES = {"frame": "scan", "y": "detector", "x": "column"}
# In a cube of a camera's series, a set point's frames lie along the band axis.
_CAMERA_SERIES = {"setpoint": "scan", "frame": "band", "y": "detector", "x": "column"}
_SCANNER_SERIES = {"setpoint": "scan", **{k: v for k, v in _VIEWS.items() if k != "scan"}}


@dataclass(frozen=True)
class Series:
    """A laboratory series: `source.counts` has one scan for each set point."""

    source: Source
    kelvin: Floats


def stated_instrument(group: ZarrGroup) -> Instrument:
    name = group.attributes.get("instrument")
    if isinstance(name, str) and name.strip().lower() in preset_names():
        return load_instrument(name)
    cause = "names no instrument" if name is None else f"names {name!r}, which is not a preset"
    raise InputError(
        f"{group.store.label} {cause}. Give --instrument: a preset "
        f"({', '.join(preset_names())}) or an instrument file."
    )


def _bands(group: ZarrGroup, instrument: Instrument) -> tuple[Band, ...]:
    names = None if instrument.kind == "frame" else group.get("band")
    if names is None:
        return instrument.bands
    return named_bands(read_names(names), instrument, group.store.label)


def _source(group: ZarrGroup, instrument: Instrument, roles: dict[str, str]) -> Source:
    """The granule's counts, and for a scanner in flight its views."""
    _refuse_other_kind(group, instrument)
    bands = _bands(group, instrument)
    optional = ["tdi", "band"] if len(bands) == 1 else ["tdi"]
    cubes = [("counts", roles)]
    if roles is _COUNTS:
        cubes += [("cold_counts", _VIEWS), ("hot_counts", _VIEWS)]
    counts, *views = (
        members.open_cube(group[name], axes, instrument.detectors, optional) for name, axes in cubes
    )
    store = group.store
    source = Source(
        store.label,
        f"Zarr {group.format}",
        instrument,
        bands,
        counts,
        (views[0], views[1]) if views else None,
    )
    source.log = group.log
    source.paths, source.closers = [store.path] if store.path else [], [store.close]
    if source.is_camera and (exposure := group.get("integration_time")):
        source.integration_times = members.read_seconds(exposure, group.log, counts.scans)[0]
    return source


@contextmanager
def _group(request: Request, wanted: Kind) -> Iterator[ZarrGroup]:
    """The group, closed again only if opening what is in it fails."""
    store = open_store(request.raw, request.storage_options)
    try:
        group = ZarrGroup(store)
        group.log.tolerate_damage = request.tolerate_damage
        found = kind_of(group)
        # Without the names of its dimensions, a series may pass for a granule, and the reverse.
        is_certain = found in ("product", "calibration") or (found and group["counts"].dimensions)
        if found != wanted and is_certain:
            raise wrong_kind(group, wanted)
        yield group
    except BaseException:
        store.close()
        raise


def _open(request: Request) -> Source:
    with _group(request, "raw") as group:
        if request.blackbody is not None:
            raise InputError(
                "--blackbody goes with an HDF5 file; a Zarr granule holds its own views."
            )
        return _granule(group, request.instrument or stated_instrument(group))


READER = Reader(lambda raw: True, _open)


def _refuse_other_kind(group: ZarrGroup, instrument: Instrument) -> None:
    names = {name.strip().lower() for name in group["counts"].dimensions or ()}
    unnamed_frames = not names and len(group["counts"].shape) == 3 and not group.get("temperature")
    if instrument.kind == "scanner" and ({"y", "x"} <= names or unnamed_frames):
        if group.get("hot_counts") is None:
            raise InputError(
                f"{group.store.label} holds a camera's frames, but '{instrument.name}' is "
                'described as a scanner. Put kind = "frame" at the top of its instrument file.'
            )
    elif instrument.kind == "frame" and names & {"detector", "line"}:
        raise InputError(
            f"{group.store.label} holds a scanner's counts, but '{instrument.name}' is a frame "
            "camera. Give the scanner's --instrument."
        )


def _granule(group: ZarrGroup, instrument: Instrument) -> Source:
    source = _source(group, instrument, _FRAMES if instrument.kind == "frame" else _COUNTS)
    calendar = None
    if clock := group.get("scan_time"):
        source.scan_times, calendar = members.read_seconds(clock, group.log, source.counts.scans)
        source.time_attributes = time_attributes(calendar)
    if not source.is_camera:
        cold = (
            None
            if instrument.cold.space
            else _readings(group, "cold_temperature", source, calendar)
        )
        source.readings = cold, _readings(group, "hot_temperature", source, calendar)
    return source


def _readings(
    group: ZarrGroup, name: str, source: Source, scans_calendar: str | None
) -> Readings | None:
    if (array := group.get(name)) is None:
        return None
    scans, subject = source.counts.scans, array.subject
    names = members.dimensions(array, ("scan", "sensor"))
    if array.dimensions is None and names and (axis := group.get("time")):
        names = ("time", *names[1:]) if axis.shape == array.shape[:1] else names
    along = [dimension for dimension in names if dimension != "sensor"]
    if along not in ([], ["scan"], ["time"]) or len(set(names)) < len(names):
        raise InputError(f"{subject} has dimensions {names}, but needs (scan or time, sensor).")
    for dimension, size in zip(names, array.shape, strict=True):
        limits.check_limit(
            f"The '{dimension}' dimension of {subject}", size, limits.DIMENSIONS[dimension]
        )
    kelvin, stated = members.read_kelvin(array, group.log, coordinate=False)
    if "sensor" not in names:
        kelvin, names = kelvin[..., None], (*names, "sensor")
    kelvin = np.moveaxis(kelvin, names.index("sensor"), -1)
    if not along:
        return Readings(np.broadcast_to(kelvin, (scans, len(kelvin))), None, stated)
    if along == ["scan"]:
        if len(kelvin) != scans:
            raise InputError(
                f"Shapes disagree: {subject} has {len(kelvin)} scans, 'counts' {scans}."
            )
        return Readings(kelvin, None, stated)
    if (axis := group.get("time")) is None or source.scan_times is None:
        raise InputError(
            f"{subject} has its own time axis, so 'time' and 'scan_time' are required."
        )
    times, calendar = members.read_seconds(axis, group.log, len(kelvin))
    if (calendar is None) != (scans_calendar is None):
        raise InputError(
            f"Of 'time' and 'scan_time' in {source.label}, only one has units with an epoch. "
            "Give both CF time units, or both plain seconds."
        )
    if calendar != scans_calendar:
        raise InputError(
            f"In {source.label}, 'time' has the calendar {calendar!r} and 'scan_time' "
            f"{scans_calendar!r}. Give both the same."
        )
    return Readings(kelvin, times, stated)


def open_series(request: Request) -> Series:
    with _group(request, "series") as group:
        return _series(group, request.instrument or stated_instrument(group))


def _series(group: ZarrGroup, instrument: Instrument) -> Series:
    source = _source(
        group, instrument, _CAMERA_SERIES if instrument.kind == "frame" else _SCANNER_SERIES
    )
    array = group["temperature"]
    if array.shape != (source.counts.scans,):
        raise InputError(
            f"Shapes disagree: {array.subject} is {array.shape}, but 'counts' has "
            f"{source.counts.scans} set points."
        )
    kelvin, stated = members.read_kelvin(array, group.log, coordinate=True)
    if not stated and np.nanmin(kelvin, initial=np.inf) < 70:
        raise InputError(
            f"{array.subject} goes down to {np.nanmin(kelvin):g}, which looks like "
            'Celsius. Give it the attribute units = "degC", or convert it to kelvin.'
        )
    if not ((kelvin > 0) & (kelvin < 5000)).all():
        raise InputError(f"{array.subject} needs a real temperature at every set point.")
    return Series(source, kelvin)

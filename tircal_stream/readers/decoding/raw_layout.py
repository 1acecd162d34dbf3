"""Granules and laboratory series in the raw layout, from a group of any format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from msgspec import Struct

from tircal_stream import limits
from tircal_stream.arraymath import Indices
from tircal_stream.calibration.telemetry.thermometers import Readings
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument, load_instrument, preset_names
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import read_names
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.contents import Kind, kind_of, wrong_kind
from tircal_stream.readers.decoding import members, pose
from tircal_stream.readers.decoding.assembled import AssembledGroup
from tircal_stream.readers.decoding.geolocation import GREATEST_DEGREES, Coordinate
from tircal_stream.readers.decoding.naming import Members
from tircal_stream.readers.decoding.times import ScanTimes
from tircal_stream.readers.reader import Format, Request
from tircal_stream.readers.source import Source, Telemetry, named_bands

_COUNTS = {name: name for name in ("scan", "column", "detector", "band", "tdi")}
_VIEWS = {"scan": "scan", "view": "column", "detector": "detector", "band": "band", "tdi": "tdi"}
_FRAMES = {"frame": "scan", "y": "detector", "x": "column"}
_PICTURES = {"frame": "band", "band": "band", "y": "line", "x": "column"}  # of a scanner's bands
# In a cube of a camera's series, a set point's frames lie along the band axis.
_CAMERA_SERIES = {"setpoint": "scan", "frame": "band", "y": "detector", "x": "column"}
_SCANNER_SERIES = {"setpoint": "scan", **{k: v for k, v in _VIEWS.items() if k != "scan"}}


class Series(Struct, frozen=True):
    """A laboratory series: `source.counts` has one scan for each set point."""

    source: Source
    kelvin: Floats
    frames: Indices  # how many of the cube's each of a camera's set points has


class GroupReader(Format, frozen=True):
    """The reader of a format that holds the raw layout, or can be put in it."""

    open_group: Callable[[Request], Group]

    def open(self, request: Request) -> Source:
        with self._opened(request, "raw") as (group, instrument):
            if request.blackbody is not None:
                raise InputError(
                    f"--blackbody goes with a mission's HDF5 file; {group.label} holds its own "
                    "views."
                )
            return _granule(group, instrument)

    def open_series(self, request: Request) -> Series:
        with self._opened(request, "series") as (group, instrument):
            return _series(group, instrument)

    @contextmanager
    def _opened(self, request: Request, wanted: Kind) -> Iterator[tuple[Members, Instrument]]:
        """Open the group and choose its instrument. It is closed again only after a failure."""
        group = self.open_group(request)
        try:
            group.log.tolerate_damage = request.tolerate_damage
            _refuse_other_store(group, wanted, request.instrument)
            instrument = request.instrument or _stated_instrument(group, request)
            yield Members(group, instrument.input), instrument
        except BaseException:
            group.close()
            raise


def _refuse_other_store(group: Group, wanted: Kind, instrument: Instrument | None) -> None:
    found, has_our_names = kind_of(group), isinstance(group, AssembledGroup)
    # Without our names for its dimensions, a series may pass for a granule, and the reverse.
    is_renamed = instrument and instrument.input.names.setpoint and not has_our_names
    is_certain = found in ("product", "calibration") or (
        found and group["counts"].dimensions and not is_renamed
    )
    if wanted == "series" and found == "raw" and has_our_names:
        raise InputError(
            f"{group.label} does not say at which temperatures it was taken. A series of frames "
            "is a table with the columns path and temperature."
        )
    if found != wanted and is_certain:
        raise wrong_kind(group, wanted)
    if found is None and "instrument_definition" in group.attributes:
        raise InputError(f"{group.label} is an export of a product, and is calibrated already.")


def _stated_instrument(group: Group, request: Request) -> Instrument:
    name = group.attributes.get("instrument")
    if isinstance(name, str) and name.strip().lower() in preset_names():
        return load_instrument(name)
    own = group.instrument if isinstance(group, AssembledGroup) else None
    if instrument := own or request.calibrated_instrument:
        return instrument
    cause = "names no instrument" if name is None else f"names {name!r}, which is not a preset"
    raise InputError(
        f"{group.label} {cause}. Give --instrument: a preset "
        f"({', '.join(preset_names())}) or an instrument file."
    )


def _bands(group: Members, instrument: Instrument) -> tuple[Band, ...]:
    array = None if instrument.is_camera else group.get("band")
    if array is None:
        return instrument.bands
    names, count = read_names(array), len(instrument.bands)
    is_numbering = names in ([str(first + n) for n in range(count)] for first in (0, 1))
    if is_numbering and not {band.name for band in instrument.bands} & set(names):
        return instrument.bands
    return named_bands(names, instrument, group.label)


def _source(group: Members, instrument: Instrument, roles: dict[str, str]) -> Source:
    """Open the granule's counts, and for a scanner in flight its views."""
    _refuse_other_kind(group, instrument)
    bands = _bands(group, instrument)
    optional = ["tdi", "band"] if len(bands) == 1 else ["tdi"]
    if instrument.detectors == 1:
        optional.append("detector")
    cubes = {"counts": roles}
    if roles is _FRAMES:
        optional.append("frame")
    elif roles is _COUNTS and not all(band.fixed_calibration for band in bands):
        cubes |= {"cold_counts": _VIEWS, "hot_counts": _VIEWS}
    elif roles is _COUNTS and _holds_pictures(group):
        cubes, optional = {"counts": _PICTURES}, ["frame", "band"]
    counts, *views = (
        members.open_cube(array, axes, instrument.detectors, optional)
        for array, axes in zip(group.require(*cubes), cubes.values(), strict=True)
    )
    stored = group.group
    source = Source(
        stored.label,
        stored.layout,
        instrument,
        bands,
        counts,
        Telemetry((views[0], views[1]) if views else None),
        how_to_name=group.how_to_name,
        log=stored.log,
        paths=list(stored.paths),
        closers=[stored.close],
    )
    if isinstance(stored, AssembledGroup):
        source.geolocation.grid = stored.grid
        stored.annotate(source)
    if source.is_camera and (exposure := group.get("integration_time")):
        source.telemetry.integration_times = members.read_seconds(
            exposure, group.log, counts.scans
        )[0]
    try:
        if housing := group.get("housing_temperature"):
            source.telemetry.housing_temperatures = members.read_housing(
                housing, group.log, counts.scans
            )
    except InputError as error:
        source.telemetry.housing_problem = str(error)
    return source


def _holds_pictures(group: Members) -> bool:
    counts = group.find("counts")
    return counts is not None and {"y", "x"} <= set(members.dimensions(counts, list(_COUNTS)))


def _refuse_other_kind(group: Members, instrument: Instrument) -> None:
    if (counts := group.find("counts")) is None:
        return
    names = {name.strip().lower() for name in counts.dimensions or ()}
    unnamed_frames = not names and len(counts.shape) == 3 and not group.find("temperature")
    if not instrument.is_camera and ({"y", "x"} <= names or unnamed_frames):
        needs_views = not all(band.fixed_calibration for band in instrument.bands)
        if needs_views and group.find("hot_counts") is None:
            raise InputError(
                f"{group.label} holds a camera's frames, but '{instrument.name}' is "
                'described as a scanner. Put kind = "frame" at the top of its instrument file.'
            )
    elif instrument.is_camera and names & {"detector", "line"}:
        raise InputError(
            f"{group.label} holds a scanner's counts, but '{instrument.name}' is a frame "
            "camera. Give the scanner's --instrument."
        )


def _granule(group: Members, instrument: Instrument) -> Source:
    if instrument.is_camera:
        source = _source(group, instrument, _FRAMES)
        _add_times(group, source, "frame_time" if group.get("frame_time") else "scan_time")
        _add_pose(group, source)
        return source
    source = _source(group, instrument, _COUNTS)
    _add_times(group, source, "scan_time")
    cold = None if instrument.cold.space else _readings(group, "cold_temperature", source)
    source.telemetry.readings = cold, _readings(group, "hot_temperature", source)
    _add_geolocation(group, source)
    return source


def _add_times(group: Members, source: Source, name: str) -> None:
    if clock := group.get(name):
        seconds, calendar = members.read_seconds(clock, group.log, source.counts.scans)
        source.times = ScanTimes(seconds, calendar, name=name)


def _add_pose(group: Members, source: Source) -> None:
    """Add the position and attitude. Calibration needs neither, so a misfit is only left out."""
    for name in pose.DIMENSIONS:
        if (array := group.get(name)) is not None:
            try:
                source.geolocation.poses[name] = pose.read_pose(
                    name, array, group.log, source.counts.scans
                )
            except InputError as error:
                source.advice.append(f"The {name} is left out. {error}")


def _add_geolocation(group: Members, source: Source) -> None:
    """Add latitude and longitude. Calibration needs neither, so a misfit is only left out."""
    arrays = {name: group.get(name) for name in GREATEST_DEGREES}
    present = {name: array for name, array in arrays.items() if array is not None}
    try:
        if len(present) == 1:
            raise InputError(f"{source.label} has only one of them.")
        source.geolocation.positions = [
            Coordinate.of(*each, source.counts) for each in present.items()
        ]
    except InputError as error:
        source.advice.append(f"The product has no latitude and longitude. {error}")


def _readings(group: Members, name: str, source: Source) -> Readings | None:
    if (array := group.get(name)) is None:
        return None
    scans, subject = source.counts.scans, array.subject
    names = members.dimensions(array, ("scan", "sensor"))
    if array.dimensions is None and names and (axis := group.get("time")):
        names = ("time", *names[1:]) if axis.shape == array.shape[:1] else names
    along = [dimension for dimension in names if dimension != "sensor"]
    if along not in ([], ["scan"], ["time"]) or len(set(names)) < len(names):
        raise InputError(
            f"{subject} has dimensions {names}, but needs (scan or time, sensor)."
            + members.how_to_rename(names, ["time" if "time" in names else "scan", "sensor"])
        )
    for dimension, size in zip(names, array.shape, strict=True):
        limits.check_limit(
            f"The '{dimension}' dimension of {subject}", size, limits.DIMENSIONS[dimension]
        )
    kelvin, stated = members.read_kelvin(array, group.log, coordinate=False, may_be_raw=True)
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
    if (axis := group.get("time")) is None or source.times.seconds is None:
        raise InputError(
            f"{subject} has its own time axis, so 'time' and 'scan_time' are required."
        )
    times, calendar = members.read_seconds(axis, group.log, len(kelvin))
    scans_calendar = source.times.calendar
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


def _series(group: Members, instrument: Instrument) -> Series:
    source = _source(group, instrument, _CAMERA_SERIES if instrument.is_camera else _SCANNER_SERIES)
    [array] = group.require("temperature")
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
    frames = np.full(len(kelvin), source.counts.bands)
    if isinstance(group.group, AssembledGroup) and (stated_frames := group.get("frame_count")):
        frames = stated_frames.read()
    return Series(source, kelvin, frames)

"""AVHRR level-1b files, GAC or LAC, in the raw layout. pygac has each satellite's constants."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.loading import from_definition
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ChunkedArray
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.sliced import Region, SlicedArray
from tircal_stream.io.stores import locations
from tircal_stream.readers.avhrr.clock import Clock, Stamps, thermometer_readings
from tircal_stream.readers.avhrr.flags import ScanFlags
from tircal_stream.readers.avhrr.motor import MotorNoise, in_motor_period
from tircal_stream.readers.avhrr.records import Level1bFile
from tircal_stream.readers.decoding.assembled import AssembledGroup
from tircal_stream.readers.reader import Request
from tircal_stream.readers.source import Source

_BANDS = ("ch3", "ch4", "ch5")
_FIRST_THERMAL_CHANNEL = 3
_VIEWS = 10
_FILL = np.uint16(65535)
_PIXELS_TO_A_CHUNK = 100_000
_LIBRARY_BYTES = 170_000_000  # pygac's imports, and the interpolation of one chunk's positions
_SCAN_BYTES = 100  # a scan's time, flags and reading
_SMOOTHED_SCANS, _SMOOTHED_IF_SHORT = 51, 3


def _instrument(constants: Any, scans: int) -> Instrument:
    """NOAA's constants are for radiance in mW m-2 sr-1 (cm-1)-1."""
    bands = []
    for index, wavenumber in enumerate(constants.centroid_wavenumber.tolist()):
        if index and wavenumber == constants.centroid_wavenumber[index - 1]:
            continue  # the first instruments have four channels, and repeat the last
        to_ours = wavenumber**2 * 1e-7
        b0, b1, b2 = constants.b[index].tolist()
        bands.append(
            {
                "name": _BANDS[index],
                "wavelength": 1e4 / wavenumber,
                "band_correction": [
                    float(constants.to_eff_blackbody_intercept[index]),
                    float(constants.to_eff_blackbody_slope[index]),
                ],
                "space_radiance": float(constants.space_radiance[index]) * to_ours,
                "radiance_correction": [b0 * to_ours, 1 + b1, b2 / to_ours],
            }
        )
    return from_definition(
        {
            "name": f"avhrr-{constants.spacecraft}",
            "detectors": 1,
            "valid_counts": [0, 1023],
            "gain_sign": "negative",
            "gain_tolerance": 0.015,
            "smooth_scans": _SMOOTHED_SCANS if scans > _SMOOTHED_SCANS else _SMOOTHED_IF_SHORT,
            "cold": {"space": True},
            "hot": {
                "valid_temperature": [270, 320],
                "temperature_uncertainty": 0.1,
                "sensor_polynomials": constants.d.T[1:].tolist(),
            },
            "bands": bands,
        }
    )


class _Orbit:
    """A few numbers are kept for each scan. The views and the positions stay in the file."""

    def __init__(self, file: Level1bFile, constants: Any, instrument: Instrument) -> None:
        self.file = file
        self.bands = _bands_in(file, instrument)
        self._thermal = [_BANDS.index(name) for name in self.bands]
        self._lock = threading.Lock()
        self._last: tuple[slice, list[Floats]] | None = None

        stamps, flags, thermometer = [], [], []
        for records in file.blocks():
            stamps.append(file.stamps(records))
            flags.append(ScanFlags.of(file, records))
            thermometer.append(file.telemetry(records).thermometer.mean(axis=1))
        self.flags = ScanFlags(*_joined(flags))
        self.clock = Clock.of(Stamps(*_joined(stamps)), file.period_ms)
        self.times = np.rint(self.clock.milliseconds).astype("M8[ms]")
        # With neither its number nor its time right, nothing else in a record is to be believed.
        self.garbled = self.flags.garbled | np.isnat(self.times)
        unread = self.garbled | self.flags.no_thermometer
        self.readings = thermometer_readings(
            np.where(unread, np.nan, np.concatenate(thermometer)),
            self.clock.milliseconds,
            file.period_ms,
            file.is_gac,
        )
        self.in_motor_period = in_motor_period(file, self.times)
        if self.in_motor_period.any():
            date = self.times[self.in_motor_period][0].item()
            self._motor_noise = MotorNoise(file, constants, date, self.readings, ~self.garbled)

    def by_band(self, marks: Mask) -> dict[str, Mask]:
        """Split (scan, channel 3 to 5) marks by band, and leave out a band that has none."""
        named = zip(self.bands, marks.T[self._thermal], strict=True)
        return {name: scans for name, scans in named if scans.any()}

    def _filled(self, counts: NDArray[Any], scans: slice, unusable: Mask | bool = False) -> Any:
        """(scan, column or view, band) counts. What is `unusable` is (scan, channel 3 to 5)."""
        lost = self.garbled[scans, None] | self.flags.switched_off[scans] | unusable
        return np.where(lost[:, None, self._thermal], _FILL, counts)

    def earth(self, region: Region) -> Any:
        scans, file = region[0], self.file
        # The test for the motor's noise looks at the scan on either side.
        around = slice(max(scans.start - 1, 0), scans.stop + 1)
        own = slice(scans.start - around.start, scans.stop - around.start)
        counts = file.earth_counts(file.records(around))
        places = [file.channels.index(_FIRST_THERMAL_CHANNEL + index) for index in self._thermal]
        thermal = self._filled(counts[own][..., places], scans)
        if self.in_motor_period[scans].any():
            spoilt = self._motor_noise.find(counts, self.garbled[around])[own]
            thermal[spoilt & self.in_motor_period[scans, None]] = _FILL
        return thermal

    def space(self, region: Region) -> Any:
        views = self.file.telemetry(self.file.records(scans := region[0])).space
        return self._filled(views[..., self._thermal], scans, self.flags.no_space[scans])

    def blackbody(self, region: Region) -> Any:
        views = self.file.telemetry(self.file.records(scans := region[0])).blackbody
        return self._filled(views[..., self._thermal], scans, self.flags.no_blackbody[scans])

    def degrees(self, scans: slice) -> list[Floats]:
        """Longitude and latitude, interpolated along each line from the file's 51 points."""
        with self._lock:
            if self._last is None or self._last[0] != scans:
                self._last = scans, self._interpolate(scans)
            return self._last[1]

    def _interpolate(self, scans: slice) -> list[Floats]:
        points = self.file.records(scans)["earth_location"]
        per_degree = 10_000 if self.file.is_klm else 128
        east, north = points["lons"] / per_degree, points["lats"] / per_degree
        unknown = self.garbled[scans] | self.flags.no_location[scans]
        # NOAA located the scan by the very time that it found wrong.
        unknown |= self.flags.time_error[scans] & self.clock.wrong_time[scans]
        unknown |= ((np.abs(north) > 90) | (np.abs(east) > 180)).any(axis=1)
        unknown |= ~(east.any(axis=1) | north.any(axis=1))
        # The last line is given twice, since the interpolator needs two or more.
        padded = (np.vstack([each, each[-1:]]) for each in (east, north))
        with np.errstate(invalid="ignore"):  # in the one of two formulas that it does not take
            interpolated = self.file.reader.lonlat_interpolator(*padded)
        return [np.where(unknown[:, None], np.nan, each[:-1]) for each in interpolated]


def _bands_in(file: Level1bFile, instrument: Instrument) -> list[str]:
    names = [f"ch{channel}" for channel in file.channels]
    if bands := [band.name for band in instrument.bands if band.name in names]:
        return bands
    raise InputError(f"{file.label} has no thermal channel that {file.spacecraft} carries.")


def _joined(blocks: Sequence[Sequence[NDArray[Any]]]) -> Iterator[NDArray[Any]]:
    return map(np.concatenate, zip(*blocks, strict=True))


def _arrays(orbit: _Orbit) -> list[ChunkedArray]:
    file, label, bands = orbit.file, orbit.file.label, len(orbit.bands)
    step = min(_PIXELS_TO_A_CHUNK // file.columns, file.scans)

    def counts(name: str, read: Any, along: str, size: int) -> SlicedArray:
        shape, chunks, fill = (file.scans, size, bands), (step, size, bands), int(_FILL)
        dimensions = ("scan", along, "band")
        return SlicedArray(
            name, label, read, shape, np.uint16, dimensions, {"_FillValue": fill}, chunks
        )

    def coordinate(name: str, index: int) -> SlicedArray:
        return SlicedArray(
            name,
            label,
            lambda region: orbit.degrees(region[0])[index],
            (file.scans, file.columns),
            np.float32,
            ("scan", "column"),
            chunks=(step, file.columns),
        )

    return [
        counts("counts", orbit.earth, "column", file.columns),
        counts("cold_counts", orbit.space, "view", _VIEWS),
        counts("hot_counts", orbit.blackbody, "view", _VIEWS),
        SlicedArray.of(
            "hot_temperature", label, orbit.readings, ("scan", "sensor"), units="counts"
        ),
        SlicedArray.of("scan_time", label, orbit.times, ("scan",)),
        SlicedArray.of("band", label, np.array(orbit.bands), ("band",)),
        coordinate("longitude", 0),
        coordinate("latitude", 1),
    ]


def _warnings(orbit: _Orbit) -> Iterator[str]:
    file = orbit.file
    if file.scans < file.stated_scans:
        yield (
            f"{file.label} has {file.scans:,} usable scans of the {file.stated_scans:,} that its "
            "header states: it is truncated or damaged."
        )
    if orbit.in_motor_period.any():
        yield (
            f"The scan motor of {file.spacecraft} was failing at this time. Pixels that show its "
            "noise are treated as missing, but weaker noise may remain."
        )


def _advice(orbit: _Orbit) -> Iterator[str]:
    """Causes that the flags do not tell. The verdict goes by the flags themselves."""
    clock, kept = orbit.clock, ~orbit.garbled
    goes_back = np.diff(orbit.times[kept], prepend=orbit.times[kept][:1] - 1).astype(np.int64) <= 0
    suspect = orbit.flags.suspect_gain & ~orbit.flags.switched_off
    for scans, sentence in (
        (orbit.flags.garbled, "The file marks {} as unusable or out of sync: treated as missing."),
        (np.isnat(orbit.times), "Treated {} as missing: both line number and time are corrupt."),
        (kept & clock.wrong_time, "Took the time of {} from the line number: it was corrupt."),
        (kept & clock.wrong_number, "Ignored a corrupt line number in {}."),
        (goes_back, "The time goes back or stands still at {}. The file's order is kept."),
        (
            kept & np.any([*orbit.by_band(suspect).values()], axis=0),
            "The file marks {} for sunlight on the blackbody or a questionable calibration.",
        ),
    ):
        if scans.any():
            yield sentence.format(counted(int(scans.sum()), "scan"))


def open_group(request: Request) -> Group:
    file = Level1bFile(request.raw, request.storage_options)
    try:
        from pygac.calibration.noaa import Calibrator

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the constants' version is in the product
            constants = Calibrator(file.spacecraft)
        instrument = _instrument(constants, file.scans)
        orbit = _Orbit(file, constants, instrument)
    except BaseException:
        file.close()
        raise

    def annotate(source: Source) -> None:
        source.resident_bytes = _LIBRARY_BYTES + file.scans * _SCAN_BYTES
        source.metadata["platform"] = constants.spacecraft
        source.metadata["constants"] = f"pygac: {constants.version}"
        source.warnings, source.advice = list(_warnings(orbit)), list(_advice(orbit))
        source.telemetry.switched_off = orbit.by_band(orbit.flags.switched_off)
        source.telemetry.suspect_gain = orbit.by_band(orbit.flags.suspect_gain)

    paths = locations.local_paths(request.raw)
    group = AssembledGroup(file.label, "AVHRR level-1b", _arrays(orbit), paths, closer=file.close)
    group.instrument, group.annotate = instrument, annotate
    return group

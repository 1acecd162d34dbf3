"""AVHRR level-1b files, GAC or LAC. pygac parses them, and has each satellite's constants."""

import copy
import gzip
import io
import re
import threading
import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.loading import from_definition
from tircal_stream.sources.raw_layout import GroupReader
from tircal_stream.sources.reader import Request
from tircal_stream.spectral.model import Floats
from tircal_stream.storage import locations
from tircal_stream.storage.arrays import ChunkedArray
from tircal_stream.storage.groups import AssembledGroup, Group
from tircal_stream.storage.sliced import Region, SlicedArray

# Such as NSS.GHRR.TN.D80003.S1147.E1332.B0630506.GC
_DATA_SET_NAME = re.compile(r"\w{3}\.\w{4}\.\w{2}\.D\d{5}\.S\d{4}\.E\d{4}\.B\d{7}\.\w{2}")
_HEADER_BYTES = 1024
_GZIP = b"\x1f\x8b"
_BANDS = ("ch3", "ch4", "ch5")
_VIEWS, _THERMOMETERS = 10, 4
_CYCLE = _THERMOMETERS + 1  # lines: each thermometer in turn, and then a line of zeros
_LEAST_READING = 50  # counts
_FILL = np.uint16(65535)
_PIXELS_TO_A_CHUNK = 100_000
_LIBRARY_BYTES = 170_000_000  # pygac's imports, and the interpolation of one chunk's positions
_SMOOTHED_SCANS, _SMOOTHED_IF_SHORT = 51, 3


class _Telemetry(NamedTuple):
    thermometer: NDArray[Any]  # (scan, repeat)
    blackbody: NDArray[Any]  # (scan, view, band)
    space: NDArray[Any]


def _can_read(request: Request) -> bool:
    """By the data set's name, which stands in the header or else has to be the file's."""
    if not isinstance(request.raw, str):
        return False
    named = _DATA_SET_NAME.search(locations.split(request.raw)[1])
    if locations.is_url(request.raw):
        return bool(named) and not request.raw.lower().endswith((".zarr", ".zip", ".nc", ".h5"))
    if not locations.is_file(request.raw):
        return False
    header = locations.leading_bytes(request.raw, 4 * _HEADER_BYTES)
    if header.startswith((b"PK", b"\x89HDF", b"CDF")):
        return False
    if header.startswith(_GZIP):
        try:
            header = zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(header, _HEADER_BYTES)
        except zlib.error:
            header = b""
    texts = (header[:_HEADER_BYTES].decode(code) for code in ("latin-1", "cp500"))  # or EBCDIC
    return bool(named) or (b"\0" in header and any(map(_DATA_SET_NAME.search, texts)))


def _parse(request: Request) -> tuple[Any, Any, str]:
    """pygac's reader, the satellite's constants, and the file's name in messages."""
    folder, name = locations.split(request.raw)
    pygac = require("pygac", "avhrr", f"Reading {name}")
    calibration = require("pygac.calibration.noaa", "avhrr", f"Reading {name}")
    store = locations.open_store(folder, request.storage_options)
    label = str(store.path / name) if store.path else f"{store.label}/{name}"
    if (data := store.read(name, 1 << 32)) is None:
        raise InputError(f"No such file: {label} does not exist.")
    try:
        file = io.BytesIO(gzip.decompress(data) if bytes(data[:2]) == _GZIP else data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # we say ourselves what is lacking
            reader = pygac.get_reader_class(name, fileobj=file)(adjust_clock_drift=False)
            reader.read(name, fileobj=file)
            reader.get_times()
            return reader, calibration.Calibrator(reader.spacecraft_name), label
    except Exception as error:  # it trusts the file, and so fails in all sorts of ways
        raise InputError(
            f"Cannot read {label} as AVHRR level-1b of packed 10-bit counts; it may be truncated "
            f"or damaged: {error}"
        ) from error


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


def _is_klm(reader: Any) -> bool:
    """NOAA-15 and later, whose channel 3 is at times switched to 1.6 µm."""
    return hasattr(reader, "get_ch3_switch")


def _telemetry(reader: Any) -> _Telemetry:
    """Each single view: pygac gives only their means, which show neither noise nor hits."""
    scans = reader.scans
    if _is_klm(reader):
        thermometer, blackbody, space = (
            scans["telemetry"]["PRT"],
            scans["back_scan"],
            scans["space_data"],
        )
    else:
        packed = scans["telemetry"][..., None]
        words = ((packed >> np.array([20, 10, 0], np.uint32)) & 1023).reshape(len(scans), -1)
        thermometer, blackbody, space = words[:, 17:20], words[:, 22:52], words[:, 52:102]
    by_view = (len(scans), _VIEWS, -1)
    return _Telemetry(thermometer, blackbody.reshape(by_view), space.reshape(by_view)[..., 2:])


def _readings(thermometer: NDArray[Any], line_numbers: NDArray[Any]) -> Floats:
    """(scan, sensor) counts, NaN where it was not that sensor's turn."""
    counts, place = thermometer.mean(axis=1), line_numbers.astype(np.int64) % _CYCLE
    is_zero = counts < _LEAST_READING
    readings = np.full((len(counts), _THERMOMETERS), np.nan)
    if is_zero.any():
        sensor = (place - np.bincount(place[is_zero]).argmax()) % _CYCLE - 1
        scans = np.flatnonzero((sensor >= 0) & ~is_zero)
        readings[scans, sensor[scans]] = counts[scans]
    return readings


class _Swath:
    """The Earth views, which are unpacked only as they are read."""

    def __init__(self, reader: Any, bands: int) -> None:
        self._reader, self._bands = reader, bands
        self._lock = threading.Lock()
        self._last: tuple[slice, list[Floats]] | None = None
        self.is_lost = np.tile(self.flagged("FATAL_FLAG")[:, None], bands)  # (scan, band)
        if _is_klm(reader):
            self.is_lost[:, 0] |= reader.get_ch3_switch() != 0

    def flagged(self, *names: str) -> NDArray[np.bool_]:
        field = "quality_indicator_bit_field" if _is_klm(self._reader) else "quality_indicators"
        mask = sum(int(self._reader.QFlag[name]) for name in names)
        return np.asarray(self._reader.scans[field] & mask != 0)

    def counts(self, region: Region) -> NDArray[np.uint16]:
        part = copy.copy(self._reader)
        part.scans = part.scans[region[0]]
        thermal = part.get_counts()[..., -len(_BANDS) :][..., : self._bands].astype(np.uint16)
        return np.where(self.is_lost[region[0], None], _FILL, thermal)

    def degrees(self, scans: slice) -> list[Floats]:
        """Longitude and latitude, interpolated along each line from the file's 51 points."""
        with self._lock:
            if self._last is None or self._last[0] != scans:
                self._last = scans, self._interpolate(scans)
            return self._last[1]

    def _interpolate(self, scans: slice) -> list[Floats]:
        points = self._reader.scans["earth_location"][scans]
        per_degree = 10_000 if _is_klm(self._reader) else 128
        east, north = points["lons"] / per_degree, points["lats"] / per_degree
        unknown = self.flagged("FATAL_FLAG", "NO_EARTH_LOCATION")[scans]
        unknown |= ((np.abs(north) > 90) | (np.abs(east) > 180)).any(axis=1)
        # The last line is given twice, since the interpolator needs two or more.
        padded = (np.vstack([each, each[-1:]]) for each in (east, north))
        with np.errstate(invalid="ignore"):  # in the one of two formulas that it does not take
            interpolated = self._reader.lonlat_interpolator(*padded)
        return [np.where(unknown[:, None], np.nan, each[:-1]) for each in interpolated]


def _open_group(request: Request) -> Group:
    reader, constants, label = _parse(request)
    scans, columns = len(reader.scans), reader.scan_width
    instrument, telemetry = _instrument(constants, scans), _telemetry(reader)
    bands = len(instrument.bands)
    swath, step = _Swath(reader, bands), min(_PIXELS_TO_A_CHUNK // columns, scans)
    unusable = (swath.is_lost | swath.flagged("CALIBRATION")[:, None])[:, None]

    def views(name: str, counts: NDArray[Any]) -> SlicedArray:
        usable = np.where(unusable, _FILL, counts[..., :bands].astype(np.uint16))
        return SlicedArray.of(name, label, usable, ("scan", "view", "band"), _FillValue=int(_FILL))

    def coordinate(name: str, index: int) -> SlicedArray:
        return SlicedArray(
            name,
            label,
            lambda region: swath.degrees(region[0])[index],
            (scans, columns),
            np.float32,
            ("scan", "column"),
            chunks=(step, columns),
        )

    readings = _readings(telemetry.thermometer, reader.scans["scan_line_number"])
    readings[swath.flagged("FATAL_FLAG")] = np.nan
    arrays: list[ChunkedArray] = [
        SlicedArray(
            "counts",
            label,
            swath.counts,
            (scans, columns, bands),
            np.uint16,
            ("scan", "column", "band"),
            {"_FillValue": int(_FILL)},
            (step, columns, bands),
        ),
        views("cold_counts", telemetry.space),
        views("hot_counts", telemetry.blackbody),
        SlicedArray.of("hot_temperature", label, readings, ("scan", "sensor"), units="counts"),
        SlicedArray.of("scan_time", label, reader.get_times(), ("scan",)),
        SlicedArray.of("band", label, np.array(_BANDS[:bands]), ("band",)),
        coordinate("longitude", 0),
        coordinate("latitude", 1),
    ]
    group = AssembledGroup(label, "AVHRR level-1b", arrays, locations.local_paths(request.raw))
    group.instrument, group.resident_bytes = instrument, _LIBRARY_BYTES + 3 * reader.scans.nbytes
    group.metadata = {"platform": constants.spacecraft, "constants": f"pygac: {constants.version}"}
    stated = int(reader.head["count_of_data_records" if _is_klm(reader) else "number_of_scans"])
    if scans < stated:
        group.warnings = [
            f"{label} has {scans:,} usable scans of the {stated:,} that its header states: it is "
            "truncated or damaged."
        ]
    return group


READER = GroupReader(_can_read, _open_group)

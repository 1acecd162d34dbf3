"""A raw granule, whatever file it came from, matched to its instrument."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import xxhash
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.telemetry.thermometers import Readings
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.io.rasters.planes import MapGrid
from tircal_stream.readers.decoding.cube import Cube
from tircal_stream.readers.decoding.geolocation import Coordinate
from tircal_stream.readers.decoding.times import ScanTimes


@dataclass
class Telemetry:
    """What the instrument recorded of itself. Each array has a scan along its first axis."""

    views: tuple[Cube, Cube] | None = None  # of the cold and the hot blackbody
    readings: tuple[Readings | None, Readings | None] = (None, None)  # of their thermometers
    integration_times: Floats | None = None  # seconds
    housing_temperatures: Floats | None = None  # K; NaN for a reading that is not valid
    housing_problem: str = ""  # why they could not be read, for a run that needs them
    # The scans that the file marks, by band. A band with none is left out.
    switched_off: Mapping[str, Mask] = field(default_factory=dict)  # by design: all fill
    suspect_gain: Mapping[str, Mask] = field(default_factory=dict)  # as from a sunlit blackbody
    read_encoder: Callable[[], NDArray[Any] | None] = lambda: None  # the scan mirror's angles


@dataclass
class Geolocation:
    """Where the pixels lie on the Earth, in whichever way the granule says that, if any."""

    positions: Sequence[Coordinate] = ()  # each pixel's latitude and longitude
    poses: dict[str, Floats] = field(default_factory=dict)  # each frame's position and attitude
    grid: MapGrid | None = None  # of an image that is on a map already


@dataclass
class Source:
    """An open granule. For a camera a scan is a frame, and all bands share the cube's one band."""

    label: str
    layout: str
    instrument: Instrument
    bands: tuple[Band, ...]  # in the order stored
    counts: Cube
    telemetry: Telemetry = field(default_factory=Telemetry)
    times: ScanTimes = field(default_factory=ScanTimes)
    geolocation: Geolocation = field(default_factory=Geolocation)
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # about the file
    advice: list[str] = field(default_factory=list)  # warnings that say nothing of its health
    resident_bytes: int = 0  # that its reader keeps in memory
    how_to_name: Callable[[Sequence[str]], str] = lambda missing: ""  # members that were not found
    log: ReadLog = field(default_factory=ReadLog)  # of the thermometers and the times
    paths: list[Path] = field(default_factory=list)  # local inputs, which no output may replace
    closers: list[Callable[[], None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        counts, instrument = self.counts, self.instrument
        stranger = "Is it a granule of another instrument?"
        if counts.detectors != instrument.detectors and self.is_camera:
            raise InputError(
                f"The frames in {self.label} have {counts.detectors} rows, but '{instrument.name}' "
                f"has detectors = {instrument.detectors}, which is its number of rows. {stranger}"
            )
        if counts.detectors != instrument.detectors:
            raise InputError(
                f"'{counts.name}' in {self.label} has {counts.detectors} detectors, but "
                f"'{instrument.name}' has {instrument.detectors}. {stranger}"
            )
        if not self.is_camera and counts.bands != len(self.bands):
            raise InputError(
                f"'{counts.name}' in {self.label} has {counts.bands} bands, but {len(self.bands)} "
                f"are named for '{instrument.name}' ({', '.join(b.name for b in self.bands)}). "
                f"{stranger} If it holds only some bands, name them in a 'band' array."
            )
        for view in self.telemetry.views or ():
            for what in ("scans", "detectors", "bands", "stages"):
                if getattr(view, what) != getattr(counts, what):
                    raise InputError(
                        f"Shapes disagree in {self.label}: '{view.name}' has {getattr(view, what)} "
                        f"{what.replace('stages', 'tdi stages')}, but '{counts.name}' has "
                        f"{getattr(counts, what)}."
                    )
        if abs(instrument.tdi_lag) * (counts.stages - 1) >= counts.columns:
            raise InputError(f"A tdi_lag of {instrument.tdi_lag} leaves {self.label} no columns.")

    @property
    def tolerate_damage(self) -> bool:
        """Whether a chunk that cannot be decoded counts as missing."""
        return self.log.tolerate_damage

    @property
    def is_camera(self) -> bool:
        return self.instrument.is_camera

    @property
    def image_shape(self) -> tuple[int, int]:
        """(lines, columns) of one band of one scan."""
        first, last = self.bands[0].rows or (0, self.counts.detectors)
        return last - first, self.counts.columns

    def stored_indices(self, bands: Sequence[Band]) -> list[int]:
        """Where each band lies on the cubes' band axis."""
        names = [band.name for band in self.bands]
        return [0 if self.is_camera else names.index(band.name) for band in bands]

    def small_inputs(self) -> dict[str, Floats]:
        """The arrays that were read whole on opening, each with time along its first axis."""
        found = {
            "scan times": self.times.seconds,
            "integration times": self.telemetry.integration_times,
        }
        found |= {
            "housing temperatures": self.telemetry.housing_temperatures,
            **self.geolocation.poses,
        }
        for name, readings in zip(("cold", "hot"), self.telemetry.readings, strict=True):
            if readings is not None:
                found |= {f"{name} readings": readings.kelvin, f"{name} times": readings.times}
        for name, scans in self.telemetry.suspect_gain.items():
            found[f"{name} suspect gain"] = np.where(scans, 1.0, -1.0)  # 0 has yet to arrive
        return {name: values for name, values in found.items() if values is not None}

    def cubes(self) -> dict[str, Cube]:
        """List the cubes, under the names that a product's record of reads has for them."""
        views = dict(zip(("cold", "hot"), self.telemetry.views or (), strict=False))
        return {
            "counts": self.counts,
            **views,
            **{c.name: c.cube for c in self.geolocation.positions},
        }

    def form(self) -> str:
        """A digest of what stays the same as more of a granule arrives."""
        forms = [cube.form() for cube in self.cubes().values()]
        names = [band.name for band in self.bands]
        return xxhash.xxh3_64_hexdigest(json.dumps([forms, names]).encode())

    def identity(self) -> str:
        """A digest of everything but the counts, whose chunks are digested as they are read."""
        shapes = [(cube.scans, *cube.form()) for cube in self.cubes().values()]
        digest = xxhash.xxh3_64(json.dumps([shapes, [band.name for band in self.bands]]).encode())
        readings = [part for r in self.telemetry.readings if r for part in (r.kelvin, r.times)]
        for values in (*readings, self.times.seconds, self.telemetry.integration_times):
            digest.update(b"-" if values is None else np.ascontiguousarray(values).tobytes())
        for values in (self.telemetry.housing_temperatures, *self.geolocation.poses.values()):
            digest.update(b"" if values is None else values.tobytes())
        for name, scans in self.telemetry.suspect_gain.items():
            digest.update(name.encode() + scans.tobytes())
        return digest.hexdigest()

    def close(self) -> None:
        while self.closers:
            self.closers.pop()()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def named_bands(names: Sequence[str], instrument: Instrument, label: str) -> tuple[Band, ...]:
    try:
        bands = tuple(instrument.band(name) for name in names)
    except InputError as error:
        raise InputError(f"The bands of {label} do not match. {error}") from error
    if len({band.name for band in bands}) < len(bands):
        raise InputError(f"{label} names a band twice: {', '.join(names)}.")
    return bands

"""What to simulate. A scenario file is TOML with these keys."""

from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta

from tircal_stream import limits
from tircal_stream.errors import InputError
from tircal_stream.instrument import preset_names
from tircal_stream.io.text.documents import convert, read_toml

Count = Annotated[int, Meta(ge=0, le=100_000)]
Seed = Annotated[int, Meta(ge=0)]
Kelvin = Annotated[float, Meta(ge=100, le=1500)]
Seconds = Annotated[float, Meta(gt=0, le=100)]
Share = Annotated[float, Meta(ge=-0.33, le=0.33)]


class Faults(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How many of each fault to place at random."""

    dropouts: Count = 0  # patches of fill in the Earth counts
    bad_reads: Count = 0  # single reads that are fill or saturated
    lost_scans: Count = 0  # all fill, views and thermometers too
    empty_bands: tuple[str, ...] = ()
    view_fill: Count = 0  # up to half of one row of views
    saturated_views: Count = 0
    cosmic_rays: Count = 0
    view_gaps: Count = 0  # one to six scans with no views of one blackbody
    frozen_views: Count = 0  # a row of views replaced by a constant
    dead_detectors: Count = 0  # noise, but no signal
    stuck_detectors: Count = 0  # one count, for a run of scans
    noisy_detectors: Count = 0
    lying_sensors: Annotated[int, Meta(ge=0, le=2)] = 0  # on each blackbody
    thermometer_gaps: Count = 0
    dead_thermometers: Literal["none", "cold", "hot"] = "none"
    failed_blackbody: Literal["none", "cold", "hot"] = "none"  # its views are all fill


ScannerEvent = Literal[
    "gain_change",
    "gain_drift",
    "mirror_sides",
    "offset_jumps",
    "warm_up",
    "time_gap",
    "shallow_well",
    "wrong_views",
    "most_views",
    "zeroed_views",
    "clipped_views",
    "sunlight",
    "thermometer_spike",
    "thermometer_freeze",
    "thermometer_dropout",
]
CameraEvent = Literal["blank_frames", "repeated_frames", "flipped_frames", "other_gain_mode"]


class Event(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A real change or a fault, at a stated place in the granule."""

    kind: Literal[ScannerEvent, CameraEvent]
    start: Annotated[int, Meta(ge=0)] = 0
    scans: Annotated[int, Meta(ge=1)] | None = None  # None: to the granule's end
    size: Annotated[float, Meta(ge=-1e6, le=1e6)] = 0.0  # its meaning goes with the kind
    blackbody: Literal["cold", "hot"] = "hot"
    detector: Count | None = None  # None: all of them, and so for the next two
    sensor: Count | None = None
    band: str | None = None

    def scans_of(self, total: int) -> range:
        return range(self.start, total if self.scans is None else self.start + self.scans)

    @property
    def detectors(self) -> slice:
        return slice(None) if self.detector is None else slice(self.detector, self.detector + 1)

    @property
    def sensors(self) -> slice:
        return slice(None) if self.sensor is None else slice(self.sensor, self.sensor + 1)


class Flight(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A camera's pass over the ground, looking straight down."""

    scene: str | None = None  # a GeoTIFF of kelvin, whose middle it flies over
    latitude: Annotated[float, Meta(ge=-90, le=90)] = 33.3  # of the middle, without a scene
    longitude: Annotated[float, Meta(ge=-180, le=360)] = -115.8
    heading: Annotated[float, Meta(ge=-360, le=360)] = 20.0  # degrees east of north
    altitude: Annotated[float, Meta(ge=10, le=4e7)] = 407_500.0  # m
    pointing_error: Annotated[float, Meta(ge=0, le=10)] = 0.0  # degrees, in each stated attitude


class Scenario(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    instrument: str = "ecostress"
    scans: Annotated[int, Meta(ge=1, le=limits.DIMENSIONS["scan"])] | None = None
    columns: Annotated[int, Meta(ge=1, le=limits.DIMENSIONS["column"])] | None = None
    bands: tuple[str, ...] | None = None
    seed: Seed = 0  # of the scene, the noise and the faults
    hardware_seed: Seed = 0  # of the detectors, which a series and its granules must share
    tdi: Annotated[int, Meta(ge=0, le=limits.DIMENSIONS["tdi"])] = 0  # stages; 0: no tdi axis
    temperature: Kelvin | None = None  # a uniform scene in place of the landscape
    nedt: Annotated[float, Meta(gt=0, le=10)] = 0.12  # K at 300 K, for the median detector
    nonlinearity: Share | None = None  # shortfall at full scale; a camera's default is 0.02
    nonlinearity_spread: Annotated[float, Meta(ge=0, le=0.3)] = 0.0  # among detectors, of the above
    mirror_difference: Share = 0.006  # how much less each side of a mirror reflects than the last
    housing_temperatures: tuple[Kelvin, ...] = ()  # a camera's or a mirror's, taken in turn
    housing_share: Annotated[float, Meta(ge=0, le=10)] = 0.3  # of its radiance, that a camera sees
    source_emissivity: Annotated[float, Meta(gt=0, le=1)] = 1.0  # in a series
    source_surround: Kelvin = 295.0
    band_offsets: bool = True  # the bands see different ground, if the instrument's do
    drift: Share = 0.002  # of gain and offset
    thermometer_error: bool = True  # one bias for each blackbody, of its stated uncertainty
    thermometer_axis: bool = False  # readings once a second, on a time axis of their own
    sensors_in_turn: bool = False  # one sensor a reading, and then one reading of none
    sensor_spread: Annotated[float, Meta(ge=0, le=10)] = 0.0  # K from the lowest to the highest
    thermometer_step: Annotated[float, Meta(ge=0, le=10)] = 0.0  # K; readings are rounded to it
    celsius: bool = False
    volts_per_count: Annotated[float, Meta(gt=0, le=1e6)] | None = None  # store floats, not counts
    bias: Annotated[float, Meta(ge=-20, le=20)] = 0.0  # K, on Earth scenes only
    gain_error: Share = 0.0  # likewise
    ageing: Share = 0.0  # scatter that a camera's pixels have gained since the laboratory
    bad_pixels: Count = 10  # of each kind, in a camera
    integration_times: tuple[Seconds, ...] = ()  # taken in turn
    setpoints: tuple[Kelvin, ...] = ()  # of a laboratory series
    flight: Flight | None = None
    faults: Faults = Faults()
    events: tuple[Event, ...] = ()

    def check_events(self, kinds: Any, instrument: str) -> None:
        """Refuse events that are not of these `kinds`."""
        for event in self.events:
            if event.kind not in get_args(kinds):
                raise InputError(
                    f"The event '{event.kind}' cannot happen to '{instrument}'. "
                    f"Choose from: {', '.join(get_args(kinds))}."
                )


def load_scenario(
    path: Path | None = None, faults: dict[str, Any] | None = None, **changes: Any
) -> Scenario:
    """The file's scenario, or the default one, with `changes` that are not None."""
    document = {} if path is None else read_toml(path, "Scenario file")
    instrument = document.get("instrument")
    if (
        path is not None
        and isinstance(instrument, str)
        and instrument.lower() not in preset_names()
    ):
        document["instrument"] = str(path.parent / instrument)
    flight = document.get("flight")
    if path is not None and isinstance(flight, dict) and isinstance(flight.get("scene"), str):
        flight["scene"] = str(path.parent / flight["scene"])
    document |= {key: value for key, value in changes.items() if value is not None}
    if faults and isinstance(document.setdefault("faults", {}), dict):
        document["faults"] |= faults
    return convert(document, Scenario, f"Scenario {path or 'options'}")

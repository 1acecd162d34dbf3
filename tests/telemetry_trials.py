"""Seeded trials of the good-pixel promise: an instrument, and one fault or one real change."""

from dataclasses import dataclass

import numpy as np

import tircal_stream as tc
from tests import granules

SCANS = 90
VIEW_FAULTS = ["wrong_views", "most_views", "zeroed_views", "clipped_views", "one_detector"]
READING_FAULTS = ["thermometer_spike", "one_sensor", "thermometer_dropout"]
LASTING_FAULTS = ["freeze", "lost_readings", "out_of_range"]
FAULTS = VIEW_FAULTS + READING_FAULTS + LASTING_FAULTS
REAL_CHANGES = [
    "gain_change",
    "offset_jumps",
    "warm_up",
    "gain_drift",
    "sensors_in_turn",
    "time_gap",
    "mirror_sides",
]


def scanner(detectors=1, views=10, sensors=1, space=False, **keys):
    """With a view of space it is like AVHRR: ten bits, and counts that fall as radiance rises."""
    definition = {
        "detectors": detectors,
        "nominal": {"views": views, "sensors": sensors},
        "bands": [{"name": "a", "wavelength": 10.8, "saturation_temperature": 370}],
        "hot": {"valid_temperature": [300, 340]},
        "cold": {"valid_temperature": [270, 310]},
    }
    if space:
        definition |= {
            "valid_counts": [0, 1023],
            "saturation_count": None,
            "gain_sign": "negative",
            "cold": {"space": True},
            "hot": {"valid_temperature": [275, 315]},
        }
    return granules.toy(**definition | keys)


@dataclass
class Outcome:
    """Arrays are (scan, detector), of the first band."""

    error: np.ndarray  # of a line's mean temperature
    uncertainty: np.ndarray
    quality: np.ndarray
    summary: object

    @property
    def good_scans(self):
        return (self.quality == 0).all(axis=1)

    @property
    def flagged_scans(self):
        return np.flatnonzero(~self.good_scans).tolist()

    @property
    def worst_good_error(self):
        return np.abs(self.error[self.quality == 0]).max(initial=0)


def run(folder, instrument, *events, kelvin=300.0, **scenario):
    scenario = {"scans": SCANS, "columns": 64, "nedt": 0.08, "thermometer_error": False} | scenario
    granules.simulated(
        folder / "raw", None, instrument, temperature=kelvin, events=list(events), **scenario
    )
    return calibrated(folder, instrument, kelvin)


def calibrated(folder, instrument, kelvin=300.0, **options):
    summary = tc.calibrate(
        folder / "raw",
        folder / "out",
        instrument=instrument,
        products="uncertainty",
        overwrite=True,
        **options,
    )
    product = granules.read(folder / "out")

    def by_line(name):
        return product[name][0].reshape(*product["gain"].shape[1:], -1)

    return Outcome(
        by_line("brightness_temperature").mean(axis=-1) - kelvin,
        by_line("brightness_temperature_uncertainty").mean(axis=-1),
        np.bitwise_or.reduce(by_line("quality"), axis=-1),
        summary,
    )


def trial(folder, seed, kind):
    random = np.random.default_rng(seed)
    instrument = scanner(
        detectors=int(random.choice([1, 8])),
        views=int(random.choice([10, 48])),
        sensors=int(random.choice([1, 4])),
        space=bool(random.integers(2)),
        smooth_scans=int(random.choice([1, 1, 5, 21])),
    )
    draw = _real_change if kind in REAL_CHANGES else _fault
    events, scenario = draw(random, instrument, kind)
    scenario |= {
        "seed": seed,
        "hardware_seed": seed,
        "thermometer_step": random.choice([0, 0.05]).item(),
    }
    return run(folder, instrument, *events, kelvin=random.uniform(280, 310), **scenario)


def _either_way(random, least, most):
    return random.uniform(least, most) * random.choice([-1, 1]).item()


def _blackbody(random, instrument):
    return "hot" if instrument.cold.space or random.integers(2) else "cold"


def _fault(random, instrument, kind):
    scans = int(random.integers(1, 11))
    start = int(random.choice([0, SCANS - scans, *random.integers(SCANS - scans, size=3)]))
    event = {"kind": kind, "start": start, "scans": scans}
    if kind in VIEW_FAULTS:
        event |= {"blackbody": str(random.choice(["cold", "hot"]))}
        event["size"] = _either_way(random, 0.03, 0.3)
        if kind == "clipped_views":
            event["size"] = abs(event["size"])
        if kind == "one_detector":
            event |= {"kind": "wrong_views", "detector": int(random.integers(instrument.detectors))}
        return [event], {}

    event |= {"blackbody": _blackbody(random, instrument), "size": _either_way(random, 1.5, 12)}
    if kind == "one_sensor":
        sensor = int(random.integers(instrument.nominal.sensors))
        event |= {"kind": "thermometer_spike", "sensor": sensor}
    if kind in READING_FAULTS:
        return [event], {}

    # The blackbody moves on while its readings do not.
    event["start"], event["scans"] = int(random.integers(5, 70)), None
    warm_up = event | {"kind": "warm_up"}
    if kind == "out_of_range":
        return [warm_up | {"size": 20 + abs(event["size"]), "blackbody": "hot"}], {}
    stop = {"freeze": "thermometer_freeze", "lost_readings": "thermometer_dropout"}[kind]
    return [warm_up, event | {"kind": stop}], {}


def _real_change(random, instrument, kind):
    start = int(random.integers(15, SCANS - 15))
    if kind == "sensors_in_turn":
        return [], {"sensors_in_turn": True, "sensor_spread": 0.8}
    if kind == "time_gap":
        gap = {"kind": "time_gap", "start": start, "size": 900}
        return [gap, {"kind": "gain_change", "start": start, "size": random.uniform(0, 0.02)}], {}
    settings = {
        "gain_change": {"start": start, "size": _either_way(random, 0.02, 0.4)},
        "offset_jumps": {"size": random.uniform(0.005, 0.03)},
        "warm_up": {
            "start": start,
            "scans": int(random.integers(20, 90)),
            "size": _either_way(random, 1.5, 12),
            "blackbody": _blackbody(random, instrument),
        },
        "gain_drift": {"size": _either_way(random, 0.005, 0.01)},
        "mirror_sides": {"size": random.uniform(0.001, 0.02)},
    }
    return [{"kind": kind, **settings[kind]}], {}

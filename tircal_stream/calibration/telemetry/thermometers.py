"""From thermometer readings to each blackbody's skin temperature at every scan."""

import itertools
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import Indices, Mask, finite_median
from tircal_stream.calibration.telemetry.clock import scan_period, scan_seconds
from tircal_stream.calibration.telemetry.sensors import combine_sensors
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Blackbody, Instrument
from tircal_stream.instrument.spectral.model import Floats

_CELSIUS_RANGE = (-90.0, 100.0)
_KELVIN_AS_CELSIUS = 500.0
_STALE_SECONDS = 300.0
_FRESH_SCANS = 0.75  # a scan further than this from a reading has none of its own
_CLOCK_SECONDS = 3600.0
_FLIGHT_SUBSETS = (3, 4, 5)
_FLIGHT_SPREAD = 0.3
_FLIGHT_MOST_SENSORS = 12
_NOMINAL_UNCERTAINTY = 1.0


class Readings(Struct, frozen=True):
    """Thermometer readings (reading, sensor), and their times if they are not one to a scan."""

    kelvin: Floats
    times: Floats | None = None
    units: str = ""  # as the source stated them: "K", "C", "counts" or none


class Temperatures(Struct, frozen=True):
    """A blackbody's skin temperature, or the mirror's, at each scan. NaN for space or unknown."""

    kelvin: Floats
    uncertainty: float
    held: Mask  # no fresh reading: the value is interpolated, held or frozen
    measured: bool = True
    warning: str = ""

    def __getitem__(self, scans: slice | list[int] | Indices) -> "Temperatures":
        return replace(self, kelvin=self.kelvin[scans], held=self.held[scans])


def blackbody_temperatures(
    instrument: Instrument,
    cold: Readings | None,
    hot: Readings | None,
    scans: int,
    scan_times: Floats | None = None,
    required: bool = True,
) -> tuple[Temperatures, Temperatures]:
    """The cold and the hot temperatures. An unknown one is an error if they are `required`."""
    cold = None if instrument.cold.space else _in_kelvin("cold", cold, instrument.cold)
    hot = _in_kelvin("hot", hot, instrument.hot)
    low, high = _typical(cold), _typical(hot)
    _refuse_celsius("cold", cold, low, instrument.cold)
    _refuse_celsius("hot", hot, high, instrument.hot)
    _refuse_swapped(instrument, low, high)

    def resolve(name: str, readings: Readings | None, blackbody: Blackbody) -> Temperatures:
        if blackbody.space:
            return Temperatures(np.full(scans, np.nan), 0.0, np.zeros(scans, bool))
        measured = None
        if readings is not None and readings.kelvin.size:
            if instrument.thermometer_rule == "flight":
                measured = _flight_rule(readings.kelvin, blackbody, scans)
            else:
                measured = _at_scans(name, readings, blackbody, scans, scan_times)
        if measured is None:
            problem = _why_unmeasured(name, readings, blackbody, instrument, scan_times)
            return _stand_in(name, blackbody, scans, required, problem)
        return replace(measured, kelvin=_skin(name, measured.kelvin, blackbody))

    return resolve("cold", cold, instrument.cold), resolve("hot", hot, instrument.hot)


def mirror_temperatures(kelvin: Floats | None, problem: str = "") -> Temperatures:
    """Interpolate the scan mirror's (scan,) readings across NaN. `problem` says why it has none."""
    if kelvin is None or np.isnan(kelvin).all():
        raise InputError(
            "scan_response needs the mirror's temperature at each scan, as "
            f"housing_temperature. {problem or 'There is no valid one.'}"
        )
    held, scans, warning = ~np.isfinite(kelvin), np.arange(len(kelvin)), ""
    if held.any():
        count = counted(int(held.sum()), "scan")
        warning = f"The mirror's temperature is interpolated, and flagged, in {count}."
    return Temperatures(np.interp(scans, scans[~held], kelvin[~held]), 0.0, held, warning=warning)


def _in_kelvin(name: str, readings: Readings | None, blackbody: Blackbody) -> Readings | None:
    """Readings in counts, by each sensor's polynomial. A count of 0 is a dropout."""
    polynomials = blackbody.sensor_polynomials
    if readings is None or not readings.kelvin.size:
        return readings
    if not polynomials and readings.units == "counts":
        raise InputError(
            f"{name}_temperature is in counts. Give sensor_polynomials under [{name}] in the "
            "instrument file."
        )
    if not polynomials or readings.units in ("K", "C"):
        return readings
    if len(polynomials) != (sensors := readings.kelvin.shape[1]):
        raise InputError(
            f"{name}_temperature has {counted(sensors, 'sensor')}, but [{name}] has "
            f"{len(polynomials)} sensor_polynomials."
        )
    counts = np.where(readings.kelvin == 0, np.nan, readings.kelvin)
    kelvin = list(map(np.polynomial.polynomial.polyval, counts.T, polynomials))
    return Readings(np.stack(kelvin, axis=1), readings.times, "K")


class _Problem(NamedTuple):
    cause: str
    remedy: str


def _why_unmeasured(
    name: str,
    readings: Readings | None,
    blackbody: Blackbody,
    instrument: Instrument,
    scan_times: Floats | None,
) -> _Problem:
    member, none_valid = (
        f"{name}_temperature",
        f"The {name} blackbody has no valid thermometer reading",
    )
    if readings is None or not np.isfinite(readings.kelvin).any():
        return _Problem(none_valid, f"{member} is absent or all fill. Supply it")
    valid = np.where(_in_range(readings.kelvin, blackbody), readings.kelvin, np.nan)
    if np.isnan(valid).all():
        return _Problem(
            none_valid, f"Check the values and units of {member} against valid_temperature"
        )
    if instrument.thermometer_rule == "flight":
        cause = (
            f"The {name} blackbody's first reading has no three sensors within {_FLIGHT_SPREAD} K"
        )
        return _Problem(cause, 'Use thermometer_rule = "median"')
    if readings.times is not None and (
        scan_seconds(scan_times) is None or np.isnan(readings.times).all()
    ):
        return _Problem(
            f"The {name} readings cannot be placed in time", "Check `time` and `scan_time`"
        )
    by_sensor = finite_median(valid, 0)
    apart = np.nanmax(by_sensor) - np.nanmin(by_sensor)
    cause = (
        f"The {name} blackbody's thermometers lie {apart:.2f} K apart, and none is within the "
        f"sensor_tolerance of {blackbody.sensor_tolerance:g} K of their median"
    )
    return _Problem(cause, "Leave out the sensor at fault, raise sensor_tolerance")


def _stand_in(
    name: str, blackbody: Blackbody, scans: int, required: bool, problem: _Problem
) -> Temperatures:
    if blackbody.nominal_temperature is not None:
        kelvin = _skin(name, np.full(scans, blackbody.nominal_temperature), blackbody)
    elif not required:
        kelvin = np.full(scans, np.nan)
    else:
        raise InputError(
            f"{problem.cause}. {problem.remedy}, or set nominal_temperature under [{name}] in the "
            "instrument file"
            + (" (space = true if the cold view is space)." if name == "cold" else ".")
        )
    stand_in = "nominal_temperature stands" if required else "stored coefficients stand"
    warning = f"{problem.cause}: {stand_in} in."
    return Temperatures(kelvin, _NOMINAL_UNCERTAINTY, np.zeros(scans, bool), False, warning)


def _typical(readings: Readings | None) -> float:
    """The median of the readings that are not a dropout's 0 or a fill code."""
    kelvin = np.empty(0) if readings is None else readings.kelvin
    real = kelvin[(kelvin != 0) & (kelvin > _CELSIUS_RANGE[0]) & (kelvin < 5000)]
    return float(np.sort(real)[real.size // 2]) if real.size else np.nan


def _in_range(kelvin: Floats | float, blackbody: Blackbody) -> np.ndarray:
    lowest, highest = blackbody.valid_temperature or (1.0, 5000.0)
    return np.asarray((kelvin >= lowest) & (kelvin <= highest) & (kelvin > 0))


def _refuse_celsius(
    name: str, readings: Readings | None, typical: float, blackbody: Blackbody
) -> None:
    unbounded_celsius = readings and readings.units == "C" and not blackbody.valid_temperature
    if unbounded_celsius and typical > _KELVIN_AS_CELSIUS:
        raise InputError(
            f"{name}_temperature has Celsius units but reads about {typical - 273.15:.0f}, which "
            "looks like kelvin. Correct its units, or set valid_temperature if it is that hot."
        )
    if readings is None or not typical < _CELSIUS_RANGE[1]:
        return
    if blackbody.valid_temperature:
        suspect = not _in_range(readings.kelvin, blackbody).any()
        suspect &= not readings.units or bool(_in_range(typical + 273.15, blackbody))
    else:
        suspect = not readings.units
    if suspect:
        raise InputError(
            f"{name}_temperature reads about {typical:.1f}, which looks like Celsius. Give it the "
            'attribute units = "degC", or convert it to kelvin.'
        )


def _refuse_swapped(instrument: Instrument, low: float, high: float) -> None:
    # Each fits the other's range; a failed heater or a broken sensor does not do that.
    if high < low and _in_range(low, instrument.hot) and _in_range(high, instrument.cold):
        raise InputError(
            f"cold_temperature ({low:.1f} K) is above hot_temperature ({high:.1f} K): "
            "hot and cold look swapped. Exchange them, and check the counts too."
        )


def _flight_rule(kelvin: Floats, blackbody: Blackbody, scans: int) -> Temperatures | None:
    """Of the first reading's subsets, the mean of the one with least spread."""
    first = kelvin[0, :_FLIGHT_MOST_SENSORS]
    first = first[_in_range(first, blackbody)]
    subsets = [s for size in _FLIGHT_SUBSETS for s in itertools.combinations(first, size)]
    best = min(subsets, key=lambda subset: float(np.std(subset)), default=None)
    if best is None or np.std(best) > _FLIGHT_SPREAD:
        return None
    steady = np.full(scans, np.mean(best))
    return Temperatures(steady, blackbody.temperature_uncertainty, np.zeros(scans, bool))


def _at_scans(
    name: str, readings: Readings, blackbody: Blackbody, scans: int, scan_times: Floats | None
) -> Temperatures | None:
    """The sensors' mean, interpolated to the scans and held beyond the first and last reading."""
    kelvin = np.where(_in_range(readings.kelvin, blackbody), readings.kelvin, np.nan)
    seconds = scan_seconds(scan_times)
    if (
        scans == 1
        and readings.times is None
        and kelvin.max() - kelvin.min() <= blackbody.sensor_tolerance
    ):
        # A lone scan whose sensors agree, which is worth a short cut.
        mean = kelvin.sum(axis=1) / kelvin.shape[1]
        return Temperatures(mean, blackbody.temperature_uncertainty, np.zeros(1, bool))
    if readings.times is None:
        # Scans need not be evenly spaced, but only a sound clock can say so.
        if seconds is not None and not (np.diff(seconds) > 0).all():
            seconds = None
        scan_clock = reading_clock = np.arange(float(scans)) if seconds is None else seconds
    elif seconds is None:
        return None
    else:
        order = np.argsort(readings.times, kind="stable")[: np.isfinite(readings.times).sum()]
        kelvin, reading_clock, scan_clock = kelvin[order], readings.times[order], seconds
    period = scan_period(scan_clock)

    combined = combine_sensors(kelvin, reading_clock / period, blackbody.sensor_tolerance)
    known = np.isfinite(combined.kelvin)
    if not known.any():
        return None
    temperature = np.interp(scan_clock, reading_clock[known], combined.kelvin[known])
    age = _distance_to_nearest(scan_clock, reading_clock[combined.fresh])

    warnings = []
    if combined.dropped:
        lost = counted(combined.dropped, f"{name} thermometer reading")
        warnings.append(f"Left out {lost} that disagreed with the rest, by the sensor_tolerance.")
    if seconds is not None:
        stale = _distance_to_nearest(seconds, reading_clock[known])
        if stale.min() > _CLOCK_SECONDS:
            raise InputError(
                f"The {name} thermometer readings lie {stale.min():,.0f} s from the nearest scan. "
                "Check that `time` and `scan_time` are of this granule and share a clock and units."
            )
        if stale.max() > _STALE_SECONDS:
            warnings.append(
                f"The {name} temperature is held for {stale.max():,.0f} s beyond its readings."
            )
    held = age > _FRESH_SCANS * period
    # If no scan has a reading of its own, the nearest one serves while the reading is recent.
    if held.all() and age.min() <= _STALE_SECONDS:
        held[age.argmin()] = False
    return Temperatures(
        temperature, blackbody.temperature_uncertainty, held, warning=" ".join(warnings)
    )


def _distance_to_nearest(times: Floats, ascending: Floats) -> Floats:
    padded = np.concatenate([[-np.inf], ascending, [np.inf]])
    following = np.searchsorted(padded, times)
    return np.asarray(np.minimum(times - padded[following - 1], padded[following] - times))


def _skin(name: str, kelvin: Floats, blackbody: Blackbody) -> Floats:
    terms = blackbody.temperature_correction
    skin = kelvin if terms == (0, 1) else np.polynomial.polynomial.polyval(kelvin, terms)
    if not ((skin > 0) & (skin < 5000)).all():
        raise InputError(
            f"The {name} temperature_correction turns {kelvin[0]:.1f} K into {skin[0]:.4g} K. "
            "Its constant term comes first: [0, 1] changes nothing."
        )
    return np.asarray(skin)

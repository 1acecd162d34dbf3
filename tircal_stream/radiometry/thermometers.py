"""From thermometer readings to each blackbody's skin temperature at every scan."""

import itertools
from dataclasses import dataclass

import numpy as np

from tircal_stream.arraymath import finite_median
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Blackbody, Instrument
from tircal_stream.spectral.model import Floats

_CELSIUS_RANGE = (-90.0, 100.0)
_KELVIN_AS_CELSIUS = 500.0
_STALE_SECONDS = 300.0
_CLOCK_SECONDS = 3600.0
_FLIGHT_SUBSETS = (3, 4, 5)
_FLIGHT_SPREAD = 0.3
_FLIGHT_MOST_SENSORS = 12
_NOMINAL_UNCERTAINTY = 1.0


@dataclass(frozen=True)
class Readings:
    """Thermometer readings (reading, sensor), and their times if they are not one to a scan."""

    kelvin: Floats
    times: Floats | None = None
    units: str = ""  # as the source stated them: "K", "C" or none


@dataclass(frozen=True)
class Temperatures:
    """One blackbody's skin temperature at each scan. NaN for space, or when nothing is known."""

    kelvin: Floats
    uncertainty: float
    measured: bool = True
    warning: str = ""

    def __getitem__(self, scans: slice) -> "Temperatures":
        return Temperatures(self.kelvin[scans], self.uncertainty, self.measured, self.warning)


def blackbody_temperatures(
    instrument: Instrument,
    cold: Readings | None,
    hot: Readings | None,
    scans: int,
    scan_times: Floats | None = None,
    may_lack: bool = False,
) -> tuple[Temperatures, Temperatures]:
    """The cold and the hot temperatures. With `may_lack`, an unknown one is not an error."""
    cold = None if instrument.cold.space else cold
    low, high = _typical(cold), _typical(hot)
    _refuse_celsius("cold", cold, low, instrument.cold)
    _refuse_celsius("hot", hot, high, instrument.hot)
    _refuse_swapped(instrument, low, high)

    def resolve(name: str, readings: Readings | None, blackbody: Blackbody) -> Temperatures:
        if blackbody.space:
            return Temperatures(np.full(scans, np.nan), 0.0)
        kelvin, warnings = None, []
        if readings is not None and readings.kelvin.size:
            if instrument.thermometer_rule == "flight":
                kelvin = _steadiest_subset(readings.kelvin, blackbody, scans)
            else:
                means, dropped = _agreeing_mean(readings.kelvin, blackbody)
                if dropped:
                    lost = counted(dropped, f"{name} thermometer reading")
                    warnings.append(f"Left out {lost} that disagreed with the rest.")
                kelvin = _at_scans(name, means, readings.times, scans, scan_times, warnings)
        if kelvin is not None:
            skin = _skin(name, kelvin, blackbody)
            return Temperatures(skin, blackbody.temperature_uncertainty, True, " ".join(warnings))
        cause = f"The {name} blackbody has no valid thermometer reading"
        if blackbody.nominal_temperature is not None:
            skin = _skin(name, np.full(scans, blackbody.nominal_temperature), blackbody)
            stand_in = "stored coefficients stand" if may_lack else "nominal_temperature stands"
            return Temperatures(skin, _NOMINAL_UNCERTAINTY, False, f"{cause}: {stand_in} in.")
        if may_lack:
            warning = f"{cause}: stored coefficients stand in."
            return Temperatures(np.full(scans, np.nan), _NOMINAL_UNCERTAINTY, False, warning)
        raise InputError(
            f"{cause} in {name}_temperature. Check its values and units against "
            f"valid_temperature, or set nominal_temperature under [{name}] in the instrument file"
            + (" (space = true if the cold view is space)." if name == "cold" else ".")
        )

    return resolve("cold", cold, instrument.cold), resolve("hot", hot, instrument.hot)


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


def _agreeing_mean(kelvin: Floats, blackbody: Blackbody) -> tuple[Floats, int]:
    """Each reading's mean over the sensors near its median, and how many were not near."""
    valid = _in_range(kelvin, blackbody)
    if valid.all() and np.ptp(kelvin, axis=1).max() <= blackbody.sensor_tolerance:
        return kelvin.sum(axis=1) / kelvin.shape[1], 0
    kelvin = np.where(valid, kelvin, np.nan)
    near = np.abs(kelvin - finite_median(kelvin, 1)[:, None]) <= blackbody.sensor_tolerance
    with np.errstate(invalid="ignore"):
        means = np.where(near, kelvin, 0).sum(axis=1) / near.sum(axis=1)
    return means, int(valid.sum() - near.sum())


def _steadiest_subset(kelvin: Floats, blackbody: Blackbody, scans: int) -> Floats | None:
    """The flight rule: of the first reading's subsets, the mean of the one with least spread."""
    first = kelvin[0, :_FLIGHT_MOST_SENSORS]
    first = first[_in_range(first, blackbody)]
    subsets = [s for size in _FLIGHT_SUBSETS for s in itertools.combinations(first, size)]
    best = min(subsets, key=lambda subset: float(np.std(subset)), default=None)
    if best is None or np.std(best) > _FLIGHT_SPREAD:
        return None
    return np.full(scans, np.mean(best))


def _at_scans(
    name: str,
    means: Floats,
    times: Floats | None,
    scans: int,
    scan_times: Floats | None,
    warnings: list[str],
) -> Floats | None:
    """Interpolate to the scans, holding the end values."""
    indices = np.arange(scans, dtype=np.float64)
    if times is None:
        if (known := np.isfinite(means)).all():
            return means
        # Scans need not be evenly spaced, but only a sound clock can say so.
        timed = scan_times is not None and bool((np.diff(scan_times) > 0).all())
        axis = scan_times if scan_times is not None and timed else indices
        return np.interp(axis, axis[known], means[known]) if known.any() else None
    assert scan_times is not None
    known, dated = np.isfinite(means) & np.isfinite(times), np.isfinite(scan_times)
    if not (known.any() and dated.any()):
        return None
    order = np.argsort(times[known], kind="stable")
    times, means = times[known][order], means[known][order]
    when = np.interp(indices, indices[dated], scan_times[dated])
    if dated.sum() > 1:  # undated scans at either end keep the others' pace
        pace = np.median(np.diff(scan_times[dated]) / np.diff(indices[dated]))
        when += pace * (indices - np.clip(indices, *indices[dated][[0, -1]]))
    apart = max(times[0] - when.max(), when.min() - times[-1])
    if apart > _CLOCK_SECONDS:
        raise InputError(
            f"The {name} thermometer readings lie {apart:,.0f} s from the nearest scan. "
            "Check that `time` and `scan_time` are of this granule and share a clock and units."
        )
    if (stale := max(times[0] - when.min(), when.max() - times[-1])) > _STALE_SECONDS:
        warnings.append(f"The {name} temperature is held for {stale:,.0f} s beyond its readings.")
    return np.interp(when, times, means)


def _skin(name: str, kelvin: Floats, blackbody: Blackbody) -> Floats:
    skin = np.polynomial.polynomial.polyval(kelvin, blackbody.temperature_correction)
    if not ((skin > 0) & (skin < 5000)).all():
        raise InputError(
            f"The {name} temperature_correction turns {kelvin[0]:.1f} K into {skin[0]:.4g} K. "
            "Its constant term comes first: [0, 1] changes nothing."
        )
    return np.asarray(skin)

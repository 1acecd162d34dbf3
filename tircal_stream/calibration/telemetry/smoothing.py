"""The running mean of views and temperatures over `smooth_scans`."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Indices, Mask, runs
from tircal_stream.calibration.telemetry.neighbours import FAULT_SIGMAS
from tircal_stream.calibration.telemetry.views import Levels
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.spectral.model import Floats

_HARMLESS_SHIFT = 0.0025  # a share of the signal: about 0.15 K at 10 µm
_NOTABLE_SIGMAS = 4.0


class Observation(Struct, frozen=True):
    """One blackbody's view with its temperature. Arrays are (scan, band, detector)."""

    level: Floats
    level_variance: Floats
    kelvin: Floats  # of the very scans that gave the level; (scan, 1, 1) if all lines share them

    @classmethod
    def of(
        cls, views: Levels, kelvin: Floats, noise_variance: Floats, instrument: Instrument
    ) -> "Observation":
        inefficiency = np.pi / 2 if instrument.view_statistic == "median" else 1.0
        variance = np.fmax(noise_variance, 0) * inefficiency / np.maximum(views.used, 1)
        return cls(views.level, variance, kelvin[:, None, None])


def smooth(
    observed: Sequence[Observation],
    sound: Mask,
    stretch: Indices,
    width: int,
    noise: Floats,
    signal: Floats,
) -> list[Observation]:
    """Average the `sound` lines of each stretch. Every blackbody takes the same scans, so that a
    wandering offset cancels in the gain.

    Smoothing is there to remove `noise`, the scatter of one level. A line that it would move by
    more, and by a share of the `signal` that matters, has an offset or a gain of its own, and
    keeps its own views.
    """
    scans = _window_sums(sound.astype(np.float64), stretch, width)

    def mean(values: Floats) -> Floats:
        return _window_sums(np.where(sound, values, 0), stretch, width) / scans

    levels = [mean(each.level) for each in observed]
    shifts = [np.abs(level - each.level) for level, each in zip(levels, observed, strict=True)]
    allowed = np.fmax(FAULT_SIGMAS * noise, _HARMLESS_SHIFT * np.abs(signal))
    smoothed = sound & ~(np.max(shifts, axis=0) > allowed)

    results = []
    for own, level, shift in zip(observed, levels, shifts, strict=True):
        bias = np.where(shift > _NOTABLE_SIGMAS * noise, shift, 0)
        variance = mean(own.level_variance) / scans + bias**2
        results.append(
            Observation(
                np.where(smoothed, level, own.level),
                np.where(smoothed, variance, own.level_variance),
                np.where(smoothed, mean(own.kelvin), own.kelvin),
            )
        )
    return results


def running_mean(values: Floats, stretch: Indices, width: int) -> Floats:
    return _window_sums(values, stretch, width) / _window_sums(np.ones_like(values), stretch, width)


def _window_sums(values: Floats, stretch: Indices, width: int) -> Floats:
    return np.concatenate([_window_sum(values[run], width) for run in runs(stretch)])


def _window_sum(values: Floats, width: int) -> Floats:
    """Centred sums over the first axis; at the ends the window slides inward.

    Not a cumulative sum, whose rounding would depend on where the array starts.
    """
    count = len(values)
    width = min(width, count)
    sums = values[: count - width + 1].copy()
    for step in range(1, width):
        sums += values[step : count - width + 1 + step]
    return sums[np.clip(np.arange(count) - width // 2, 0, count - width)]

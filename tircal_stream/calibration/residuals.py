"""What a fit left unexplained at its set points, as the variance of later measurements."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tircal_stream.spectral.model import BandModel, Floats

SetPoints = Sequence[Mapping[str, Any]]  # as a calibration's assessment has them

_MAP_POINTS = 2
# A table's chords are half as long as those by which a held-out set point is judged.
_HELD_OUT_CHORD_ERROR = 4.0


def _judged(points: SetPoints) -> tuple[Floats, Floats]:
    """The temperatures and the errors, in K, of those that were not left out."""
    pairs = [(p["temperature"], p["accuracy"]) for p in points if p["accuracy"] is not None]
    kelvin, errors = np.array(pairs, float).reshape(-1, 2).T
    return kelvin, errors


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2)) if values.size else 0.0


def fit_variance(points: SetPoints, model: BandModel) -> Floats:
    """The least variance of a camera's radiance, its growth, and where it is least.

    In the middle of the range it is that of the inner set points' errors. At each end it is
    twice that, or else that of the end's own error, which shows how the fit extrapolates.
    """
    kelvin, errors = _judged(points)
    if len(np.unique(kelvin)) < 3:
        return np.zeros(3)
    lowest, highest = kelvin.min(), kelvin.max()
    typical = _rms(errors[(kelvin > lowest) & (kelvin < highest)])
    if not any(point["held_out"] for point in points):
        typical = _rms(errors) * math.sqrt(len(errors) / (len(errors) - 2))
    at_ends = [
        max(_rms(errors[kelvin == end]), math.sqrt(2) * typical) for end in (lowest, highest)
    ]
    radiance = np.linspace(model.radiance(lowest), model.radiance(highest), 3)
    slopes = model.slope(model.temperature(radiance))
    low, middle, high = (slopes * [at_ends[0], typical, at_ends[1]]) ** 2
    half = radiance[2] - radiance[1]
    # The parabola through those three, kept convex and above the least of them.
    bend = max((low + high) / 2 - middle, middle)
    if not bend:
        return np.zeros(3)
    vertex = float(np.clip((low - high) / (4 * bend), -1, 1))
    least = max(middle - bend * vertex**2, min(low, middle) / 2)
    return np.array([least, bend / half**2, radiance[1] + vertex * half])


def pattern_variance(points: SetPoints, model: BandModel) -> float:
    """That of the radiance from pixel to pixel, at the set points that did not make the maps."""
    patterns = [
        point["fixed_pattern_after"] * model.slope(point["temperature"])
        for point in points
        if point["fixed_pattern_after"] is not None
    ]
    return _rms(np.sort(patterns)[_MAP_POINTS:]) ** 2


def table_error(points: SetPoints, model: BandModel) -> float:
    """That of a scanner's table between its knots, as a share of the radiance."""
    kelvin, errors = _judged([point for point in points if point["held_out"]])
    shares = errors * model.slope(kelvin) / model.radiance(kelvin)
    return _rms(shares[1:-1]) / _HELD_OUT_CHORD_ERROR

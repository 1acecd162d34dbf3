"""The best focus, from images of a round aperture at a sweep of positions."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.lab.characterise.targets import pixel_noise, refuse_clipped
from tircal_stream.lab.fitting.assessment import Figures, robust_sigma
from tircal_stream.lab.plots import Panel, Trace
from tircal_stream.product.calibrations.residuals import widening
from tircal_stream.readers.decoding import members
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.opening import before_work, reader_for, request_for

_DEGREE, _LEAST_POSITIONS = 4, 7
_LEAST_CONTRAST = 5  # times a pixel's noise
_RAMP = 0.1  # of the peak, either side of the threshold, in which a pixel counts in part
_LEAST_CHANGE = 8  # of the count over the sweep, in times its scatter
_MOST_STEPS_APART = 2.5  # between the sharpest image and the turning point


@dataclass(frozen=True)
class Focus(Figures):
    """The result of `lab.focus`.

    Attributes:
        best_position: Where the count of bright pixels turns, in the sweep's own unit.
        best_position_error: Its standard error.
        turning_point: Whether the count has its "minimum" or its "maximum" there.
        position: The sweep's positions, in order.
        bright_pixels: The count at each.
    """

    best_position: float
    best_position_error: float
    turning_point: str
    position: list[float]
    bright_pixels: list[float]


class Sweep(NamedTuple):
    label: str
    positions: Floats
    counts: Floats
    sharpness: Floats
    paths: list[Path]


def _spot(values: Floats, threshold: float, label: str) -> tuple[float, float]:
    """The number of bright pixels, and how steep the spot's edge is; NaN if there is no spot."""
    if np.isnan(values).all():
        return np.nan, np.nan
    border = np.r_[values[0], values[-1], values[:, 0], values[:, -1]]
    above = np.nan_to_num(values - np.nanmedian(border))
    spot = scipy.ndimage.gaussian_filter(scipy.ndimage.median_filter(above, 3), 0.7)
    peak = spot.flat[np.abs(spot).argmax()]  # an aperture may be darker than its plate
    if abs(peak) <= _LEAST_CONTRAST * pixel_noise(values):
        return np.nan, np.nan
    shares = spot / peak
    refuse_clipped(values, label)
    # The mean of the top is steadier than the one brightest pixel.
    shares /= shares[shares > 0.8].mean()
    bright = ((shares - threshold) / (2 * min(_RAMP, threshold / 2)) + 0.5).clip(0, 1)
    patches, _ = scipy.ndimage.label(bright > 0)
    within = patches == patches.flat[shares.argmax()]
    steepness = np.hypot(*np.gradient(shares))[within]
    return float(bright[within].sum()), float(np.quantile(steepness, 0.9))


def read_sweep(stack: Location, threshold: float, options: StorageOptions) -> Sweep:
    """Read a sweep of the focus, one image at a time."""
    request = request_for(stack, None, options=options)
    with before_work():
        if not isinstance(reader := reader_for(request), GroupReader):
            raise InputError(f"{request.raw} is a granule, and no sweep of the focus.")
        with closing(reader.open_group(request)) as group:
            counts, position = group.get("counts"), group.get("position")
            if not (counts and position and len(counts.shape) == 3 and len(position.shape) == 1):
                raise InputError(
                    f"{group.label} needs the arrays counts (position, y, x) and position."
                )
            names = members.dimensions(counts, ["position", "y", "x"])
            axis = names.index("position") if "position" in names else 0
            positions = members.read_numbers(position, group.log, coordinate=True)
            if len(positions) != counts.shape[axis]:
                raise InputError(
                    f"{group.label} has {len(positions)} positions for {counts.shape[axis]} images."
                )
            spots = []
            for index in range(len(positions)):
                region = [range(size) for size in counts.shape]
                region[axis] = range(index, index + 1)
                image = members.read_numbers(counts, group.log, False, region).squeeze(axis)
                spots.append(_spot(image, threshold, group.label))
            table = np.column_stack([positions, np.reshape(spots, (-1, 2))])
            table = table[~np.isnan(table).any(axis=1)]
            positions, bright, sharpness = table[table[:, 0].argsort()].T
            return Sweep(group.label, positions, bright, sharpness, list(group.paths))


def _turning_point(curve: Any, near: float) -> float:
    roots = curve.deriv().roots()
    real = roots[np.abs(roots.imag) < 1e-9].real
    return float(real[np.abs(real - near).argmin()]) if real.size else np.nan


def find_focus(sweep: Sweep) -> tuple[Focus, list[Panel]]:
    positions, counts, steps = sweep.positions, sweep.counts, np.unique(sweep.positions)
    if len(steps) < _LEAST_POSITIONS:
        raise InputError(
            f"{sweep.label} shows an aperture at {len(steps)} positions, which are too few. A "
            f"quartic needs {_LEAST_POSITIONS} or more."
        )
    if np.ptp(counts) <= _LEAST_CHANGE * robust_sigma(np.diff(counts, 3)) / np.sqrt(20):
        raise InputError(
            f"The aperture in {sweep.label} hardly changes in size. Sweep a wider range, or give "
            "another --threshold."
        )
    step, sharpest = np.median(np.diff(steps)), positions[sweep.sharpness.argmax()]
    best = sharpest
    for _ in range(3):
        # A quartic through more on one side than on the other would lean that way.
        reach = min(best - steps[0], steps[-1] - best) + step / 2
        reach = max(reach, np.sort(np.abs(steps - best))[_LEAST_POSITIONS - 1])
        used = np.abs(positions - best) <= reach
        curve = Polynomial.fit(positions[used], counts[used], _DEGREE)
        best = _turning_point(curve, best)
        is_inside = steps[0] + step / 2 < best < steps[-1] - step / 2
        if not is_inside or sharpest in steps[[0, -1]]:
            raise InputError(
                f"The best focus in {sweep.label} is at the end of the sweep or beyond it: the "
                f"sharpest image is at {sharpest:g}. Extend the sweep that way."
            )
    if abs(best - sharpest) > max(_MOST_STEPS_APART * step, np.ptp(steps) / 5):
        raise InputError(
            f"The count in {sweep.label} does not turn near the sharpest image, at {sharpest:g}. "
            "Give another --threshold."
        )
    freedom = int(used.sum()) - _DEGREE - 1
    scatter = np.sqrt(np.sum((curve(positions) - counts)[used] ** 2) / freedom) * widening(freedom)
    # How much each count moves the slope at the turning point.
    pulls = [
        Polynomial.fit(positions[used], one, _DEGREE).deriv()(best) for one in np.eye(used.sum())
    ]
    bend = curve.deriv(2)(best)
    error = float(scatter * np.linalg.norm(pulls) / abs(bend))
    kind = "minimum" if bend > 0 else "maximum"
    series = [
        Trace("points", positions, counts, "images"),
        Trace("curve", *curve.linspace(), "quartic"),
        Trace("guide", [best, best], [counts.min(), counts.max()], "best focus"),
    ]
    panel = Panel(f"Best focus at {best:.5g} ± {error:.2g}", "position", "bright pixels", series)
    return Focus(best, error, kind, positions.tolist(), counts.tolist()), [panel]

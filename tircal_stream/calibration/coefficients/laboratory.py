"""Responses measured in a laboratory, ready to apply: a scanner's tables and a camera's maps."""

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from tircal_stream.calibration.coefficients.housing import HousingRange
from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats

_TIME_MARGIN = 0.1
_LEAST_RISE = 0.005  # of a table's counts: far more than the noise of its knots
_SAME_TIME = 1e-3


class Table(Struct, frozen=True):
    """Each detector's piecewise-linear response, as (detector, knot) arrays in order of radiance.

    A detector with fewer knots has its last segment cut up; one with no table is all NaN.
    """

    counts: Floats
    radiance: Floats
    error: float = 0.0  # between its knots, as a share of the radiance

    @classmethod
    def of(cls, counts: Floats, radiance: Floats, error: float = 0.0) -> "Table":
        """From (setpoint, detector) counts, NaN where left out, at ascending radiances."""
        knots = int(np.isfinite(counts).sum(axis=0).max()) + 1
        table = np.full((2, counts.shape[1], max(knots, 2)), np.nan)
        for detector, column in enumerate(counts.T):
            kept = np.isfinite(column)
            if kept.sum() >= 2:
                points = _down_to_zero(column[kept], radiance[kept])
                last = points.shape[1] - 1
                spare = np.linspace(last - 1, last, knots - last + 1)[1:]
                places = np.append(np.arange(float(last)), spare)
                table[:, detector] = [np.interp(places, np.arange(last + 1), row) for row in points]
        return cls(table[0], table[1], error)

    @property
    def known(self) -> NDArray[np.bool_]:
        return np.isfinite(self.counts[:, 0])

    def counts_at(self, radiance: Floats) -> Floats:
        """The counts that (..., detector) radiances give."""
        return _extend(radiance, self.radiance, self.counts)

    def responsivity_between(self, cold: Floats, hot: Floats) -> Floats:
        """Counts per unit of radiance between two blackbodies, for (..., detector) lines.

        It is taken from a parabola through three knots: those close together are too noisy, and a
        chord between distant ones misses the bend.
        """
        detector, last = np.arange(len(self.counts)), self.counts.shape[1] - 1

        def first_knot(reached: NDArray[np.bool_]) -> NDArray[np.intp]:
            return np.asarray(np.where(reached.any(axis=-1), reached.argmax(axis=-1), last))

        low = np.maximum(first_knot(self.radiance > cold[..., None]) - 1, 0)
        rise = np.abs(self.counts - self.counts[detector, low][..., None])
        least_rise = _LEAST_RISE * np.abs(self.counts[:, -1:] - self.counts[:, :1])
        middle = first_knot((self.radiance >= hot[..., None]) & (rise >= least_rise))
        high = first_knot(self.radiance >= 2 * self.radiance[detector, middle][..., None])
        d0, d1, d2 = (self.counts[detector, knot] for knot in (low, middle, high))
        r0, r1, r2 = (self.radiance[detector, knot] for knot in (low, middle, high))
        slope = (d1 - d0) / (r1 - r0)
        bend = np.where(r2 >= 2 * r1, ((d2 - d1) / (r2 - r1) - slope) / (r2 - r0), 0)
        return np.asarray(slope + bend * (cold + hot - r0 - r1))

    def radiance_at(self, counts: Floats) -> Floats:
        sign = np.sign(self.counts[:, -1] - self.counts[:, 0])
        return _extend(counts * sign, self.counts * sign[:, None], self.radiance)


def _down_to_zero(counts: Floats, radiance: Floats) -> Floats:
    """(counts, radiance) with a first knot at no radiance, on a parabola through three low knots.

    The views that re-anchor a table lie far below its set points. The first segment, run on
    straight, would miss them by more than the non-linearity that the table is there to remove.
    """
    points = np.array([counts, radiance])
    second = max(int(np.abs(radiance - 2 * radiance[0]).argmin()), 1)
    third = max(int(np.abs(radiance - 3 * radiance[0]).argmin()), second + 1)
    if third >= len(radiance) or radiance[third] < 2 * radiance[0]:
        return points
    (d0, d1, d2), (r0, r1, r2) = points[:, [0, second, third]]
    slope = (d1 - d0) / (r1 - r0)
    bend = ((d2 - d1) / (r2 - r1) - slope) / (r2 - r0)
    chord = slope - bend * r1
    return np.hstack([[[d0 - r0 * chord], [0]], points]) if 0.5 < chord / slope < 2 else points


def _extend(x: Floats, knots: Floats, values: Floats) -> Floats:
    """Interpolate each detector's ascending knots, running on from the end segments."""
    segment = (x[..., None] > knots[:, 1:-1]).sum(axis=-1)
    detector = np.arange(len(knots))
    x0, x1 = knots[detector, segment], knots[detector, segment + 1]
    y0, y1 = values[detector, segment], values[detector, segment + 1]
    return np.asarray(y0 + (x - x0) * (y1 - y0) / (x1 - x0))


class FlatField(Struct, frozen=True):
    """A reflective band's dark counts and relative response, by detector."""

    dark: Floats
    flat: Floats


class Exposure(Struct, frozen=True):
    """A camera band at one integration time. With H the `HousingRange.excess`,

    radiance = curve(offset + gain * (count - housing_pattern * H)) - housing_share * H
    """

    gain: Floats
    offset: Floats
    noise: Floats  # radiance; NaN if it is not known
    curve: Floats  # constant term first
    housing_pattern: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    housing_share: float = 0.0
    # Of the radiance. These are interpolated for each frame, and not by `CameraBand.at`.
    pattern_variance: float = 0.0  # that the maps leave from pixel to pixel
    fit_variance: Floats = field(default_factory=lambda: np.zeros(3))  # as a `Variance`
    # The next two are by part: independent, structured and common.
    noise_factors: tuple[float, float, float] = (1.0, 0.0, 0.0)  # times the square of `noise`
    # (part, 3, 3): those of further errors of the form a + b * radiance + c * H.
    covariances: Floats = field(default_factory=lambda: np.zeros((3, 3, 3)))


class CameraBand(Struct, frozen=True):
    """A camera band's exposures at ascending `times`, and its (y, x) bad pixels."""

    times: Floats
    exposures: tuple[Exposure, ...]
    bad: NDArray[np.bool_]
    housing: HousingRange | None = None  # that of the series, if it stated any

    @property
    def has_housing_term(self) -> bool:
        return any(exposure.housing_share for exposure in self.exposures)

    def check_times(self, seconds: Floats, granule: str) -> None:
        """Refuse to go far outside the laboratory's integration times."""
        margin = _TIME_MARGIN if len(self.times) > 1 else _SAME_TIME
        first, last = self.times[0], self.times[-1]
        outside = seconds[(seconds < first * (1 - margin)) | (seconds > last * (1 + margin))]
        if outside.size:
            raise InputError(
                f"{granule} has an integration time of {outside[0]:g} s, more than {margin:.1%} "
                f"outside the calibration's {first:g} to {last:g} s. Check its units, or measure "
                "a series at that time."
            )

    def at(self, seconds: float) -> Exposure:
        """Counts are linear in time and gains are not, so the counts are interpolated."""
        if len(self.times) == 1:
            return self.exposures[0]
        index = int(np.clip(np.searchsorted(self.times, seconds) - 1, 0, len(self.times) - 2))
        short, long = self.exposures[index : index + 2]
        weight = (seconds - self.times[index]) / (self.times[index + 1] - self.times[index])

        def between(first: Floats, second: Floats) -> Floats:
            return np.asarray(first + weight * (second - first))

        gain = 1 / between(1 / short.gain, 1 / long.gain)
        return Exposure(
            gain,
            gain * between(short.offset / short.gain, long.offset / long.gain),
            np.abs(gain * between(short.noise / short.gain, long.noise / long.gain)),
            between(short.curve, long.curve),
            between(short.housing_pattern, long.housing_pattern),
            short.housing_share + weight * (long.housing_share - short.housing_share),
        )

"""A fit's own error, from what it left unexplained at its set points.

A fit to few set points leaves little or nothing unexplained, however wrong it is. Errors that are
usual in a laboratory then stand in for those that it cannot show, and a warning says so.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tircal_stream.calibration.coefficients.housing import HousingRange
from tircal_stream.instrument.spectral.model import BandModel, Floats

SetPoints = Sequence[Mapping[str, Any]]  # as a calibration's assessment has them

# A source is less sure the further it is from the room, which it reflects and loses heat to.
_SOURCE_KELVIN, _SOURCE_SHARE, _ROOM_KELVIN = 0.1, 0.005, 295.0
_ASSUMED_BEND = 0.005  # how far a response leaves its chord, as a share of the chord's span
_LEAST_FREEDOM = 2  # with fewer degrees of freedom, the residuals are often tiny by chance
_DISTINCT_SHARE = 0.05  # of the range: set points that are closer than this are repeats
_LEAST_SPREAD_KELVIN = 1.0  # rms, of the part of the housing's that does not follow the source
_MAP_POINTS = 2
# A table's chords are half as long as those by which a held-out set point is judged.
_HELD_OUT_CHORD_ERROR = 4.0
_MIDDLE_RESIDUAL = 2 / 3  # of its miss from the ends' chord, that a line through three leaves
_BETWEEN_KNOTS = 2 / 3  # of one knot's variance, on average


def widening(freedom: float) -> float:
    """The factor on a measured scatter with which it still covers 68% of later errors.

    It is that quantile of Student's t within 1%, for one or more degrees of freedom.
    """
    return 1 + 0.5 / freedom + 0.33 / freedom**2


def is_separable(source_kelvin: Floats, housing_kelvin: Floats) -> bool:
    """Whether the housing varied apart from the source. One that only warms as the source is
    turned up cannot be told from the camera's own response."""
    degree = min(len(np.unique(source_kelvin)) - 1, 2)
    trend = np.polynomial.Polynomial.fit(source_kelvin, housing_kelvin, degree)
    return bool(np.std(housing_kelvin - trend(source_kelvin)) >= _LEAST_SPREAD_KELVIN)


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2)) if values.size else 0.0


class Residuals(NamedTuple):
    """The set points of one fit that were not left out. Arrays are (setpoint,)."""

    model: BandModel
    kelvin: Floats
    errors: Floats  # K
    held_out: bool  # whether those are by fits that did not see the set point, or else by a line
    terms: Floats  # (setpoint, term): 1, the radiance, and the housing's excess if that was fitted
    is_curved: bool

    @classmethod
    def of(
        cls,
        points: SetPoints,
        model: BandModel,
        housing: HousingRange | None = None,
        is_curved: bool = False,
    ) -> "Residuals":
        """`housing` is None unless the fit has a term for it."""
        judged = [point for point in points if point["accuracy"] is not None]
        held_out = any(point["held_out"] for point in judged)
        kelvin, errors, housing_kelvin = (
            np.array([point.get(key) for point in judged], float)
            for key in (
                "temperature",
                "accuracy" if held_out else "linearity",
                "housing_temperature",
            )
        )
        terms = [np.ones(len(kelvin)), model.radiance(kelvin)]
        # An integration time whose series does not show the housing took its term from the others.
        if housing is not None and judged and is_separable(kelvin, housing_kelvin):
            terms.append(housing.excess(housing_kelvin, model))
        return cls(model, kelvin, errors, held_out, np.column_stack(terms), is_curved)

    @property
    def temperatures(self) -> int:
        """A repeat shows the camera's drift, but neither the source's error nor a bend."""
        count, last = 0, -math.inf
        for kelvin in np.sort(self.kelvin):
            if kelvin - last > _DISTINCT_SHARE * np.ptp(self.kelvin):
                count, last = count + 1, kelvin
        return count

    @property
    def freedom(self) -> int:
        return int(len(self.kelvin) - self.terms.shape[1] - self.is_curved)

    @property
    def checks(self) -> int:
        """The degrees of freedom that test the fit, and are no mere repeats."""
        return min(self.freedom, self.temperatures - 2 - self.is_curved)

    @property
    def is_sparse(self) -> bool:
        """Whether the residuals are too few to show the fit's error."""
        return self.temperatures >= 2 and self.checks < _LEAST_FREEDOM

    @property
    def _inner_error(self) -> float:
        """The standard error in K of a measurement within the range, by the held-out points."""
        inner = (self.kelvin > self.kelvin.min()) & (self.kelvin < self.kelvin.max())
        return _rms(self.errors[inner]) * widening(max(self.freedom, 1))

    @property
    def _scatter_variance(self) -> float:
        """Give the variance of a set point's radiance about the fit, or 0 if it fits them all."""
        if self.freedom < 1:
            return 0.0
        residuals = self.errors * self.model.slope(self.kelvin)
        return float(residuals @ residuals) / self.freedom * widening(self.freedom) ** 2

    def fit_variance(self) -> Floats:
        """The least variance of a camera's radiance, its growth, and where it is least.

        In the middle of the range it is that of the inner set points' held-out errors. At each end
        it is twice that, or else that of the end's own error, which shows how the fit extrapolates.
        """
        if not self.held_out:
            return np.zeros(3)  # `covariance` has it all
        model, kelvin, typical = self.model, self.kelvin, self._inner_error
        lowest, highest = kelvin.min(), kelvin.max()
        at_ends = [
            max(_rms(self.errors[kelvin == end]), math.sqrt(2) * typical)
            for end in (lowest, highest)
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

    def propagated(self, variances: Floats | float) -> Floats:
        """The (3, 3) covariance of the fit's terms, if each set point errs by itself."""
        inverse = np.zeros((3, len(self.kelvin)))
        inverse[: self.terms.shape[1]] = np.linalg.pinv(self.terms)
        return np.asarray(inverse * variances @ inverse.T)

    def housing_leverage(self) -> Floats:
        """What the housing's term adds to `propagated`, for set points of unit variance."""
        if self.terms.shape[1] < 3:
            return np.zeros((3, 3))
        return self.propagated(1.0) - self._replace(terms=self.terms[:, :2]).propagated(1.0)

    def _source_errors(self, stated: float | None) -> Floats:
        """Give the source's errors in K. If none is stated, enough residuals can show them."""
        if stated is None and self.is_sparse:
            return np.hypot(_SOURCE_KELVIN, _SOURCE_SHARE * (self.kelvin - _ROOM_KELVIN))
        return np.full(len(self.kelvin), stated or 0.0)

    @property
    def _unseen_bend(self) -> float:
        return _ASSUMED_BEND if self.temperatures == 2 else 0.0

    def covariance(self, level_variance: float, source_kelvin: float | None) -> Floats:
        """What `fit_variance` lacks, as the covariance of the three terms.

        `level_variance` is that of the flicker which is left in a set point. `source_kelvin` is the
        source's standard error, if it was stated.
        """
        if not self.kelvin.size:
            return np.zeros((3, 3))
        slopes = self.model.slope(self.kelvin)
        of_source = (self._source_errors(source_kelvin) * slopes) ** 2
        bend = self._unseen_bend * np.ptp(self.terms[:, 1])
        expected = of_source + level_variance + bend**2
        if self.held_out:
            variances, drift = np.maximum(expected - (self._inner_error * slopes) ** 2, 0), 0.0
        else:
            variances = np.maximum(expected, self._scatter_variance)
            # Scatter that nothing explains may be the camera's, and then later frames have it too.
            drift = max(self._scatter_variance - expected.mean(), 0)
        covariance = self.propagated(variances)
        # A source may be off alike at every set point, so more of them need not lessen its error.
        covariance[0, 0] += drift + of_source.min() * (1 - 1 / len(slopes))
        return covariance

    def table_error(self, source_kelvin: float | None) -> float:
        """Give the error of a scanner's table, as a share of the radiance."""
        if self.temperatures < 2:
            return 0.0
        radiance, slopes = self.terms[:, 1], self.model.slope(self.kelvin)
        inner = (self.errors * slopes / radiance)[1:-1] / (1 if self.held_out else _MIDDLE_RESIDUAL)
        of_bend = max(_rms(inner) / _HELD_OUT_CHORD_ERROR, self._unseen_bend)
        # A bend moves neighbouring held-out points alike, and a knot's own error oppositely.
        ragged = inner - inner.mean() if inner.size > 1 else np.zeros(2)
        knot_variance = max(-float(np.mean(ragged[1:] * ragged[:-1])), 0)
        # The views anchor the table, so it is the source's error in the table's slope that counts.
        at_ends = math.hypot(*(self._source_errors(source_kelvin) * slopes)[[0, -1]])
        of_source = at_ends / np.ptp(radiance)
        return math.sqrt(of_bend**2 + max(_BETWEEN_KNOTS * knot_variance, of_source**2))

    def warning(self, source_kelvin: float | None) -> str | None:
        """Says so if the fit's error is assumed, and not measured."""
        if not self.is_sparse:
            return None
        assumed = f"the source was right within {self._source_errors(source_kelvin).max():.2g} K"
        if source_kelvin is None:
            assumed += " (lab fit takes --source-uncertainty)"
        if self._unseen_bend:
            assumed += f" and that the response is straight within {self._unseen_bend:.1%}"
        known = "poorly known" if self.checks > 0 else "unknown"
        return (
            f"the fit's own error is {known}: {len(self.kelvin)} set points at "
            f"{self.temperatures} temperatures are too few to test it. The uncertainty assumes "
            f"that {assumed}, so it may be far too small. Measure more temperatures."
        )


def pattern_variance(points: SetPoints, model: BandModel) -> float:
    """Give the radiance's variance among pixels, at the set points that did not make the maps."""
    patterns = [
        point["fixed_pattern_after"] * model.slope(point["temperature"])
        for point in points
        if point["fixed_pattern_after"] is not None
    ]
    return _rms(np.sort(patterns)[_MAP_POINTS:]) ** 2

"""A camera's absolute calibration: from its mean corrected counts to radiance."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from tircal_stream.arraymath import Mask
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.lab.fitting.assessment import LEAST_TO_HOLD_OUT

_LEAST_FOR_CURVE = 5  # distinct temperatures


class AbsoluteFit(NamedTuple):
    """radiance = curve(intercept + slope * counts) - housing_share * the housing's excess"""

    intercept: float
    slope: float
    curve: Floats
    housing_share: float
    held_out: bool  # whether `accuracy` is by fits that did not see the set point
    accuracy: Floats  # each set point's error, in K
    linearity: Floats  # the same by the line alone


class _Form(NamedTuple):
    degree: int
    in_kelvin: bool  # it is the errors in kelvin that are least, and not those in radiance


_LINE, _WEIGHTED_LINE, _PARABOLA = _Form(1, False), _Form(1, True), _Form(2, True)


class _Points(NamedTuple):
    counts: Floats
    radiance: Floats
    per_kelvin: Floats
    excess: Floats
    known_share: float | None

    def weights(self, form: _Form) -> Floats:
        return 1 / self.per_kelvin if form.in_kelvin else np.ones(len(self.counts))

    def share(self, form: _Form, left_out: Mask | None = None) -> float:
        """The housing's, as the points give it beside a polynomial of the counts."""
        if self.known_share is not None:
            return self.known_share
        scaled = (self.counts - self.counts.mean()) / self.counts.std()
        terms = np.column_stack([polynomial.polyvander(scaled, form.degree), -self.excess])
        weights = self.weights(form) * (1 if left_out is None else ~left_out)
        solution, _, rank, _ = np.linalg.lstsq(
            terms * weights[:, None], self.radiance * weights, 1e-9
        )
        if rank < terms.shape[1] and left_out is not None:
            return self.share(form)  # the points left out are all that show it
        return float(solution[-1])

    def held_out_errors(self, form: _Form) -> Floats:
        """Each one's error in kelvin, by a fit to the points at other temperatures."""
        errors = np.empty(len(self.counts))
        for value in np.unique(self.radiance):
            own = self.radiance == value
            seen, weights = self.radiance + self.share(form, own) * self.excess, self.weights(form)
            fit = polynomial.Polynomial.fit(
                self.counts[~own], seen[~own], form.degree, w=weights[~own]
            )
            errors[own] = (fit(self.counts[own]) - seen[own]) / self.per_kelvin[own]
        return errors


def _best_form(points: _Points, temperatures: int) -> _Form:
    """By the set points that each has not seen. A line stands unless a parabola does far better."""

    def error(form: _Form) -> float:
        return float(np.linalg.norm(points.held_out_errors(form)))

    if temperatures < LEAST_TO_HOLD_OUT:
        return _LINE
    if temperatures >= _LEAST_FOR_CURVE and error(_PARABOLA) < error(_LINE) / 2:
        return _PARABOLA
    return min(_LINE, _WEIGHTED_LINE, key=error)


def fit_absolute(
    counts: Floats, radiance: Floats, per_kelvin: Floats, excess: Floats, share: float | None
) -> AbsoluteFit:
    """Arrays are (setpoint,). The housing's `share` is fitted too if it is None."""
    points = _Points(counts, radiance, per_kelvin, excess, share)
    temperatures = len(np.unique(radiance))
    form = _best_form(points, temperatures)
    share = points.share(form)
    seen, line_form = radiance + share * excess, _LINE if form == _PARABOLA else form
    intercept, slope = polynomial.polyfit(counts, seen, 1, w=points.weights(line_form))
    linear, curve = intercept + slope * counts, np.array([0.0, 1.0, 0.0])
    if form == _PARABOLA:
        curve = polynomial.polyfit(linear, seen, 2, w=points.weights(form))
    linearity, held_out = (linear - seen) / per_kelvin, temperatures >= LEAST_TO_HOLD_OUT
    accuracy = points.held_out_errors(form) if held_out else linearity
    return AbsoluteFit(intercept, slope, curve, share, held_out, accuracy, linearity)

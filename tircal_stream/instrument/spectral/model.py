"""A band's radiance as a weighted sum of Planck's law at a few wavelengths, and its inverse."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

C1 = 1.191042e8
C2 = 14387.752

_FLAT_NODES = 24
_BATCH_ITEMS = 1 << 18
_TABLE_POINTS = 1024
_COLDEST, _HOTTEST = 40.0, 1e6


def planck(wavelength: ArrayLike, kelvin: ArrayLike) -> Floats:
    microns = np.asarray(wavelength, np.float64)
    with np.errstate(all="ignore"):
        return np.asarray(C1 / microns**5 / np.expm1(C2 / microns / np.asarray(kelvin)))


def flat_nodes(centre: float, width: float) -> tuple[Floats, Floats]:
    """Wavelengths and weights that average over a flat passband."""
    nodes, weights = np.polynomial.legendre.leggauss(_FLAT_NODES)
    return centre + nodes * width / 2, weights / 2


def response_nodes(wavelengths: Floats, response: Floats) -> tuple[Floats, Floats]:
    """Trapezoid weights of a measured response. Negative samples stay: clipping biases the band."""
    steps = np.diff(wavelengths, prepend=wavelengths[0], append=wavelengths[-1])
    weights = response * (steps[:-1] + steps[1:])
    return wavelengths, weights / weights.sum()


def _condense_nodes(wavelengths: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """A few nodes that integrate any smooth spectrum as the many given ones do."""
    chebyshev = np.polynomial.chebyshev
    low, high = 1 / wavelengths.max(), 1 / wavelengths.min()
    wavenumbers = low + (chebyshev.chebpts1(count)[::-1] + 1) * (high - low) / 2
    nodes = np.round(1 / wavenumbers, 3)

    def basis(microns: Floats) -> Floats:
        return chebyshev.chebvander(2 * (1 / microns - low) / (high - low) - 1, count - 1).T

    return nodes, np.linalg.solve(basis(nodes), basis(wavelengths) @ weights).astype(np.float64)


class BandModel:
    """radiance(T) = sum of weight * planck(wavelength, a + b T).

    The inverse goes by way of y = ln(1 + k1 / radiance) at the centre wavelength, in which 1 / T
    is all but linear. Noise in a measured response's wings makes the sum meaningless in deep
    cold, so below `coldest` both directions continue along that straight line.
    """

    def __init__(
        self,
        centre: float,
        nodes: tuple[Floats, Floats] | None = None,
        correction: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        self.k1 = C1 / centre**5
        microns = np.asarray(nodes[0] if nodes else [centre], np.float64)
        self._first_constants, self._second_constants = C1 / microns**5, C2 / microns
        self._weights: Floats = nodes[1] if nodes else np.ones(1)
        self._correction = correction

    def _integrate(self, kelvin: Floats) -> Floats:
        batch = max(1, _BATCH_ITEMS // len(self._weights))
        if kelvin.size > batch:
            batches = np.split(kelvin.ravel(), range(batch, kelvin.size, batch))
            return np.concatenate(list(map(self._integrate, batches))).reshape(kelvin.shape)
        effective = kelvin[..., None]
        if self._correction != (0, 1):
            effective = self._correction[0] + self._correction[1] * effective
        with np.errstate(all="ignore"):
            spectra = self._first_constants / np.expm1(self._second_constants / effective)
            # Not a matrix product, whose rounding depends on the size of the batch.
            return np.asarray(np.add.reduce(spectra * self._weights, axis=-1))

    def log_term(self, radiance: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.log1p(self.k1 / radiance))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """(y, 1 / T) from very hot to as cold as the sum stays smooth."""
        reciprocal = np.linspace(1 / _HOTTEST, 1 / _COLDEST, _TABLE_POINTS)
        y = self.log_term(self._integrate(1 / reciprocal))
        with np.errstate(invalid="ignore"):
            steps = np.diff(y)
            steady = np.diff(steps, prepend=steps[0]) < 0.02 * steps
            smooth = (steps > 0) & (steady | (reciprocal[1:] < 1 / 300))
        stop = len(y) if smooth.all() else max(int(smooth.argmin()), 2)
        return y[:stop], reciprocal[:stop]

    @cached_property
    def coldest(self) -> float:
        return float(1 / self._table[1][-1])

    @property
    def _cold_slope(self) -> float:
        y, reciprocal = self._table
        return float((reciprocal[-1] - reciprocal[-2]) / (y[-1] - y[-2]))

    def radiance(self, kelvin: ArrayLike) -> Any:
        """Band radiance; NaN below 0 K."""
        kelvin = np.asarray(kelvin, np.float64)
        result = self._integrate(kelvin)
        cold = kelvin < self.coldest
        if np.count_nonzero(cold):
            y, reciprocal = self._table
            with np.errstate(all="ignore"):
                beyond = y[-1] + (1 / kelvin[cold] - reciprocal[-1]) / self._cold_slope
                result[cold] = np.where(kelvin[cold] >= 0, self.k1 / np.expm1(beyond), np.nan)
        return result[()]

    def slope(self, kelvin: ArrayLike) -> Any:
        """d radiance / dT."""
        kelvin = np.asarray(kelvin, np.float64)
        return (self.radiance(kelvin + 0.005) - self.radiance(kelvin - 0.005)) / 0.01

    def _look_up(self, radiance: Floats) -> Floats:
        table_y, reciprocal = self._table
        y = self.log_term(radiance)
        within = np.minimum(y, table_y[-1])
        ratio = np.interp(within, table_y, reciprocal / table_y)
        with np.errstate(all="ignore"):
            return np.asarray(1 / (within * ratio + (y - within) * self._cold_slope))

    def temperature(self, radiance: ArrayLike) -> Any:
        """Brightness temperature; NaN where radiance is not positive."""
        radiance = np.asarray(radiance, np.float64)
        guess = self._look_up(np.where(radiance > 0, radiance, np.nan))
        with np.errstate(invalid="ignore"):
            return (2 * guess - self._look_up(np.asarray(self.radiance(guess))))[()]


def condense_response(wavelengths: Floats, response: Floats, count: int) -> tuple[Floats, float]:
    """(wavelength, weight) rows that stand for a response, and their worst error in K."""
    whole = response_nodes(wavelengths, response)
    nodes, weights = _condense_nodes(*whole, count)
    centre, kelvin = float(np.dot(*whole)), np.linspace(150, 1400, 251)
    found = BandModel(centre, (nodes, weights.round(9))).temperature(
        BandModel(centre, whole).radiance(kelvin)
    )
    return np.column_stack([nodes, weights]), float(np.abs(found - kelvin).max())

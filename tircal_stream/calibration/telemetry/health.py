"""Which detectors look dead or noisy over a granule."""

from collections import Counter

import numpy as np

from tircal_stream.arraymath import finite_median
from tircal_stream.calibration.coefficients.coefficients import Coefficients

NOISY_FACTOR = 3.0


class DetectorHealth:
    """Running totals for one band. Detectors that the instrument lists as bad are left out."""

    def __init__(self, detectors: int) -> None:
        self.falling = False  # whether counts mostly fall as radiance rises
        self.line_flags: Counter[int] = Counter()  # how many lines have each flag byte
        self._unresponsive, self._measured, self._variance = np.zeros((3, detectors))

    def add(self, coefficients: Coefficients) -> None:
        self.falling |= bool((coefficients.gain < 0).sum() > (coefficients.gain > 0).sum())
        tally = np.bincount(coefficients.flags.ravel())
        self.line_flags.update({int(flags): int(tally[flags]) for flags in np.flatnonzero(tally)})
        unlisted = np.ones(len(self._measured), bool)
        if coefficients.band.rows is None:
            unlisted[list(coefficients.band.bad_detectors)] = False
        self._unresponsive += coefficients.unresponsive.sum(axis=0) * unlisted
        self._measured += np.isfinite(coefficients.noise).sum(axis=0)
        self._variance += np.nansum(coefficients.noise**2, axis=0)

    @property
    def dead(self) -> list[int]:
        """Detectors that saw no contrast in most of the scans that could show it."""
        return np.flatnonzero(self._unresponsive > self._measured).tolist()

    @property
    def noisy(self) -> list[int]:
        measured = np.flatnonzero(self._measured)
        if not measured.size:
            return []
        noise = np.sqrt(self._variance[measured] / self._measured[measured])
        return [int(d) for d in measured[noise > NOISY_FACTOR * finite_median(noise, 0)]]

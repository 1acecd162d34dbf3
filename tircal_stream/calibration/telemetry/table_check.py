"""Check a laboratory table's gain against the views. Arrays are (scan, band, detector).

A table is used far above the blackbodies, where 1% of gain is kelvins. Yet a band made for lava
sees only a few counts between them, so one line says little: the evidence is pooled over the band's
detectors and over the scans nearby.
"""

from typing import NamedTuple

import numpy as np

from tircal_stream.arraymath import Mask, finite_median
from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.calibration.telemetry.gain_check import GainTest
from tircal_stream.calibration.telemetry.neighbours import MEDIAN_ERROR
from tircal_stream.instrument.spectral.model import Floats

_LEAST_MISMATCH = 0.01  # a share of the gain; the thermometers' error alone can give less
_DRIFT_SIGMAS = 4.0
_MISMATCH_SIGMAS = 4.5


class TableCheck(NamedTuple):
    scale: Floats  # the table's counts are multiplied by this
    denied: Mask  # the views show another gain, and `scale` follows them
    gain_error: Floats  # a share


class _Estimate(NamedTuple):
    """The views' responsivity over the table's."""

    ratio: Floats
    error: Floats

    def over_band(self) -> "_Estimate":
        detectors = np.maximum(np.isfinite(self.ratio).sum(axis=-1), 1)
        error = finite_median(self.error, -1) * np.minimum(MEDIAN_ERROR / np.sqrt(detectors), 1)
        return _Estimate(finite_median(self.ratio, -1)[..., None], error[..., None])


def check_table(table: Table, test: GainTest, stored_gain_uncertainty: float) -> TableCheck:
    inputs, compared = test.telemetry, test.compared
    stored = table.responsivity_between(inputs.cold_radiance, inputs.hot_radiance)
    passed = np.where(test.failed, np.nan, inputs.responsivity)
    of_line = _Estimate(passed / stored, compared.noise / np.abs(stored))
    over_time = _Estimate(compared.expected / stored, compared.expected_error / np.abs(stored))
    pooled = over_time.over_band()

    # From the surest estimate to the most local, each replaces the last if it plainly differs.
    harmless = max(_LEAST_MISMATCH, _DRIFT_SIGMAS * stored_gain_uncertainty)
    scale = np.ones(passed.shape)
    for estimate in (pooled, of_line.over_band(), over_time, of_line):
        differs = np.abs(estimate.ratio - scale) > np.hypot(
            harmless, _MISMATCH_SIGMAS * estimate.error
        )
        scale = np.where(differs & (estimate.ratio > 0), estimate.ratio, scale)
    denied = scale != 1

    # Either the table or the views are wrong by the mismatch, and nothing says which.
    small_mismatch = np.fmax((pooled.ratio - 1) ** 2 - pooled.error**2, 0)
    mismatch_squared = np.where(denied, (scale - 1) ** 2, small_mismatch)
    variance = stored_gain_uncertainty**2 + table.error**2 + mismatch_squared
    return TableCheck(scale, denied, np.sqrt(variance))

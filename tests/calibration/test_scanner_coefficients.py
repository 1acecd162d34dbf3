"""Coefficients from telemetry that has no history, with a laboratory's calibration."""

import numpy as np
import pytest

from tests import exact
from tests.granules import toy
from tircal_stream.calibration.coefficients.laboratory import FlatField, Table
from tircal_stream.calibration.coefficients.scanner import (
    ScannerSetup,
    ScanTelemetry,
    scanner_coefficients,
)
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.calibration.telemetry.views import Levels
from tircal_stream.flags import Quality

BANDS = [
    {"name": "tabled", "wavelength": 10.0, "laboratory_table": True},
    {"name": "plain", "wavelength": 11.0},
    {"name": "sunlit", "wavelength": 1.6, "kind": "reflective"},
]


@pytest.mark.parametrize(("scale", "flag"), [(1, 0), (1.1, Quality.FALLBACK_CALIBRATION)])
def test_one_scan_takes_a_stored_calibration_and_checks_its_gain(scale, flag):
    instrument, ones = toy(bands=BANDS), np.ones((1, 3, 8))
    knots = exact.glow(instrument, [250.0, 290, 330, 400, 500])[:, 0]
    table = Table.of(exact.DARK + exact.RESPONSIVITY * knots[:, None] * ones[0, 0], knots)
    stored = {"tabled": table, "sunlit": FlatField(np.zeros(8), np.full(8, 0.8))}

    def levels(kelvin):
        counts = exact.DARK + 50 + scale * exact.RESPONSIVITY * exact.glow(instrument, kelvin)
        return Levels(counts[:, None] * ones, ones, 32 * ones, ones, whole_counts=False)

    known = [Temperatures(np.array([k]), 0.05, np.zeros(1, bool)) for k in (293.0, 319.0)]
    telemetry = ScanTelemetry(np.zeros(1, int), (levels(293), levels(319)), known, None)
    setup = ScannerSetup(instrument, "band", False, False, stored)
    tabled, plain, sunlit = scanner_coefficients(setup, instrument.bands, telemetry)

    np.testing.assert_allclose(tabled.table_scale, scale, rtol=1e-6)
    np.testing.assert_allclose(tabled.table_shift, 50 + (1 - scale) * exact.DARK, atol=0.01)
    assert (tabled.flags == flag).all()
    np.testing.assert_allclose(plain.gain * scale * exact.RESPONSIVITY, 1, rtol=1e-6)
    assert plain.table_scale is None
    np.testing.assert_allclose(sunlit.gain, 1.25)

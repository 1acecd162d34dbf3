"""The uncertainty after a camera's maps or its line have been renewed."""

import numpy as np
import pytest

import tircal_stream as tc
from benchmarks.bolometer import BAND, COLUMNS, ROWS, Bolometer
from tests import exact
from tests.lab.test_fit_errors import PERFECT, advice, rms
from tircal_stream.lab.vicarious.cross_calibration import cross_fit
from tircal_stream.lab.vicarious.matching import Cells

SERIES = [270, 285, 300, 315, 330]


def test_maps_renewed_from_a_few_frames_state_their_noise(tmp_path):
    camera = Bolometer(0, stripes=0, flicker=0, **PERFECT)
    camera.fit(tmp_path / "cal", SERIES, 100)
    scenes = (camera.granule([kelvin], 5) for kelvin in (290, 302))
    tc.lab.renew(tmp_path / "cal", *scenes, tmp_path / "new")
    errors, stated = camera.look(tmp_path / "new", [296, 325])
    scatter = np.nanstd(errors, axis=(1, 2))
    assert scatter[1] > 1.5 * scatter[0]
    np.testing.assert_allclose(np.nanmean(stated["independent"], (1, 2)), scatter, rtol=0.15)
    assert "renewed from scenes" in advice(camera, tmp_path / "new")


@pytest.mark.parametrize("spread", [0.3, 8], ids=["offset", "gain"])
def test_a_cross_calibrations_error_allows_for_noise_that_rows_share(spread):
    random, ratios = np.random.default_rng(0), []
    for _ in range(50):
        kelvin = 300 + spread * (random.normal(size=(40, 1)) + 0.3 * random.normal(size=(40, 10)))
        noise = random.normal(0, 0.1, (40, 1)) + random.normal(0, 0.03, kelvin.shape)
        cells = Cells(BAND.radiance(kelvin + noise).ravel(), np.ones(400), kelvin.ravel())
        fit = cross_fit(BAND, "band", cells, 0.1)
        assert fit.gain_fitted == (spread > 1) == (fit.gain_error is not None)
        miss = fit.offset + (fit.gain - 1) * fit.mean_radiance
        ratios.append(miss / exact.slope(BAND, 300.0) / fit.bias_error)
        ratios += [(fit.gain - 1) / fit.gain_error] if fit.gain_fitted else []
    assert 0.5 < np.mean(np.abs(ratios) < 1) < 0.78


def test_a_line_renewed_on_one_frame_keeps_that_frames_flicker(tmp_path):
    camera = Bolometer(0, flicker=10, **PERFECT)
    camera.fit(tmp_path / "cal", SERIES, 200)
    tc.calibrate(camera.granule([300]), tmp_path / "product", calibration=tmp_path / "cal")
    np.save(tmp_path / "reference.npy", np.full((ROWS, COLUMNS), 300.0))
    tc.lab.crosscal(tmp_path / "product", tmp_path / "reference.npy", output=tmp_path / "new")
    before, after = (rms(camera.look(tmp_path / c, [300])[1]["common"]) for c in ("cal", "new"))
    assert after / before == pytest.approx(2**0.5, rel=0.08)
    assert "reference's own error is unknown" in advice(camera, tmp_path / "new")

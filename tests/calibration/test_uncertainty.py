import numpy as np
import pytest

import tircal_stream as tc
from tests import granules, twins


@pytest.mark.parametrize("kelvin", [250, 305, 345])
def test_two_thirds_of_true_errors_lie_within_it(tmp_path, kelvin):
    """Over many granules, since a thermometer's error is drawn once for each."""
    instrument, inside = granules.toy(detectors=16, smooth_scans=3), []
    for seed in range(120):
        granules.simulated(
            tmp_path / "raw",
            None,
            instrument,
            scans=3,
            columns=16,
            temperature=kelvin,
            seed=seed,
            drift=0.0,
        )
        for scan in tc.iter_scans(tmp_path / "raw", instrument, products="uncertainty"):
            inside.append(
                np.abs(scan.brightness_temperature - kelvin)
                < scan.brightness_temperature_uncertainty
            )
    assert 0.64 < np.mean(inside) < 0.73


@pytest.mark.parametrize(
    "keys", [{}, {"view_statistic": "median"}, {"smooth_scans": 3}, {"cold": {"space": True}}]
)
def test_propagation_agrees_with_monte_carlo(tmp_path, keys):
    instrument = granules.toy({"radiance_correction": [0.2, 0.9, 0.01]}, detectors=1, **keys)
    random, trials, views = np.random.default_rng(1), 12_000, 16
    scene = np.array([4500, 8000, 9700, 11500, 20000])[:, None, None] + 5000 * instrument.cold.space

    def noisy(level, width):
        return random.normal(level, 10, (trials, width, 1, 2))

    # A thermometer's error lasts, so smoothing must not average it away.
    width = instrument.smooth_scans
    members = {
        "counts": noisy(scene, 5),
        "cold_counts": noisy(8000, views),
        "hot_counts": noisy(11500, views),
    }
    for name, kelvin in (("cold", 293), ("hot", 319)):
        members[f"{name}_temperature"] = np.repeat(
            random.normal(kelvin, 0.05, (trials // width, 1)), width, axis=0
        )
    granules.write(tmp_path / "raw", members)
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument, products="uncertainty")
    product, drawn = granules.read(tmp_path / "out"), twins.chain(members, instrument)
    for name in ("radiance", "brightness_temperature"):
        stated = np.sqrt(np.mean(product[f"{name}_uncertainty"].astype(float) ** 2, axis=1))
        np.testing.assert_allclose(
            stated, drawn[name][:, width // 2 :: width].std(axis=1), rtol=0.05
        )

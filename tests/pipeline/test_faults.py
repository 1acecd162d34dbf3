"""A pixel with quality 0 is right, and every NaN has a reason, whatever the telemetry suffers."""

import os

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules, twins

BANDS = [
    {"name": "s", "kind": "reflective", "wavelength": 1.6},
    {"name": "a", "wavelength": 8.6, "bandwidth": 0.4, "bad_detectors": [3]},
    {
        "name": "b",
        "wavelength": 11.0,
        "column_offset": [-0.07, 1e-3],
        "radiance_correction": [0.1, 0.98, 0.001],
    },
]
MOST = {
    "dropouts": 5,
    "bad_reads": 30,
    "lost_scans": 2,
    "view_fill": 2,
    "saturated_views": 2,
    "cosmic_rays": 40,
    "view_gaps": 3,
    "frozen_views": 3,
    "dead_detectors": 2,
    "stuck_detectors": 2,
    "noisy_detectors": 2,
    "lying_sensors": 2,
    "thermometer_gaps": 2,
}


def touched_by_faults(made, scan, lag):
    """The (band, detector, column) pixels that the faults may leave without a value."""
    reads = np.zeros((len(made.bands), made.stages, made.instrument.detectors, made.columns), bool)
    for event in made.faults.events:
        # Whole rows of views or counts are gone, and with them those lines' calibration.
        if scan in event.scans and event.columns == slice(None):
            reads[event.band, :, event.detectors] = True
        elif scan in event.scans and event.members == ("counts",):
            reads[event.band, event.stage, event.detectors, event.columns] = True
    for band, detector in made.faults.dead:
        reads[band, :, detector] = True
    return np.any([np.roll(reads[:, k], -k * lag, axis=-1) for k in range(made.stages)], axis=0)


@pytest.mark.parametrize("seed", range(int(os.environ.get("TIRCAL_FAULT_SEEDS", 30))))
def test_random_mixtures_of_faults(tmp_path, small_chunks, seed):
    random = np.random.default_rng(seed)
    tdi, lag = int(random.choice([0, 0, 4, 8])), int(random.choice([0, 0, 1, -2]))
    instrument = granules.toy(
        bands=BANDS,
        detectors=24,
        tdi_lag=lag,
        smooth_scans=int(random.choice([1, 1, 3, 5])),
        view_statistic=str(random.choice(["robust", "median"])),
        max_gap_scans=int(random.integers(4)),
        hot={
            "valid_temperature": [310, 330],
            "emissivity": 0.98,
            "surround_temperature": 280,
            "temperature_correction": [-0.2, 1],
        },
    )
    faults = {
        name: int(random.integers(most + 1) * (random.random() < 0.6))
        for name, most in MOST.items()
    }
    made = granules.simulated(
        tmp_path / "raw",
        None,
        instrument,
        faults=faults,
        seed=seed,
        scans=10,
        columns=80,
        tdi=tdi,
        thermometer_error=False,
        thermometer_axis=bool(random.integers(2)),
        celsius=bool(random.integers(2)),
        image_order=bool(random.integers(2)),
    )
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument, products="uncertainty")
    product = granules.read(tmp_path / "out")
    quality = np.concatenate([product["reflective_quality"], product["quality"]])

    for index, (band, kelvin) in enumerate(
        zip(instrument.bands[1:], granules.truth(made), strict=True)
    ):
        # The detector's noise, and that of the two view means as far out as the scene lies.
        true, ends = twins.radiance(band, kelvin), twins.radiance(band, [290.0, 320.0])
        share = (true - ends[0]) / (ends[1] - ends[0])
        allowed = np.tile(made.noise(index + 1), 10)[:, None] * np.sqrt(
            1 + (share**2 + (1 - share) ** 2) / 16
        )
        good = product["quality"][index] == 0
        assert (np.abs(product["radiance"][index] - true) < 6 * allowed)[good].all()

    values = np.concatenate([product["corrected_counts"], product["radiance"]])
    np.testing.assert_array_equal(np.isnan(values), quality & 13 != 0)
    for name, causes in (
        ("brightness_temperature", 45),
        ("brightness_temperature_uncertainty", 45),
        ("radiance_uncertainty", 13),
    ):
        np.testing.assert_array_equal(np.isnan(product[name]), product["quality"] & causes != 0)

    touched = np.hstack([touched_by_faults(made, scan, lag) for scan in range(10)])
    reach = lag * (made.stages - 1)
    touched[..., slice(-reach, None) if reach > 0 else slice(-reach)] = True
    touched[1, 3::24] = True
    assert not (quality & 29 != 0)[~touched].any()


def test_the_damaged_scenario_is_summarised_once(tircal, tmp_path):
    made = granules.simulated(tmp_path / "raw", "damaged", columns=60)
    result = tircal("calibrate", tmp_path / "raw", tmp_path / "out", "--json")

    def listed(key):
        return {(name, d) for name, detectors in result.json[key].items() for d in detectors}

    def planted(places):
        return {(made.bands[b].name, d) for b, d in places if d not in made.bands[b].bad_detectors}

    assert listed("noisy_detectors") == planted(made.faults.noisy)
    assert {pair for pair in planted(made.faults.dead) if pair[0] != "swir"} <= listed(
        "dead_detectors"
    )
    assert len(listed("dead_detectors")) <= 6
    assert 0 < len(result.err.splitlines()) == len(set(result.err.splitlines())) <= 6


def test_a_three_band_granule_raises_no_alarm(tircal, tmp_path):
    granules.simulated(
        tmp_path / "raw", "three-band", scans=3, columns=600, faults={"lost_scans": 1}
    )
    result = tircal("calibrate", tmp_path / "raw", tmp_path / "out", "--repair", "--packed")
    assert (result.code, result.err) == (0, "")
    assert "No data in swir, tir1, tir3" in result.out
    quality = granules.read(tmp_path / "out")["quality"]
    assert (quality[[0, 2]] & 1).all()
    assert (quality[1] == 0).mean() == pytest.approx(2 / 3, abs=0.01)

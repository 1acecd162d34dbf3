"""The good-pixel promise when views and thermometers fail, and when things really change."""

import json
import os

import numpy as np
import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from tests import granules
from tests import telemetry_trials as trials
from tests.telemetry_trials import run, scanner

TRIALS = range(int(os.environ.get("TIRCAL_TELEMETRY_TRIALS", 44)))
either_cold_view = pytest.mark.parametrize("space", [False, True], ids=["blackbody", "space"])


def event(kind, start=0, scans=None, size=0.0, **keys):
    return {"kind": kind, "start": start, "scans": scans, "size": size, **keys}


def stored(folder, name):
    return zarr.open_array(folder / "raw" / name)


@pytest.mark.parametrize("seed", TRIALS)
def test_no_fault_reaches_a_good_line(tmp_path, seed):
    kind = trials.FAULTS[seed % len(trials.FAULTS)]
    outcome = trials.trial(tmp_path, seed, kind)
    assert outcome.worst_good_error < 0.6
    if kind not in trials.LASTING_FAULTS:
        assert outcome.good_scans.mean() >= 0.8
    kept = outcome.quality == 16
    assert (np.abs(outcome.error) < 4 * outcome.uncertainty)[kept].all()


@pytest.mark.parametrize("seed", TRIALS[: len(TRIALS) // 2])
def test_a_real_change_raises_no_alarm(tmp_path, seed):
    outcome = trials.trial(tmp_path, seed, trials.REAL_CHANGES[seed % len(trials.REAL_CHANGES)])
    assert outcome.worst_good_error < 0.6
    assert outcome.good_scans.mean() >= 0.97


@pytest.mark.parametrize("start", [0, 40, 78])
def test_twelve_scans_and_one_percent_are_caught_anywhere(tmp_path, start):
    outcome = run(tmp_path, scanner(views=48), event("wrong_views", start, 12, 0.01), drift=0.0)
    assert outcome.flagged_scans == list(range(start, start + 12))


@pytest.mark.parametrize("scans", [5, 6, 20])
def test_a_short_granule_is_judged_too(tmp_path, scans):
    outcome = run(tmp_path, scanner(), event("wrong_views", 2, 1, 0.04), scans=scans)
    assert outcome.flagged_scans == [2]


@pytest.mark.parametrize("scans", [1, 2])
def test_one_or_two_scans_calibrate(tmp_path, scans):
    outcome = run(tmp_path, scanner(smooth_scans=5), scans=scans)
    assert outcome.good_scans.all()
    assert outcome.worst_good_error < 0.1


def test_scans_of_fill_do_not_hide_a_fault_beside_them(tmp_path):
    run(tmp_path, scanner(), event("wrong_views", 40, 10, 0.1))
    stored(tmp_path, "cold_counts")[50:] = 65535
    outcome = trials.calibrated(tmp_path, scanner())
    assert outcome.flagged_scans == list(range(40, 90))


def test_only_the_detector_at_fault_is_flagged(tmp_path):
    outcome = run(tmp_path, scanner(8), event("wrong_views", 30, 3, 0.05, detector=5))
    assert np.argwhere(outcome.quality).tolist() == [[30, 5], [31, 5], [32, 5]]
    assert np.abs(outcome.error).max() < 0.15


@pytest.mark.parametrize("blackbody", ["cold", "hot"])
def test_the_other_view_carries_the_offset_across_a_gap(tmp_path, blackbody):
    run(tmp_path, scanner(8), event("offset_jumps", size=0.05))
    stored(tmp_path, f"{blackbody}_counts")[30:33] = 65535
    outcome = trials.calibrated(tmp_path, scanner(8))
    assert (outcome.quality[30:33] == 16).all()
    assert np.abs(outcome.error).max() < 0.2
    assert outcome.uncertainty[30:33].mean() > outcome.uncertainty[:30].mean()


@pytest.mark.parametrize("blackbody", ["cold", "hot"])
def test_only_the_input_that_jumped_is_dropped(tmp_path, blackbody):
    """With its other view, a line keeps that view's noise, and no more than that."""
    fault = event("wrong_views", 30, 1, 0.2, blackbody=blackbody)
    run(tmp_path, scanner(), fault)
    judged = granules.read(tmp_path / "out")
    stored(tmp_path, f"{blackbody}_counts")[30] = 65535
    trials.calibrated(tmp_path, scanner())
    granules.assert_same(granules.read(tmp_path / "out"), judged, ["gain", "offset", "quality"])


def test_an_offset_that_cannot_be_known_is_in_the_uncertainty(tmp_path):
    run(tmp_path, scanner(64), event("offset_jumps", size=0.05))
    for name in ("cold_counts", "hot_counts"):
        stored(tmp_path, name)[30] = 65535
    outcome = trials.calibrated(tmp_path, scanner(64))
    assert outcome.error[30].std() > 1
    assert 0.6 < np.std(outcome.error[30] / outcome.uncertainty[30]) < 1.4


@either_cold_view
@pytest.mark.parametrize("change", ["gain_change", "time_gap"])
def test_smoothing_and_borrowing_stop_at_a_change(tmp_path, space, change):
    instrument = scanner(space=space, smooth_scans=21)
    run(tmp_path, instrument, event(change, 45, size=0.05 if change == "gain_change" else 600))
    whole = granules.read(tmp_path / "out")
    members = granules.read(tmp_path / "raw")
    for part in (np.s_[:45], np.s_[45:]):
        granules.write(
            tmp_path / "part",
            {name: members[name][part] for name in granules.DIMENSIONS if name in members},
        )
        tc.calibrate(tmp_path / "part", tmp_path / "alone", instrument=instrument, overwrite=True)
        np.testing.assert_allclose(
            granules.read(tmp_path / "alone")["gain"], whole["gain"][:, part]
        )

    stored(tmp_path, "hot_counts")[45:48] = 65535
    quality = trials.calibrated(tmp_path, instrument).quality[44:49, 0].tolist()
    # A scan with no gain of its own could lie on either side of a change of gain.
    assert quality == ([0, 8, 8, 8, 0] if change == "gain_change" else [0, 8, 16, 16, 0])


@either_cold_view
def test_a_fault_beside_a_gain_change_is_no_third_gain(tmp_path, space):
    events = event("gain_change", 45, size=0.3), event("wrong_views", 40, 5, 0.15)
    outcome = run(tmp_path, scanner(space=space), *events)
    assert outcome.flagged_scans == list(range(40, 45))


def test_a_gain_change_halves_a_short_granule(tmp_path):
    outcome = run(tmp_path, scanner(smooth_scans=5), event("gain_change", 10, size=0.5), scans=20)
    assert outcome.good_scans.all()
    assert outcome.worst_good_error < 0.1
    outcome = run(tmp_path, scanner(), event("wrong_views", 10, size=0.5), scans=20)
    assert not outcome.good_scans.any()


def test_a_gain_change_too_late_to_last_keeps_its_values_with_the_flag(tmp_path):
    outcome = run(tmp_path, scanner(), event("gain_change", 82, size=0.2))
    assert (outcome.quality[82:] == 16).all()
    assert np.abs(outcome.error).max() < 0.15
    assert outcome.uncertainty[82:].min() > 1


@either_cold_view
@pytest.mark.parametrize("fault", ["thermometer_dropout", "thermometer_freeze"])
def test_a_held_reading_stays_good_while_the_blackbody_rests(tmp_path, space, fault):
    outcome = run(tmp_path, scanner(space=space), event(fault, 10))
    assert outcome.good_scans.all()
    assert not outcome.summary.warnings


@pytest.mark.parametrize("blackbody", ["cold", "hot"])
@pytest.mark.parametrize("step", [0.0, 0.1], ids=["noisy", "quantised"])
def test_the_gain_stands_in_for_a_frozen_reading(tmp_path, blackbody, step):
    events = [
        event("thermometer_freeze", 20, blackbody=blackbody),
        event("warm_up", 30, size=3, blackbody=blackbody),
    ]
    outcome = run(tmp_path, scanner(8, views=48), *events, thermometer_step=step)
    assert outcome.good_scans[:30].all()
    assert not outcome.good_scans[36:].any()
    assert (outcome.quality[36:78] == 16).all()
    assert not (np.abs(outcome.error) > 0.2).any()
    assert outcome.uncertainty[77].min() > 0.5
    assert "does not bear out" in outcome.summary.warnings[0]


def test_what_a_held_reading_may_be_off_by_is_in_the_uncertainty(tmp_path):
    events = event("thermometer_dropout", 20), event("warm_up", 20, 30, 0.25)
    instrument = scanner(8, views=48, space=True, hot={"temperature_uncertainty": 0})
    outcome = run(tmp_path, instrument, *events, drift=0.0)
    assert outcome.good_scans.all()
    added = np.sqrt(outcome.uncertainty[60:].mean() ** 2 - outcome.uncertainty[:20].mean() ** 2)
    assert added == pytest.approx(np.abs(outcome.error[60:].mean()), rel=0.3)


@pytest.mark.parametrize(("scans", "flagged"), [(25, range(30, 55)), (None, range(90))])
def test_a_reading_that_jumps_for_long_is_no_gain_change(tmp_path, scans, flagged):
    outcome = run(tmp_path, scanner(space=True), event("thermometer_spike", 30, scans, 4))
    assert outcome.flagged_scans == list(flagged)


def test_drift_is_not_blamed_on_a_constant_reading(tmp_path):
    outcome = run(tmp_path, scanner(), event("gain_drift", size=0.04), thermometer_step=2.0)
    assert outcome.good_scans.all()


def test_views_clipped_for_a_whole_granule_are_not_believed(tmp_path):
    assert (run(tmp_path, scanner(views=48), event("clipped_views", size=0.05)).quality == 8).all()


@pytest.mark.parametrize("tolerance", [None, 0.015])
def test_a_long_excursion_is_reported_and_flagged_on_request(tmp_path, tolerance):
    instrument = scanner(space=True, gain_tolerance=tolerance)
    outcome = run(tmp_path, instrument, event("sunlight", 200, 100, 0.06), scans=600)
    [found] = outcome.summary.gain_excursions["a"]
    assert found.first_scan == pytest.approx(217, abs=3)
    assert found.last_scan == pytest.approx(283, abs=3)
    assert found.departure == pytest.approx(1 / 1.06 - 1, abs=0.006)
    assert "gain excursion" in outcome.summary.warnings[0]
    attribute = json.loads(zarr.open_group(tmp_path / "out").attrs["gain_excursions"])
    assert attribute == outcome.summary.to_dict()["gain_excursions"]
    if tolerance is None:
        assert outcome.good_scans.all()
    else:
        assert outcome.flagged_scans == list(range(found.first_scan, found.last_scan + 1))
        assert np.abs(outcome.error[outcome.quality == 16]).max() < 0.5


def test_a_reflective_band_borrows_its_dark_count_when_one_view_jumps(tmp_path):
    instrument = scanner(bands=[{"name": "s", "kind": "reflective", "wavelength": 1.6}])
    events = [event("offset_jumps", 60, size=0.1), event("wrong_views", 30, 2, 0.2)]
    granules.simulated(tmp_path / "raw", None, instrument, scans=90, columns=9, events=events)
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument)
    flags = granules.read(tmp_path / "out")["reflective_quality"][0, :, 0]
    assert np.flatnonzero(flags).tolist() == [30, 31]


def test_swapped_views_are_judged_for_the_whole_granule(tmp_path, small_chunks):
    instrument = scanner(8, gain_sign="positive")
    run(tmp_path, instrument, event("wrong_views", 84, size=-1.5))
    assert (trials.calibrated(tmp_path, instrument, scans="86:").quality == 8).all()
    granules.simulated(
        tmp_path / "raw", None, instrument, scans=90, events=[event("wrong_views", 20, size=-1.5)]
    )
    with pytest.raises(tc.InputError, match="look swapped"):
        tc.calibrate(tmp_path / "raw", tmp_path / "new", instrument=instrument, scans=":5")


def test_volts_give_the_flags_that_counts_do(tmp_path):
    instrument = scanner(8, valid_counts=None, saturation_count=None)
    events = event("most_views", 10, 4, 0.1), event("clipped_views", 50, size=0.1, detector=2)
    counts = run(tmp_path, instrument, *events, nedt=0.1)
    volts = run(tmp_path, instrument, *events, nedt=0.1, volts_per_count=2.5e-4)
    np.testing.assert_array_equal(volts.quality, counts.quality)
    np.testing.assert_allclose(volts.error, counts.error, atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_every_entry_point_and_subset_gives_the_same_values(tmp_path, monkeypatch, seed):
    """With faults so dense that a neighbourhood cut short would judge them differently."""
    random, scans = np.random.default_rng(seed), 260
    instrument = granules.toy(
        detectors=3,
        nominal={"views": 10},
        smooth_scans=[1, 7][seed % 2],
        max_gap_scans=int(random.integers(1, 6)),
        gain_tolerance=0.03,
    )
    kinds = ["wrong_views", "zeroed_views", "zeroed_views", "clipped_views"]
    events = [
        event(
            str(random.choice(kinds)),
            int(random.integers(scans)),
            int(random.integers(1, 30)),
            random.normal(0, 0.015),
            detector=int(random.integers(3)),
        )
        for _ in range(30)
    ]
    events += [event("gain_change", 100, size=0.02), event("thermometer_dropout", 150, 40)]
    granules.simulated(tmp_path / "raw", None, instrument, scans=scans, columns=5, events=events)
    options = {"instrument": instrument, "products": "uncertainty"}
    names = ["quality", "radiance", "radiance_uncertainty"]
    monkeypatch.setattr("tircal_stream.pipeline.coefficients.survey._BLOCK_LINES", 200)
    tc.calibrate(tmp_path / "raw", tmp_path / "whole", **options)
    whole = granules.read(tmp_path / "whole")
    assert {0, 8, 16} <= set(np.unique(whole["quality"]))

    monkeypatch.setattr("tircal_stream.pipeline.execution.plan.SEGMENT_LINES", 12)
    streamed = list(tc.iter_scans(tmp_path / "raw", **options))
    granules.assert_same(
        {n: np.hstack([getattr(s, n) for s in streamed]) for n in names}, whole, names
    )
    tc.calibrate(
        tmp_path / "raw", tmp_path / "part", scans="97:181", bands="b", workers=1, **options
    )
    part = {name: whole[name][1:, 3 * 97 : 3 * 181] for name in names}
    granules.assert_same(granules.read(tmp_path / "part"), part, names)
    lines = {"y": random.integers(3 * scans, size=40)}
    xr.testing.assert_equal(
        tc.open_dataset(tmp_path / "raw", **options)[names].isel(lines),
        xr.open_zarr(tmp_path / "whole")[names].load().isel(lines),
    )

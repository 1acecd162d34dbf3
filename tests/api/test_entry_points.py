"""Every entry point gives the same bits, whatever the options and the subset."""

import numpy as np
import pytest
from msgspec.structs import replace

import tircal_stream as tc
from tests import granules
from tests.granules import read
from tircal_stream.calibration.chain.running import Block, run_chain
from tircal_stream.pipeline.execution.blocks import read_block
from tircal_stream.pipeline.in_memory import MemorySink
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import parse_options
from tircal_stream.scratch import Scratch

NAMES = ["s", "a", "b", "c", "d"]
IMAGES = [
    *("radiance", "brightness_temperature", "quality", "corrected_counts", "reflective_quality"),
    *("radiance_uncertainty", "brightness_temperature_uncertainty"),
]


def draw_instrument(random):
    bands = [{"name": "s", "kind": "reflective", "wavelength": 1.6}]
    for name, wavelength in zip(NAMES[1:], (8.5, 9.5, 10.5, 12.0), strict=True):
        band = {"name": name, "wavelength": wavelength, "bandwidth": 0.4}
        if random.random() < 0.3:
            band["column_offset"] = [0.02, -1e-4]
        if random.random() < 0.3:
            band["radiance_correction"] = [0.05, 0.99, 1e-4]
        bands.append(band)
    return granules.toy(bands=bands, detectors=32)


def draw_granule(random, path):
    """Stored with its bands in any order, and with gaps that touch from band to band."""
    tdi, seed = random.choice([0, 2]), random.integers(1000)
    members = granules.arrays(5, 96, 32, bands=5, tdi=tdi, seed=seed, drift=0)
    # A lone scan is not tested against its neighbours, so give that test nothing to find.
    members["cold_temperature"][:], members["hot_temperature"][:] = 293, 319
    counts = members["counts"]
    counts[...] = counts[:, :, :, :1] // 2 + counts // 2  # so that the bands tell of each other
    for scan in range(5):
        first, second = random.choice(5, 2, replace=False)
        counts[scan, :, 0:8, first] = counts[scan, :, 8:18, second] = 65535
    counts[random.random(counts.shape) < 0.002] = 65535
    stored = list(random.permutation(NAMES))
    chunks = (int(random.integers(1, 4)), 96, 32, int(random.choice([1, 5])), *counts.shape[4:])
    granules.write(path, members, counts={"chunks": chunks}, band=(np.array(stored), ["band"]))
    return members, stored


def assert_same_bits(found, expected, what):
    assert found.shape == expected.shape, what
    assert np.ascontiguousarray(found).tobytes() == expected.tobytes(), what


@pytest.mark.parametrize("seed", range(12))
def test_a_scanner(tmp_path, monkeypatch, seed):
    random, raw = np.random.default_rng(seed), tmp_path / "raw"
    monkeypatch.setattr(
        "tircal_stream.pipeline.execution.plan.CHUNK_PIXELS", int(random.choice([1, 7000, 10**6]))
    )
    instrument, (members, stored) = draw_instrument(random), draw_granule(random, raw)
    planck, repair, uncertainty = random.choice(["band", "center"]), seed % 3 > 0, seed % 2 > 0
    options = {
        "planck": planck,
        "repair": repair,
        "products": "uncertainty" if uncertainty else None,
    }
    tc.calibrate(raw, tmp_path / "whole", instrument=instrument, **options)
    whole = read(tmp_path / "whole")
    assert (whole["quality"] & 64).any() == repair

    bands = ["s", *random.permutation(NAMES[1:])[: random.integers(1, 4)]]
    start, stop = int(random.integers(0, 3)), int(random.integers(3, 6))
    options |= {"bands": bands[::-1], "scans": (start, stop)}
    tc.calibrate(raw, tmp_path / "part", instrument=instrument, workers=seed % 3 + 1, **options)
    part, scans = read(tmp_path / "part"), list(tc.iter_scans(raw, instrument, **options))
    lazy = tc.open_dataset(raw, instrument, **options)
    chunked = tc.open_dataset(raw, instrument, chunks={"y": 40}, **options)
    lone = [
        tc.calibrate_scan(
            *(values[scan] for values in members.values()),
            instrument,
            bands=stored,
            planck=planck,
            repair=repair,
            uncertainty=uncertainty,
        )
        for scan in range(start, stop)
    ]
    thermal = sorted(NAMES.index(name) - 1 for name in bands[1:])
    for name in IMAGES if uncertainty else IMAGES[:5]:
        chosen = [0] if name in ("corrected_counts", "reflective_quality") else thermal
        expected = np.ascontiguousarray(whole[name][chosen, 32 * start : 32 * stop])
        for entry_point, found in {
            "calibrate": part[name],
            "iter_scans": np.hstack([getattr(scan, name) for scan in scans]),
            "calibrate_scan": np.hstack([getattr(scan, name)[chosen] for scan in lone]),
            "open_dataset": lazy[name].values,
            "Dask": chunked[name].values,
        }.items():
            assert_same_bits(found, expected, f"{name} from {entry_point}")


def test_a_camera(tmp_path):
    series, raw, calibration = (tmp_path / name for name in ("series", "raw", "calibration"))
    camera = granules.toy(
        kind="frame", detectors=48, bands=[{"name": "a", "wavelength": 11, "rows": [0, 48]}]
    )
    tc.synth(series, instrument=camera, layout="series", scans=12, columns=64)
    tc.lab.fit(series, calibration, instrument=camera)
    events = [{"kind": "repeated_frames", "start": 4, "scans": 2}]
    tc.synth(raw, instrument=camera, scans=9, columns=64, settings={"events": events})
    options = {"calibration": calibration, "repair": True, "products": "uncertainty"}
    tc.calibrate(raw, tmp_path / "whole", instrument=camera, **options)
    whole = read(tmp_path / "whole")
    assert (whole["quality"][0, 4:6] & 1).all()
    scans = list(tc.iter_scans(raw, camera, scans="4:8", **options))
    lazy = tc.open_dataset(raw, camera, **options)
    for name in ("radiance", "quality", "brightness_temperature_uncertainty"):
        expected = np.ascontiguousarray(whole[name][:, 4:8])
        assert_same_bits(np.stack([getattr(s, name) for s in scans], 1), expected, name)
        assert_same_bits(lazy[name][:, 4:8].values, expected, name)


def test_bands_that_are_copied_through_one_buffer_do_not_wait_for_each_other(tmp_path):
    granules.write(tmp_path / "raw", granules.arrays(1, 96, 32, bands=5, seed=1))
    instrument, scans = draw_instrument(np.random.default_rng(0)), range(1)
    (expected,) = tc.iter_scans(tmp_path / "raw", instrument)
    with Job(tmp_path / "raw", parse_options(instrument=instrument)) as job:
        record, bands = job.new_record(), job.layout.bands
        block = read_block(job.source, job.chain, job.segment(scans, record), Scratch(), record)
    strided = {n: replace(b, reads=np.asfortranarray(b.reads)) for n, b in block.bands.items()}
    sink = MemorySink(bands, (1, 32, 96), job.chain, Scratch())
    run_chain(job.chain, Block(scans, strided), scans, bands, sink, Scratch())
    assert_same_bits(sink.scan(0, 0).radiance, expected.radiance, "radiance")

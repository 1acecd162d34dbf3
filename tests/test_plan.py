"""How a run is cut into rows and blocks, and how those are fitted into the memory cap."""

import itertools
import re
import threading

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tircal_stream.kernels.workshop import PROCESS_BYTES
from tircal_stream.pipeline import plan
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import parse_options
from tircal_stream.product.layout import Layout
from tircal_stream.scratch import Scratch


def job_of(raw, **options):
    return Job(raw, parse_options(instrument=granules.toy(), **options))


def write(folder, scans=12, columns=40, chunk_scans=1, band_step=2):
    chunks = (chunk_scans, columns, 8, band_step)
    granules.write(folder / "raw", granules.arrays(scans, columns), counts={"chunks": chunks})
    return folder / "raw"


@pytest.mark.parametrize("first", [0, 5])
def test_the_rows_of_some_scans_are_those_that_hold_any(first):
    layout = Layout((), range(first, first + 11), 8, 40, 3, 6, ("radiance",))
    for start, stop in itertools.combinations(range(first, first + 12), 2):
        holding = sorted({(scan - first) // 3 for scan in range(start, stop)})
        assert list(layout.rows_of(range(start, stop))) == holding


@pytest.mark.parametrize("chunk_scans", [1, 2, 3, 5, 12])
@pytest.mark.parametrize("row_scans", [1, 2, 4])
@pytest.mark.parametrize("scans", [":", "1:", "4:11"])
def test_every_chunk_is_made_once_and_scans_keep_their_place(
    tmp_path, monkeypatch, chunk_scans, row_scans, scans
):
    raw = write(tmp_path, chunk_scans=chunk_scans, band_step=1 + chunk_scans % 2)
    usual = list(tc.iter_scans(raw, granules.toy()))
    monkeypatch.setattr(plan, "CHUNK_PIXELS", row_scans * 8 * 40)
    monkeypatch.setattr(plan, "SEGMENT_LINES", 8 * 2 * 6)
    with job_of(raw, scans=scans) as job:
        layout, made = job.layout, []
        for segment in layout.segments():
            for task in plan.tasks(job.source, layout, job.chain, job.plan(), segment):
                made += [(row, band.name) for row, bands in task.wanted for band in bands]
    assert sorted(made) == list(itertools.product(range(layout.rows), "ab"))
    found = list(tc.iter_scans(raw, granules.toy(), scans=scans))
    assert [scan.index for scan in found] == list(layout.scans)
    for scan in found:
        np.testing.assert_array_equal(scan.radiance, usual[scan.index].radiance)


@pytest.mark.parametrize(("chunk_scans", "first"), [(3, 0), (3, 1), (4, 2), (2, 1)])
def test_blocks_share_no_input_chunk(tmp_path, monkeypatch, chunk_scans, first):
    monkeypatch.setattr(plan, "CHUNK_PIXELS", 1)
    with job_of(write(tmp_path, chunk_scans=chunk_scans), scans=f"{first}:") as job:
        tasks = plan.tasks(job.source, job.layout, job.chain, job.plan(), job.layout.scans)
        read = [index for task in tasks for index in {s // chunk_scans for s in task.scans}]
    assert read == list(range(12 // chunk_scans))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A million pixels to a scan, so that images outweigh all else."""
    return write(tmp_path_factory.mktemp("wide"), scans=6, columns=1 << 17)


def least_cap(raw, compiling=False, **options):
    with job_of(raw, max_memory="50MB", **options) as job, pytest.raises(tc.InputError) as refusal:
        job.plan(compiling=compiling)
    return int(re.search(r"at least (\d+)MB", str(refusal.value))[1]), str(refusal.value)


def test_workers_are_as_many_as_fit(wide):
    least, counts = least_cap(wide)[0], []
    for cap in range(least, least + 400, 7):
        with job_of(wide, max_memory=f"{cap}MB", workers=64) as job:
            chosen = job.plan()
        assert chosen.peak_bytes <= cap * 1e6
        counts.append((chosen.workers, chosen.peak_bytes, cap * 1e6))
    peaks = {workers: peak for workers, peak, _ in counts}
    assert sorted(peaks) == [1, 2, 3, 4, 5, 6]  # one for each block at most
    assert all(cap < peaks[workers + 1] for workers, _, cap in counts if workers < 6)


def test_memory_is_set_aside_only_for_a_compiler_that_will_run(wide):
    (warm, advice), (cold, more_advice) = least_cap(wide), least_cap(wide, compiling=True)
    assert cold - warm == 160
    for cap, compilers in ((cold, 0), (warm + PROCESS_BYTES // 10**6, 1)):
        with job_of(wide, max_memory=f"{cap}MB") as job:
            assert job.plan().compilers == 0
            assert job.plan(compiling=True).compilers == compilers
            assert job.plan(compiling=True).peak_bytes <= cap * 1e6
    assert "tircal warm" in more_advice
    assert "tircal warm" not in advice


@pytest.mark.parametrize("compressor", ["fast", "lz4"])
@pytest.mark.parametrize(
    "options",
    [{}, {"packed": True}, {"products": "uncertainty"}, {"repair": True}, {"bands": "b"}],
    ids=str,
)
def test_a_workers_buffers_are_within_its_share_of_the_plan(
    wide, tmp_path, monkeypatch, compressor, options
):
    sizes, borrow = {}, Scratch.array

    def noting(scratch, name, shape, dtype):
        array = borrow(scratch, name, shape, dtype)
        if threading.current_thread().name.startswith("tircal_"):
            sizes[name] = max(sizes.get(name, 0), array.nbytes)
        return array

    def planned(workers):
        with job_of(wide, workers=workers, compressor=compressor, **options) as job:
            return job.plan().peak_bytes

    monkeypatch.setattr(Scratch, "array", noting)
    tc.calibrate(
        wide,
        tmp_path / "out",
        instrument=granules.toy(),
        workers=1,
        compressor=compressor,
        **options,
    )
    used = sum(sizes.values())
    assert used <= planned(2) - planned(1) <= 2.5 * used


def test_a_segment_ends_where_a_large_input_chunk_does(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "CHUNK_PIXELS", 1)
    monkeypatch.setattr(plan, "SEGMENT_LINES", 8 * 2 * 5)
    with job_of(write(tmp_path, chunk_scans=3)) as job:
        assert job.layout.segment_scans == 3


def test_the_plan_counts_the_views_that_are_read_at_once(tmp_path):
    def planned(views):
        members = granules.arrays(scans=1, views=views)
        granules.write(tmp_path / str(views), members)
        with job_of(tmp_path / str(views)) as job:
            return job.plan().peak_bytes, members["hot_counts"].nbytes

    (few, _), (many, view_bytes) = planned(2), planned(60_000)
    assert many - few > view_bytes

"""How a run is cut into rows and blocks, and how those are fitted into the memory cap."""

import itertools
import re
import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import exact, granules
from tircal_stream.calibration._jit import compiler
from tircal_stream.io.stores.locations import open_store
from tircal_stream.pipeline import preflight
from tircal_stream.pipeline.execution import dry_run, memory, plan
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import parse_options
from tircal_stream.product.layout import Layout
from tircal_stream.scratch import Scratch


def job_of(raw, **options):
    return Job(raw, parse_options(**{"instrument": granules.toy(), **options}))


def write(folder, scans=12, columns=40, chunk_scans=1, band_step=2):
    chunks = (chunk_scans, columns, 8, band_step)
    granules.write(folder / "raw", granules.arrays(scans, columns), counts={"chunks": chunks})
    return folder / "raw"


@pytest.mark.parametrize("first", [0, 5])
def test_the_rows_of_some_scans_are_those_that_hold_any(first):
    layout = Layout((), range(first, first + 11), 8, 40, 3, 6, ("radiance",))
    for start, stop in itertools.combinations(range(first, first + 12), 2):
        holding = sorted({(scan - first) // 3 for scan in range(start, stop)})
        assert list(layout.chunks_of(range(start, stop))) == holding


@pytest.mark.parametrize("chunk_scans", [1, 2, 3, 5, 12])
@pytest.mark.parametrize("scans_of", [1, 2, 4])
@pytest.mark.parametrize("scans", [":", "1:", "4:11"])
def test_every_chunk_is_made_once_and_scans_keep_their_place(
    tmp_path, monkeypatch, chunk_scans, scans_of, scans
):
    raw = write(tmp_path, chunk_scans=chunk_scans, band_step=1 + chunk_scans % 2)
    usual = list(tc.iter_scans(raw, granules.toy()))
    monkeypatch.setattr(plan, "CHUNK_PIXELS", scans_of * 8 * 40)
    monkeypatch.setattr(plan, "SEGMENT_LINES", 8 * 2 * 6)
    with job_of(raw, scans=scans) as job:
        layout, made = job.layout, []
        for segment in layout.segments():
            for task in plan.tasks(job.source, layout, job.chain, job.plan(), segment):
                made += [(row, band.name) for row, bands in task.wanted for band in bands]
    assert sorted(made) == list(itertools.product(range(layout.image_chunks), "ab"))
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
    assert warm < cold < warm + 160
    with job_of(wide, max_memory=f"{cold}MB") as job:
        assert job.plan().compilers == 0
        assert job.plan(compiling=True).compilers == 1
        assert job.plan(compiling=True).peak_bytes <= cold * 1e6
        assert job.plan(compiling=True).workers == job.plan().workers
    assert "tircal warm" in more_advice
    assert "tircal warm" not in advice


def test_a_program_that_must_compile_for_itself_keeps_that_memory(wide, monkeypatch):
    monkeypatch.setattr("sys.frozen", True, raising=False)
    assert least_cap(wide, compiling=True)[0] - least_cap(wide)[0] == 260
    with job_of(wide) as job:
        assert job.plan(compiling=True).compilers == 0


def test_several_compilers_fit_beside_the_measuring_of_offsets_or_go_first(wide, monkeypatch):
    measured, aligning, started = 322e6, 200_000_000, set()
    monkeypatch.setattr(memory, "available_processors", lambda: 8)
    monkeypatch.setattr(memory, "_alignment_bytes", lambda source: aligning)
    for cap in range(500, 2000, 50):
        with job_of(wide, max_memory=f"{cap}MB", repair=True) as job:
            chosen = job.plan(compiling=True)
        started.add((chosen.compilers, chosen.compiles_first))
        beside = 0 if chosen.compiles_first else aligning
        assert memory.RUNTIME_BYTES + beside + chosen.compilers * measured <= cap * 1e6
    assert started == {(1, True), *itertools.product((2, 3, 4), (True, False))}


def test_a_run_waits_for_a_lone_compiler_before_it_measures_offsets(wide, tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr(memory, "available_processors", lambda: 1)
    monkeypatch.setattr(dry_run, "missing_kernels", lambda *_, **__: ["a kernel"])
    monkeypatch.setattr(compiler, "compile_ahead", lambda *_: events.append("start"))
    monkeypatch.setattr(compiler, "finish_compiling", lambda: events.append("finish"))
    monkeypatch.setattr(Job, "align", lambda *_: events.append("measure"))
    tc.calibrate(wide, tmp_path / "out", instrument=granules.toy(), scans=":1")
    assert events[:3] == ["start", "finish", "measure"]


@pytest.fixture
def share_and_use(tmp_path, monkeypatch):
    """For a run: what the plan gives one worker, and the bytes of that worker's buffers."""
    sizes, borrow = {}, Scratch.array

    def noting(scratch, name, shape, dtype):
        array = borrow(scratch, name, shape, dtype)
        if threading.current_thread().name.startswith("tircal_"):
            sizes[name] = max(sizes.get(name, 0), array.nbytes)
        return array

    def measure(raw, **options):
        # A wide gap, so that a repair needs all of its buffers.
        options["instrument"] = granules.toy({"bad_detectors": [1, 2, 3, 4, 5]})

        def planned(workers):
            with job_of(raw, workers=workers, **options) as job:
                return job.plan().peak_bytes

        monkeypatch.setattr(Scratch, "array", noting)
        # That is over before the workers start, and here it would be the peak.
        monkeypatch.setattr(
            "tircal_stream.pipeline.execution.memory._alignment_bytes", lambda source: 0
        )
        tc.calibrate(raw, tmp_path / "out", workers=1, **options)
        return planned(2) - planned(1), sum(sizes.values())

    return measure


@pytest.mark.parametrize("compressor", ["fast", "lz4"])
@pytest.mark.parametrize(
    "options",
    [{}, {"packed": True}, {"products": "uncertainty"}, {"repair": True}, {"bands": "b"}],
    ids=str,
)
def test_a_workers_buffers_are_within_its_share_of_the_plan(
    wide, share_and_use, compressor, options
):
    share, used = share_and_use(wide, compressor=compressor, **options)
    assert used <= share <= 2.5 * used


@pytest.mark.parametrize(("scans", "chunk_scans", "tdi"), [(5, 1, 0), (8, 4, 0), (8, 4, 4)])
def test_so_are_they_with_a_short_last_row_large_chunks_or_stages(
    tmp_path, share_and_use, scans, chunk_scans, tdi
):
    members = granules.arrays(scans, 1 << 16, tdi=tdi)
    chunks = (chunk_scans, *members["counts"].shape[1:])
    granules.write(tmp_path / "raw", members, counts={"chunks": chunks})
    share, used = share_and_use(tmp_path / "raw", compressor="fast")
    assert used <= share <= 2 * used


def test_blosc_is_allowed_its_own_copies_of_an_image(wide, share_and_use):
    share, used = share_and_use(wide, compressor="lz4")
    assert share - used > 2 * 4 * 2**20


def test_a_client_of_a_cloud_or_a_cluster_is_allowed_for(tmp_path):
    def planned(raw, out):
        return tc.calibrate(raw, out, instrument=granules.toy(), compressor="lz4")

    raw = write(tmp_path)
    planned(raw, tmp_path / "compiled")
    local = planned(raw, tmp_path / "local").planned_memory_bytes
    for source, out in (
        (raw, zarr.storage.MemoryStore()),
        (zarr.storage.LocalStore(raw), tmp_path / "from a store"),
    ):
        assert planned(source, out).planned_memory_bytes - local == 70e6


def test_a_calibration_is_allowed_for_with_its_working_copies(tmp_path):
    stored = exact.write_tables(tmp_path / "tables", granules.toy())
    with job_of(write(tmp_path)) as plain, job_of(tmp_path / "raw", calibration=stored) as job:
        size = sum(array.nbytes for array in job.calibration.arrays.values())
        assert job.plan().peak_bytes - plain.plan().peak_bytes == 3 * size


def test_a_long_granule_adds_its_history_and_its_journal(tmp_path, small_chunks):
    def planned(scans):
        members = granules.arrays(scans, columns=1, views=1)
        granules.write(tmp_path / "raw", members)
        with job_of(tmp_path / "raw", workers=1) as job:
            return job.plan().peak_bytes

    for_each_band = 160 + 1500  # its gain's history, and a chunk's entry in the journal
    assert (planned(60_000) - planned(40_000)) / 20_000 > 2 * for_each_band + 500


def test_blocks_shrink_by_halves_before_a_run_is_refused(tmp_path):
    raw = write(tmp_path, scans=6, columns=1 << 17, chunk_scans=6)
    least, advice = least_cap(raw)
    blocks = []
    for cap in range(least, least + 100):
        with job_of(raw, max_memory=f"{cap}MB", workers=1) as job:
            blocks.append((job.plan().block_rows, job.plan().block_bands))
    assert list(dict.fromkeys(blocks)) == [(1, 1), (1, 2), (2, 2), (3, 2), (6, 2)]
    assert "One chunk" not in advice


def test_a_refusal_names_a_chunk_that_takes_most_of_the_memory(tmp_path):
    members = granules.arrays(scans=1)
    group = granules.write(tmp_path / "raw", members)
    shape, names = (1, 4_000_000 // 8, 8, 2), granules.DIMENSIONS["counts"][:4]
    group.create_array(
        "counts", shape=shape, chunks=shape, dtype="f8", dimension_names=names, overwrite=True
    )
    assert "One chunk of 'counts' is 64 MB" in least_cap(tmp_path / "raw")[1]


@pytest.mark.parametrize(
    ("input_scans", "scans_of", "segment_scans", "expected"),
    [
        (3, 8, 20, (6, 18)),  # whole input chunks to a row
        (12, 5, 30, (4, 24)),  # whole rows to an input chunk
        (13, 5, 12, (5, 10)),  # no divisor is near, and 65 scans are too many for a segment
        (13, 5, 17, (5, 65)),
        (80, 5, 12, (5, 10)),  # one chunk holds everything
        (3, 100, 100, (80, 240)),  # a granule of one row is not cut
        (1, 50, 7, (7, 7)),
    ],
)
def test_rows_and_segments_line_up_with_the_inputs_chunks(
    tmp_path, monkeypatch, input_scans, scans_of, segment_scans, expected
):
    monkeypatch.setattr(plan, "CHUNK_PIXELS", scans_of * 8 * 4)
    monkeypatch.setattr(plan, "SEGMENT_LINES", segment_scans * 8 * 2)
    with job_of(write(tmp_path, scans=80, columns=4, chunk_scans=input_scans)) as job:
        assert (job.layout.chunk_scans, job.layout.segment_scans) == expected


@pytest.mark.parametrize(("compressor", "needed"), [("none", 113), ("lz4", 45)])
def test_a_disk_that_is_too_small_is_warned_of(wide, tmp_path, monkeypatch, compressor, needed):
    def warnings(free):
        monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free * 1e6))
        with job_of(wide, compressor=compressor) as job:
            return preflight.space_warnings(job, open_store(tmp_path))

    assert not warnings(needed + 1)
    assert warnings(needed) == [
        f"Only {needed} MB of disk space is free at {tmp_path}, and the product will need about "
        f"{needed} MB or more."
    ]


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

"""Throughput on this machine."""

import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from tircal_stream import simulate
from tircal_stream.calling import JsonResult, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.instrument import InstrumentLike, load_instrument
from tircal_stream.io.arrays.zarr_writer import Compressor
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.pipeline import run
from tircal_stream.pipeline.execution.blocks import Outcome
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import Names, Scans, options_among
from tircal_stream.simulate.scenario import Scenario

STAGES = ("read", "transpose", "kernel", "encode", "checksum", "write")

_SIMULATED_PIXELS = 100_000_000
_MOST_SIMULATED_SCANS = 5000


@dataclass(frozen=True)
class Benchmark(JsonResult):
    """The result of `bench`.

    Attributes:
        instrument: The instrument's name.
        scans: The number of scans that were timed.
        pixels: The number of pixels in them, over all bands.
        workers: The number of threads that ran.
        seconds: The wall time, with the kernels already compiled.
        cpu_seconds: The CPU time.
        mpixels_per_second: Millions of pixels for each second of wall time.
        ms_per_scan: One worker's milliseconds for a scan: the "median", and the "p95" percentile.
        shares: Each stage's share of the workers' time.
        real_time_multiple: How many times faster it ran than the instrument scans, or None if
            the instrument file has no `scan_seconds`.
    """

    instrument: str
    scans: int
    pixels: int
    workers: int
    seconds: float
    cpu_seconds: float
    mpixels_per_second: float
    ms_per_scan: dict[str, float]
    shares: dict[str, float]
    real_time_multiple: float | None


@suggests_keywords
def bench(
    raw: Location | None = None,
    *,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    calibration: Location | None = None,
    scans: Scans | None = None,
    products: Names | None = None,
    packed: bool = False,
    repair: bool = False,
    compressor: Compressor | None = None,
    workers: int | None = None,
    max_memory: int | str | None = None,
    storage_options: StorageOptions = None,
) -> Benchmark:
    """Measure the throughput for each scan on this machine. This is `tircal bench`.

    The product goes to the temporary folder, and is deleted afterwards.

    Args:
        raw: The granule to time. The default is about a hundred million simulated pixels.
        instrument: A preset's name, an instrument file or an `Instrument`.
        blackbody: As for `calibrate`.
        calibration: As for `calibrate`.
        scans: As for `calibrate`.
        products: As for `calibrate`.
        packed: As for `calibrate`.
        repair: As for `calibrate`.
        compressor: As for `calibrate`.
        workers: As for `calibrate`.
        max_memory: As for `calibrate`.
        storage_options: As for `calibrate`.

    Returns:
        The times and the rates.
    """
    options = options_among(locals(), "raw")
    if not options.products:
        raise InputError("bench measures images, and coefficients alone make none.")
    milliseconds: defaultdict[int, float] = defaultdict(float)  # by scan

    def observe(outcome: Outcome) -> None:
        for scan in outcome.task.scans:
            milliseconds[scan] += 1000 * outcome.seconds / len(outcome.task.scans)

    with tempfile.TemporaryDirectory(prefix="tircal-bench-") as folder:
        if raw is None:
            raw = _simulate(Path(folder, "raw.zarr"), instrument)
        with Job(raw, options) as job:
            first, period = job.layout.scans.start, job.source.instrument.nominal.scan_seconds
        run.calibrate(raw, Path(folder, "warm-up.zarr"), replace(options, scans=(first, first + 1)))
        summary = run.calibrate(raw, Path(folder, "out.zarr"), options, observe)
    median, p95 = np.percentile(list(milliseconds.values()), [50, 95]).tolist()
    staged = sum(summary.stage_seconds.values())
    return Benchmark(
        instrument=summary.instrument,
        scans=summary.scans,
        pixels=summary.pixels,
        workers=summary.workers,
        seconds=summary.seconds,
        cpu_seconds=summary.cpu_seconds,
        mpixels_per_second=summary.mpixels_per_second,
        ms_per_scan={"median": median, "p95": p95},
        shares={stage: summary.stage_seconds.get(stage, 0.0) / staged for stage in STAGES},
        real_time_multiple=None if period is None else period * summary.scans / summary.seconds,
    )


def _simulate(path: Path, given: InstrumentLike | None) -> Path:
    from tircal_stream.simulate import zarr_output

    instrument = load_instrument(given or Scenario().instrument)
    pixels = instrument.detectors * instrument.nominal.columns * len(instrument.bands)
    scans = min(max(_SIMULATED_PIXELS // pixels, 4), _MOST_SIMULATED_SCANS)
    zarr_output.write_granule(simulate.build(Scenario(instrument.name, scans), instrument), path)
    return path

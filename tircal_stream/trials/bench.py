"""The measurement behind `tircal bench`."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream import simulate
from tircal_stream.errors import InputError
from tircal_stream.instrument import load_instrument
from tircal_stream.pipeline import run
from tircal_stream.pipeline.blocks import Outcome
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import RunKeywords, parse_options
from tircal_stream.simulate.scenario import Scenario

STAGES = ("read", "transpose", "kernel", "encode", "checksum", "write")

_SIMULATED_PIXELS = 100_000_000
_MOST_SIMULATED_SCANS = 5000


def measure(raw: str | None, keywords: Mapping[str, Any]) -> dict[str, Any]:
    options = parse_options({**keywords, "overwrite": True}, RunKeywords.__annotations__)
    if not options.products:
        raise InputError("bench measures images, and coefficients alone make none.")
    with tempfile.TemporaryDirectory(prefix="tircal-bench-") as folder:
        source = raw or _simulate(Path(folder, "raw.zarr"), options.instrument)
        out = Path(folder, "out.zarr")
        with Job(source, options) as job:
            first, period = job.layout.scans.start, job.source.instrument.nominal.scan_seconds
        run.calibrate(source, out, replace(options, scans=(first, first + 1)))
        per_scan: defaultdict[int, float] = defaultdict(float)

        def observe(outcome: Outcome) -> None:
            for scan in outcome.task.scans:
                per_scan[scan] += 1000 * outcome.seconds / len(outcome.task.scans)

        summary = run.calibrate(source, out, options, observe)
    median, p95 = np.percentile(list(per_scan.values()), [50, 95])
    staged = sum(summary.stage_seconds.values())
    return {
        **{
            key: getattr(summary, key)
            for key in (
                "instrument",
                "scans",
                "pixels",
                "workers",
                "seconds",
                "cpu_seconds",
                "mpixels_per_second",
            )
        },
        "ms_per_scan": {"median": median, "p95": p95},
        "shares": {stage: summary.stage_seconds.get(stage, 0.0) / staged for stage in STAGES},
        "real_time_multiple": period and period * summary.scans / summary.seconds,
    }


def _simulate(path: Path, name: Any) -> Path:
    from tircal_stream.simulate import zarr_output

    instrument = load_instrument(name or Scenario().instrument)
    pixels = instrument.detectors * instrument.nominal.columns * len(instrument.bands)
    scans = min(max(_SIMULATED_PIXELS // pixels, 4), _MOST_SIMULATED_SCANS)
    zarr_output.write_granule(
        simulate.build(Scenario(str(name or instrument.name), scans), instrument), path
    )
    return path

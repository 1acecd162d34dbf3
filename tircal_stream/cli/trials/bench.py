"""tircal bench"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.cli.options import RunCommand


@click.command(
    cls=RunCommand,
    options="instrument blackbody calibration scans products packed repair compressor workers "
    "max_memory storage_options",
)
@click.argument("raw", required=False)
@common.json_flag
def bench(raw: str | None, as_json: bool, **options: Any) -> None:
    """Measure throughput per scan on this machine, on RAW or on simulated scans.

    The product goes to the temporary folder and is deleted. Options are those of calibrate.
    """
    result = tc.bench(raw, **options)
    if as_json:
        common.echo_json(result.to_dict())
        return
    per_scan = result.ms_per_scan
    click.echo(
        f"{result.scans} scans of {result.instrument} on {result.workers} workers, "
        "kernels already compiled"
    )
    click.echo(
        f"Per scan, on one worker: {per_scan['median']:.3g} ms median, {per_scan['p95']:.3g} "
        "ms 95th percentile"
    )
    click.echo(
        f"Throughput: {result.mpixels_per_second:.0f} Mpixel/s, in {result.seconds:.2f} "
        f"s ({result.cpu_seconds:.2f} s CPU)"
    )
    click.echo(
        "Share of the workers' time: "
        + ", ".join(f"{stage} {share:.0%}" for stage, share in result.shares.items())
    )
    multiple = result.real_time_multiple
    click.echo(
        f"{multiple:.1f} times the instrument's real-time rate"
        if multiple
        else "For the real-time rate, set scan_seconds under [nominal] in the instrument file."
    )

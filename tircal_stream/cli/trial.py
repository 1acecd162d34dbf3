"""tircal demo, tircal bench and tircal warm"""

from pathlib import Path
from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import counted


@click.command()
@click.argument("folder", metavar="[DIR]", type=click.Path(path_type=Path), default="tircal-demo")
def demo(folder: Path) -> None:
    """Simulate a few ECOSTRESS scans, calibrate them, and compare with the truth.

    The files go into DIR, by default ./tircal-demo.
    """
    from tircal_stream.cli.calibrate import summary_lines
    from tircal_stream.product.reports import wording

    click.echo(
        "Simulating and calibrating a few ECOSTRESS scans. The first run on a machine also "
        "compiles the kernels...",
        err=True,
    )
    result = tc.demo(folder)
    summary, thermometers = result.summary, result.thermometer_errors
    click.echo("\n".join(summary_lines(summary, timed=False)))
    rate = summary.pixels / sum(summary.stage_seconds.values()) / 1e6
    click.echo(
        f"\nEach worker went at {rate:,.0f} Mpixel/s, from reading to writing. That leaves out "
        "start-up,\nwhich is most of so short a run. `tircal bench` times a longer one."
    )
    rows = [
        [name, *(f"{error[key]:.3f}" for key in ("bias", "rms", "noise"))]
        for name, error in result.errors.items()
    ]
    click.echo("\nError against the simulator's truth, over the good pixels:")
    click.echo(wording.table(("band", "bias K", "rms K", "noise put in K"), rows))
    click.echo(
        "The bias comes from the simulated thermometers, which err as real ones do: the cold\n"
        f"blackbody's by {thermometers['cold']:+.3f} K and the hot one's by "
        f"{thermometers['hot']:+.3f} K. No calibration can see that."
    )
    if result.picture is None:
        click.echo('\nFor a picture too, install the extra: pip install ".[plot]"')
    else:
        click.echo(f"\nPicture: {result.picture}")


@click.command()
@click.argument("raw", required=False)
@common.instrument_option
@common.blackbody_option
@click.option("--calibration", metavar="STORE")
@click.option("--scans", metavar="START:STOP", help="Only these scans of RAW.")
@click.option("--products", metavar="LIST")
@click.option("--packed", is_flag=True)
@click.option("--repair", is_flag=True)
@click.option("--compressor", type=click.Choice(["fast", "lz4", "zstd", "none"]))
@click.option("--workers", type=int, metavar="N")
@common.memory_option
@common.storage_option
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


@click.command()
@common.instrument_option
@click.option("--dtype", default="uint16", show_default=True, help="The type of the counts.")
@common.json_flag
def warm(instrument: str | None, dtype: str, as_json: bool) -> None:
    """Compile the kernels now, as when building a container image.

    Without --instrument, it compiles those of every preset.
    """
    result = tc.warm(instrument, dtype=dtype)
    if as_json:
        common.echo_json(result.to_dict())
    elif result.compiled:
        kernels = counted(result.compiled, "kernel")
        click.echo(f"Compiled {kernels} into {result.folder}, in {result.seconds:.0f} s.")
    else:
        click.echo(f"Every kernel is in {result.folder} already.")


COMMANDS = [demo, bench, warm]

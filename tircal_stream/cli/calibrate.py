"""tircal calibrate"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.cli.options import RunCommand
from tircal_stream.errors import counted

if TYPE_CHECKING:
    from tircal_stream.pipeline.summary import Summary
    from tircal_stream.product.verdict import Finding, Verdict


def verdict_lines(verdict: "Verdict", findings: "list[Finding]") -> Iterator[str]:
    yield f"Verdict: {verdict}"
    yield from (f"  {finding.text}" for finding in findings if finding.level != "healthy")


def summary_lines(summary: "Summary", timed: bool = True) -> Iterator[str]:
    unit = "frame" if summary.kind == "frame" else "scan"
    yield (
        f"{summary.output}: {counted(summary.scans, unit)} of {summary.instrument} "
        f"({', '.join(summary.bands)})"
    )
    timing = f"{summary.seconds:.2f} s ({summary.cpu_seconds:.2f} s CPU)"
    if summary.pixels_computed and timed:
        yield (
            f"{summary.pixels_computed / 1e6:,.2f} Mpixel in {timing}: "
            f"{summary.mpixels_per_second:,.1f} Mpixel/s on {counted(summary.workers, 'worker')}"
        )
    elif not summary.pixels:
        yield f"Coefficients only, in {timing}"
    for name, count in summary.flag_counts.items():
        if count:
            yield f"  {name:<22}{count:>15,}{count / summary.pixels:>10.3%}"
    for name, found in summary.ground_offsets.items():
        if found.error:
            offset, error = (
                ", ".join(f"{n:.2f}" for n in each) for each in (found.offset, found.error)
            )
            yield f"  {name}: measured ground_offset = [{offset}], with errors of {error}"
    yield from summary.notes
    yield from verdict_lines(summary.verdict, summary.findings)


def verdict_flags(command: Callable[..., int]) -> Callable[..., int]:
    fail_on = click.option(
        "--fail-on",
        type=click.Choice(["attention", "failed"], case_sensitive=False),
        help="Exit 3 if the verdict is this or worse. The product is still written.",
    )
    quiet = click.option("--quiet", is_flag=True, help="No progress bar or summary; only warnings.")
    return fail_on(common.json_flag(quiet(command)))


@click.command(cls=RunCommand)
@click.argument("raw")
@click.argument("out")
@verdict_flags
def calibrate(
    raw: str, out: str, as_json: bool, quiet: bool, fail_on: "Verdict | None", **options: Any
) -> int:
    """Calibrate the granule RAW into the Zarr product OUT.

    RAW is a Zarr store (a folder, a .zip or a URL), a NetCDF-4 or HDF5 file, an AVHRR level-1b
    file, or a camera's frames as TIFF or .npy: a folder of them, one file, or a table of files.
    """
    interruption = "To finish the product, run the same command with --resume (and no --overwrite)."
    with common.stop_at_once(interruption), common.progress_bar("pixel", quiet) as progress:
        summary = tc.calibrate(raw, out, progress=progress, **options)
    if as_json:
        common.echo_json(summary.to_dict())
    elif not quiet:
        click.echo("\n".join(summary_lines(summary)))
    from tircal_stream.product.verdict import is_at_least

    if fail_on is None or not is_at_least(summary.verdict, fail_on):
        return 0
    if quiet or as_json:
        click.echo("\n".join(verdict_lines(summary.verdict, summary.findings)), err=True)
    return common.EXIT_VERDICT

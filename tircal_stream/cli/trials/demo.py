"""tircal demo"""

from pathlib import Path

import click

import tircal_stream as tc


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

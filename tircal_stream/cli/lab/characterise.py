"""The commands of `tircal lab` that characterise an instrument."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import counted

Command = Callable[..., None]


def _plot_options(command: Command) -> Command:
    plot = click.option("--plot", metavar="OUT.png", help="Draw the measurement here.")
    return plot(common.overwrite_flag(common.json_flag(command)))


def _image_options(command: Command) -> Command:
    for decorate in (
        _plot_options,
        common.storage_option,
        click.option("--region", metavar="Y0:Y1,X0:X1", help="The rows and columns to use."),
        click.option(
            "--frame", type=int, default=0, metavar="N", help="The frame or page, from 0."
        ),
        click.option("--band", metavar="NAME", help="A product's band."),
        click.argument("image"),
    ):
        command = decorate(command)
    return command


def _print(result: Any, as_json: bool, lines: Iterable[str]) -> None:
    if as_json:
        common.echo_json(result.to_dict())
    else:
        click.echo("\n".join(lines))


def _key(name: str, terms: Sequence[float], digits: int = 7) -> str:
    return f"{name} = [{', '.join(f'{term:.{digits}g}' for term in terms)}]"


@click.command()
@_image_options
def mtf(image: str, as_json: bool, **options: Any) -> None:
    """Measure the MTF from a slanted edge in IMAGE: a product, a .npy file or a TIFF."""
    found = tc.lab.mtf(image, **options)
    lines = [
        f"The edge is {found.angle:.2f} ± {found.angle_error:.1g}° from the {found.orientation}.",
        f"MTF at Nyquist: {found.mtf_nyquist:.4f} ± {found.mtf_nyquist_error:.4f}",
        "It stays above a half."
        if math.isnan(found.mtf50)
        else f"It is a half at {found.mtf50:.4f} ± {found.mtf50_error:.4f} cycles a pixel.",
    ]
    _print(found, as_json, lines)


@click.command()
@_image_options
def bars(image: str, as_json: bool, **options: Any) -> None:
    """Measure the modulation of a bar target in IMAGE: a product, a .npy file or a TIFF."""
    found = tc.lab.bars(image, **options)
    lines = [
        f"Modulation: {found.modulation:.4f} ± {found.modulation_error:.4f}",
        f"Frequency: {found.frequency:.4f} ± {found.frequency_error:.1g} cycles a pixel, or a "
        f"period of {1 / found.frequency:.2f} pixels",
    ]
    _print(found, as_json, lines)


@click.command()
@click.argument("stack")
@click.option(
    "--threshold",
    type=float,
    default=0.2,
    show_default=True,
    metavar="SHARE",
    help="A pixel is bright above this share of its image's peak.",
)
@common.storage_option
@_plot_options
def focus(stack: str, as_json: bool, **options: Any) -> None:
    """Find the best focus in STACK, which holds counts (position, y, x) and position."""
    found = tc.lab.focus(stack, **options)
    line = (
        f"Best focus: {found.best_position:.7g} ± {found.best_position_error:.2g}, where the "
        f"count of bright pixels has its {found.turning_point}."
    )
    _print(found, as_json, [line])


@click.command()
@click.argument("table")
@click.option("--band", metavar="NAME", default="", help="The band, if TABLE holds several.")
@_plot_options
def response(table: str, as_json: bool, **options: Any) -> None:
    """Describe the spectral response in TABLE."""
    found = tc.lab.response(table, **options)
    limits = zip(found.limits, found.limits_error, strict=True)
    lines = [
        f"Centroid: {found.centroid:.4f} ± {found.centroid_error:.4f} µm",
        f"Width at half height: {found.fwhm:.4f} ± {found.fwhm_error:.4f} µm, "
        f"about {found.middle:.4f} µm",
        f"1% limits: {' and '.join(f'{at:.3f} ± {error:.3f}' for at, error in limits)} µm",
        f"Out of band: {100 * found.out_of_band:z.2f} ± {found.out_of_band_error:.2%}",
        "For a flat passband, put these lines in the band. Its key response is more exact.",
        f"wavelength = {found.centroid:.4f}",
        f"bandwidth = {found.fwhm:.4f}",
    ]
    _print(found, as_json, lines)


@click.command()
@click.argument("table")
@click.option("--instrument", required=True, metavar="NAME|FILE", help="That gave the radiances.")
@common.planck_option
@_plot_options
def matchups(table: str, as_json: bool, **options: Any) -> None:
    """Fit each band's radiance_correction to the field match-ups in TABLE."""
    found, lines = tc.lab.matchups(table, **options), []
    for name, fit in found.bands.items():
        rejected = ", ".join(map(str, fit.rejected_lines)) or "none"
        lines += [
            f"{name}: {counted(fit.matchups, 'match-up')}; lines rejected: {rejected}",
            f"  bias {fit.bias:+z.3f} ± {fit.bias_error:.3f} K; {fit.rms:.3f} K rms once corrected",
            f"  gain {fit.gain:.4f} ± {fit.gain_error:.4f}, "
            f"offset {fit.offset:+z.4f} ± {fit.offset_error:.4f}",
        ]
        if not math.isnan(fit.drift):
            lines.append(f"  drift {fit.drift:+z.3f} ± {fit.drift_error:.3f} K a year")
        lines.append(f"  {_key('radiance_correction', fit.radiance_correction)}")
    lines.append("Put each line in its band of the instrument file, in place of any such line.")
    _print(found, as_json, lines)


@click.command()
@click.argument("table")
@click.option("--degree", type=int, default=1, show_default=True, help="That of the polynomial.")
@_plot_options
def skin(table: str, as_json: bool, **options: Any) -> None:
    """Fit a blackbody's temperature_correction to the thermometer and radiometer in TABLE."""
    found = tc.lab.skin(table, **options)
    low, high = found.temperature_range
    errors = ", ".join(f"{error:.2g}" for error in found.temperature_correction_error)
    lines = [
        f"From {low:.2f} to {high:.2f} K, the radiometer is {found.rms:.3f} K rms from the fit.",
        f"The terms' standard errors are {errors}. Put this line under [cold] or [hot]:",
        _key("temperature_correction", found.temperature_correction, digits=12),
    ]
    _print(found, as_json, lines)


@click.command("fit-split-window")
@click.argument("table", metavar="MATCHUPS")
@click.argument("out", metavar="OUT.toml")
@click.option("--bands", metavar="A,B", help="The two bands' names, to keep in the file.")
@common.overwrite_flag
@common.json_flag
def fit_split_window(table: str, out: str, as_json: bool, **options: Any) -> None:
    """Fit the coefficients for `tircal lst`.

    MATCHUPS has the columns t1, t2, emissivity1, emissivity2, water_vapour and lst.
    """
    found = tc.lab.fit_split_window(table, out, **options)
    pairs = enumerate(zip(found.coefficients, found.errors, strict=True))
    lines = [f"c{number} = {value:.5g} ± {error:.2g}" for number, (value, error) in pairs]
    used = counted(found.matchups, "match-up")
    _print(found, as_json, [*lines, f"{found.rms:.3f} K rms over {used}. Wrote {found.output}"])


COMMANDS = [mtf, bars, focus, response, matchups, skin, fit_split_window]

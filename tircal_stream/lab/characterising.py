"""The functions that characterise an instrument. A `tircal lab` command is a layer over each."""

from pathlib import Path

from tircal_stream.calling import File, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.instrument import InstrumentLike, Planck, load_instrument
from tircal_stream.instrument.responses import read_response
from tircal_stream.io import outputs, ownership
from tircal_stream.io.stores.locations import Location, StorageOptions, portable
from tircal_stream.lab.characterise.bar_target import Bars, measure_bars
from tircal_stream.lab.characterise.focus_sweep import Focus, find_focus, read_sweep
from tircal_stream.lab.characterise.passband import Response, describe_response
from tircal_stream.lab.characterise.skin_fit import Skin, fit_skin
from tircal_stream.lab.characterise.slanted_edge import Mtf, measure_edge
from tircal_stream.lab.characterise.targets import Region, read_target
from tircal_stream.lab.plots import draw
from tircal_stream.lab.vicarious import split_window_fit
from tircal_stream.lab.vicarious.field_matchups import Matchups, fit_matchups
from tircal_stream.lab.vicarious.split_window_fit import SplitWindowFit
from tircal_stream.pipeline.options import Names, parse_names, parse_options


@suggests_keywords
def mtf(
    image: Location,
    *,
    band: str | None = None,
    frame: int = 0,
    region: Region | None = None,
    plot: File | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Mtf:
    """Measure sharpness from the image of a slanted edge. This is `tircal lab mtf`.

    Args:
        image: A product, a .npy file or a TIFF.
        band: A product's band, if it has several.
        frame: The frame or the page, from 0.
        region: The rows and columns to use, as "Y0:Y1,X0:X1" or two slices. The default is all.
        plot: Where to draw it: a path that ends in .png, .pdf or .svg. It needs the `plot` extra.
        overwrite: Replace a file at `plot` even if it is not an earlier picture of ours.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The modulation transfer function across the edge.
    """
    target = read_target(image, band, frame, region, storage_options)
    result, panels = measure_edge(target)
    draw(panels, plot, overwrite, target.paths)
    return result


@suggests_keywords
def bars(
    image: Location,
    *,
    band: str | None = None,
    frame: int = 0,
    region: Region | None = None,
    plot: File | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Bars:
    """Measure the modulation in the image of a bar target. This is `tircal lab bars`.

    Args:
        image: A product, a .npy file or a TIFF.
        band: A product's band, if it has several.
        frame: The frame or the page, from 0.
        region: The rows and columns to use, as "Y0:Y1,X0:X1" or two slices. The default is all.
        plot: Where to draw it: a path that ends in .png, .pdf or .svg. It needs the `plot` extra.
        overwrite: Replace a file at `plot` even if it is not an earlier picture of ours.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The modulation and the bars' frequency.
    """
    target = read_target(image, band, frame, region, storage_options)
    result, panels = measure_bars(target)
    draw(panels, plot, overwrite, target.paths)
    return result


@suggests_keywords
def focus(
    stack: Location,
    *,
    threshold: float = 0.2,
    plot: File | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Focus:
    """Find the best focus from a sweep of images of a round aperture. This is `tircal lab focus`.

    Args:
        stack: A Zarr group or a NetCDF file with `counts` (position, y, x) and `position`.
        threshold: The share of each image's peak above which a pixel counts as bright.
        plot: Where to draw it: a path that ends in .png, .pdf or .svg. It needs the `plot` extra.
        overwrite: Replace a file at `plot` even if it is not an earlier picture of ours.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The best position, and the counts that it comes from.
    """
    if not 0.02 <= threshold <= 0.9:
        raise InputError(f"threshold is a share of the peak from 0.02 to 0.9, not {threshold!r}.")
    sweep = read_sweep(stack, threshold, storage_options)
    result, panels = find_focus(sweep)
    draw(panels, plot, overwrite, sweep.paths)
    return result


@suggests_keywords
def response(
    table: File, *, band: str = "", plot: File | None = None, overwrite: bool = False
) -> Response:
    """Describe a measured spectral response. This is `tircal lab response`.

    Args:
        table: The path of a response table.
        band: The band's name, if the table holds several.
        plot: Where to draw it: a path that ends in .png, .pdf or .svg. It needs the `plot` extra.
        overwrite: Replace a file at `plot` even if it is not an earlier picture of ours.

    Returns:
        Its centre, its width and its limits.
    """
    path = Path(portable(table))
    result, panels = describe_response(*read_response(path, band), f"The response in {path}")
    draw(panels, plot, overwrite, [path])
    return result


@suggests_keywords
def matchups(
    table: File,
    *,
    instrument: InstrumentLike,
    planck: Planck = "band",
    plot: File | None = None,
    overwrite: bool = False,
) -> Matchups:
    """Fit each band's correction to match-ups in the field. This is `tircal lab matchups`.

    Args:
        table: The path of a table with the columns band, radiance, skin_temperature, emissivity,
            transmittance, upwelling and downwelling, and optionally time and site.
        instrument: The preset's name, instrument file or `Instrument` that gave those radiances.
        planck: "band" or "center", as they were calibrated with.
        plot: Where to draw it: a path that ends in .png, .pdf or .svg. It needs the `plot` extra.
        overwrite: Replace a file at `plot` even if it is not an earlier picture of ours.

    Returns:
        Each band's `radiance_correction`, its bias and its drift.
    """
    path, planck = Path(portable(table)), parse_options(planck=planck).planck
    result, panels = fit_matchups(path, load_instrument(instrument), planck)
    draw(panels, plot, overwrite, [path])
    return result


@suggests_keywords
def skin(
    table: File, *, degree: int = 1, plot: File | None = None, overwrite: bool = False
) -> Skin:
    """Tie a blackbody's thermometers to a transfer radiometer. This is `tircal lab skin`.

    Args:
        table: The path of a table with the columns thermometer and radiometer.
        degree: That of the polynomial, from 0 for an offset alone to 3.
        plot: Where to draw it: a path that ends in .png, .pdf or .svg. It needs the `plot` extra.
        overwrite: Replace a file at `plot` even if it is not an earlier picture of ours.

    Returns:
        The blackbody's `temperature_correction`.
    """
    path = Path(portable(table))
    result, panels = fit_skin(path, degree)
    draw(panels, plot, overwrite, [path])
    return result


@suggests_keywords
def fit_split_window(
    table: File, out: File, *, bands: Names | None = None, overwrite: bool = False
) -> SplitWindowFit:
    """Fit the coefficients that `lst` needs. This is `tircal lab fit-split-window`.

    Args:
        table: The path of a table with the columns t1, t2, emissivity1, emissivity2, water_vapour
            and lst.
        out: The TOML file to write.
        bands: The names of the two bands, to keep in that file.
        overwrite: Replace an earlier fit at `out`.

    Returns:
        The coefficients, with their errors.
    """
    path, names = Path(portable(table)), parse_names(bands, "bands") if bands else None
    if names is not None and len(names) != 2:
        raise InputError(f"bands names the two bands of the split window, and not {bands!r}.")
    result = split_window_fit.fit_coefficients(path, portable(out))
    with outputs.new_file(out, ownership.SPLIT_WINDOW, overwrite, [path]) as file:
        file.write_text(split_window_fit.as_toml(result, names), encoding="utf-8")
    return result

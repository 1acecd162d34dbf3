"""Pictures, pages and other formats of a product."""

import logging
from contextlib import closing
from importlib import import_module
from pathlib import Path

from tircal_stream.calling import File, Paths, suggests_keywords
from tircal_stream.errors import InputError, suggestion
from tircal_stream.extras import require
from tircal_stream.io import outputs, ownership
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.stores.locations import (
    Location,
    StorageOptions,
    named_locations,
    open_store,
    portable,
)
from tircal_stream.lab.fitting import calibration_report
from tircal_stream.pipeline.options import Names, parse_names
from tircal_stream.product.calibrations import store as calibration_store
from tircal_stream.product.exports import EXPORTS
from tircal_stream.product.reader import Product
from tircal_stream.product.reports import (
    figures,
    product_report,
    quicklooks,
    thumbnails,
    trend_page,
    trends,
)
from tircal_stream.product.reports.trends import TrendRow

_log = logging.getLogger("tircal_stream")
_QUICKLOOK_SIZE = 900


@suggests_keywords
def quicklook(
    product: Location,
    out: File,
    *,
    bands: Names | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Path:
    """Draw a product's bands; for a camera, four frames of each. This is `tircal quicklook`.

    It needs the `plot` extra.

    Args:
        product: A path, a URL or an open zarr store.
        out: The picture's path, which ends in .png, .pdf or .svg.
        bands: The bands to draw. The default is all, or twelve evenly spread if there are more.
        overwrite: Replace a file at `out` even if it is not an earlier picture of ours.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The picture's absolute path.
    """
    kind = outputs.checked_suffix(out, figures.SUFFIXES)
    require("matplotlib", "plot", "A quicklook")
    with Product.open(product, storage_options) as opened:
        present = opened.image_bands()
        chosen = figures.some_of(present)
        if bands:
            chosen = [opened.instrument.band(name).name for name in parse_names(bands, "bands")]
        elif len(chosen) < len(present):
            _log.warning("Drew %d of %d bands. Choose with --bands.", len(chosen), len(present))
        if not chosen or not set(chosen) <= set(present):
            raise InputError(f"{opened.label} has images of {', '.join(present) or 'no band'}.")
        with outputs.new_file(out, ownership.PICTURE, overwrite, opened.paths) as path:
            drawn = thumbnails.of_bands(opened, chosen, _QUICKLOOK_SIZE)
            figure = quicklooks.draw(opened, drawn)
            figures.save(figure, path, kind, dpi=250 if len(drawn) == 1 else 150)
    return Path(portable(out))


@suggests_keywords
def report(
    store: Location, out: File, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> Path:
    """Write one page on the health of a product or a calibration. This is `tircal report`.

    It needs the `plot` extra. The page holds its pictures, so it can be sent as it is.

    Args:
        store: A product or a calibration: a path, a URL or an open zarr store.
        out: The page's path, which ends in .html.
        overwrite: Replace a file at `out` even if it is not an earlier page of ours.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The page's absolute path.
    """
    outputs.checked_suffix(out, (".html", ".htm"))
    with closing(open_store(store, storage_options)) as opened:
        group, inputs = ZarrGroup(opened), [opened.path]
        with outputs.new_file(out, ownership.PICTURE, overwrite, inputs) as path:
            if calibration_store.MARKER in group.attributes:
                page = calibration_report.calibration_page(calibration_store.from_group(group))
            else:
                page = product_report.product_page(Product(group))
            path.write_text(page, encoding="utf-8", errors="replace")
    return Path(portable(out))


@suggests_keywords
def trend(
    products: Paths,
    out: File,
    *,
    csv: File | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> list[TrendRow]:
    """Write a page of an instrument's behaviour across granules. This is `tircal trend`.

    It needs the `plot` extra, and reads no image.

    Args:
        products: Products, or folders of them: one path or URL, or several.
        out: The page's path, which ends in .html.
        csv: Where to write the table too.
        overwrite: Replace a file even if it is not an earlier page or table of ours.
        storage_options: Options for fsspec, for every URL.

    Returns:
        The table: a row for each granule and thermal band, in order of time if all are dated.
    """
    outputs.checked_suffix(out, (".html", ".htm"))
    if csv is not None and portable(csv) == portable(out):
        raise InputError("The page and the table need a file each.")
    granules = trends.read_granules(named_locations(products), storage_options)
    rows = [row for granule in granules for row in granule.rows]
    inputs = [granule.path for granule in granules]
    with outputs.new_file(out, ownership.PICTURE, overwrite, inputs) as page:
        page.write_text(trend_page.trend_page(granules), encoding="utf-8", errors="replace")
        if csv is not None:
            with outputs.new_file(csv, ownership.TREND_TABLE, overwrite, inputs) as table:
                trends.write_table(rows, table)
    return rows


@suggests_keywords
def export(
    product: Location,
    out: File,
    format: str | None = None,
    *,
    reverse_lines: bool = False,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Path:
    """Write a product in another format, a chunk at a time. This is `tircal export`.

    It needs the `hdf5` or the `tiff` extra, and refuses a product that is damaged.

    Args:
        product: A path, a URL or an open zarr store.
        out: The path of the file to write.
        format: A name that `tircal export --help` lists, such as "netcdf", "tiff" or
            "ecostress-rad". It may be left out if the suffix of `out` tells, as .nc and .tif do.
        reverse_lines: For "ecostress-rad", reverse the lines of each scan, as the mission does
            when the station flies forward.
        overwrite: Replace an earlier export at `out`.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The file's absolute path.
    """
    name = str(format).lower() if format else _format_of(out)
    if name not in EXPORTS:
        raise InputError(f"Unknown format '{name}'. {suggestion(name, EXPORTS)}")
    chosen, given = EXPORTS[name], {"reverse_lines": reverse_lines}
    for flag, is_set in given.items():
        if is_set and flag not in chosen.flags:
            takers = " or ".join(other for other, each in EXPORTS.items() if flag in each.flags)
            raise InputError(f"--{flag.replace('_', '-')} goes with --format {takers}.")
    writer = import_module(f"tircal_stream.product.exports.{chosen.module}")
    files = [outputs.companion(out, ending) for ending in ("", *chosen.companions)]
    with (
        Product.open(product, storage_options) as opened,
        outputs.new_files(files, ownership.EXPORT, overwrite, opened.paths) as paths,
    ):
        opened.require_undamaged()
        writer.write(opened, *paths, **{flag: given[flag] for flag in chosen.flags})
    return Path(portable(out))


def _format_of(out: File) -> str:
    for name, each in EXPORTS.items():
        if Path(out).suffix.lower() in each.suffixes:
            return name
    raise InputError(f"The suffix of {out} names no format. Give --format: {', '.join(EXPORTS)}.")

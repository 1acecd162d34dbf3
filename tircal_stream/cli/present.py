"""tircal quicklook, tircal report and tircal export"""

from pathlib import Path
from typing import Any

import click

from tircal_stream.cli import common
from tircal_stream.errors import InputError

_PICTURES = (".png", ".pdf", ".svg")
_QUICKLOOK_SIZE = 900


def _check_suffix(out: str, suffixes: tuple[str, ...]) -> str:
    if (suffix := Path(out).suffix.lower()) not in suffixes:
        raise InputError(f"The output {out} must end in {' or '.join(suffixes)}.")
    return suffix[1:]


@click.command()
@click.argument("product")
@click.argument("out", metavar="OUT.png")
@click.option("--bands", "--band", metavar="A,B", help="Only these bands.")
@common.storage_option
@common.overwrite_flag
def quicklook(
    product: str, out: str, bands: str | None, storage_options: Any, overwrite: bool
) -> None:
    """Draw each band of PRODUCT; for a camera, its first frames."""
    from tircal_stream.extras import require
    from tircal_stream.product.reader import Product
    from tircal_stream.reports import figures, overview
    from tircal_stream.storage import outputs

    kind = _check_suffix(out, _PICTURES)
    require("matplotlib", "plot", "A quicklook")
    opened = Product.open(product, storage_options)
    present = [*(opened.names() if opened.has("quality") else []), *opened.names("reflective_band")]
    chosen = [opened.instrument.band(name).name for name in bands.split(",")] if bands else present
    if not chosen or not set(chosen) <= set(present):
        raise InputError(f"{opened.label} has images of {', '.join(present) or 'no band'}.")
    with outputs.new_file(out, "anything" if overwrite else "ours", opened.paths) as path:
        views = [
            overview.overview(opened, band, _QUICKLOOK_SIZE, all_frames=False) for band in chosen
        ]
        figures.save(figures.quicklooks(views), path, kind, dpi=300 if len(views) == 1 else 150)
    click.echo(out)


@click.command()
@click.argument("store", metavar="PRODUCT")
@click.argument("out", metavar="OUT.html")
@common.storage_option
@common.overwrite_flag
def report(store: str, out: str, storage_options: Any, overwrite: bool) -> None:
    """Write a self-contained page on the health of a product, or of a calibration."""
    from tircal_stream.calibration import store as calibration_store
    from tircal_stream.product.reader import Product
    from tircal_stream.reports import calibration_report, product_report
    from tircal_stream.storage import outputs
    from tircal_stream.storage.locations import open_store
    from tircal_stream.storage.zarr_arrays import ZarrGroup

    _check_suffix(out, (".html", ".htm"))
    group = ZarrGroup(open_store(store, storage_options))
    with outputs.new_file(
        out, "anything" if overwrite else "ours", filter(None, [group.store.path])
    ) as path:
        if calibration_store.MARKER in group.attributes:
            page = calibration_report.calibration_page(calibration_store.from_group(group))
        else:
            page = product_report.product_page(Product(group))
        path.write_text(page, encoding="utf-8", errors="replace")
    click.echo(out)


@click.command()
@click.argument("product")
@click.argument("out")
@click.option(
    "--format",
    "form",
    type=click.Choice(["ecostress-gain", "netcdf"], case_sensitive=False),
    required=True,
)
@common.storage_option
@common.overwrite_flag
def export(product: str, out: str, form: str, storage_options: Any, overwrite: bool) -> None:
    """Write PRODUCT as CF NetCDF, or its gains in the ECOSTRESS L1A_RAD_GAIN layout."""
    from tircal_stream.export import mission_gain, netcdf
    from tircal_stream.product.reader import Product
    from tircal_stream.storage import outputs

    opened = Product.open(product, storage_options)
    with outputs.new_file(out, "ours" if overwrite else "nothing", opened.paths) as path:
        opened.require_undamaged()
        (netcdf.write_netcdf if form == "netcdf" else mission_gain.write_gains)(opened, path)
    click.echo(out)


COMMANDS = [quicklook, report, export]

"""tircal map"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import counted


@click.command("map")
@click.argument("product")
@click.argument("out", metavar="OUT.tif")
@click.option(
    "--reference", metavar="ORTHO.tif", help="A thermal image to correct the pointing by."
)
@click.option("--dem", metavar="DEM.tif", help="Heights above the ellipsoid, in metres.")
@click.option("--crs", metavar="CRS", help="Such as EPSG:3310.  [default: the local UTM zone]")
@click.option("--resolution", type=float, metavar="M", help="In metres.  [default: the camera's]")
@click.option("--frames", metavar="A:B", help="Only these frames, as in a Python slice.")
@common.instrument_option
@common.storage_option
@common.overwrite_flag
@common.json_flag
def map_frames(product: str, out: str, as_json: bool, **options: Any) -> None:
    """Lay a camera's PRODUCT on a map: a cloud-optimised GeoTIFF of brightness temperature."""
    with common.progress_bar(None) as progress:
        result = tc.map_frames(product, out, progress=progress, **options)
    if as_json:
        common.echo_json(result.to_dict())
        return
    if shifts := [match.shift for match in result.matches if match.shift is not None]:
        moved = f"{min(shifts):,.0f} to {max(shifts):,.0f} m"
        click.echo(f"Matched {counted(len(shifts), 'frame')}, and moved them by {moved}.")
    click.echo(
        f"Mapped {counted(len(result.frames), 'frame')} on {result.shape[0]:,} by "
        f"{result.shape[1]:,} pixels of {result.resolution:g} m, in {result.crs}."
    )
    click.echo(f"Wrote {result.output}")

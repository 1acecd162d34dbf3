"""tircal archive, tircal map and tircal lst"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import counted


@click.group()
def archive() -> None:
    """Keep an index of frames, and search it by place and time."""


@archive.command()
@click.argument("index")
@click.argument("stores", metavar="STORE...", nargs=-1, required=True)
@common.instrument_option
@common.storage_option
@common.json_flag
def add(index: str, stores: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Enter raw granules or products in INDEX, which is one SQLite file."""
    with common.progress_bar("store") as progress:
        written = tc.archive_add(index, stores, progress=progress, **options)
    if as_json:
        common.echo_json(written)
        return
    for store, count in written.items():
        entries = f"{count:,} {'entry' if count == 1 else 'entries'}"
        click.echo(f"{store}: {entries if count else 'there already'}")


@archive.command()
@click.argument("index")
@click.option("--bbox", metavar="W,S,E,N", help="In degrees. W > E crosses the antimeridian.")
@click.option("--start", metavar="TIME", help="In ISO 8601, and in UTC unless it says otherwise.")
@click.option("--end", metavar="TIME", help="A date alone includes the whole of that day.")
@common.json_flag
def find(index: str, as_json: bool, **options: Any) -> None:
    """List the entries of INDEX that touch a box and a span of time. The JSON is STAC."""
    found = tc.archive_find(index, **options)
    if as_json:
        common.echo_json(found)
        return
    for item in found["features"]:
        facts = item["properties"]
        part = f"frame {facts['tircal:frame']}" if "tircal:frame" in facts else "all"
        click.echo(f"{facts['datetime'] or 'no date':27}  {item['assets']['data']['href']}  {part}")
    click.echo(f"Found {len(found['features']):,}.", err=True)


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


@click.command()
@click.argument("source", metavar="INPUT")
@click.argument("out")
@click.option("--coefficients", required=True, metavar="FILE", help="The split window's, in TOML.")
@click.option("--emissivity", required=True, metavar="E1,E2|RASTER", help="The surface's.")
@click.option(
    "--water-vapour", "--water-vapor", required=True, metavar="W|RASTER", help="In g/cm²."
)
@click.option("--bands", metavar="A,B", help="The two bands, in the coefficients' order.")
@click.option("--emissivity-uncertainty", type=float, default=0.01, show_default=True, metavar="E")
@click.option("--water-vapour-uncertainty", type=float, default=0.5, show_default=True, metavar="W")
@common.storage_option
@common.overwrite_flag
def lst(source: str, out: str, **options: Any) -> None:
    """Work out land surface temperature from a map, or from a registered product."""
    with common.progress_bar("tile") as progress:
        click.echo(f"Wrote {tc.lst(source, out, progress=progress, **options)}")


COMMANDS = [archive, map_frames, lst]

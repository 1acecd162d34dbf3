"""tircal archive"""

from typing import Any

import click

import tircal_stream as tc
from tircal_stream.cli import common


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

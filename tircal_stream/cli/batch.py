"""tircal batch"""

import json
from collections import Counter
from typing import TYPE_CHECKING, Any

import click

import tircal_stream as tc
from tircal_stream.cli import calibrate, common
from tircal_stream.cli.options import RunCommand
from tircal_stream.errors import counted

if TYPE_CHECKING:
    from tircal_stream.product.verdict import Verdict

_OUTCOMES = {"done": "done", "skipped": "skipped, as it is whole"}


@click.command(cls=RunCommand)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--out", metavar="DIR", required=True, help="The folder for the products.")
@calibrate.verdict_flags
def batch(
    inputs: tuple[str, ...],
    out: str,
    as_json: bool,
    quiet: bool,
    fail_on: "Verdict | None",
    **options: Any,
) -> int:
    """Calibrate many granules, or folders of them, in one process.

    It skips the products that are whole, resumes the others, and goes on after an error. The exit
    code is then 1.
    """

    def show(item: "tc.BatchItem") -> None:
        common.wipe_progress_bar()
        if as_json:
            click.echo(json.dumps(item.to_dict()))
        if item.summary is None:
            click.echo(f"Error: {item.granule}: {item.error}", err=True)
        elif not (as_json or quiet):
            click.echo(f"{item.output}: {_OUTCOMES[item.status]}; {item.summary.verdict}")

    interruption = "To go on, run the same command again (with no --overwrite)."
    with common.stop_at_once(interruption), common.progress_bar(None, quiet) as progress:
        items = tc.batch(inputs, out, progress=progress, on_item=show, **options)
    statuses = Counter(item.status for item in items)
    if not (as_json or quiet):
        click.echo(
            f"{counted(len(items), 'granule')}: {statuses['done']} done, {statuses['skipped']} "
            f"skipped, {statuses['error']} with an error"
        )
    if statuses["error"]:
        return 1
    from tircal_stream.product.verdict import is_at_least

    verdicts = [item.summary.verdict for item in items if item.summary]
    has_failed = fail_on and any(is_at_least(verdict, fail_on) for verdict in verdicts)
    return common.EXIT_VERDICT if has_failed else 0

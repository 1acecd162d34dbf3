"""tircal score"""

from pathlib import Path

import click

import tircal_stream as tc
from tircal_stream.cli import common
from tircal_stream.errors import InputError


@click.command()
@click.argument("sheet", required=False, type=click.Path(path_type=Path))
@click.option(
    "--template", is_flag=True, help="Write a blank sheet to SHEET, or to standard output."
)
@common.json_flag
def score(sheet: Path | None, template: bool, as_json: bool) -> None:
    """Score a calibration from a CSV SHEET of parameters, weights and scores."""
    from tircal_stream.io import outputs, ownership

    if sheet is None:
        if not template:
            raise click.UsageError("Give a SHEET, or --template.")
        click.echo(tc.lab.score_template(), nl=False)
    elif template:
        if sheet.exists():
            raise InputError(f"{sheet} exists, and a blank sheet never replaces one. Name another.")
        with outputs.new_file(sheet, ownership.SHEET, overwrite=False) as path:
            path.write_text(tc.lab.score_template(), encoding="utf-8")
        click.echo(f"Wrote {sheet}. Fill in weights (0, 0.5 or 1) and scores (0 to 5).")
    elif as_json:
        common.echo_json(tc.lab.score(sheet).to_dict())
    else:
        _echo_score(tc.lab.score(sheet))


def _echo_score(result: "tc.lab.Score") -> None:
    click.echo(
        f"Score: {result.score:.2f} of 5, over {result.parameters} parameters of "
        f"total weight {result.total_weight:g}"
    )
    for domain, value in result.domains.items():
        click.echo(f"  {domain:<16}{'no weight' if value is None else format(value, '.2f')}")
    if not result.weakest:
        click.echo("Every important parameter is excellent.")
        return
    click.echo("Weakest important parameters:")
    for entry in result.weakest:
        click.echo(f"  {entry.parameter}: score {entry.score:g}, weight {entry.weight:g}")

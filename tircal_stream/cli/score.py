"""tircal score"""

import logging
from pathlib import Path

import click

from tircal_stream.cli import common
from tircal_stream.errors import InputError, counted

_log = logging.getLogger("tircal_stream")


@click.command()
@click.argument("sheet", required=False, type=click.Path(path_type=Path))
@click.option(
    "--template", is_flag=True, help="Write a blank sheet to SHEET, or to standard output."
)
@common.json_flag
def score(sheet: Path | None, template: bool, as_json: bool) -> None:
    """Score a calibration from a CSV SHEET of parameters, weights and scores."""
    from tircal_stream.lab import scoring
    from tircal_stream.storage import outputs

    if sheet is None:
        if not template:
            raise click.UsageError("Give a SHEET, or --template.")
        click.echo(scoring.template(), nl=False)
    elif template:
        if sheet.exists():
            raise InputError(f"{sheet} exists, and a blank sheet never replaces one. Name another.")
        with outputs.new_file(sheet, "nothing") as path:
            path.write_text(scoring.template(), encoding="utf-8")
        click.echo(f"Wrote {sheet}. Fill in weights (0, 0.5 or 1) and scores (0 to 5).")
    else:
        result = scoring.score_sheet(sheet)
        if skipped := result["skipped"]:
            _log.warning(
                "Left out %s, blank or totals: %s.",
                counted(len(skipped), "row"),
                ", ".join(skipped[:5]),
            )
        if as_json:
            common.echo_json(result)
            return
        click.echo(
            f"Score: {result['score']:.2f} of 5, over {result['parameters']} parameters of "
            f"total weight {result['total_weight']:g}"
        )
        for domain, value in result["domains"].items():
            click.echo(f"  {domain:<16}{'no weight' if value is None else format(value, '.2f')}")
        click.echo(
            "Weakest important parameters:"
            if result["weakest"]
            else "Every important parameter is excellent."
        )
        for entry in result["weakest"]:
            click.echo(
                f"  {entry['parameter']}: score {entry['score']:g}, weight {entry['weight']:g}"
            )


COMMANDS = [score]

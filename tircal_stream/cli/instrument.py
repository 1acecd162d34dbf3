"""tircal instrument"""

import click

import tircal_stream as tc


@click.command()
@click.argument("name", metavar="PRESET|FILE")
def instrument(name: str) -> None:
    """Print a PRESET's instrument file, to save and edit; or check your own FILE."""
    from tircal_stream.instrument import preset_names
    from tircal_stream.product.reports import wording

    if name.strip().lower() in preset_names():
        click.echo(tc.preset_text(name.strip()), nl=False)
    else:
        click.echo(f"{name} is valid. {wording.instrument_summary(tc.load_instrument(name))}")

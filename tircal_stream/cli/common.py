"""Options and output that several commands share."""

import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

EXIT_VERDICT = 3
EXIT_INTERRUPTED = 130


def parse_pairs(_: Any, parameter: Any, pairs: Sequence[str]) -> dict[str, Any] | None:
    """KEY=VALUE flags. A value that is a JSON object, list or truth value is read as one."""
    parsed: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        try:
            if not equals:
                raise ValueError
            structured = value.startswith(("{", "[")) or value.lower() in ("true", "false")
            parsed[key.strip()] = (
                json.loads(value if value[:1] in "{[" else value.lower()) if structured else value
            )
        except ValueError:
            # Without the value, which may be a secret.
            raise click.BadParameter(
                "expected KEY=VALUE, with any {...} as JSON.", param=parameter
            ) from None
    return parsed or None


json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
instrument_option = click.option(
    "--instrument", metavar="NAME|FILE", help="A preset's name or an instrument file."
)
blackbody_option = click.option(
    "--blackbody", metavar="L1A_BB", help="The blackbody file, if it is not beside the pixel file."
)
memory_option = click.option(
    "--max-memory",
    metavar="SIZE",
    default="1GB",
    show_default=True,
    help="Cap on the process's peak memory.",
)
planck_option = click.option(
    "--planck",
    type=click.Choice(["band", "center"], case_sensitive=False),
    default="band",
    show_default=True,
    help="Integrate over each band, or use its centre wavelength.",
)
storage_option = click.option(
    "--storage-option",
    "storage_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=parse_pairs,
    help="An fsspec option for URLs, such as endpoint_url=... Repeat for more.",
)


def echo_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2))


def wipe_progress_bar() -> None:
    """Before a line is printed where the bar may be."""
    if sys.stderr.isatty():
        click.echo("\r\x1b[K", err=True, nl=False)


class WarningHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)

    def emit(self, record: logging.LogRecord) -> None:
        wipe_progress_bar()
        click.echo(f"Warning: {record.getMessage()}", err=True)


@contextmanager
def progress_bar(
    unit: str | None, quiet: bool = False
) -> Iterator[Callable[[int, int], None] | None]:
    """A callback that draws a bar, on a terminal only. Without a `unit` it counts nothing."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    form = None if unit else "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with tqdm(
        unit=unit or "", unit_scale=unit == "pixel", bar_format=form, leave=False, delay=0.2
    ) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance


@contextmanager
def stop_at_once(remedy: str) -> Iterator[None]:
    """Make Ctrl-C end the process without waiting for threads or the compiler.

    A product survives being killed at any moment, so there is nothing to tidy.
    """

    def stop(*_: Any) -> None:
        os.write(2, f"\nInterrupted. {remedy}\n".encode())
        os._exit(EXIT_INTERRUPTED)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)

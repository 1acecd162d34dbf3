"""The `tircal` command. Commands import what they need when they run, so that --help is instant."""

import gc
import io
import json
import logging
import os
import sys
from collections.abc import Sequence

import click

from tircal_stream.cli import (
    archive,
    batch,
    calibrate,
    export,
    info,
    instrument,
    lab,
    lst,
    quicklook,
    report,
    trend,
    verify,
)
from tircal_stream.cli.common import EXIT_INTERRUPTED, WarningHandler
from tircal_stream.cli.lab import score
from tircal_stream.cli.map import map_frames
from tircal_stream.cli.trials import bench, demo, synth, warm
from tircal_stream.errors import ProcessingError, TircalError
from tircal_stream.provenance import VERSION


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="tircal-stream")
def tircal() -> None:
    """Calibrate thermal-infrared imagers: raw counts to radiance and brightness temperature.

    Start with `tircal demo`.
    """


for _command in (
    *(calibrate.calibrate, batch.batch, info.info, verify.verify, instrument.instrument),
    *(export.export, quicklook.quicklook, report.report, trend.trend),
    *(archive.archive, map_frames, lst.lst),
    *(synth.synth, demo.demo, bench.bench, warm.warm, lab.lab, score.score),
):
    tircal.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("tircal_stream"), WarningHandler()
    logger.addHandler(handler)
    try:
        # On Windows click would take a name with [ ] for a pattern, and name another file.
        code = tircal.main(arguments, "tircal", standalone_mode=False, windows_expand_args=False)
        return int(code or 0)
    except click.ClickException as error:
        error.show()
        return _failure(error.format_message(), error.exit_code, arguments)
    except TircalError as error:
        click.echo(f"Error: {error}", err=True)
        return _failure(str(error), 1 if isinstance(error, ProcessingError) else 2, arguments)
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return EXIT_INTERRUPTED
    finally:
        logger.removeHandler(handler)


def _failure(message: str, code: int, arguments: Sequence[str] | None) -> int:
    """A program that asked for JSON gets it, whatever happened."""
    if "--json" in (sys.argv if arguments is None else arguments):
        click.echo(json.dumps({"status": "error", "error": message, "exit_code": code}))
    return code


def program() -> None:
    """`main` as a whole process, which may change the interpreter's settings."""
    # Each of these saves about a tenth of a second: nothing here gains from BLAS threads, or from
    # looking for garbage among the modules while importing and again at exit.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)
    code = main()
    gc.freeze()
    sys.exit(code)

"""Many granules in turn, in one process."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

from msgspec.structs import replace

from tircal_stream.errors import InputError, TircalError
from tircal_stream.instrument import Instrument, load_instrument
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.credentials import without_credentials
from tircal_stream.pipeline import run
from tircal_stream.pipeline.options import Options
from tircal_stream.pipeline.product_names import ProductNames
from tircal_stream.pipeline.summary import NOTHING_WRITTEN, Summary
from tircal_stream.readers.finding import Found, Search
from tircal_stream.readers.opening import before_work

_log = logging.getLogger("tircal_stream")
_granule: ContextVar[str] = ContextVar("granule", default="")

STEPS_TO_A_GRANULE = 1000
_MOST_NAMED = 100  # files in one warning


@dataclass(frozen=True)
class BatchItem:
    """What `batch` did with one granule.

    Attributes:
        granule: Its path or URL.
        output: That of its product, or "" for a folder that could not be searched.
        status: "done", "skipped" if the product was whole already, or "error".
        summary: The run's `Summary`, or None after an error.
        error: The error's message, or None.
    """

    granule: str
    output: str
    status: Literal["done", "skipped", "error"]
    summary: Summary | None = None
    error: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The line that `--json` prints: these attributes, with the summary's among them."""
        details = self.summary.to_dict() if self.summary else {"error": self.error}
        return {"status": self.status, "granule": self.granule, "output": self.output, **details}


def _name_the_granule(record: logging.LogRecord) -> bool:
    if name := _granule.get():
        record.msg, record.args = f"{name}: {record.getMessage()}", ()
    return True


_log.addFilter(_name_the_granule)


def run_batch(
    inputs: Sequence[str], out: str, options: Options, calibrated: Instrument | None
) -> Iterator[BatchItem]:
    """`calibrated` is the instrument of the options' calibration."""
    if locations.is_file(out):
        raise InputError(f"The output {out} is a file. Name a folder for the products.")
    instrument = load_instrument(options.instrument) if options.instrument else calibrated
    search = Search(
        options.storage_options, out, instrument is not None and _takes_frames(instrument)
    )
    granules: dict[str, Found] = {}
    with before_work():
        for each in inputs:
            for granule in search.granules_in(each):
                granules.setdefault(granule.location, granule)
        names = ProductNames(out, granules.values(), options, calibrated)
    report = options.progress or (lambda done, total: None)
    for number, granule in enumerate(granules.values()):
        progress = _share_of(report, number, len(granules))
        own = replace(options, resume=not options.overwrite, progress=progress)
        item = _calibrate(granule, names, out, own)
        progress(1, 1)
        yield item
    # Last, so that they are not lost among the granules' lines.
    for (folder, reason), passed in search.passed_over.items():
        more = f" and {len(passed) - _MOST_NAMED:,} more" * (len(passed) > _MOST_NAMED)
        listed = ", ".join(passed[:_MOST_NAMED]) + more
        _log.warning("Passed over in %s, as %s: %s", without_credentials(folder), reason, listed)
    if not granules:
        raise InputError(f"There is no granule in {', '.join(map(without_credentials, inputs))}.")


def _takes_frames(instrument: Instrument) -> bool:
    return instrument.is_camera or all(band.fixed_calibration for band in instrument.bands)


def _share_of(
    report: Callable[[int, int], None], number: int, granules: int
) -> Callable[[int, int], None]:
    def progress(done: int, total: int) -> None:
        steps = STEPS_TO_A_GRANULE * done // max(total, 1)
        report(STEPS_TO_A_GRANULE * number + steps, STEPS_TO_A_GRANULE * granules)

    return progress


def _calibrate(granule: Found, names: ProductNames, folder: str, options: Options) -> BatchItem:
    label, output = without_credentials(granule.location), ""
    if granule.error:
        return BatchItem(label, output, "error", error=granule.error)
    token = _granule.set("/".join(granule.parts) or locations.split(label.rstrip("/"))[1])
    try:
        out = locations.join(folder, names.choose(granule))
        output = without_credentials(out)
        summary = run.calibrate(granule.location, out, options)
    except Exception as error:  # not even a fault of ours may cost the other granules
        cause = str(error) if isinstance(error, TircalError) else repr(error)
        _log.debug("It has failed.", exc_info=True)
        return BatchItem(label, output, "error", error=without_credentials(cause))
    finally:
        _granule.reset(token)
    return BatchItem(
        label, output, "skipped" if NOTHING_WRITTEN in summary.notes else "done", summary
    )

"""Many granules in turn, in one process."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

from msgspec.structs import replace

from tircal_stream.errors import InputError, TircalError
from tircal_stream.pipeline import run
from tircal_stream.pipeline.options import Options
from tircal_stream.pipeline.summary import NOTHING_WRITTEN, Summary
from tircal_stream.rasters import opening
from tircal_stream.sources import finding
from tircal_stream.sources.opening import before_work
from tircal_stream.storage import locations
from tircal_stream.storage.credentials import without_credentials

_log = logging.getLogger("tircal_stream")
_granule: ContextVar[str] = ContextVar("granule", default="")

STEPS_TO_A_GRANULE = 1000
_SUFFIXES = (*finding.SUFFIXES, *opening.SUFFIXES, ".gz", ".csv")


@dataclass(frozen=True)
class BatchItem:
    """What `batch` did with one granule.

    Attributes:
        granule: Its path or URL.
        output: That of its product.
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


def _stem(location: str) -> str:
    name = locations.split(without_credentials(location).rstrip("/"))[1]
    while name.lower().endswith(_SUFFIXES) and os.path.splitext(name)[1]:
        name = os.path.splitext(name)[0]
    return name


def product_names(granules: Sequence[str]) -> list[str]:
    """Each granule's own name; where two share that, with its folder's, and then its suffix."""

    def choices(granule: str) -> list[str]:
        folder, name = locations.split(without_credentials(granule).rstrip("/"))
        parent = locations.split(folder)[1].replace(":", "")
        return [_stem(granule), f"{parent}-{_stem(granule)}", name, f"{parent}-{name}"]

    candidates = [choices(granule) for granule in granules]
    # Disks may ignore case.
    uses = Counter(name.casefold() for each in candidates for name in set(each))
    names = []
    for granule, each in zip(granules, candidates, strict=True):
        if not (unique := [name for name in each if uses[name.casefold()] == 1]):
            raise InputError(
                f"The product of {without_credentials(granule)} would have the same name as "
                "another's. Calibrate them into separate folders."
            )
        names.append(f"{unique[0]}.zarr")
    return names


def run_batch(inputs: Sequence[str], out: str, options: Options) -> Iterator[BatchItem]:
    with before_work():
        found = [finding.granules_in(each, options.storage_options, out) for each in inputs]
        granules = list(dict.fromkeys(granule for each in found for granule in each))
    if not granules:
        raise InputError(f"There is no granule in {', '.join(map(without_credentials, inputs))}.")
    if locations.is_file(out):
        raise InputError(f"The output {out} is a file. Name a folder for the products.")
    report, total = options.progress or (lambda done, total: None), len(granules)
    for number, (granule, name) in enumerate(zip(granules, product_names(granules), strict=True)):
        progress = _share_of(report, number, total)
        own = replace(options, resume=not options.overwrite, progress=progress)
        item = _calibrate(granule, locations.join(out, name), own)
        progress(1, 1)
        yield item


def _share_of(
    report: Callable[[int, int], None], number: int, granules: int
) -> Callable[[int, int], None]:
    def progress(done: int, total: int) -> None:
        steps = STEPS_TO_A_GRANULE * done // max(total, 1)
        report(STEPS_TO_A_GRANULE * number + steps, STEPS_TO_A_GRANULE * granules)

    return progress


def _calibrate(granule: str, out: str, options: Options) -> BatchItem:
    label, output = without_credentials(granule), without_credentials(out)
    token = _granule.set(locations.split(label.rstrip("/"))[1])
    try:
        summary = run.calibrate(granule, out, options)
    except Exception as error:  # not even a fault of ours may cost the other granules
        cause = str(error) if isinstance(error, TircalError) else repr(error)
        _log.debug("It has failed.", exc_info=True)
        return BatchItem(label, output, "error", error=without_credentials(cause))
    finally:
        _granule.reset(token)
    return BatchItem(
        label, output, "skipped" if NOTHING_WRITTEN in summary.notes else "done", summary
    )

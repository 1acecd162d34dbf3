"""Fast, exact Level-1 calibration of thermal-infrared imagers, streamed from and to Zarr."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from tircal_stream.errors import InputError, ProcessingError, TircalError
from tircal_stream.flags import Quality
from tircal_stream.provenance import VERSION

if TYPE_CHECKING:
    from tircal_stream import lab
    from tircal_stream.api.archive import archive_add, archive_find
    from tircal_stream.api.bench import Benchmark, bench
    from tircal_stream.api.calibrate import (
        batch,
        calibrate,
        calibrate_scan,
        iter_scans,
        open_dataset,
    )
    from tircal_stream.api.demo import Demo, demo
    from tircal_stream.api.export import export
    from tircal_stream.api.info import info
    from tircal_stream.api.lst import lst
    from tircal_stream.api.map import map_frames
    from tircal_stream.api.quicklook import quicklook
    from tircal_stream.api.report import report
    from tircal_stream.api.synth import synth
    from tircal_stream.api.trend import trend
    from tircal_stream.api.verify import verify
    from tircal_stream.api.warm import Warming, warm
    from tircal_stream.calibration.registration.offsets import GroundOffset
    from tircal_stream.calibration.telemetry.history import Excursion
    from tircal_stream.geo.results import FrameMatch, Map
    from tircal_stream.instrument import Band, Instrument, load_instrument
    from tircal_stream.instrument.loading import preset_text
    from tircal_stream.pipeline.batches import BatchItem
    from tircal_stream.pipeline.in_memory import CalibratedScan
    from tircal_stream.pipeline.summary import Summary
    from tircal_stream.product.reader import Verification
    from tircal_stream.product.reports.describe import Info
    from tircal_stream.product.reports.trends import TrendRow
    from tircal_stream.product.verdict import Finding

__version__ = VERSION
__all__ = [
    "Band",
    "BatchItem",
    "Benchmark",
    "CalibratedScan",
    "Demo",
    "Excursion",
    "Finding",
    "FrameMatch",
    "GroundOffset",
    "Info",
    "InputError",
    "Instrument",
    "Map",
    "ProcessingError",
    "Quality",
    "Summary",
    "TircalError",
    "TrendRow",
    "Verification",
    "Warming",
    "archive_add",
    "archive_find",
    "batch",
    "bench",
    "calibrate",
    "calibrate_scan",
    "demo",
    "export",
    "info",
    "iter_scans",
    "lab",
    "load_instrument",
    "lst",
    "map_frames",
    "open_dataset",
    "preset_text",
    "quicklook",
    "report",
    "synth",
    "trend",
    "verify",
    "warm",
]

# Each is imported on first use, so that `tircal --help` and xarray's search for engines stay quick.
_NAMES_BY_MODULE = {
    "api.archive": ("archive_add", "archive_find"),
    "api.bench": ("Benchmark", "bench"),
    "api.calibrate": ("batch", "calibrate", "calibrate_scan", "iter_scans", "open_dataset"),
    "api.demo": ("Demo", "demo"),
    "api.export": ("export",),
    "api.info": ("info",),
    "api.lst": ("lst",),
    "api.map": ("map_frames",),
    "api.quicklook": ("quicklook",),
    "api.report": ("report",),
    "api.synth": ("synth",),
    "api.trend": ("trend",),
    "api.verify": ("verify",),
    "api.warm": ("Warming", "warm"),
    "calibration.registration.offsets": ("GroundOffset",),
    "calibration.telemetry.history": ("Excursion",),
    "geo.results": ("FrameMatch", "Map"),
    "instrument": ("Band", "Instrument", "load_instrument"),
    "instrument.loading": ("preset_text",),
    "pipeline.batches": ("BatchItem",),
    "pipeline.in_memory": ("CalibratedScan",),
    "pipeline.summary": ("Summary",),
    "product.reader": ("Verification",),
    "product.reports.describe": ("Info",),
    "product.reports.trends": ("TrendRow",),
    "product.verdict": ("Finding",),
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name == "lab":
        return importlib.import_module(f"{__name__}.lab")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return globals().setdefault(
                name, getattr(importlib.import_module(f"{__name__}.{module}"), name)
            )
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

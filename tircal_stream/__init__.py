"""Fast, exact Level-1 calibration of thermal-infrared imagers, streamed from and to Zarr."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from tircal_stream.errors import InputError, ProcessingError, TircalError
from tircal_stream.flags import Quality
from tircal_stream.provenance import VERSION

if TYPE_CHECKING:
    from tircal_stream.api import calibrate, calibrate_scan, iter_scans, open_dataset
    from tircal_stream.instrument import load_instrument

__version__ = VERSION
__all__ = [
    "InputError",
    "ProcessingError",
    "Quality",
    "TircalError",
    "calibrate",
    "calibrate_scan",
    "iter_scans",
    "load_instrument",
    "open_dataset",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `tircal --help` and xarray's search for engines stay quick.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "instrument" if name == "load_instrument" else "api"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

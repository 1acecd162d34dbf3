"""The StandardMetadata of an export in one of the ECOSTRESS mission's layouts.

What the input says of the scene carries over. What it says of itself and of its makers does not.
"""

import re
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from tircal_stream import provenance
from tircal_stream.io.text.dates import as_date
from tircal_stream.product.reader import Product
from tircal_stream.product.verdict import worst
from tircal_stream.readers.mission_layouts import STANDARD_METADATA


class FileType(NamedTuple):
    short_name: str
    level: str
    description: str


GAIN = FileType("L1A_RAD_GAIN", "L1A", "Level 1A Calibration Parameters")
RADIANCE = FileType("L1B_RAD", "L1B", "Level 1B Radiance Parameters")

_DETECTOR_METRES, _COLUMN_METRES = 34.377, 65.536  # the mission's nominal spacings on the ground
_OF_THE_INPUT_ALONE = (
    *("AncillaryInputPointer", "BuildID", "ProducerAgency", "ProducerInstitution"),
    *("ProductionLocation", "SISName", "SISVersion"),
)
# Only the orbit tells day from night. The mission's geolocation treats "NA" as night.
_UNLESS_STATED = {"DayNightFlag": "NA", "InstrumentShortName": "ECOSTRESS"}


def write(product: Product, file: Any, kind: FileType, shape: tuple[int, ...]) -> None:
    """Also signs the file. `shape` is that of its images."""
    file.attrs["creator"] = provenance.SIGNATURE
    history = product.attributes["history"]
    file.attrs["history"] = provenance.history(f"export {product.label}", history)
    keys = product.document("source_metadata_keys", list[str])
    stated = {key: product.attributes[key] for key in keys}
    metadata = _UNLESS_STATED | _time_range(product) | stated
    if not is_whole_scene(product):
        metadata |= _time_range(product)
    metadata |= {key: "" for key in _OF_THE_INPUT_ALONE if key in stated}
    for key, value in (metadata | _of_this_file(product, kind, shape)).items():
        file[f"{STANDARD_METADATA}/{key}"] = value


def is_whole_scene(product: Product) -> bool:
    """As far as the input's own metadata shows."""
    first, stop = product.options.scans
    lines = stop * product.instrument.detectors
    return first == 0 and product.attributes.get("ImageLines", lines) == lines


def _time_range(product: Product) -> dict[str, str]:
    """From the start of the first scan to the end of the last, if the product has dates."""
    seconds = product.unix_seconds()
    if seconds is None or np.isnan(seconds).all():
        return {}
    seconds = np.sort(seconds[np.isfinite(seconds)])
    period = np.median(np.diff(seconds)) if len(seconds) > 1 else 0
    entries = {}
    for name, second in (("Beginning", seconds[0]), ("Ending", seconds[-1] + period)):
        if date := as_date(float(second)):
            entries[f"Range{name}Date"] = f"{date:%Y-%m-%d}"
            entries[f"Range{name}Time"] = f"{date:%H:%M:%S.%f}"
    return entries


def _of_this_file(product: Product, kind: FileType, shape: tuple[int, ...]) -> dict[str, Any]:
    import h5py

    source = re.split(r"[/\\]", str(product.attributes.get("source", "")))[-1]
    name, renamed = re.subn(r"L1A_(RAW_)?PIX", kind.short_name, source)
    entries = {
        "ShortName": kind.short_name,
        "LocalGranuleID": name if renamed else f"{kind.short_name}.h5",
        "InputPointer": source,
        "ProcessingLevelID": kind.level,
        "ProcessingLevelDescription": kind.description,
        "PGEName": "tircal-stream",
        "PGEVersion": provenance.VERSION,
        "ProductionDateTime": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%f}Z",
        "DataFormatType": "NCSAHDF5",
        "HDFVersionID": h5py.version.hdf5_version,
        "ImageLines": np.int32(shape[0]),
        "ImagePixels": np.int32(shape[1]),
        "ImageLineSpacing": np.float32(_DETECTOR_METRES * product.options.average_lines),
        "ImagePixelSpacing": np.float32(_COLUMN_METRES),
    }
    if worst(product.findings()) == "failed":
        entries["AutomaticQualityFlag"] = "FAIL"
    return entries

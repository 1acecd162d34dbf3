"""The facts that `tircal info` gives about a raw granule, a product or a calibration."""

from typing import Any

from tircal_stream.calibration import store as calibration_store
from tircal_stream.errors import InputError
from tircal_stream.flags import count_flags
from tircal_stream.instrument import InstrumentLike
from tircal_stream.product import journal, layout
from tircal_stream.product.reader import Product
from tircal_stream.sources import open_source
from tircal_stream.sources.opening import before_work, is_zarr
from tircal_stream.storage.arrays import read_names
from tircal_stream.storage.locations import Location, StorageOptions, open_store, portable
from tircal_stream.storage.zarr_arrays import ZarrGroup

_RAW_MEMBERS = (
    *("counts", "cold_counts", "hot_counts", "cold_temperature", "hot_temperature"),
    *("scan_time", "time", "integration_time", "temperature"),
)


def _arrays(group: ZarrGroup, names: Any) -> dict[str, Any]:
    return {
        array.name: {
            "dimensions": array.dimensions,
            "shape": array.shape,
            "chunks": array.chunks,
            "dtype": str(array.dtype),
        }
        for array in filter(None, map(group.get, names))
    }


def describe(
    location: Location,
    instrument: InstrumentLike | None,
    blackbody: Location | None,
    options: StorageOptions,
) -> dict[str, Any]:
    location = portable(location)
    if not is_zarr(location):
        return _granule(location, instrument, blackbody, options)
    with before_work():
        group = ZarrGroup(open_store(location, options))
    if layout.MARKER in group.attributes:
        return _product(Product(group))
    if calibration_store.MARKER in group.attributes:
        calibration = calibration_store.from_group(group)
        return {
            "kind": "calibration",
            "store": calibration.label,
            "instrument": calibration.instrument.name,
            "bands": list(calibration.assessment["bands"]),
            "checksum": calibration.checksum,
            "history": calibration.facts.history,
            "arrays": _arrays(group, calibration.arrays),
        }
    is_series = "setpoint" in (group["counts"].dimensions or ()) or group.get("temperature")
    facts: dict[str, Any] = {
        "kind": "series" if is_series else "raw",
        "store": group.store.label,
        "layout": f"Zarr {group.format}",
    }
    if not is_series and (instrument or "instrument" in group.attributes):
        try:
            facts = _granule(location, instrument, blackbody, options)
        except InputError as error:
            facts["problem"] = str(error)
    facts.setdefault("instrument", group.attributes.get("instrument"))
    if names := group.get("band"):
        facts.setdefault("bands", read_names(names))
    return {**facts, "arrays": _arrays(group, _RAW_MEMBERS)}


def _granule(
    location: Location,
    instrument: InstrumentLike | None,
    blackbody: Location | None,
    options: StorageOptions,
) -> dict[str, Any]:
    with open_source(location, instrument, blackbody, options) as source:
        counts = source.counts
        return {
            "kind": "raw",
            "store": source.label,
            "layout": source.layout,
            "instrument": source.instrument.name,
            "bands": [band.name for band in source.bands],
            "frames" if source.is_camera else "scans": counts.scans,
            "detectors": counts.detectors,
            "columns": counts.columns,
            "tdi_stages": counts.stages if counts.has_tdi else None,
            "views": source.views[0].columns if source.views else None,
        }


def _product(product: Product) -> dict[str, Any]:
    options = product.options
    facts = {
        "kind": "product",
        "store": product.label,
        "layout": f"Zarr {product.group.format}",
        "complete": product.complete,
        **{
            key: product.attributes.get(key)
            for key in ("instrument", "source", "calibration", "software", "history")
        },
        "bands": options.bands,
        "scans": options.scans[1] - options.scans[0],
        "options": product.document("options", dict),
    }
    if product.complete:
        facts["flag_counts"] = count_flags(journal.add_up(product.tallies().values()))
    else:
        facts["problem"] = (
            "This product is unfinished. Run the same calibrate command with --resume."
        )
    return {**facts, "arrays": _arrays(product.group, layout.ATTRIBUTES)}

"""The facts that `tircal info` gives about a raw granule, a product or a calibration."""

from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from typing import Any

from tircal_stream.errors import InputError
from tircal_stream.flags import count_flags
from tircal_stream.instrument import InstrumentLike
from tircal_stream.io.arrays.chunked import read_names
from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.contents import RAW_MEMBERS, kind_of
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.product import journal, layout
from tircal_stream.product.calibrations import store as calibration_store
from tircal_stream.product.reader import Product
from tircal_stream.product.verdict import Finding, Verdict, worst
from tircal_stream.readers.decoding.assembled import AssembledGroup
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.opening import before_work, reader_for, request_for
from tircal_stream.readers.reader import Reader, Request

# These are printed even when they are null, for each kind of store.
_ALWAYS_STATED = {
    "product": ("instrument", "source", "calibration"),
    "raw": ("instrument", "tdi_stages", "views"),
    "series": ("instrument",),
}


@dataclass(frozen=True)
class Info:
    """The result of `info`. An attribute that does not apply to this kind of store is None.

    Attributes:
        kind: "raw", "series", "product" or "calibration".
        store: Its path or URL.
        layout: Its format, such as "Zarr 3".
        complete: Whether a product's run had finished.
        verdict: A complete product's health: "healthy", "attention" or "failed".
        findings: Each `Finding` behind that verdict.
        problem: Why a granule does not fit its instrument, or that a product is unfinished.
        instrument: The instrument's name.
        source: The granule that a product was made from.
        calibration: The calibration that it was made with.
        software: The release that made it.
        checksum: A calibration's checksum.
        history: A line for each step that made a product or a calibration.
        bands: The bands' names.
        scans: The number of a scanner's scans, or of a product's scans or frames.
        frames: The number of frames in a camera's granule.
        detectors: The number of lines in a granule's scan or frame.
        columns: The number of its columns.
        tdi_stages: The number of its TDI reads, if it keeps them apart.
        views: The number of its views of each blackbody in a scan.
        options: The options that a product was made with.
        flag_counts: How many of its pixels are "good", and how many have each flag.
        arrays: Each array's "dimensions", "shape", "chunks" and "dtype".
        grid: The "crs" of counts that are on a map, and the six numbers of their affine
            "transform", in rasterio's order.
    """

    kind: str
    store: str
    layout: str | None = None
    complete: bool | None = None
    verdict: Verdict | None = None
    findings: list[Finding] | None = None
    problem: str | None = None
    instrument: str | None = None
    source: str | None = None
    calibration: str | None = None
    software: str | None = None
    checksum: str | None = None
    history: str | None = None
    bands: list[str] | None = None
    scans: int | None = None
    frames: int | None = None
    detectors: int | None = None
    columns: int | None = None
    tdi_stages: int | None = None
    views: int | None = None
    options: dict[str, Any] | None = None
    flag_counts: dict[str, int] | None = None
    arrays: dict[str, dict[str, Any]] | None = None
    grid: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: the attributes that apply."""
        always = _ALWAYS_STATED.get(self.kind, ())
        return {k: v for k, v in asdict(self).items() if v is not None or k in always}


def _arrays(group: Group, names: Iterable[str]) -> dict[str, Any]:
    """Describe the named arrays. One that cannot be opened has the cause in place of its type."""
    arrays: dict[str, Any] = {}
    for name in names:
        try:
            array = group.get(name)
        except InputError as error:
            arrays[name] = {"dimensions": None, "shape": None, "chunks": None, "dtype": str(error)}
            continue
        if array is not None:
            arrays[name] = {
                "dimensions": array.dimensions,
                "shape": array.shape,
                "chunks": array.chunks,
                "dtype": str(array.dtype),
            }
    return arrays


def describe(
    location: Location,
    instrument: InstrumentLike | None,
    blackbody: Location | None,
    options: StorageOptions,
) -> Info:
    request = request_for(location, instrument, blackbody, options)
    with before_work():
        if not isinstance(reader := reader_for(request), GroupReader):
            return Info(**_granule(reader, request))
        with closing(reader.open_group(request)) as group:
            return Info(**_group(group, reader, request))


def _group(group: Group, reader: GroupReader, request: Request) -> dict[str, Any]:
    kind = kind_of(group)
    if kind is None and not group.array_names():
        raise InputError(f"{group.label} has no array 'counts', which is required.")
    if kind == "product" and isinstance(group, ZarrGroup):
        return _product(Product(group))
    if kind == "calibration" and isinstance(group, ZarrGroup):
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
    facts: dict[str, Any] = {"kind": kind or "raw", "store": group.label, "layout": group.layout}
    instrument = request.instrument
    if isinstance(group, AssembledGroup):
        instrument = instrument or group.instrument
    if kind is None and not instrument:
        facts["problem"] = (
            "It has no array 'counts'. Name yours under [input] in an instrument file."
        )
    elif facts["kind"] == "raw" and (instrument or "instrument" in group.attributes):
        try:
            facts = _granule(reader, request)
        except InputError as error:
            facts["problem"] = str(error)
    if isinstance(group, AssembledGroup) and group.grid:
        facts["grid"] = {"crs": group.grid.crs, "transform": group.grid.transform}
    facts.setdefault("instrument", group.attributes.get("instrument"))
    with suppress(InputError):  # another's file may mean anything by the name
        if names := group.get("band"):
            facts.setdefault("bands", read_names(names))
    return {**facts, "arrays": _arrays(group, RAW_MEMBERS if kind else group.array_names())}


def _granule(reader: Reader | GroupReader, request: Request) -> dict[str, Any]:
    with before_work(), reader.open(request) as source:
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
            "views": source.telemetry.views[0].columns if source.telemetry.views else None,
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
        findings = product.findings()
        facts |= {"verdict": worst(findings), "findings": findings}
        facts["flag_counts"] = count_flags(journal.add_up(product.tallies().values()))
    else:
        facts["problem"] = (
            "This product is unfinished. Run the same calibrate command with --resume."
        )
    return {**facts, "arrays": _arrays(product.group, layout.ATTRIBUTES)}

"""A few figures for each band of each of many products, and their table."""

import csv
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import astuple, dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream.arraymath import finite_median
from tircal_stream.calling import JsonResult
from tircal_stream.errors import InputError
from tircal_stream.io.arrays import zarr_metadata
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.contents import PRODUCT_MARKER
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.locations import StorageOptions
from tircal_stream.io.text.ordering import natural_key
from tircal_stream.product.reader import Product
from tircal_stream.product.verdict import Verdict, worst

_log = logging.getLogger("tircal_stream")

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class TrendRow(JsonResult):
    """One thermal band of one product. A figure that the product lacks is None.

    Attributes:
        granule: The product's name.
        band: The band's name.
        time: The date of its first scan or frame, in ISO 8601.
        gain: The median over its scans and detectors, in W m-2 sr-1 um-1 for each count.
        offset: The same of the offset, in W m-2 sr-1 um-1.
        nedt: The same of the noise at 300 K, in K.
        cold_temperature: The cold blackbody's mean, in K.
        hot_temperature: The hot one's.
        bad_detectors: How many are listed as bad, or look dead or noisy.
        good_share: The share of its pixels that are good.
        verdict: The whole product's: "healthy", "attention" or "failed".
    """

    granule: str
    band: str
    time: str | None
    gain: float | None
    offset: float | None
    nedt: float | None
    cold_temperature: float | None
    hot_temperature: float | None
    bad_detectors: int
    good_share: float | None
    verdict: Verdict


HEADER = [field.name for field in fields(TrendRow)]


@dataclass(frozen=True)
class Granule:
    name: str
    rows: list[TrendRow]
    started: datetime | None
    verdict: Verdict
    concerns: str
    path: Path | None


def _products(location: str, options: StorageOptions) -> Iterator[str]:
    """List the products in a plain folder, or else give `location` itself."""

    def root(place: str) -> dict[str, Any] | None:
        with closing(locations.open_store(place, options)) as store:
            return (zarr_metadata.read_root(store) or (0, None))[1]

    with closing(locations.open_store(location, options)) as store:
        names = [] if root(location) is not None else sorted(store.names(), key=natural_key)
    inside = [locations.join(location, name) for name in names]
    found = [p for p in inside if not locations.is_file(p) and PRODUCT_MARKER in (root(p) or {})]
    yield from found or [location]


def read_granules(inputs: Sequence[str], options: StorageOptions) -> list[Granule]:
    """Read the products' figures, in order of time if all are dated, and else as given."""
    places = list(dict.fromkeys(each for given in inputs for each in _products(given, options)))
    names = [locations.split(place.rstrip("/"))[1] for place in places]
    granules = []
    for place, name in zip(places, names, strict=True):
        with closing(locations.open_store(place, options)) as store:
            product = Product(ZarrGroup(store))
            if product.complete:
                granules.append(_granule(product, name if names.count(name) == 1 else store.label))
            else:
                _log.warning("%s is unfinished, and is left out.", store.label)
    if not any(granule.rows for granule in granules):
        raise InputError("No finished product with a thermal band is among these.")
    if all(granule.started for granule in granules):
        granules.sort(key=lambda granule: str(granule.started))
    return granules


def _number(statistic: Any, values: Any) -> float | None:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return float(statistic(finite)) if finite.size else None


def _medians(product: Product, name: str) -> list[float | None]:
    """Give each band's median of its scans' medians."""
    bands, by_scan = range(len(product.names())), []
    for part in product.chunk_ranges(name):
        values = product.read(name, bands, part)
        by_scan.append(finite_median(values.reshape(len(bands), len(part), -1), 2))
    return [_number(np.median, band) for band in np.hstack(by_scan)]


def _granule(product: Product, name: str) -> Granule:
    findings, started, tallies = product.findings(), product.started(), product.tallies()
    suspects = product.document("suspect_detectors", dict[str, dict[str, list[int]]]).values()
    cold, hot = (
        _number(np.mean, product.read(member)) if product.has(member) else None
        for member in ("cold_temperature", "hot_temperature")
    )
    bands = product.names()
    medians = [_medians(product, member) for member in ("gain", "offset", "nedt") if bands]
    rows = []
    for band, gain, offset, nedt in zip(bands, *medians, strict=True):
        bad = set(product.instrument.band(band).bad_detectors)
        bad.update(*(found.get(band, ()) for found in suspects))
        tally = tallies.get(band)
        rows.append(
            TrendRow(
                granule=name,
                band=band,
                time=f"{started:%Y-%m-%dT%H:%M:%SZ}" if started else None,
                gain=gain,
                offset=offset,
                nedt=nedt,
                cold_temperature=cold,
                hot_temperature=hot,
                bad_detectors=len(bad),
                good_share=tally.get(0, 0) / sum(tally.values()) if tally else None,
                verdict=worst(findings),
            )
        )
    concerns = " ".join(finding.text for finding in findings if finding.level != "healthy")
    return Granule(name, rows, started, worst(findings), concerns, product.group.store.path)


def write_table(rows: Sequence[TrendRow], path: Path) -> None:
    def cell(value: object) -> object:
        """A spreadsheet would run a name that starts like a formula."""
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if is_formula else value

    # Excel takes a file without the mark for one in its own code page.
    is_ascii = all((row.granule + row.band).isascii() for row in rows)
    with path.open(
        "w", encoding="utf-8" if is_ascii else "utf-8-sig", errors="replace", newline=""
    ) as file:
        csv.writer(file).writerows([HEADER, *(map(cell, astuple(row)) for row in rows)])

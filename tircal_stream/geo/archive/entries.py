"""What the archive keeps of a raw granule or a product."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tircal_stream.geo import product_frames
from tircal_stream.geo.archive.footprints import footprint
from tircal_stream.geo.archive.index import Entry
from tircal_stream.geo.geolocation.poses import HORIZON, poses_of
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.contents import marked_kind
from tircal_stream.io.stores.locations import StorageOptions
from tircal_stream.product.reader import Product
from tircal_stream.product.verdict import worst
from tircal_stream.readers import open_source

_log = logging.getLogger("tircal_stream")


@dataclass(frozen=True)
class Described:
    label: str
    kind: str
    instrument: Instrument
    columns: int
    frames: range  # their indices in the raw granule
    seconds: Floats | None
    navigation: Mapping[str, Floats]
    figures: Mapping[str, Floats]  # of each frame
    whole: Mapping[str, Any]  # figures of the store

    @property
    def facts(self) -> dict[str, Any]:
        return {"kind": self.kind, "instrument": self.instrument.name}

    def entries(self) -> list[Entry]:
        seconds = np.full(len(self.frames), np.nan) if self.seconds is None else self.seconds
        if np.isnan(seconds).all():
            _log.warning("%s has no dates, so no search by time will find it.", self.label)
        if not self.navigation:
            first, last = (_number(pick.reduce(seconds)) for pick in (np.fmin, np.fmax))
            return [Entry(None, first, last, None, json.dumps(self.whole))]
        poses = poses_of(self.navigation, self.instrument, self.columns, self.label, HORIZON)
        entries = []
        for place, frame in enumerate(self.frames):
            own = {name: _number(values[place]) for name, values in self.figures.items()}
            outline = footprint(poses[place]).wkb if place in poses else None
            time = _number(seconds[place])
            entries.append(Entry(frame, time, time, outline, json.dumps({**self.whole, **own})))
        return entries


def _number(value: Any) -> float | None:
    return round(float(value), 6) if np.isfinite(value) else None


def describe(location: str, instrument: Instrument | None, options: StorageOptions) -> Described:
    if marked_kind(location, options) == "product":
        with Product.open(location, options) as product:
            product.require_undamaged()
            return _of_product(product, instrument)
    with open_source(location, instrument, options=options) as source:
        for advice in source.advice:
            _log.warning("%s", advice)
        figures = {
            "integration_time": source.telemetry.integration_times,
            "housing_temperature": source.telemetry.housing_temperatures,
        }
        return Described(
            source.label,
            "raw",
            source.instrument,
            source.counts.columns,
            range(source.counts.scans),
            source.times.unix_seconds,
            source.geolocation.poses,
            {name: values for name, values in figures.items() if values is not None},
            {},
        )


def _of_product(product: Product, instrument: Instrument | None) -> Described:
    tallies, navigation = product.tallies().values(), product_frames.navigation_of(product)
    whole: dict[str, Any] = {"verdict": worst(product.findings())}
    if pixels := sum(sum(tally.values()) for tally in tallies):
        whole["good_fraction"] = _number(sum(tally.get(0, 0) for tally in tallies) / pixels)
    names = [name for name in ("integration_time", "housing_temperature") if product.has(name)]
    figures = {name: product.read(name) for name in names}
    if navigation and product.has("quality"):
        figures |= _frame_health(product)
    return Described(
        product.label,
        "product",
        product_frames.with_optics(product, instrument),
        product.group["gain"].shape[-1] if navigation else 0,
        range(*product.options.scans),
        product.unix_seconds(),
        navigation,
        figures,
        whole,
    )


def _frame_health(product: Product) -> dict[str, Floats]:
    reader, (bands, frames, *shape) = product_frames.Frames(product), product.group["quality"].shape
    good, total = np.zeros(frames), np.zeros(frames)
    for frame in range(frames):
        for image in reader.images(frame):
            good[frame] += np.count_nonzero(image.flags == 0)
            total[frame] += image.kelvin.sum(where=image.flags == 0, dtype=float)
    return {
        "good_fraction": good / (bands * np.prod(shape)),
        "mean_temperature": total / np.where(good, good, np.nan),
    }

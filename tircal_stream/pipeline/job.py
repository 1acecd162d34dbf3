"""An opened granule and the options for it, checked: all that comes before any pixel."""

import json
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tircal_stream import provenance
from tircal_stream.calibration import store as calibration_store
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band
from tircal_stream.pipeline import memory, plan, summary
from tircal_stream.pipeline.blocks import Settings
from tircal_stream.pipeline.first_pass import (
    CameraPass,
    FirstPass,
    ScannerPass,
    Segment,
)
from tircal_stream.pipeline.options import Options
from tircal_stream.pipeline.reading import band_rules
from tircal_stream.product import journal
from tircal_stream.product.layout import FORMAT, IDENTITY, MARKER, Layout, Small, coordinates, small
from tircal_stream.radiometry.history import GainHistory
from tircal_stream.radiometry.packing import Reach, pack_range, pack_temperature
from tircal_stream.sources import open_source
from tircal_stream.storage.locations import Location, is_url, portable
from tircal_stream.storage.zarr_metadata import Document

# Keys of a product's identity.
INPUT_DIGEST = "input digest"
INSTRUMENT_DIGEST = "instrument digest"
CUT_DIGEST = "input's chunking or range digest"
SCANS_OPTION = "option --scans"


class Job:
    def __init__(self, raw: Location, options: Options) -> None:
        self.raw, self.options = portable(raw), options
        with ExitStack() as on_failure:
            self.source = on_failure.enter_context(
                open_source(
                    self.raw,
                    options.instrument,
                    options.blackbody,
                    options.storage_options,
                    options.on_error == "flag",
                )
            )
            self._prepare()
            on_failure.pop_all()

    def _prepare(self) -> None:
        source, options = self.source, self.options
        counts = source.counts
        bands, scans = self._chosen_bands(), range(counts.scans)[slice(*options.scans)]
        if not scans:
            asked = ":".join("" if end is None else str(end) for end in options.scans)
            raise InputError(
                f"--scans {asked} selects none of the {counts.scans} in {source.label}."
            )
        self.calibration = None
        if options.calibration is not None:
            self.calibration = calibration_store.load(options.calibration, options.storage_options)
            stages = counts.stages if counts.has_tdi else None
            self.calibration.check_fits(source.instrument, counts.columns, stages, options.planck)
        self.first_pass: FirstPass = (
            CameraPass(source, bands, scans, options, self.calibration)
            if source.is_camera
            else ScannerPass(source, bands, options, self.calibration)
        )
        exposures = self.first_pass.exposures
        self.layout = Layout(
            bands,
            scans,
            *source.image_shape,
            *plan.chunking(source, scans),
            options.products,
            None if exposures is None else len(exposures),
        )
        self.needed_bands = tuple(dict.fromkeys([*bands, *plan.guide_bands(source, options)]))
        rules = band_rules(source, counts, self.calibration)
        self.settings = Settings(
            rules, options.repair, options.uncertainty, options.on_error == "flag", {}
        )
        self.warnings: list[str] = []

    def _chosen_bands(self) -> tuple[Band, ...]:
        instrument, present = self.source.instrument, [band.name for band in self.source.bands]
        names = [instrument.band(name).name for name in self.options.bands or present]
        if lacking := [name for name in names if name not in present]:
            raise InputError(
                f"{self.source.label} has no band '{lacking[0]}', only {', '.join(present)}."
            )
        bands = tuple(
            b for b in instrument.bands if b.name in names and (b.thermal or self.options.products)
        )
        if not bands:
            raise InputError("Only thermal bands have coefficients, and none is selected.")
        return bands

    def plan(self, remote_output: bool = False) -> plan.Plan:
        remote = remote_output or is_url(self.raw) or not isinstance(self.raw, str)
        stored = sum(a.nbytes for a in self.calibration.arrays.values()) if self.calibration else 0
        return memory.make_plan(self.source, self.layout, self.options, remote, stored)

    def new_record(self) -> journal.Record:
        """A record that starts with what opening the source met."""
        return journal.Record(
            absent=set(self.source.log.absent), damaged=set(self.source.log.damaged)
        )

    def segment(self, scans: range, record: journal.Record) -> Segment:
        return self.first_pass.coefficients(scans, self.needed_bands, record)

    @property
    def histories(self) -> dict[str, GainHistory]:
        """Of the product's thermal bands, once a segment has been calibrated."""
        known = self.first_pass.histories
        return {band.name: known[band.name] for band in self.layout.bands if band.name in known}

    def gain_warnings(self) -> list[str]:
        return summary.gain_warnings(self.histories, self.layout.scans, self.source.instrument)

    def choose_packing(self, first: Segment) -> None:
        """Find 16-bit encodings that no count can overflow; what has none stays float32."""
        layout, counts = self.layout, self.source.counts
        reaches = {band: Reach() for band in layout.bands}
        for number, scans in enumerate(layout.segments()):
            segment = self.segment(scans, journal.Record()) if number else first
            for band, reach in reaches.items():
                extremes = self.settings.rules[band.name].extremes(counts.dtype, counts.stages)
                reach.add(segment[band.name], extremes, layout.columns, counts.dtype.kind != "f")
        thermal = [reaches[band] for band in layout.thermal]
        reflective = [reach for band, reach in reaches.items() if not band.thermal]
        kelvin = [
            b.model(self.options.planck).temperature(reaches[b].highest) for b in layout.thermal
        ]
        found = {
            "radiance": pack_range(thermal),
            "brightness_temperature": pack_temperature(np.nanmax([0.0, *kelvin])),
            "corrected_counts": pack_range(reflective),
        }
        found = {name: packing for name, packing in found.items() if name in layout.variables}
        self.layout = replace(layout, packing={name: p for name, p in found.items() if p})
        bounds = {band.name: (reach.lowest, reach.highest) for band, reach in reaches.items()}
        self.settings = replace(self.settings, repair_bounds=bounds)
        self.warnings += [
            f"{name} stays float32: 16 bits cannot hold the range of its valid counts finely "
            "enough."
            for name, packing in found.items()
            if packing is None
        ]

    @property
    def fingerprint(self) -> str:
        """A digest of what was read on opening the source and the calibration."""
        return self.source.identity() + (self.calibration.checksum if self.calibration else "")

    def small_members(self) -> list[Small]:
        scans, source = self.layout.scans, self.source
        members = [*coordinates(self.layout), *self.first_pass.members(scans)]
        if source.scan_times is not None:
            times = np.array(source.scan_times[scans.start : scans.stop])
            along = "frame" if source.is_camera else "scan"
            members.append(small("scan_time", along, times, **source.time_attributes))
        return members

    def _options_used(self) -> dict[str, Any]:
        """Those that shape the product."""
        options, layout = self.options, self.layout
        return {
            "products": list(options.products) or ["coefficients"],
            "bands": [band.name for band in layout.bands],
            "scans": [layout.scans.start, layout.scans.stop],
            **{
                name: getattr(options, name)
                for name in ("planck", "repair", "packed", "compressor", "zarr_format")
            },
        }

    def identity(self) -> dict[str, Any]:
        """What a resume compares, but for the counts and the views."""
        layout, used = self.layout, self._options_used()
        definition = json.dumps(self.source.instrument.definition())
        return {
            INPUT_DIGEST: self.source.identity(),
            INSTRUMENT_DIGEST: journal.checksum(definition.encode()),
            "calibration digest": self.calibration and self.calibration.checksum,
            **{f"option --{name.replace('_', '-')}": value for name, value in used.items()},
            CUT_DIGEST: repr((layout.chunk_scans, layout.segment_scans, layout.packing)),
            "software version": provenance.VERSION,
        }

    def attributes(self) -> Document:
        source, layout, calibration = self.source, self.layout, self.calibration
        attributes: Document = {
            **source.metadata,
            "Conventions": "CF-1.11",
            MARKER: FORMAT,
            "title": f"{source.instrument.name} calibrated radiance and brightness temperature",
            "history": provenance.history(f"calibrate {source.label}"),
            "software": provenance.SOFTWARE,
            "tircal_version": provenance.VERSION,
            "source": source.label,
            "instrument": source.instrument.name,
            "source_metadata_keys": json.dumps(list(source.metadata)),
            "columns": layout.columns,
            "instrument_definition": json.dumps(source.instrument.definition()),
            "options": json.dumps({**self._options_used(), "on_error": self.options.on_error}),
            IDENTITY: json.dumps(self.identity()),
        }
        if calibration is not None:
            attributes |= {
                "calibration": calibration.label,
                "calibration_checksum": calibration.checksum,
            }
            tabled = [
                b.name
                for b in layout.thermal
                if not source.is_camera and b.prefers_table and calibration.for_scanner(b)
            ]
            attributes["table_bands"] = json.dumps(tabled)
        if self.first_pass.warnings:
            attributes["comment"] = "\n".join(self.first_pass.warnings)
        return attributes

    def close(self) -> None:
        self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

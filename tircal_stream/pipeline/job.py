"""An opened granule and the options for it, checked: all that comes before any pixel."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream import provenance
from tircal_stream.calibration.chain.building import Chain
from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.calibration.coefficients.mirror_sides import BandHistory
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.io.arrays.zarr_metadata import Document
from tircal_stream.io.arrays.zarr_writer import Encoding
from tircal_stream.io.stores.locations import Location, is_url, portable
from tircal_stream.pipeline import summary
from tircal_stream.pipeline.coefficients import alignment
from tircal_stream.pipeline.coefficients.camera_pass import CameraPass
from tircal_stream.pipeline.coefficients.first_pass import FirstPass, Segment
from tircal_stream.pipeline.coefficients.scanner_pass import ScannerPass
from tircal_stream.pipeline.execution import memory, plan
from tircal_stream.pipeline.execution.reading import band_rules, note_read
from tircal_stream.pipeline.options import Options, compared_on_resume
from tircal_stream.product import journal
from tircal_stream.product.calibrations import store as calibration_store
from tircal_stream.product.layout import FORMAT, IDENTITY, MARKER, Member, member
from tircal_stream.product.packing import BandRange, pack_range, pack_temperature
from tircal_stream.readers import open_source
from tircal_stream.readers.decoding import pose
from tircal_stream.readers.decoding.geolocation import mean_degrees
from tircal_stream.scratch import Scratch

# Keys of a product's identity.
INPUT_DIGEST = "input digest"
INSTRUMENT_DIGEST = "instrument digest"
CUT_DIGEST = "input's chunking or range digest"
SCANS_OPTION = "option --scans"


class Job:
    def __init__(self, raw: Location, options: Options) -> None:
        self.raw, self.options = portable(raw), options
        self.calibration = None
        if options.calibration is not None:
            self.calibration = calibration_store.load(options.calibration, options.storage_options)
        # It pickles, so that a cluster's workers can open the granule in the same way.
        self.open_source = partial(
            open_source,
            self.raw,
            instrument=options.instrument,
            blackbody=options.blackbody,
            options=options.storage_options,
            tolerate_damage=options.on_error == "flag",
            calibrated_instrument=self.calibration.instrument if self.calibration else None,
        )
        with ExitStack() as on_failure:
            self.source = on_failure.enter_context(self.open_source())
            self._prepare()
            on_failure.pop_all()

    def _prepare(self) -> None:
        source, options = self.source, self.options
        counts = source.counts
        options.chain.check_fits(source.instrument)
        bands, scans = self._chosen_bands(), range(counts.scans)[slice(*options.scans)]
        if not scans:
            asked = ":".join("" if end is None else str(end) for end in options.scans)
            raise InputError(
                f"--scans {asked} selects none of the {counts.scans} in {source.label}."
            )
        if self.calibration is not None:
            stages = counts.stages if counts.has_tdi else None
            self.calibration.check_fits(source.instrument, counts.columns, stages, options.planck)
        new_pass = CameraPass if source.is_camera else ScannerPass
        self.first_pass: FirstPass = new_pass(source, bands, scans, options, self.calibration)
        self.layout = self.first_pass.new_layout(
            bands,
            scans,
            *source.image_shape,
            *plan.chunking(source, scans),
            options.products,
            geolocation={
                c.name: c.dtype.name for c in source.geolocation.positions if options.products
            },
            average_lines=options.chain.average_lines,
        )
        self.offsets: alignment.Offsets = {}
        self._offset_advice: list[str] = []
        self.chain = self._chain()
        self.needed_bands = self.chain.bands_to_read(bands)
        self.warnings: list[str] = []

    def _chain(self) -> Chain:
        source = self.source
        return Chain.build(
            wanted=self.layout.bands,
            available=[band for band in source.instrument.bands if band in source.bands],
            rules=band_rules(source, source.counts, self.calibration),
            responses=self.first_pass.responses,
            settings=self.options.chain,
            detectors=source.counts.detectors,
            offsets=self.offsets,
        )

    def align(self, record: journal.Record) -> None:
        """Find the bands' offsets if the chain needs them. It comes after the memory plan, and
        before any image."""
        if self.offsets or not self.chain.needs_offsets:
            return
        source, register = self.source, self.chain.settings.register
        samples = alignment.samples_of(source, self.chain.rules, record)
        offsets = alignment.find_offsets(source.instrument, source.bands, samples)
        has_wide_gap = any(map(alignment.has_wide_gap, self.layout.thermal))
        judged = self.layout.bands if register else self.chain.shared_bands if has_wide_gap else ()
        self._offset_advice = alignment.offset_advice(offsets, judged, register, source.label)
        self.offsets = offsets
        self.chain = self._chain()

    def _chosen_bands(self) -> tuple[Band, ...]:
        instrument, present = self.source.instrument, [band.name for band in self.source.bands]
        names = [instrument.band(name).name for name in self.options.bands or present]
        if missing := [name for name in names if name not in present]:
            raise InputError(
                f"{self.source.label} has no band '{missing[0]}', only {', '.join(present)}."
            )
        bands = tuple(
            b for b in instrument.bands if b.name in names and (b.thermal or self.options.products)
        )
        if not bands:
            raise InputError("Only thermal bands have coefficients, and none is selected.")
        return bands

    def plan(self, remote_output: bool = False, compiling: bool = False) -> plan.Plan:
        remote = remote_output or is_url(self.raw) or not isinstance(self.raw, str)
        stored = sum(a.nbytes for a in self.calibration.arrays.values()) if self.calibration else 0
        return memory.make_plan(
            self.source, self.layout, self.chain, self.options, remote, stored, compiling
        )

    def new_record(self) -> journal.Record:
        """A record that starts with what opening the source met."""
        return journal.Record(
            absent=set(self.source.log.absent), damaged=set(self.source.log.damaged)
        )

    def segment(self, scans: range, record: journal.Record) -> Segment:
        return self.first_pass.segment(scans, self.needed_bands, record)

    def geolocation(
        self, name: str, scans: range, scratch: Scratch, record: journal.Record
    ) -> NDArray[Any]:
        """Some scans' latitudes or longitudes, as (line, column)."""
        coordinate = next(each for each in self.source.geolocation.positions if each.name == name)
        log = ReadLog(self.source.tolerate_damage)
        degrees = coordinate.read(scans, scratch, log)
        note_read(record, name, scans, [0], log)
        grouped = degrees.reshape(-1, self.layout.average_lines, self.layout.columns)
        return mean_degrees(grouped)

    @property
    def histories(self) -> dict[str, BandHistory]:
        """Of the product's thermal bands, once a segment has been calibrated."""
        known = self.first_pass.histories
        return {band.name: known[band.name] for band in self.layout.bands if band.name in known}

    def switched_off(self) -> dict[str, int]:
        """How many of each band's pixels are missing by design; without images, of its lines."""
        layout, scans = self.layout, self.layout.scans
        of_a_scan = layout.lines
        if layout.image_chunks:
            of_a_scan = layout.lines // layout.average_lines * layout.columns
        return {
            name: int(is_off[scans.start : scans.stop].sum()) * of_a_scan
            for name, is_off in self.source.telemetry.switched_off.items()
        }

    def input_warnings(self) -> list[str]:
        return [*self.source.warnings, *self.first_pass.warnings]

    def advice(self) -> list[str]:
        advice = [*self.source.advice, *self.first_pass.advice, *self._offset_advice]
        stated = [band.name for band in self.first_pass.bands_without_noise]
        if stated and self.options.uncertainty:
            advice.append(
                f"No noise is known for {', '.join(stated)}, so the uncertainty has only the "
                "rounding of the counts and stored_gain_uncertainty."
            )
        return advice

    def opening_warnings(self) -> list[str]:
        return [*self.input_warnings(), *self.advice()]

    def gain_warnings(self) -> list[str]:
        return summary.gain_warnings(self.histories, self.layout.scans, self.source.instrument)

    def choose_packing(self, first: Segment) -> None:
        """Find 16-bit encodings that no count can overflow; what has none stays float32."""
        layout, counts = self.layout, self.source.counts
        ranges = {band.name: BandRange() for band in layout.bands}
        for number, scans in enumerate(layout.segments()):
            segment = self.segment(scans, journal.Record()) if number else first
            for name, band_range in ranges.items():
                if (lines := segment.bands[name]).working.any():
                    band_range.include(
                        self.chain.value_range(lines, counts.dtype, counts.stages, layout.columns)
                    )
        thermal = [ranges[band.name] for band in layout.thermal]
        reflective = [ranges[band.name] for band in layout.bands if not band.thermal]
        kelvin = [
            band.model(self.options.planck).temperature(ranges[band.name].highest)
            for band in layout.thermal
        ]
        found = {
            "radiance": pack_range(thermal),
            "brightness_temperature": pack_temperature(np.nanmax([0.0, *kelvin])),
            "corrected_counts": pack_range(reflective),
        }
        found = {name: packing for name, packing in found.items() if name in layout.variables}
        self.layout = replace(layout, packing={name: p for name, p in found.items() if p})
        self.chain = self.chain.repairing_within(
            {name: (each.lowest, each.highest) for name, each in ranges.items()}
        )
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

    def members(self) -> list[Member]:
        """List the product's arrays that are stored whole: its coordinates and its telemetry."""
        layout, source = self.layout, self.source
        members = [*layout.coordinates(), *self.first_pass.members()]

        def add(name: str, values: NDArray[Any] | None, *axes: str, **attributes: Any) -> None:
            if values is not None:
                part = np.array(values[layout.scans.start : layout.scans.stop])
                members.append(member(name, (layout.scan_axis, *axes), part, **attributes))

        add("housing_temperature", source.telemetry.housing_temperatures)
        add(source.times.name, source.times.seconds, **source.times.attributes)
        for name, poses in source.geolocation.poses.items():
            add(name, poses, pose.DIMENSIONS[name])
        if self.chain.settings.register:
            add("encoder_value", source.telemetry.read_encoder(), "encoder_sample")
        return members

    def _options_used(self) -> dict[str, Any]:
        """Those that shape the product."""
        options, layout = self.options, self.layout
        return options.recorded(
            products=list(options.products) or ["coefficients"],
            bands=[band.name for band in layout.bands],
            scans=[layout.scans.start, layout.scans.stop],
            register=options.chain.register,
            average_lines=options.chain.average_lines,
            compressor=options.compressor or "lz4",
        )

    def identity(self) -> dict[str, Any]:
        """What a resume compares, but for the counts and the views."""
        layout, used = self.layout, self._options_used()
        used["compressor"] = Encoding(compressor=used["compressor"]).codec
        definition = json.dumps(self.source.instrument.definition())
        return {
            INPUT_DIGEST: self.source.identity(),
            INSTRUMENT_DIGEST: journal.checksum(definition.encode()),
            "calibration digest": self.calibration and self.calibration.checksum,
            **compared_on_resume(used),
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
            tables = self.first_pass.responses
            tabled = [b.name for b in layout.thermal if isinstance(tables.get(b.name), Table)]
            attributes["table_bands"] = json.dumps(tabled)
        if self.offsets:
            attributes["ground_offsets"] = json.dumps(self.offsets, default=asdict)
        if self.opening_warnings():
            attributes["comment"] = "\n".join(self.opening_warnings())
        return attributes

    def close(self) -> None:
        self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

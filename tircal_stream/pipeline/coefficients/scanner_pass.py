"""A scanner's first pass. After one survey of all the views, it holds only the scans that bear on
those asked for."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np

from tircal_stream.calibration.chain.building import noise_to_nedt
from tircal_stream.calibration.coefficients.blackbodies import ThermalBands
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.fixed import fixed_coefficients
from tircal_stream.calibration.coefficients.laboratory import FlatField, Table
from tircal_stream.calibration.coefficients.mirror import Mirror
from tircal_stream.calibration.coefficients.mirror_sides import (
    BandHistory,
    Side,
    interleaved,
    interleaved_coefficients,
    mirror_sides,
)
from tircal_stream.calibration.coefficients.reflective import reflective_coefficients
from tircal_stream.calibration.coefficients.scanner import granule_coefficients, neighbours_needed
from tircal_stream.calibration.telemetry.clock import follows_gap
from tircal_stream.calibration.telemetry.smoothing import running_mean
from tircal_stream.calibration.telemetry.thermometers import Temperatures, blackbody_temperatures
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band
from tircal_stream.pipeline.coefficients.first_pass import CoefficientArrays, FirstPass, Segment
from tircal_stream.pipeline.coefficients.survey import survey
from tircal_stream.pipeline.coefficients.view_reader import ViewReader, Views
from tircal_stream.pipeline.options import Options
from tircal_stream.product import journal
from tircal_stream.product.calibrations.store import Calibration
from tircal_stream.product.layout import Small, small
from tircal_stream.product.verdict import BlackbodyEvidence
from tircal_stream.readers import Source


class ScannerPass(FirstPass):
    def __init__(
        self,
        source: Source,
        bands: Sequence[Band],
        options: Options,
        calibration: Calibration | None,
    ) -> None:
        self._source, self._planck = source, options.planck
        stored = {b.name: calibration.for_scanner(b) for b in source.bands} if calibration else {}
        tables = {name: each for name, each in stored.items() if isinstance(each, Table)}
        self._flat_fields = {n: each for n, each in stored.items() if isinstance(each, FlatField)}
        self.responses = {
            b.name: tables[b.name] for b in source.bands if b.prefers_table and b.name in tables
        }
        self._with_parts = options.needs_parts
        thermal = [band for band in bands if band.thermal and not band.fixed_calibration]
        needs_thermometers = bool(thermal) and not any(band.name in tables for band in thermal)
        self._temperatures = _blackbody_temperatures(source, needs_thermometers)
        self.warnings = [known.warning for known in self._temperatures if known.warning and thermal]
        self.advice = _lacking_tables([band for band in thermal if band.name not in tables])
        if options.uncertainty and calibration:
            self.advice += calibration.unknown_errors(
                [b for b in bands if b.name in self.responses]
            )
        if options.uncertainty and thermal:
            _refuse_single_views(source)
        if any(band.thermal and band.scan_response for band in source.bands):
            self._mirror = Mirror.of(
                source.telemetry.housing_temperatures, source.telemetry.housing_problem
            )
            self.warnings += self._mirror.warnings
        if source.telemetry.views:
            self._reader = ViewReader(source, calibration)
        scans = source.counts.scans
        self._follows_gap = follows_gap(source.times.seconds, scans)
        self._between_gaps = np.cumsum(self._follows_gap, dtype=np.int64)
        self._sides = mirror_sides(source.instrument.mirror_sides, scans, source.times.seconds)
        self._thermal = {
            band.name: ThermalBands.of([band], options.planck, tables)
            for band in source.bands
            if band.thermal
        }
        self.histories: dict[str, BandHistory] = {}
        self._surveyed: set[str] = set()
        self._lock = threading.Lock()  # a lazy dataset is read from several threads

    def segment(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment:
        source = self._source
        coefficients = self._from_views(
            scans, [b for b in bands if not b.fixed_calibration], record
        )
        for band in bands:
            if band.fixed_calibration:
                whole_counts = source.counts.dtype.kind != "f"
                coefficients[band.name] = fixed_coefficients(
                    source.instrument, band, len(scans), whole_counts, self._with_parts
                )
            if band.thermal and band.scan_response:
                lines = coefficients[band.name]
                coefficients[band.name] = self._mirror.applied_to(lines, scans, self._planck)
            if band.name in source.telemetry.switched_off:
                is_off = source.telemetry.switched_off[band.name][scans.start : scans.stop]
                coefficients[band.name] = coefficients[band.name].missing_in(is_off)
        return Segment(scans, {band.name: coefficients[band.name] for band in bands})

    def _from_views(
        self, scans: range, bands: Sequence[Band], record: journal.Record
    ) -> dict[str, Coefficients]:
        if not bands:
            return {}
        halo = neighbours_needed(self._source.instrument)
        sides = {n: s for n, s in enumerate(self._sides) if s.scans[s.places(scans)].size}
        bearing = [side.scans[side.around(scans, halo)] for side in sides.values()]
        window = range(min(each[0] for each in bearing), max(each[-1] for each in bearing) + 1)
        with self._lock:
            self._survey([band for band in bands if band.name not in self._surveyed], record)
            # The survey has recorded every view already.
            views = self._reader.run(window, bands, journal.Record())
        wanted = [side.scans[side.places(scans)] for side in sides.values()]
        coefficients = {}
        # A band at a time, which keeps the temporaries small.
        for band, (cold, hot) in zip(bands, views, strict=True):
            parts = []
            for (number, side), own in zip(sides.items(), bearing, strict=True):
                of_side = cold[own - window.start], hot[own - window.start]
                lines = self._coefficients(band, of_side, number, side.around(scans, halo))
                parts.append(lines[Side(own).places(scans)])
            coefficients[band.name] = interleaved_coefficients(parts, wanted)
        return coefficients

    def _survey(self, bands: Sequence[Band], record: journal.Record) -> None:
        if bands:
            self.histories |= survey(
                self._reader,
                self._source.instrument,
                bands,
                self._thermal,
                self._temperatures,
                self._follows_gap,
                self._source.telemetry.suspect_gain,
                self._sides,
                record,
            )
            self._surveyed.update(band.name for band in bands)

    def _coefficients(self, band: Band, views: Views, side: int, places: slice) -> Coefficients:
        """For some consecutive scans of one side of the mirror."""
        instrument, scans = self._source.instrument, self._sides[side].scans[places]
        if not band.thermal:
            flat_field = self._flat_fields.get(band.name)
            return reflective_coefficients(
                instrument, band, views, flat_field, self._between_gaps[scans]
            )
        cold, hot = self._temperatures
        return granule_coefficients(
            instrument,
            self._thermal[band.name],
            views,
            (cold[scans], hot[scans]),
            self.histories[band.name].by_side[side][places],
            self._with_parts,
        )

    def blackbodies(
        self, scans: range, bands: Sequence[Band], counts_arrived: bool
    ) -> dict[str, BlackbodyEvidence]:
        histories = [self.histories[band.name] for band in bands if not band.fixed_calibration]
        if not histories:
            return {}
        part = slice(scans.start, scans.stop)
        seen = np.any([history.seen for history in histories], axis=0)[:, part]
        # A scan with nothing in it, such as pads a short scene, says nothing of the blackbodies.
        sent = seen.any(axis=0) | counts_arrived
        if all(band.name in self._source.telemetry.switched_off for band in bands):
            sent &= ~np.all(
                [self._source.telemetry.switched_off[b.name][part] for b in bands], axis=0
            )
        return {
            name: BlackbodyEvidence(known.kelvin[part], known.measured, int((sent & ~own).sum()))
            for name, known, own in zip(("cold", "hot"), self._temperatures, seen, strict=True)
        }

    def members(self, scans: range) -> list[Small]:
        def smoothed(name: str, temperatures: Temperatures) -> Small:
            width = self._source.instrument.smooth_scans
            by_side = [side.scans for side in self._sides]
            means = [
                running_mean(temperatures.kelvin[s], self._between_gaps[s], width) for s in by_side
            ]
            kelvin = interleaved(means, by_side)
            return small(name, "scan", kelvin[scans.start : scans.stop])

        cold, hot = self._temperatures
        return [smoothed("cold_temperature", cold), smoothed("hot_temperature", hot)]

    def coefficient_chunks(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, CoefficientArrays]]:
        if bands:
            yield number, self._arrays(segment, bands)

    def coefficient_part(
        self, scans: range, part: range, bands: Sequence[Band], record: journal.Record
    ) -> CoefficientArrays:
        return self._arrays(self.segment(scans[part.start : part.stop], bands, record), bands)

    def _arrays(self, segment: Segment, bands: Sequence[Band]) -> CoefficientArrays:
        chosen = [segment.bands[band.name] for band in bands]
        return {
            "gain": np.stack([each.gain for each in chosen]),
            "offset": np.stack([each.offset for each in chosen]),
            "nedt": np.stack(
                [noise_to_nedt(each.noise, each.band, self._planck) for each in chosen]
            ),
        }


def _blackbody_temperatures(source: Source, required: bool) -> tuple[Temperatures, Temperatures]:
    try:
        return blackbody_temperatures(
            source.instrument,
            *source.telemetry.readings,
            source.counts.scans,
            source.times.seconds,
            may_lack=not required,
        )
    except InputError as error:
        cold, hot = source.telemetry.readings
        found = {"cold_temperature": cold or source.instrument.cold.space, "hot_temperature": hot}
        lacking = [name for name, readings in found.items() if not readings]
        if lacking and (advice := source.how_to_name(lacking)):
            raise InputError(f"{error} {advice}") from error
        if not source.log.absent:
            raise
        raise InputError(
            f"{error} Chunk {source.log.absent[0]} is absent; zarr-python leaves out a chunk "
            "of zeros unless write_empty_chunks is set."
        ) from error


def _lacking_tables(bands_without: Sequence[Band]) -> list[str]:
    names = [band.name for band in bands_without if band.laboratory_table]
    if not names:
        return []
    return [
        f"No laboratory table for {', '.join(names)}: the two-point line is extrapolated, and may "
        "be kelvins off for scenes far hotter than the blackbodies. Give --calibration."
    ]


def _refuse_single_views(source: Source) -> None:
    if all(view.columns < 2 for view in source.telemetry.views or ()):
        raise InputError(
            f"{source.label} holds one view of each blackbody, which shows no noise, so no "
            "uncertainty can be stated. Leave it out of --products."
        )

"""A scanner's first pass. After one survey of all the views, it holds only the scans that bear on
those asked for."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np

from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.calibration.coefficients.mirror_sides import (
    BandHistory,
    Side,
    interleaved,
    interleaved_coefficients,
    mirror_sides,
)
from tircal_stream.calibration.coefficients.scanner import (
    ScannerSetup,
    ScanTelemetry,
    neighbours_needed,
    scanner_coefficients,
)
from tircal_stream.calibration.telemetry.clock import stretches
from tircal_stream.calibration.telemetry.history import gain_history
from tircal_stream.calibration.telemetry.smoothing import running_mean
from tircal_stream.calibration.telemetry.telemetry import BandSeries, UsualLine
from tircal_stream.calibration.telemetry.thermometers import (
    Temperatures,
    blackbody_temperatures,
    mirror_temperatures,
)
from tircal_stream.calibration.telemetry.views import Views
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band
from tircal_stream.pipeline.coefficients.first_pass import (
    CoefficientArrays,
    FirstPass,
    Segment,
    coefficient_arrays,
)
from tircal_stream.pipeline.coefficients.survey import survey
from tircal_stream.pipeline.coefficients.view_reader import ViewReader
from tircal_stream.pipeline.options import Options
from tircal_stream.product import journal
from tircal_stream.product.calibrations.store import Calibration
from tircal_stream.product.layout import Layout, Member, member
from tircal_stream.product.verdict import BlackbodyEvidence
from tircal_stream.readers import Source


class ScannerPass(FirstPass):
    def __init__(
        self,
        source: Source,
        bands: Sequence[Band],
        scans: range,
        options: Options,
        calibration: Calibration | None,
    ) -> None:
        self._source, self._scans, instrument = source, scans, source.instrument
        self.new_layout = Layout
        self.bands_without_noise = [band for band in bands if band.fixed_calibration]
        stored = {b.name: calibration.for_scanner(b) for b in source.bands} if calibration else {}
        tables = {name: each for name, each in stored.items() if isinstance(each, Table)}
        self.responses = {
            b.name: tables[b.name] for b in source.bands if b.prefers_table and b.name in tables
        }
        whole_counts = source.counts.dtype.kind != "f"
        self._setup = ScannerSetup(
            instrument, options.planck, whole_counts, options.needs_parts, stored
        )
        thermal = [band for band in bands if band.thermal and not band.fixed_calibration]
        needs_thermometers = bool(thermal) and not any(band.name in tables for band in thermal)
        self._temperatures = _blackbody_temperatures(source, needs_thermometers)
        self.warnings = [known.warning for known in self._temperatures if known.warning and thermal]
        self.advice = _missing_tables([band for band in thermal if band.name not in tables])
        if options.uncertainty and calibration:
            self.advice += calibration.unknown_errors(
                [b for b in bands if b.name in self.responses]
            )
        if options.uncertainty and thermal:
            _refuse_single_views(source)
        self._mirror = None
        if any(band.thermal and band.scan_response for band in source.bands):
            housing = source.telemetry.housing_temperatures, source.telemetry.housing_problem
            self._mirror = mirror_temperatures(*housing)
            self.warnings += [self._mirror.warning] if self._mirror.warning else []
        self._reader = ViewReader(source, calibration)
        self._stretch = stretches(source.times.seconds, source.counts.scans)
        self._sides = mirror_sides(
            instrument.mirror_sides, source.counts.scans, source.times.seconds
        )
        self.histories: dict[str, BandHistory] = {}
        self._surveyed: set[str] = set()
        self._lock = threading.Lock()  # a lazy dataset is read from several threads

    def segment(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment:
        halo = neighbours_needed(self._source.instrument)
        sides = {n: s for n, s in enumerate(self._sides) if s.scans[s.places(scans)].size}
        bearing = [side.scans[side.around(scans, halo)] for side in sides.values()]
        window = range(min(each[0] for each in bearing), max(each[-1] for each in bearing) + 1)
        views = self._views(window, [band for band in bands if not band.fixed_calibration], record)
        wanted = [side.scans[side.places(scans)] for side in sides.values()]
        cold, hot = self._temperatures
        coefficients = {}
        # A band at a time, which keeps the temporaries small.
        for band in bands:
            seen, history, parts = views.get(band.name), self.histories.get(band.name), []
            for (number, side), own in zip(sides.items(), bearing, strict=True):
                telemetry = ScanTelemetry(
                    self._stretch[own],
                    seen and (seen[0][own - window.start], seen[1][own - window.start]),
                    (cold[own], hot[own]),
                    self._mirror[own] if self._mirror else None,
                    {band.name: history.by_side[number][side.around(scans, halo)]}
                    if history
                    else {},
                )
                [lines] = scanner_coefficients(self._setup, [band], telemetry)
                parts.append(lines[Side(own).places(scans)])
            lines = interleaved_coefficients(parts, wanted)
            if (is_off := self._source.telemetry.switched_off.get(band.name)) is not None:
                lines = lines.missing_in(is_off[scans.start : scans.stop])
            coefficients[band.name] = lines
        return Segment(scans, coefficients)

    def _views(
        self, scans: range, bands: Sequence[Band], record: journal.Record
    ) -> dict[str, Views]:
        """Read these scans' views, after a survey of the whole granule for any band that is new."""
        with self._lock, np.errstate(all="ignore"):
            if new := [band for band in bands if band.name not in self._surveyed]:
                found = survey(self._reader, self._setup, new, self._temperatures, record)
                self.histories |= {name: self._history(name, *each) for name, each in found.items()}
                self._surveyed.update(band.name for band in new)
            # The survey has recorded every view already.
            views = self._reader.run(scans, bands, journal.Record())
        return {band.name: each for band, each in zip(bands, views, strict=True)}

    def _history(self, band: str, series: BandSeries, usual: UsualLine) -> BandHistory:
        (cold, hot), tolerance = self._temperatures, self._source.instrument.gain_tolerance
        suspect = self._source.telemetry.suspect_gain.get(band, np.zeros(len(self._stretch), bool))
        by_side = [
            gain_history(
                series[s], usual, (cold[s], hot[s]), self._stretch[s], suspect[s], tolerance
            )
            for s in (side.scans for side in self._sides)
        ]
        return BandHistory(self._sides, by_side)

    def blackbodies(
        self, bands: Sequence[Band], counts_arrived: bool
    ) -> dict[str, BlackbodyEvidence]:
        histories = [self.histories[band.name] for band in bands if not band.fixed_calibration]
        if not histories:
            return {}
        part = slice(self._scans.start, self._scans.stop)
        seen = np.any([history.seen for history in histories], axis=0)[part].T
        # A scan with nothing in it, such as pads a short scene, says nothing of the blackbodies.
        sent = seen.any(axis=0) | counts_arrived
        switched_off = self._source.telemetry.switched_off
        if all(band.name in switched_off for band in bands):
            sent &= ~np.all([switched_off[band.name][part] for band in bands], axis=0)
        return {
            name: BlackbodyEvidence(known.kelvin[part], known.measured, int((sent & ~own).sum()))
            for name, known, own in zip(("cold", "hot"), self._temperatures, seen, strict=True)
        }

    def members(self) -> list[Member]:
        width, sides = self._source.instrument.smooth_scans, [side.scans for side in self._sides]
        members = []
        for name, known in zip(("cold", "hot"), self._temperatures, strict=True):
            means = [running_mean(known.kelvin[own], self._stretch[own], width) for own in sides]
            kelvin = interleaved(means, sides)[self._scans.start : self._scans.stop]
            members.append(member(f"{name}_temperature", ("scan",), kelvin))
        return members

    def coefficient_chunks(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, CoefficientArrays]]:
        if bands:
            lines = [segment.bands[band.name] for band in bands]
            yield number, coefficient_arrays(bands, lines, self._setup.planck)

    def coefficient_part(
        self, part: range, bands: Sequence[Band], record: journal.Record
    ) -> CoefficientArrays:
        segment = self.segment(self._scans[part.start : part.stop], bands, record)
        return coefficient_arrays(bands, list(segment.bands.values()), self._setup.planck)


def _blackbody_temperatures(source: Source, required: bool) -> tuple[Temperatures, Temperatures]:
    try:
        return blackbody_temperatures(
            source.instrument,
            *source.telemetry.readings,
            source.counts.scans,
            source.times.seconds,
            required=required,
        )
    except InputError as error:
        cold, hot = source.telemetry.readings
        found = {"cold_temperature": cold or source.instrument.cold.space, "hot_temperature": hot}
        missing = [name for name, readings in found.items() if not readings]
        if missing and (advice := source.how_to_name(missing)):
            raise InputError(f"{error} {advice}") from error
        if not source.log.absent:
            raise
        raise InputError(
            f"{error} Chunk {source.log.absent[0]} is absent; zarr-python leaves out a chunk "
            "of zeros unless write_empty_chunks is set."
        ) from error


def _missing_tables(bands_without: Sequence[Band]) -> list[str]:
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

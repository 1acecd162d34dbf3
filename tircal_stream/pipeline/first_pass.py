"""The first pass: coefficients for a run of scans, from the views or a stored calibration.

It reads no Earth counts. After one survey of the views it holds only the scans that bear on those
asked for. So memory does not grow with the granule, and a subset equals the same scans of a full
run.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np

from tircal_stream.calibration.store import Calibration
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Band
from tircal_stream.pipeline.options import Options
from tircal_stream.pipeline.survey import survey
from tircal_stream.pipeline.view_reader import ViewReader, Views
from tircal_stream.product import journal
from tircal_stream.product.layout import Small, small
from tircal_stream.radiometry.blackbodies import ThermalBands
from tircal_stream.radiometry.clock import follows_gap
from tircal_stream.radiometry.coefficients import Coefficients, camera_coefficients, noise_to_nedt
from tircal_stream.radiometry.history import GainHistory
from tircal_stream.radiometry.laboratory import FlatField
from tircal_stream.radiometry.reflective import reflective_coefficients
from tircal_stream.radiometry.scanner import granule_coefficients, neighbours_needed
from tircal_stream.radiometry.smoothing import running_mean
from tircal_stream.radiometry.thermometers import blackbody_temperatures
from tircal_stream.sources import Source
from tircal_stream.spectral.model import Floats

Segment = Mapping[str, Coefficients]  # by band name
Stored = tuple[Floats, Floats, Floats]  # gain, offset and nedt, the band axis first


class FirstPass(ABC):
    warnings: list[str]
    exposures: Floats | None = None
    histories: Mapping[str, GainHistory] = MappingProxyType({})  # of the bands calibrated so far

    @abstractmethod
    def coefficients(
        self, scans: range, bands: Sequence[Band], record: journal.Record
    ) -> Segment: ...

    @abstractmethod
    def members(self, scans: range) -> list[Small]:
        """The product's arrays with one value for each scan."""

    @abstractmethod
    def stored(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, Stored]]:
        """The coefficient chunks that go with a segment, each with its index."""


class ScannerPass(FirstPass):
    def __init__(
        self,
        source: Source,
        bands: Sequence[Band],
        options: Options,
        calibration: Calibration | None,
    ) -> None:
        self._source, self._options, self._calibration = source, options, calibration
        self._stored = (
            {b.name: calibration.for_scanner(b) for b in source.bands} if calibration else {}
        )
        thermal = [band for band in bands if band.thermal]
        try:
            self._temperatures = blackbody_temperatures(
                source.instrument,
                *source.readings,
                source.counts.scans,
                source.scan_times,
                may_lack=not thermal or any(self._stored.get(band.name) for band in thermal),
            )
        except InputError as error:
            if not source.log.absent:
                raise
            raise InputError(
                f"{error} Chunk {source.log.absent[0]} is absent; zarr-python leaves out a chunk "
                "of zeros unless write_empty_chunks is set."
            ) from error
        self.warnings = [known.warning for known in self._temperatures if known.warning and thermal]
        if untabled := [
            b.name for b in thermal if b.laboratory_table and not self._stored.get(b.name)
        ]:
            self.warnings.append(
                f"No laboratory table for {', '.join(untabled)}: the two-point line is "
                "extrapolated, "
                "and may be kelvins off for scenes far hotter than the blackbodies. "
                "Give --calibration."
            )
        assert source.views is not None
        if options.uncertainty and max(view.columns for view in source.views) < 2:
            raise InputError(
                f"{source.label} holds one view of each blackbody, which shows no noise, so no "
                "uncertainty can be stated. Leave it out of --products."
            )

        self._reader = ViewReader(source, calibration, options.on_error == "flag")
        self._follows_gap = follows_gap(source.scan_times, source.counts.scans)
        self._between_gaps = np.cumsum(self._follows_gap, dtype=np.int64)
        self._thermal = {
            band.name: ThermalBands.of([band], options.planck, self._stored)
            for band in source.bands
            if band.thermal
        }
        self.histories: dict[str, GainHistory] = {}
        self._surveyed: set[str] = set()
        self._lock = threading.Lock()  # a lazy dataset is read from several threads

    def coefficients(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment:
        source, reach = self._source, neighbours_needed(self._source.instrument)
        window = range(max(scans.start - reach, 0), min(scans.stop + reach, source.counts.scans))
        with self._lock:
            self._survey([band for band in bands if band.name not in self._surveyed], record)
            # The survey has recorded every view already.
            views = self._reader.run(window, bands, journal.Record())
        wanted = slice(scans.start - window.start, scans.stop - window.start)
        return {
            # A band at a time, which keeps the temporaries small.
            band.name: self._band_coefficients(band, own, window)[wanted].copy()
            for band, own in zip(bands, views, strict=True)
        }

    def _survey(self, bands: Sequence[Band], record: journal.Record) -> None:
        if bands:
            self.histories |= survey(
                self._reader,
                self._source.instrument,
                bands,
                self._thermal,
                self._temperatures,
                self._follows_gap,
                record,
            )
            self._surveyed.update(band.name for band in bands)

    def _band_coefficients(self, band: Band, views: Views, window: range) -> Coefficients:
        instrument, scans = self._source.instrument, slice(window.start, window.stop)
        if not band.thermal:
            stored = self._stored.get(band.name)
            flat_field = stored if isinstance(stored, FlatField) else None
            return reflective_coefficients(
                instrument, band, views, flat_field, self._between_gaps[scans]
            )
        cold, hot = self._temperatures
        return granule_coefficients(
            instrument,
            self._thermal[band.name],
            views,
            (cold[scans], hot[scans]),
            self.histories[band.name][scans],
        )

    def members(self, scans: range) -> list[Small]:
        width, chosen = self._source.instrument.smooth_scans, slice(scans.start, scans.stop)
        return [
            small(name, "scan", running_mean(known.kelvin, self._between_gaps, width)[chosen])
            for name, known in zip(
                ("cold_temperature", "hot_temperature"), self._temperatures, strict=True
            )
        ]

    def stored(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, Stored]]:
        chosen = [segment[band.name] for band in bands]
        if chosen:
            nedt = [noise_to_nedt(each.noise, each.band, self._options.planck) for each in chosen]
            yield (
                number,
                (
                    np.stack([c.gain for c in chosen]),
                    np.stack([c.offset for c in chosen]),
                    np.stack(nedt),
                ),
            )


class CameraPass(FirstPass):
    exposures: Floats

    def __init__(
        self,
        source: Source,
        bands: Sequence[Band],
        scans: range,
        options: Options,
        calibration: Calibration | None,
    ) -> None:
        if calibration is None:
            raise InputError(
                f"'{source.instrument.name}' is a frame camera with no blackbodies, so it needs "
                "--calibration. Make one with `tircal lab fit`."
            )
        self._planck = options.planck
        self._maps = {band.name: calibration.for_camera(band) for band in bands}
        maps = self._maps[bands[0].name]
        self._seconds = integration_times(source, maps.times)
        chosen = self._seconds[scans.start : scans.stop]
        self.exposures = np.unique(chosen[np.isfinite(chosen)])
        if not self.exposures.size:
            raise InputError(f"No frame of {source.label} has a positive integration_time.")
        maps.check_times(self.exposures, source.label)
        untimed = int(np.isnan(chosen).sum())
        self.warnings = [
            f"No integration time, and so no calibration, for {counted(untimed, 'frame')}."
        ] * bool(untimed)

    def coefficients(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment:
        seconds = self._seconds[scans.start : scans.stop]
        return {
            b.name: camera_coefficients(b, self._planck, self._maps[b.name], seconds) for b in bands
        }

    def members(self, scans: range) -> list[Small]:
        return [
            small("integration_time", "frame", self._seconds[scans.start : scans.stop]),
            small("exposure", "exposure", self.exposures),
        ]

    def exposure(self, index: int, bands: Sequence[Band]) -> Stored:
        maps = [self._maps[band.name].at(self.exposures[index]) for band in bands]
        nedt = [
            noise_to_nedt(m.noise, band, self._planck) for m, band in zip(maps, bands, strict=True)
        ]
        gain, offset = [m.gain for m in maps], [m.offset for m in maps]
        return np.stack(gain)[:, None], np.stack(offset)[:, None], np.stack(nedt)[:, None]

    def stored(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, Stored]]:
        for index in range(len(self.exposures) if number == 0 else 0):
            yield index, self.exposure(index, bands)


def integration_times(source: Source, calibrated: Floats) -> Floats:
    """Each frame's: the granule's own, else the instrument's, else the calibration's only one.

    NaN if it is invalid. A calibration whose series stated no time has 0, and so have its frames.
    """
    seconds = source.integration_times
    if seconds is not None:
        seconds = np.where(seconds > 0, seconds, np.nan)
        if calibrated[0]:
            return seconds
        if len(np.unique(seconds[seconds > 0])) > 1:
            raise InputError(
                f"{source.label} has several integration times, and the calibration's series "
                "stated none. Fit it again with an integration_time."
            )
        return seconds * 0
    stated = source.instrument.integration_time if calibrated[0] else None
    if stated is None and len(calibrated) > 1:
        raise InputError(
            f"{source.label} has no integration_time. Add that array, or set integration_time in "
            "the instrument file."
        )
    return np.full(source.counts.scans, stated or calibrated[0])

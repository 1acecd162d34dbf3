"""The first pass: coefficients for a run of scans, from the views or a stored calibration.

It reads no Earth counts, and only the scans that bear on those asked for, so memory does not grow
with the granule and a subset equals the same scans of a full run.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tircal_stream.calibration.store import Calibration
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import Band
from tircal_stream.pipeline.options import Options
from tircal_stream.product import journal
from tircal_stream.product.layout import Small, small
from tircal_stream.radiometry import views as view_steps
from tircal_stream.radiometry.coefficients import Coefficients, camera_coefficients, noise_to_nedt
from tircal_stream.radiometry.counts import UNKNOWN_CLIPS, Clips, CountRules
from tircal_stream.radiometry.scanner import scanner_coefficients
from tircal_stream.radiometry.thermometers import blackbody_temperatures
from tircal_stream.scratch import Scratch
from tircal_stream.sources import Source
from tircal_stream.sources.cube import Cube
from tircal_stream.spectral.model import Floats
from tircal_stream.storage.arrays import ReadLog

Segment = Mapping[str, Coefficients]  # by band name
Stored = tuple[Floats, Floats, Floats]  # gain, offset and nedt, the band axis first

VIEW_PIECE_BYTES = 1_000_000


def count_rules(source: Source, cube: Cube, measured: Clips = UNKNOWN_CLIPS) -> CountRules:
    """The instrument's rules, tightened by the file's format and by what a laboratory saw."""
    rules = CountRules.of(source.instrument, cube.dtype, cube.has_tdi, cube.fill, measured)
    return replace(rules, read=replace(rules.read, lowest=max(rules.read.lowest, cube.lowest)))


def band_rules(
    source: Source, cube: Cube, calibration: Calibration | None
) -> dict[str, CountRules]:
    """Each band's rules, by name."""
    if calibration is None:
        return dict.fromkeys((band.name for band in source.bands), count_rules(source, cube))
    return {
        band.name: count_rules(source, cube, calibration.clips(band, source.instrument))
        for band in source.bands
    }


def note_read(
    record: journal.Record, member: str, scans: range, bands: Sequence[int], log: ReadLog
) -> None:
    record.reads.add(journal.Read(member, scans.start, scans.stop, tuple(bands), log.digest))
    record.absent.update(log.absent)
    record.damaged.update(log.damaged)


def view_piece_scans(cube: Cube) -> int:
    """How many scans of views to read at once: whole chunks, if they are of a modest size."""
    scan_bytes = cube.bands * cube.stages * cube.detectors * cube.columns * cube.dtype.itemsize
    scans = max(VIEW_PIECE_BYTES // scan_bytes, 1)
    return scans - scans % cube.scan_step or scans


class FirstPass(ABC):
    warnings: list[str]
    exposures: Floats | None = None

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

    def _levels(
        self, member: str, cube: Cube, scans: range, bands: Sequence[Band], record: journal.Record
    ) -> list[view_steps.Levels]:
        source, scratch = self._source, Scratch()
        indices = source.stored_indices(bands)
        ascending, rules = sorted(indices), band_rules(source, cube, self._calibration)
        result = np.empty((len(bands), 4, len(scans), cube.detectors))
        step = view_piece_scans(cube)
        for start in range(scans.start - scans.start % step, scans.stop, step):
            piece = range(max(start, scans.start), min(start + step, scans.stop))
            log = ReadLog(self._options.on_error == "flag")
            reads, absent = cube.read(piece, ascending, scratch, log)
            note_read(record, member, piece, ascending, log)
            for position, index in enumerate(ascending):
                result[
                    indices.index(index), :, piece.start - scans.start : piece.stop - scans.start
                ] = view_steps.reduce_views(
                    reads[position],
                    None if absent is None else absent[position],
                    rules[source.bands[index].name],
                    source.instrument.view_statistic,
                    scratch,
                )
        return [view_steps.Levels.of(each[:, :, None], cube.dtype.kind != "f") for each in result]

    def coefficients(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment:
        source = self._source
        assert source.views is not None
        window = view_steps.scans_needed(scans, source.counts.scans, source.instrument)
        cold = self._levels("cold", source.views[0], window, bands, record)
        hot = self._levels("hot", source.views[1], window, bands, record)
        low, high = (known[window.start : window.stop] for known in self._temperatures)
        return {
            # A band at a time, which keeps the temporaries small.
            band.name: scanner_coefficients(
                source.instrument, [band], self._options.planck, views, (low, high), self._stored
            )[band.name][scans.start - window.start : scans.stop - window.start]
            for band, views in zip(bands, zip(cold, hot, strict=True), strict=True)
        }

    def members(self, scans: range) -> list[Small]:
        width = self._source.instrument.smooth_scans
        return [
            small(
                name, "scan", view_steps.running_mean(known.kelvin, width)[scans.start : scans.stop]
            )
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

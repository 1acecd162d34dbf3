"""One sweep over all of a granule's views, for what must be decided for the granule as a whole."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct, field

from tircal_stream.arraymath import Indices, Mask
from tircal_stream.calibration.coefficients.mirror_sides import BandHistory, Side
from tircal_stream.calibration.coefficients.scanner import ScannerSetup
from tircal_stream.calibration.telemetry import screening
from tircal_stream.calibration.telemetry.history import gain_history
from tircal_stream.calibration.telemetry.telemetry import BandSeries, Telemetry, UsualLine
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.calibration.telemetry.views import Views
from tircal_stream.instrument import Band
from tircal_stream.pipeline.coefficients.view_reader import ViewReader
from tircal_stream.product import journal

# Neither depends on the bands asked for, nor on the chunks, so no decision does.
_BLOCK_LINES = 24_576  # of one band
_SAMPLE_SCANS = 48


def block_scans(detectors: int) -> int:
    return max(_BLOCK_LINES // detectors, _SAMPLE_SCANS)


class _Totals(Struct):
    """What the sweep has gathered of one band."""

    usual: UsualLine | None = None
    series: list[BandSeries] = field(default_factory=list)
    backwards_lines: int = 0
    measured_lines: int = 0


def survey(
    reader: ViewReader,
    setup: ScannerSetup,
    bands: Sequence[Band],
    temperatures: tuple[Temperatures, Temperatures],
    stretch: Indices,
    suspect_gain: Mapping[str, Mask],
    sides: Sequence[Side],
    record: journal.Record,
) -> dict[str, BandHistory]:
    """The history of each thermal band. Every band's views are read, and go in the `record`."""
    instrument = setup.instrument
    scans, step = range(len(stretch)), block_scans(instrument.detectors)
    totals = {band.name: _Totals() for band in bands if band.thermal}

    def screen(
        band: Band, views: Views, chosen: slice | list[int]
    ) -> tuple[screening.ScreenedViews, Telemetry]:
        known = temperatures[0][chosen], temperatures[1][chosen]
        group = setup.thermal([band])
        screened = screening.screen_views(group, views, known)
        return screened, Telemetry.of(group, screened, known)

    with np.errstate(all="ignore"):
        # A granule longer than a block gives each detector's usual line from an even sample.
        if len(scans) > step and totals:
            sample = np.linspace(0, scans[-1], _SAMPLE_SCANS).round().astype(int).tolist()
            sampled = [band for band in bands if band.thermal]
            for band, views in zip(sampled, reader.sample(sample, sampled), strict=True):
                totals[band.name].usual = UsualLine.of(screen(band, views, sample)[1])
        for start in scans[::step]:
            block = slice(start, start + step)
            for band, views in zip(bands, reader.run(scans[block], bands, record), strict=True):
                if not band.thermal:
                    continue
                screened, telemetry = screen(band, views, block)
                own = totals[band.name]
                own.usual = own.usual or UsualLine.of(telemetry)
                own.series.append(BandSeries.of(telemetry, own.usual))
                own.backwards_lines += int(screened.backwards.sum())
                own.measured_lines += int(screened.measured.sum())

        histories = {}
        for name, own in totals.items():
            band = instrument.band(name)
            screening.refuse_swapped(instrument, band, own.backwards_lines, own.measured_lines)
            assert own.usual is not None
            series = BandSeries.join(own.series)
            suspect = suspect_gain.get(name, np.zeros(len(scans), bool))
            by_side = [
                gain_history(
                    series[side.scans],
                    own.usual,
                    (temperatures[0][side.scans], temperatures[1][side.scans]),
                    stretch[side.scans],
                    suspect[side.scans],
                    instrument.gain_tolerance,
                )
                for side in sides
            ]
            histories[name] = BandHistory(sides, by_side)
    return histories

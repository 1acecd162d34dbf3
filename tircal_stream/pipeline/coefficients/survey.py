"""One sweep over all of a granule's views, for what must be decided for the granule as a whole."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tircal_stream.calibration.coefficients.scanner import ScannerSetup
from tircal_stream.calibration.telemetry.screening import (
    ScreenedViews,
    refuse_swapped,
    screen_views,
)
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


def survey(
    reader: ViewReader,
    setup: ScannerSetup,
    bands: Sequence[Band],
    temperatures: tuple[Temperatures, Temperatures],
    record: journal.Record,
) -> dict[str, tuple[BandSeries, UsualLine]]:
    """Reduce each thermal band's telemetry to a few numbers a scan, and its detectors' usual lines.

    Every band's views are read, and go in the `record`.
    """
    scans, step = range(len(temperatures[0].kelvin)), block_scans(setup.instrument.detectors)
    thermal = [band for band in bands if band.thermal]
    usual: dict[Band, UsualLine] = {}
    series: dict[Band, list[BandSeries]] = {band: [] for band in thermal}
    backwards, measured = Counter[Band](), Counter[Band]()  # lines

    def screen(
        band: Band, views: Views, chosen: slice | list[int]
    ) -> tuple[ScreenedViews, Telemetry]:
        group, known = setup.thermal([band]), (temperatures[0][chosen], temperatures[1][chosen])
        screened = screen_views(group, views, known)
        return screened, Telemetry.of(group, screened, known)

    # A granule longer than a block gives each detector's usual line from an even sample.
    if len(scans) > step and thermal:
        sample = np.linspace(0, scans[-1], _SAMPLE_SCANS).round().astype(int).tolist()
        for band, views in zip(thermal, reader.sample(sample, thermal), strict=True):
            usual[band] = UsualLine.of(screen(band, views, sample)[1])
    for start in scans[::step]:
        block = slice(start, start + step)
        for band, views in zip(bands, reader.run(scans[block], bands, record), strict=True):
            if band.thermal:
                screened, telemetry = screen(band, views, block)
                usual[band] = usual.get(band) or UsualLine.of(telemetry)
                series[band].append(BandSeries.of(telemetry, usual[band]))
                backwards[band] += int(screened.backwards.sum())
                measured[band] += int(screened.measured.sum())
    for band in thermal:
        refuse_swapped(setup.instrument, band, backwards[band], measured[band])
    return {band.name: (BandSeries.join(series[band]), usual[band]) for band in thermal}

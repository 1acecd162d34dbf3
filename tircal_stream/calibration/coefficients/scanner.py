"""From a scanner's telemetry to its coefficients: the one way there, for every entry point."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import Indices
from tircal_stream.calibration.coefficients.blackbodies import Stored, ThermalBands
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.fixed import fixed_coefficients
from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.calibration.coefficients.reflective import reflective_coefficients
from tircal_stream.calibration.coefficients.thermal import thermal_coefficients
from tircal_stream.calibration.telemetry.history import GainHistory
from tircal_stream.calibration.telemetry.neighbours import REACH
from tircal_stream.calibration.telemetry.screening import NOISE_REACH
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.calibration.telemetry.views import Views
from tircal_stream.flags import Quality
from tircal_stream.instrument import Band, Instrument, Planck


class ScanTelemetry(Struct, frozen=True):
    """The telemetry of consecutive scans of one mirror side. What no band needs may be None."""

    stretch: Indices  # (scan,): numbers the runs of scans between gaps in time
    views: Views | None
    temperatures: tuple[Temperatures, Temperatures] | None  # of the cold and the hot blackbody
    mirror: Temperatures | None
    histories: Mapping[str, GainHistory] = {}  # what each band's gain did, if that is known


class ScannerSetup(Struct, frozen=True):
    """What stays the same from scan to scan."""

    instrument: Instrument
    planck: Planck
    whole_counts: bool  # the Earth counts are integers
    with_parts: bool  # the variance is wanted in its independent, structured and common parts
    stored: Stored = {}

    def thermal(self, bands: Sequence[Band]) -> ThermalBands:
        return ThermalBands.of(self.instrument, bands, self.planck, self.stored)


def neighbours_needed(instrument: Instrument) -> int:
    """Count the scans either side that can bear on a line: lenders, the scans that are averaged
    into them, and the neighbours by which all those are judged."""
    judges = REACH + 2 + NOISE_REACH
    return instrument.max_gap_scans + instrument.smooth_scans - 1 + judges


def scanner_coefficients(
    setup: ScannerSetup, bands: Sequence[Band], telemetry: ScanTelemetry
) -> list[Coefficients]:
    """Compute the coefficients of `bands`, which lie in this order in the telemetry's views.

    With a history, lines are tested against their neighbours, smoothed and borrowed, so a scan's
    result is final once it has `neighbours_needed` on either side.
    """
    instrument, found = setup.instrument, {}
    # Thermal bands go together where they can, or NumPy's cost per call would dominate one scan.
    groups: dict[str, list[int]] = {}
    for index, band in enumerate(bands):
        stored = setup.stored.get(band.name)
        if band.fixed_calibration:
            found[index] = fixed_coefficients(
                instrument, band, len(telemetry.stretch), setup.whole_counts, setup.with_parts
            )
        elif band.thermal:
            goes_alone = stored or band.name in telemetry.histories
            groups.setdefault(band.name if goes_alone else "", []).append(index)
        else:
            assert not isinstance(stored, Table)
            views = _views_of(telemetry, [index])
            found[index] = reflective_coefficients(
                instrument, band, views, stored, telemetry.stretch
            )
    for name, indices in groups.items():
        assert telemetry.temperatures is not None
        group, views = setup.thermal([bands[n] for n in indices]), _views_of(telemetry, indices)
        lines = thermal_coefficients(
            group, views, telemetry.temperatures, telemetry.histories.get(name), setup.with_parts
        )
        found.update(zip(indices, lines, strict=True))
    return [_with_mirror(found[n], telemetry.mirror, setup.planck) for n in range(len(bands))]


def _views_of(telemetry: ScanTelemetry, bands: list[int]) -> Views:
    assert telemetry.views is not None
    return telemetry.views[0].bands(bands), telemetry.views[1].bands(bands)


def _with_mirror(lines: Coefficients, mirror: Temperatures | None, planck: Planck) -> Coefficients:
    """Add the scan mirror's own emission, which a thermal band's `scan_response` takes out."""
    if not (lines.band.thermal and lines.band.scan_response):
        return lines
    assert mirror is not None
    interpolated = mirror.held[:, None] & lines.working
    return replace(
        lines,
        mirror_radiance=lines.band.model(planck).radiance(mirror.kelvin),
        flags=lines.flags | interpolated * np.uint8(Quality.FALLBACK_CALIBRATION),
    )

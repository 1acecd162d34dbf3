"""The four inputs of each two-point line, and the responsivity that they imply.

Responsivity is counts per unit of radiance, the reciprocal of the gain. The tests over time use it
because it is linear in the views, and stays finite whatever they suffer.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from tircal_stream.arraymath import Indices, Mask, finite_median
from tircal_stream.calibration.coefficients.blackbodies import ThermalBands
from tircal_stream.calibration.telemetry.neighbours import MEDIAN_ERROR
from tircal_stream.calibration.telemetry.screening import ScreenedViews
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.calibration.telemetry.views import Levels, contrast_error
from tircal_stream.instrument.spectral.model import Floats


class Telemetry(Struct, frozen=True, dict=True):
    """Arrays are (scan, band, detector), or broadcast to that."""

    cold: Levels
    hot: Levels
    cold_radiance: Floats
    hot_radiance: Floats

    @classmethod
    def of(
        cls, group: ThermalBands, views: ScreenedViews, known: tuple[Temperatures, Temperatures]
    ) -> "Telemetry":
        return cls(views.cold, views.hot, *group.radiances(known))

    @cached_property
    def span(self) -> Floats:
        """Hot minus cold radiance; NaN unless it is positive."""
        span = self.hot_radiance - self.cold_radiance
        return np.where(span > 0, span, np.nan)

    @cached_property
    def responsivity(self) -> Floats:
        return (self.hot.level - self.cold.level) / self.span

    @cached_property
    def noise(self) -> Floats:
        """The standard error of the responsivity, from the views' scatter; NaN with one view."""
        return contrast_error(self.cold, self.hot) / self.span

    @property
    def dark_count(self) -> Floats:
        """Where the line meets zero radiance."""
        return self.cold.level - self.responsivity * self.cold_radiance


class UsualLine(Struct, frozen=True):
    """Each detector's median line over a granule. Arrays are (band, detector)."""

    responsivity: Floats
    dark_count: Floats

    @classmethod
    def of(cls, sample: Telemetry) -> "UsualLine":
        return cls(finite_median(sample.responsivity, 0), finite_median(sample.dark_count, 0))


class BandSeries(Struct, frozen=True):
    """One band as a whole, scan by scan: the median over its detectors, each against its own usual
    line. These few numbers a scan are all that is kept of a whole granule's views."""

    responsivity: Floats  # 1 is the usual
    noise: Floats
    dark: Floats  # how far the dark count has moved, as radiance
    cold_radiance: Floats
    span: Floats
    cold_seen: Mask  # by any detector
    hot_seen: Mask

    @classmethod
    def of(cls, telemetry: Telemetry, usual: UsualLine) -> "BandSeries":
        def over_detectors(values: Floats) -> Floats:
            return finite_median(values[:, 0], 1)

        relative = telemetry.responsivity / usual.responsivity
        detectors = np.isfinite(relative[:, 0]).sum(axis=1)
        gained = np.minimum(MEDIAN_ERROR / np.sqrt(np.maximum(detectors, 1)), 1)
        return cls(
            responsivity=over_detectors(relative),
            noise=gained * over_detectors(telemetry.noise / np.abs(usual.responsivity)),
            dark=over_detectors((telemetry.dark_count - usual.dark_count) / usual.responsivity),
            cold_radiance=telemetry.cold_radiance.ravel(),
            span=telemetry.span.ravel(),
            cold_seen=np.asarray(telemetry.cold.usable.any(axis=(1, 2))),
            hot_seen=np.asarray(telemetry.hot.usable.any(axis=(1, 2))),
        )

    def __getitem__(self, scans: Indices) -> "BandSeries":
        return BandSeries(*(array[scans] for array in astuple(self)))

    @classmethod
    def join(cls, parts: Sequence["BandSeries"]) -> "BandSeries":
        return cls(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))


def is_pure_gain_change(
    responsivity_change: Floats,
    dark_change: Floats,
    dark_scatter: Floats | float,
    cold_radiance: Floats,
) -> Mask:
    """Whether both views moved in proportion, as only a real change of gain moves them.

    Such a change turns the line about its dark count. A wrong view or temperature turns it about
    the other blackbody, which moves the dark count by the change times the cold radiance, or more.
    A cold view of space cannot tell the two apart.
    """
    if_faulty = np.abs(responsivity_change) * cold_radiance
    return np.asarray(np.maximum(np.abs(dark_change), 4 * dark_scatter) < if_faulty / 2)

"""Fill in a reference that a line lacks from the same detector's in the scans nearby."""

from typing import NamedTuple

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Indices, Mask
from tircal_stream.calibration.telemetry.neighbours import Bounds
from tircal_stream.instrument.spectral.model import Floats


class Point(NamedTuple):
    """One end of the two-point line. Arrays are (scan, band, detector)."""

    counts: Floats  # NaN where the line lacks this reference
    counts_variance: Floats
    radiance: Floats
    radiance_variance: Floats
    noise_variance: Floats  # of a single count


class Lenders(Struct, frozen=True):
    """The lines that borrow, and for each the scans before and after it that lend.

    With a lender on one side only, both are that one.
    """

    borrowers: Mask
    places: tuple[Indices, ...]  # of the borrowers: scan, band and detector
    before: Indices
    after: Indices

    @classmethod
    def find(cls, missing: Mask, usable: Mask, stretch: Indices, reach: int) -> "Lenders":
        """For the `missing` lines, the nearest `usable` ones within `reach` in their stretch."""
        first, stop = (bound[:, None, None] for bound in Bounds.of(stretch, reach))
        scans = np.arange(len(usable))[:, None, None]
        before = np.maximum.accumulate(np.where(usable, scans, -1), axis=0)
        after = np.minimum.accumulate(np.where(usable, scans, len(usable))[::-1], axis=0)[::-1]
        has_before, has_after = before >= first, after < stop
        borrowers = missing & (has_before | has_after)
        return cls(
            borrowers,
            np.nonzero(borrowers),
            np.where(has_before, before, after)[borrowers],
            np.where(has_after, after, before)[borrowers],
        )

    @property
    def distance(self) -> Indices:
        """Scans to the nearer lender."""
        scan = self.places[0]
        return np.asarray(np.minimum(np.abs(scan - self.before), np.abs(self.after - scan)))

    def ends(self, values: Floats) -> tuple[Floats, Floats]:
        _, band, detector = self.places
        return values[self.before, band, detector], values[self.after, band, detector]

    def interpolate(self, values: Floats) -> Floats:
        start, end = self.ends(values)
        share = (self.places[0] - self.before) / np.maximum(self.after - self.before, 1)
        return np.asarray(start + (end - start) * share)

    def fill(self, values: Floats, added: Floats | float = 0.0) -> Floats:
        filled = values.copy()
        filled[self.places] = self.interpolate(values) + added
        return filled


def borrow(
    point: Point, other: Point, lenders: Lenders, offset_step: Floats, contrast_step: Floats
) -> Point:
    """`point` with its gaps filled. The steps are how far its view, and the difference between
    the views, usually move in a scan.

    The offset may jump from scan to scan. So where the line still has its `other` reference, the
    borrowed view moves with that one, and only the gain is really borrowed.
    """
    places = lenders.places
    responsivity = (point.counts - other.counts) / (point.radiance - other.radiance)
    other_moved = other.counts[places] - lenders.interpolate(other.counts)
    other_warmed = other.radiance[places] - lenders.interpolate(other.radiance)
    offset_jump = other_moved - lenders.interpolate(responsivity) * other_warmed
    follows_other = np.isfinite(offset_jump)

    # What is borrowed wanders like a random walk, and may have stepped between the lenders.
    step = np.where(follows_other, contrast_step[places], offset_step[places])
    start, end = lenders.ends(responsivity)
    stepped = (end - start) / 2 * lenders.interpolate(point.radiance - other.radiance)
    variance = np.fmax(step**2 * lenders.distance, 0) + np.fmax(stepped**2, 0)
    return Point(
        lenders.fill(point.counts, np.where(follows_other, offset_jump, 0)),
        lenders.fill(point.counts_variance, variance),
        lenders.fill(point.radiance),
        lenders.fill(point.radiance_variance),
        lenders.fill(point.noise_variance),
    )

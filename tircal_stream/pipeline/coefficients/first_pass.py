"""The first pass: each line's coefficients, from the views or from a stored calibration.

It reads no Earth counts. It gives a run of scans at a time, so memory does not grow with the
granule, and a subset equals the same scans of a full run.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np
from msgspec import Struct

from tircal_stream.calibration.chain.building import noise_to_nedt
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Exposure, Table
from tircal_stream.calibration.coefficients.mirror_sides import BandHistory
from tircal_stream.instrument import Band, Planck
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product import journal
from tircal_stream.product.layout import Layout, Member
from tircal_stream.product.verdict import BlackbodyEvidence

CoefficientArrays = dict[str, Floats]  # the product's gain, offset and nedt, the band axis first


class Segment(Struct, frozen=True):
    """The coefficients of a run of scans."""

    scans: range  # of the source
    bands: Mapping[str, Coefficients]  # by name

    def part(self, scans: range) -> slice:
        return slice(scans.start - self.scans.start, scans.stop - self.scans.start)

    def cut(self, scans: range, bands: Sequence[Band]) -> "Segment":
        return Segment(scans, {b.name: self.bands[b.name][self.part(scans)] for b in bands})


class FirstPass(ABC):
    warnings: list[str]  # about the input
    advice: Sequence[str] = ()  # warnings about the call, which say nothing of the granule's health
    responses: Mapping[str, Table | CameraBand]  # of the bands for which one replaces the line
    bands_without_noise: Sequence[Band]  # whose line is stated, and whose noise nothing measures
    new_layout: Callable[..., Layout]  # makes the kind of layout that suits the instrument
    histories: Mapping[str, BandHistory] = MappingProxyType({})  # of the bands calibrated so far

    @abstractmethod
    def segment(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment: ...

    def blackbodies(
        self, bands: Sequence[Band], counts_arrived: bool
    ) -> dict[str, BlackbodyEvidence]:
        """Gather evidence for the verdict. `counts_arrived` says that some did so even in scans
        that could not be calibrated."""
        return {}

    @abstractmethod
    def members(self) -> list[Member]:
        """List the product's arrays of the telemetry that was used."""

    @abstractmethod
    def coefficient_chunks(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, CoefficientArrays]]:
        """Yield the chunks to store with the product's segment `number`, each with its index."""

    @abstractmethod
    def coefficient_part(
        self, part: range, bands: Sequence[Band], record: journal.Record
    ) -> CoefficientArrays:
        """Compute no more than one chunk along the second axis of the product's coefficients."""


def coefficient_arrays(
    bands: Sequence[Band], lines: Sequence[Coefficients | Exposure], planck: Planck
) -> CoefficientArrays:
    """Stack each band's gain, offset and NEdT (K) along a first axis."""
    pairs = zip(bands, lines, strict=True)
    return {
        "gain": np.stack([each.gain for each in lines]),
        "offset": np.stack([each.offset for each in lines]),
        "nedt": np.stack([noise_to_nedt(each.noise, band, planck) for band, each in pairs]),
    }

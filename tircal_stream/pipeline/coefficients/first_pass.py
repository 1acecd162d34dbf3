"""The first pass: each line's coefficients, from the views or from a stored calibration.

It reads no Earth counts. It gives a run of scans at a time, so memory does not grow with the
granule, and a subset equals the same scans of a full run.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

from msgspec import Struct

from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Table
from tircal_stream.calibration.coefficients.mirror_sides import BandHistory
from tircal_stream.instrument import Band
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product import journal
from tircal_stream.product.layout import Small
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
    exposures: Floats | None = None  # a camera's distinct integration times
    histories: Mapping[str, BandHistory] = MappingProxyType({})  # of the bands calibrated so far

    @abstractmethod
    def segment(self, scans: range, bands: Sequence[Band], record: journal.Record) -> Segment: ...

    def blackbodies(
        self, scans: range, bands: Sequence[Band], counts_arrived: bool
    ) -> dict[str, BlackbodyEvidence]:
        """For the verdict. `counts_arrived`: also in scans that could not be calibrated."""
        return {}

    @abstractmethod
    def members(self, scans: range) -> list[Small]:
        """The product's arrays with one value for each scan."""

    @abstractmethod
    def coefficient_chunks(
        self, number: int, segment: Segment, bands: Sequence[Band]
    ) -> Iterator[tuple[int, CoefficientArrays]]:
        """The chunks to store with the product's segment `number`, each with its index."""

    @abstractmethod
    def coefficient_part(
        self, scans: range, part: range, bands: Sequence[Band], record: journal.Record
    ) -> CoefficientArrays:
        """Some of the second axis of the arrays of a product of these `scans`."""

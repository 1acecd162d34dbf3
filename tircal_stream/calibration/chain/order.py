"""The chain, in order. Each line's gain and offset come to it from the first pass."""

from typing import NamedTuple

from tircal_stream.calibration.chain.step import Step
from tircal_stream.calibration.chain.transfer import Transfer
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Table
from tircal_stream.calibration.registration.offsets import Shift
from tircal_stream.calibration.steps.column_offset import ColumnOffset
from tircal_stream.calibration.steps.fused import CalibratePixels
from tircal_stream.calibration.steps.housing_pattern import RemoveHousingPattern
from tircal_stream.calibration.steps.maps import ApplyMaps
from tircal_stream.calibration.steps.radiance_correction import RadianceCorrection
from tircal_stream.calibration.steps.repair import (
    FillAlongRows,
    FillFromGuides,
    FillShortGaps,
    FinishRepairs,
)
from tircal_stream.calibration.steps.resampling import AverageLines, FinishResampling, RegisterBand
from tircal_stream.calibration.steps.scan_response import ScanResponse
from tircal_stream.calibration.steps.spoilt_frames import FlagSpoiltFrames
from tircal_stream.calibration.steps.sum_stages import SumStages
from tircal_stream.calibration.steps.table import LookUpTable
from tircal_stream.instrument import Band
from tircal_stream.instrument.spectral.inverse import InverseFit


class Geometry(NamedTuple):
    """What a band's steps need to know of the ground."""

    guide_shifts: tuple[tuple[int, Shift], ...]  # see `FillFromGuides`
    register: bool
    shift: Shift | None  # against the reference band; None if it is not known
    average_lines: int


def steps_for(
    band: Band,
    response: Table | CameraBand | None,
    inverse: InverseFit | None,
    repair_bounds: tuple[float, float] | None,
    geometry: Geometry,
    uncertainty: bool,
) -> list[Step]:
    """One band's steps. `response` is what a laboratory measured, if that replaces the line."""
    steps: list[Step] = [SumStages()]
    if isinstance(response, Table):
        steps += [LookUpTable(response)]
    if isinstance(response, CameraBand):
        steps += [FlagSpoiltFrames(response)]
        if response.has_housing_term:
            steps += [RemoveHousingPattern(response)]
        steps += [ApplyMaps(response)]
    steps += [CalibratePixels(transfer_of(band), inverse)]
    if repair_bounds is not None:
        steps += [FillShortGaps()]
        if isinstance(response, CameraBand):
            steps += [FillAlongRows()]
        elif band.thermal:
            steps += [FillFromGuides(geometry.guide_shifts)]
        steps += [FinishRepairs(inverse, repair_bounds)]
    with_errors = uncertainty and band.thermal
    if geometry.register:
        steps += [RegisterBand(with_errors, geometry.shift)]
    if geometry.average_lines > 1:
        steps += [AverageLines(with_errors, geometry.average_lines)]
    if geometry.register or geometry.average_lines > 1:
        steps += [FinishResampling(with_errors, inverse)]
    return steps


def transfer_of(band: Band) -> Transfer:
    """The corrections that follow a band's gain and offset."""
    return Transfer.of(
        [
            ScanResponse(band.scan_response),
            ColumnOffset(*band.column_offset),
            RadianceCorrection(band.correction),
        ]
    )

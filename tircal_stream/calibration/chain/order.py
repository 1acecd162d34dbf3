"""The chain, in order. Each line's gain and offset come to it from the first pass."""

from collections.abc import Mapping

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
    FillFromPredictors,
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


def steps_for(
    band: Band,
    response: Table | CameraBand | None,
    inverse: InverseFit | None,
    predictors: Mapping[str, Shift] | None,
    shift: Shift | None,
    *,
    register: bool,
    average_lines: int,
    uncertainty: bool,
) -> list[Step]:
    """List the steps that take one band from its reads to its images.

    `response` is what a laboratory measured, if that replaces the two-point line. `predictors` has
    the shift against this band of each band that a repair may draw on, and is None without repair.
    `shift` is this band's against the reference band, if it is known.
    """
    steps: list[Step] = [SumStages()]
    # A step that corrects the counts goes here.
    if isinstance(response, Table):
        steps += [LookUpTable(response)]
    if isinstance(response, CameraBand):
        steps += [FlagSpoiltFrames(response)]
        if response.has_housing_term:
            steps += [RemoveHousingPattern(response)]
        steps += [ApplyMaps(response)]
    assert not any(step.needs().radiance for step in steps), "No band has radiance yet."
    steps += [CalibratePixels(transfer_of(band), inverse)]
    if predictors is not None:
        steps += [FillShortGaps()]
        if isinstance(response, CameraBand):
            steps += [FillAlongRows()]
        elif band.thermal:
            steps += [FillFromPredictors(band.name, predictors)]
        steps += [FinishRepairs(inverse)]
    with_errors = uncertainty and band.thermal
    if register:
        steps += [RegisterBand(with_errors, shift)]
    if average_lines > 1:
        steps += [AverageLines(with_errors, average_lines)]
    if register or average_lines > 1:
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

"""The chain, in order. Each line's gain and offset come to it from the first pass."""

from collections.abc import Mapping

from tircal_stream.calibration.chain.step import Step
from tircal_stream.calibration.chain.transfer import Transfer
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Table
from tircal_stream.calibration.registration.offsets import Shift
from tircal_stream.calibration.steps import camera, fused, repair, resampling, table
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
    steps: list[Step] = []
    # A step that corrects the counts goes here. `Work.counts` has summed their TDI stages.
    if isinstance(response, Table):
        steps += [table.LookUpTable(response)]
    if isinstance(response, CameraBand):
        steps += [camera.FlagSpoiltFrames(response)]
        if response.has_housing_term:
            steps += [camera.RemoveHousingPattern(response)]
        steps += [camera.ApplyMaps(response)]
    assert not any(step.needs().radiance for step in steps), "No band has radiance yet."
    steps += [fused.CalibratePixels(transfer_of(band), inverse)]
    if predictors is not None:
        steps += [repair.FillShortGaps()]
        if isinstance(response, CameraBand):
            steps += [repair.FillAlongRows()]
        elif band.thermal:
            steps += [repair.FillFromPredictors(band.name, predictors)]
        steps += [repair.FinishRepairs(inverse)]
    with_errors = uncertainty and band.thermal
    if register:
        steps += [resampling.RegisterBand(with_errors, shift)]
    if average_lines > 1:
        steps += [resampling.AverageLines(with_errors, average_lines)]
    if register or average_lines > 1:
        steps += [resampling.FinishResampling(with_errors, inverse)]
    return steps


def transfer_of(band: Band) -> Transfer:
    """Fold the corrections that follow a band's gain and offset, in the order that they apply."""
    transfer = Transfer(response=band.scan_response)
    transfer = transfer.plus(*band.column_offset)
    # This comes last, so that a line fitted to a product can be folded into it.
    return transfer.followed_by(band.correction)

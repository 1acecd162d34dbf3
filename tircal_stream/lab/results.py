"""What the laboratory's functions return."""

from dataclasses import dataclass, field

from tircal_stream.calling import JsonResult
from tircal_stream.lab.fitting.assessment import BandAssessment, Figures
from tircal_stream.lab.fitting.renewal import BandRenewal
from tircal_stream.lab.fitting.requirements import RequirementCheck
from tircal_stream.lab.vicarious.cross_calibration import CrossFit


@dataclass(frozen=True)
class Fit(Figures):
    """The result of `lab.fit`.

    Attributes:
        output: The calibration's path or URL.
        instrument: The instrument's name.
        bands: Each band's `BandAssessment`.
        left_out: Sentences that name the set points left out because they saturate.
        warnings: Anything else that was logged.
        requirements: A `RequirementCheck` for each that the instrument file states.
    """

    output: str
    instrument: str
    bands: dict[str, BandAssessment]
    left_out: list[str]
    warnings: list[str]
    requirements: list[RequirementCheck] = field(default_factory=list)


@dataclass(frozen=True)
class Renewal(JsonResult):
    """The result of `lab.renew`.

    Attributes:
        output: The new calibration's path or URL.
        bands: Each band's `BandRenewal`.
    """

    output: str
    bands: dict[str, BandRenewal]


@dataclass(frozen=True)
class CrossCalibration(JsonResult):
    """The result of `lab.crosscal`.

    Attributes:
        output: The new calibration's path or URL, or None if none was asked for.
        bands: Each band's `CrossFit`.
    """

    output: str | None
    bands: dict[str, CrossFit]


@dataclass(frozen=True)
class Quadrature:
    """The result of `lab.fit_response`.

    Attributes:
        pairs: Each node's wavelength in µm and its weight, for the key `quadrature`.
        error: The most, in K, by which they differ from the whole response from 150 to 1400 K.
    """

    pairs: list[tuple[float, float]]
    error: float

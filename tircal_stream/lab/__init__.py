"""Make, renew and judge calibrations that do not come from on-board blackbodies."""

from tircal_stream.lab.assessment import BandAssessment, SetPoint
from tircal_stream.lab.cross_calibration import CrossFit
from tircal_stream.lab.functions import crosscal, fit, fit_response, renew, score, score_template
from tircal_stream.lab.renewal import BandRenewal
from tircal_stream.lab.results import CrossCalibration, Fit, Quadrature, Renewal
from tircal_stream.lab.scoring import Score, ScoredParameter

__all__ = [
    "BandAssessment",
    "BandRenewal",
    "CrossCalibration",
    "CrossFit",
    "Fit",
    "Quadrature",
    "Renewal",
    "Score",
    "ScoredParameter",
    "SetPoint",
    "crosscal",
    "fit",
    "fit_response",
    "renew",
    "score",
    "score_template",
]

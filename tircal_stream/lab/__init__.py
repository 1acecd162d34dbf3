"""Make, renew and judge laboratory calibrations, and characterise an instrument."""

from tircal_stream.lab.characterise.bar_target import Bars
from tircal_stream.lab.characterise.focus_sweep import Focus
from tircal_stream.lab.characterise.passband import Response
from tircal_stream.lab.characterise.skin_fit import Skin
from tircal_stream.lab.characterise.slanted_edge import Mtf
from tircal_stream.lab.characterising import (
    bars,
    fit_split_window,
    focus,
    matchups,
    mtf,
    response,
    skin,
)
from tircal_stream.lab.fitting.assessment import BandAssessment, SetPoint
from tircal_stream.lab.fitting.renewal import BandRenewal
from tircal_stream.lab.fitting.requirements import RequirementCheck
from tircal_stream.lab.functions import crosscal, fit, fit_response, renew, score, score_template
from tircal_stream.lab.results import CrossCalibration, Fit, Quadrature, Renewal
from tircal_stream.lab.scoring import Score, ScoredParameter
from tircal_stream.lab.vicarious.cross_calibration import CrossFit
from tircal_stream.lab.vicarious.field_matchups import MatchupFit, Matchups
from tircal_stream.lab.vicarious.split_window_fit import SplitWindowFit

__all__ = [
    "BandAssessment",
    "BandRenewal",
    "Bars",
    "CrossCalibration",
    "CrossFit",
    "Fit",
    "Focus",
    "MatchupFit",
    "Matchups",
    "Mtf",
    "Quadrature",
    "Renewal",
    "RequirementCheck",
    "Response",
    "Score",
    "ScoredParameter",
    "SetPoint",
    "Skin",
    "SplitWindowFit",
    "bars",
    "crosscal",
    "fit",
    "fit_response",
    "fit_split_window",
    "focus",
    "matchups",
    "mtf",
    "renew",
    "response",
    "score",
    "score_template",
    "skin",
]

"""One verdict on a product's health, for the summary, the report and `--fail-on` alike."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from msgspec import Struct

from tircal_stream.calibration.telemetry.history import Excursion
from tircal_stream.errors import counted, index_spans
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product.journal import add_up

Verdict = Literal["healthy", "attention", "failed"]
Tally = Mapping[int, int]  # how many pixels have each flag byte

VERDICTS: tuple[Verdict, ...] = get_args(Verdict)  # from the best to the worst

# Shares of the pixels:
_FEW = 0.01
_LEAST_GOOD = 0.8
_LEAST_MEASURED = 0.5
_STEADY_KELVIN = 1.0


@dataclass(frozen=True)
class Finding:
    """One check of a product's health.

    Attributes:
        check: What was looked at, such as "hot blackbody" or "missing pixels".
        level: "healthy", "attention" or "failed".
        text: What was found, in a sentence or two.
    """

    check: str
    level: Verdict
    text: str


class BlackbodyEvidence(Struct, frozen=True):
    kelvin: Floats  # at each scan; NaN for space, or with no reading
    measured: bool = True  # by its thermometers, and not assumed
    scans_without_views: int = 0  # in which no thermal band has a usable one


class Evidence(Struct, frozen=True):
    """Mappings are by the band's name, but for `blackbodies`."""

    tallies: Mapping[str, Tally]  # of the pixels; for coefficients alone, of the lines
    thermal_bands: Sequence[str]
    dead_detectors: Mapping[str, Sequence[int]]
    noisy_detectors: Mapping[str, Sequence[int]]
    blackbodies: Mapping[str, BlackbodyEvidence]  # "cold" and "hot"; none for a camera
    excursions: Mapping[str, Sequence[Excursion]] | None  # None: they were not looked for
    input_warnings: Sequence[str] = ()
    advice: Sequence[str] = ()  # about the call, and not the granule
    unit: str = "pixel"
    switched_off: Mapping[str, int] = {}  # how many of a band's are missing by design


def worst(findings: Sequence[Finding]) -> Verdict:
    return max((finding.level for finding in findings), key=VERDICTS.index, default="healthy")


def is_at_least(verdict: Verdict, threshold: Verdict) -> bool:
    return VERDICTS.index(verdict) >= VERDICTS.index(threshold)


def judge(evidence: Evidence) -> list[Finding]:
    """Every check's finding, the worst first."""
    pixels = list(_pixel_findings(evidence))
    findings = [
        *_blackbody_findings(evidence, granule_has_failed=worst(pixels) == "failed"),
        *pixels,
        *(Finding("input", "attention", warning) for warning in evidence.input_warnings),
        *_gain_findings(evidence),
        _detector_finding("dead", evidence.dead_detectors),
        _detector_finding("noisy", evidence.noisy_detectors),
        *(Finding("advice", "healthy", advice) for advice in evidence.advice),
    ]
    return sorted(findings, key=lambda finding: -VERDICTS.index(finding.level))


def attention_unless(fine: bool) -> Verdict:
    return "healthy" if fine else "attention"


def _count(tally: Tally, having: int = 0, without: int = 0) -> int:
    """Pixels with any of the flags `having`, if those are given, and none of `without`."""
    return sum(
        count
        for flags, count in tally.items()
        if (flags & having or not having) and not flags & without
    )


def _seen(tally: Tally, switched_off: int) -> Tally:
    """Without the ground that a band was never meant to see, which is no cause for alarm."""
    seen = {flags: count for flags, count in tally.items() if flags != Quality.NOT_SEEN}
    if switched_off and (missing := seen.pop(Quality.MISSING, 0)) > switched_off:
        seen[Quality.MISSING] = missing - switched_off
    return seen


def _pixel_findings(evidence: Evidence) -> Iterator[Finding]:
    """A band that was never sent is no cause for alarm, and is left out."""
    unit = evidence.unit
    seen = {
        name: _seen(tally, evidence.switched_off.get(name, 0))
        for name, tally in evidence.tallies.items()
    }
    sent = {n: t for n, t in seen.items() if _count(t, without=Quality.MISSING)}
    if empty := [name for name, tally in seen.items() if name not in sent and (tally or not sent)]:
        level: Verdict = "healthy" if sent else "failed"
        cause = "all fill" if sent else "every count is fill, outside valid_counts, or not stored"
        yield Finding("empty bands", level, f"No data in {', '.join(empty)}: {cause}.")
    if not sent:
        return

    # Reflective bands need no blackbody, and must not hide the loss of one.
    judged = add_up(t for n, t in sent.items() if n in evidence.thermal_bands) or add_up(
        sent.values()
    )
    arrived = _count(judged, without=Quality.MISSING)
    measured = _count(judged, without=NO_VALUE | Quality.SATURATED) / arrived
    if measured < _LEAST_MEASURED:
        kind = "thermal " if evidence.thermal_bands else ""
        text = f"Of the {kind}{unit}s that arrived, {measured:.1%} have a measured value."
        yield Finding("measured pixels", "failed", text)

    tally = add_up(sent.values())
    total = _count(tally)
    # A cold scene's noise gives negative radiance in the mid-infrared, which is no fault.
    sound = _count(tally, without=0xFF ^ Quality.NONPOSITIVE_RADIANCE) / total
    which = "" if seen == evidence.tallies else " that were seen"
    text = f"{tally.get(0, 0) / total:.2%} of the {unit}s{which} are good."
    yield Finding("good pixels", attention_unless(sound > _LEAST_GOOD), text)
    for name, flag in (("missing", Quality.MISSING), ("saturated", Quality.SATURATED)):
        share = _count(tally, flag) / total
        text = f"{share:.3%} of the {unit}s are {name}."
        yield Finding(f"{name} pixels", attention_unless(share < _FEW), text)
    uncalibrated = _count(tally, Quality.UNCALIBRATED, without=Quality.MISSING)
    fallback = _count(tally, Quality.FALLBACK_CALIBRATION)
    yield Finding(
        "calibration",
        attention_unless(not uncalibrated and not fallback),
        f"{uncalibrated:,} {unit}s are uncalibrated, and {fallback:,} have a fallback calibration.",
    )


def _blackbody_findings(evidence: Evidence, granule_has_failed: bool) -> Iterator[Finding]:
    for name, blackbody in evidence.blackbodies.items():
        check, kelvin = f"{name} blackbody", blackbody.kelvin
        if lacking := blackbody.scans_without_views:
            is_the_cause = granule_has_failed and 2 * lacking >= len(kelvin)
            scans = counted(len(kelvin), "scan")
            text = f"The {check} gave no usable views in {lacking:,} of {scans}."
            yield Finding(check, "failed" if is_the_cause else "attention", text)
        elif not blackbody.measured:
            yield Finding(check, "attention", f"The temperature of the {check} is not measured.")
        elif np.isfinite(kelvin).any():
            mean, spread = np.nanmean(kelvin), float(np.nanmax(kelvin) - np.nanmin(kelvin))
            text = f"The {check}'s thermometers read {mean:.2f} K, and vary by {spread:.2f} K."
            yield Finding(check, attention_unless(spread < _STEADY_KELVIN), text)


def _gain_findings(evidence: Evidence) -> Iterator[Finding]:
    if evidence.excursions is None:
        return
    if not evidence.excursions:
        yield Finding("gain", "healthy", "No band's gain strays far from its median.")
        return
    every = [(name, each) for name, found in evidence.excursions.items() for each in found]
    name, largest = max(every, key=lambda pair: abs(pair[1].departure))
    yield Finding(
        "gain",
        "attention",
        f"The gain strays from its median in {counted(len(evidence.excursions), 'band')}: most in "
        f"{name}, by {largest.departure:+.1%} in scans {largest.first_scan:,} to "
        f"{largest.last_scan:,}.",
    )


def _detector_finding(state: str, found: Mapping[str, Sequence[int]]) -> Finding:
    listed = "; ".join(f"{band}: {index_spans(indices)}" for band, indices in found.items())
    text = f"Detectors that look {state}, besides any listed as bad: {listed or 'none'}."
    return Finding(f"{state} detectors", attention_unless(not found), text)

"""What a run reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tircal_stream.calibration.coefficients.mirror_sides import BandHistory
from tircal_stream.calibration.registration.offsets import GroundOffset
from tircal_stream.calibration.telemetry.health import DetectorHealth
from tircal_stream.calibration.telemetry.history import Excursion
from tircal_stream.calling import JsonResult
from tircal_stream.errors import counted
from tircal_stream.flags import Quality, count_flags
from tircal_stream.instrument import Instrument
from tircal_stream.product import journal
from tircal_stream.product.verdict import Finding, Verdict

NOTHING_WRITTEN = "The product was already whole: nothing was written."
_NAMES_SHOWN = 3
_SPOILT_FRAMES = {
    "blank": "Treated {} as missing: blank, with one count in every pixel.",
    "repeated": "Treated {} as missing: copies of an earlier frame, without fresh noise.",
    "mismatched": (
        "The fixed pattern of {} is not the calibration's. Check that they are not flipped or in "
        "another gain mode; if the camera has changed, renew its maps."
    ),
}


@dataclass(frozen=True)
class Summary(JsonResult):
    """The result of `calibrate`. Its counts cover the whole product, also after a resume.

    Attributes:
        output: The product's path or URL.
        instrument: The instrument's name.
        bands: The names of the product's bands.
        scans: The number of scans, or of a camera's frames.
        pixels: The number of pixels, over all bands.
        pixels_computed: How many of those this run computed. A resume computes fewer.
        seconds: The wall time.
        cpu_seconds: The CPU time of this process.
        mpixels_per_second: Millions of computed pixels for each second of wall time.
        workers: The number of threads that ran.
        planned_memory_bytes: The peak memory that the plan allowed for.
        flag_counts: How many pixels are "good", and how many have each flag.
        band_flag_counts: The same for each band.
        dead_detectors: For each band that has any, the detectors that showed no contrast.
        noisy_detectors: Likewise, those with over three times their band's noise.
        absent_chunks: The input's chunks that were not there.
        damaged_chunks: Those that could not be decoded, with `on_error="flag"`.
        warnings: Every warning that was logged.
        notes: Remarks that are no cause for alarm.
        stage_seconds: The workers' time in each stage, such as "read" and "encode".
        gain_excursions: For each band that has any, a list of `Excursion`.
        verdict: "healthy", "attention" or "failed": the worst level among the findings.
        findings: The `Finding` of each check, the worst first, as in the report.
        kind: The instrument's kind, which is "scanner" or "frame".
        ground_offsets: Each band's `GroundOffset`, if registering or repairing needed them.
    """

    output: str
    instrument: str
    bands: list[str]
    scans: int
    pixels: int
    pixels_computed: int
    seconds: float
    cpu_seconds: float
    mpixels_per_second: float
    workers: int
    planned_memory_bytes: int
    flag_counts: dict[str, int]
    band_flag_counts: dict[str, dict[str, int]]
    dead_detectors: dict[str, list[int]]
    noisy_detectors: dict[str, list[int]]
    absent_chunks: list[str]
    damaged_chunks: list[str]
    warnings: list[str]
    notes: list[str]
    stage_seconds: dict[str, float] = field(repr=False)
    gain_excursions: dict[str, list[Excursion]] = field(default_factory=dict)
    verdict: Verdict = "healthy"
    findings: list[Finding] = field(default_factory=list, repr=False)
    kind: str = "scanner"
    ground_offsets: dict[str, GroundOffset] = field(default_factory=dict, repr=False)


def flag_totals(tallies: Mapping[str, Mapping[int, int]]) -> dict[str, int]:
    return count_flags(journal.add_up(tallies.values()))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")


def input_warnings(record: journal.Record) -> list[str]:
    return _chunk_warnings(record) + _frame_warnings(record)


def _frame_warnings(record: journal.Record) -> list[str]:
    warnings = []
    for cause, sentence in _SPOILT_FRAMES.items():
        if frames := sorted(frame for found, frame in record.spoilt_frames if found == cause):
            listed = _listed([str(frame) for frame in frames[: _NAMES_SHOWN + 1]])
            warnings.append(sentence.format(f"{counted(len(frames), 'frame')} ({listed})"))
    return warnings


def _chunk_warnings(record: journal.Record) -> list[str]:
    return [
        f"Treated {counted(len(keys), f'{state} input chunk')} as missing: {_listed(sorted(keys))}."
        for keys, state in ((record.absent, "absent"), (record.damaged, "undecodable"))
        if keys
    ]


def suspect_detectors(health: Mapping[str, DetectorHealth]) -> dict[str, dict[str, list[int]]]:
    return {
        "dead": {name: band.dead for name, band in health.items() if band.dead},
        "noisy": {name: band.noisy for name, band in health.items() if band.noisy},
    }


def detector_warnings(health: Mapping[str, DetectorHealth], instrument: Instrument) -> list[str]:
    warnings = [
        f"Found {counted(sum(map(len, found.values())), f'{state} detector')}, in "
        f"{', '.join(found)}."
        for state, found in suspect_detectors(health).items()
        if found
    ]
    falling = [name for name, band in health.items() if band.falling]
    has_two_blackbodies = not (instrument.is_camera or instrument.cold.space)
    if falling and instrument.gain_sign == "any" and has_two_blackbodies:
        warnings.append(
            f"Counts fall as radiance rises in {', '.join(falling)}. If they should not, "
            'hot_counts and cold_counts are swapped; if they should, set gain_sign = "negative".'
        )
    return warnings


def gain_excursions(
    histories: Mapping[str, BandHistory], scans: range
) -> dict[str, list[Excursion]]:
    """List the excursions that touch the product's scans, for each band that has any."""
    touching = {
        name: [
            e for e in history.excursions if e.last_scan >= scans[0] and e.first_scan <= scans[-1]
        ]
        for name, history in histories.items()
    }
    return {name: found for name, found in touching.items() if found}


def gain_warnings(
    histories: Mapping[str, BandHistory], scans: range, instrument: Instrument
) -> list[str]:
    warnings = []
    denied = {
        name: count
        for name, history in histories.items()
        if (count := int(history.contradicted[scans.start : scans.stop].sum()))
    }
    if denied:
        warnings.append(
            f"The gain of {', '.join(denied)} does not bear out the blackbody temperatures in "
            f"{counted(max(denied.values()), 'scan')}: a reading is lost, frozen or has jumped. "
            "Those scans are flagged."
        )
    if excursions := gain_excursions(histories, scans):
        largest = {
            name: max(found, key=lambda e: abs(e.departure)) for name, found in excursions.items()
        }
        described = [
            f"{name} by {e.departure:+.1%} in scans {e.first_scan:,} to {e.last_scan:,}"
            for name, e in largest.items()
        ]
        outcome = "Those scans are flagged."
        if instrument.gain_tolerance is None:
            outcome = "If that is stray light and no real change, set gain_tolerance to flag it."
        warnings.append(f"A gain excursion: {_listed(described)}. {outcome}")
    return warnings


def flag_remarks(tallies: Mapping[str, Mapping[int, int]]) -> tuple[list[str], list[str]]:
    """Warnings and notes. A band or a scan that was never sent is no cause for alarm."""

    def pixels(tally: Mapping[int, int], flag: Quality) -> int:
        return sum(n for flags, n in tally.items() if flags & flag and not flags & Quality.MISSING)

    warnings = []
    for flag, meaning in (
        (Quality.UNCALIBRATED, "No usable coefficients"),
        (Quality.FALLBACK_CALIBRATION, "A fallback calibration"),
    ):
        if hit := {name: n for name, tally in tallies.items() if (n := pixels(tally, flag))}:
            warnings.append(
                f"{meaning} for {counted(sum(hit.values()), 'pixel')}, in {', '.join(hit)}."
            )
    empty = [name for name, tally in tallies.items() if all(f & Quality.MISSING for f in tally)]
    if empty and len(empty) == len(tallies):
        return [*warnings, "Every pixel is missing: fill, outside valid_counts, or not stored."], []
    return warnings, [f"No data in {', '.join(empty)}: all fill."] if empty else []

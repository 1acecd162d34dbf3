"""Score how thoroughly an instrument was calibrated: a weighted mean over its parameters."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from tircal_stream.calling import JsonResult
from tircal_stream.errors import InputError
from tircal_stream.io.tables.numbers import is_no_value, is_number, starts_with_number
from tircal_stream.io.tables.records import Column, Records, read_records
from tircal_stream.io.tables.rows import Row
from tircal_stream.io.tables.tables import shown

SCORES = ("not assessed", "not assessable", "basic", "intermediate", "good", "excellent")
_WORDS = {
    "score": {word: float(score) for score, word in enumerate(SCORES)},
    "weight": {
        "not important": 0.0,
        "moderately important": 0.5,
        "moderate": 0.5,
        "important": 1.0,
    },
}
_HIGHEST = {"score": 5, "weight": 1}
_REQUIRED = ("parameter", "weight", "score")
_COLUMNS = [
    Column(name, [f"{name}s"], name in _REQUIRED, among_words=True, runs_on=name == "note")
    for name in (*_REQUIRED, "domain", "note")
]
_SUMMARY_ROW = re.compile(r"(grand )?total|sum|overall( score)?|(weighted )?(mean|average)")
_WEAKEST_SHOWN = 5

_USUAL_PARAMETERS = {
    "radiometric": (
        "Radiance responsivity",
        "Irradiance responsivity",
        "Bad pixels",
        "Gain and integration time settings",
        "Non-uniformity and its stability",
        "Background and dark signal",
        "Dynamic range",
        "On-board sources",
    ),
    "spatial": (
        "Point response",
        "Modulation transfer",
        "Line spread",
        "Pixel line of sight",
        "Pixel field of view",
        "Focus",
        "Sensor field of view",
        "Cross-talk",
        "Scatter inside the field",
        "Scatter outside the field",
    ),
    "spectral": (
        "In-band response",
        "Out-of-band response",
        "Spectral resolution",
        "Band edges",
        "Bandwidth",
    ),
    "temporal": (
        "Response repeatability",
        "Pointing repeatability and jitter",
        "Low-frequency noise",
        "Frequency response",
        "Time stamps",
        "On-board source repeatability",
    ),
    "polarization": ("Polarization sensitivity",),
}


@dataclass(frozen=True)
class ScoredParameter:
    """One row of a sheet.

    Attributes:
        parameter: Its name.
        weight: Its importance, from 0 to 1.
        score: How well it is known, from 0 to 5.
        note: The sheet's remark on it.
    """

    parameter: str
    weight: float
    score: float
    note: str


@dataclass(frozen=True)
class Score(JsonResult):
    """The result of `lab.score`.

    Attributes:
        score: The weighted mean, from 0 to 5.
        total_weight: The sum of the weights.
        parameters: The number of rows that were scored.
        domains: The weighted mean of each domain, or None for one that has no weight.
        weakest: Each `ScoredParameter` that costs the score the most, up to five.
        skipped: The names of the rows that were left out as blank, or as totals.
    """

    score: float
    total_weight: float
    parameters: int
    domains: dict[str, float | None]
    weakest: list[ScoredParameter]
    skipped: list[str]


def template() -> str:
    sheet = io.StringIO()
    rows = [
        (domain, name, "", "", "") for domain, names in _USUAL_PARAMETERS.items() for name in names
    ]
    csv.writer(sheet, lineterminator="\n").writerows([("domain", *_REQUIRED, "note"), *rows])
    return sheet.getvalue()


def _value(table: Records, row: Row, column: str, where: str) -> float:
    """A number, a word, or both as in "4 (good)"."""
    cell, number = table.text(row, column), table.file.number(row, table.places[column])
    word = " ".join(re.findall(r"[^\W_]+|%", (number.unit if number else cell).lower()))
    value = number.value if number else _WORDS[column].get(word)
    if value is not None and word == "%" and column == "weight":
        value, word = value / 100, ""
    if value is None or (word and _WORDS[column].get(word) != value):
        raise InputError(
            f"{where}: the {column} is {shown(cell) if cell else 'empty'}. Give a number from 0 to "
            f"{_HIGHEST[column]}, or one of: {', '.join(_WORDS[column])}."
        )
    if not 0 <= value <= _HIGHEST[column]:
        raise InputError(f"{where}: a {column} of {cell} is outside 0-{_HIGHEST[column]}.")
    return value


def _domains(table: Records) -> list[str]:
    """A merged cell is saved in its first row only; so if no domain repeats, each runs on."""
    domains = [table.text(row, "domain") for row in table.rows]
    stated = list(filter(None, domains))
    if len(set(stated)) == len(stated):
        for index in range(1, len(domains)):
            domains[index] = domains[index] or domains[index - 1]
    return domains


def _is_split_half(table: Records, row: Row) -> bool:
    """Between commas, "0,5" must not pass as a weight of 0 and a score of 5."""
    place = table.places["weight"]
    is_half = row.cells[place : place + 2] == ["0", "5"] and table.places["score"] == place + 1
    return is_half and table.file.delimiter == "," and is_number(row.cell(place + 2))


def _is_entry(table: Records, row: Row) -> bool:
    """A row with a domain alone is one too, since that domain may run on."""
    if row.is_comment:
        score = table.text(row, "score").lower()
        return (starts_with_number(score) or score in SCORES) and not table.file.is_spaced
    return any(table.text(row, name) for name in table.places)


def read_sheet(path: Path) -> tuple[list[ScoredParameter], list[str], list[str]]:
    """Read the scored rows, the domain of each, and the names of the blank rows and totals."""
    table = read_records(path, "Sheet", _COLUMNS, _is_entry, labels_matter=True)
    entries: list[ScoredParameter] = []
    domains, skipped, unnamed = [], [], []
    for row, domain in zip(table.rows, _domains(table), strict=True):
        name, weight, score = (" ".join(table.text(row, each).split()) for each in _REQUIRED)
        where = f"Sheet {path}, row {row.line} ({name[:60] or 'unnamed'})"
        label = name or table.text(row, "domain") or row.cell(0)
        if not (weight or score) or _SUMMARY_ROW.fullmatch(label.lower().strip(" :")):
            if name:
                skipped.append(name)
            else:
                unnamed.append(row)
        elif _is_split_half(table, row):
            raise InputError(f"{where} seems to have the weight 0,5. Quote it, or write 0.5.")
        elif name:
            importance = _value(table, row, "weight", where)
            is_unscored = importance == 0 and is_no_value(score)
            quality = 0.0 if is_unscored else _value(table, row, "score", where)
            entries.append(ScoredParameter(name, importance, quality, table.text(row, "note")))
            domains.append(domain)
        elif entries or is_number(score):
            raise InputError(f"{where} has a weight or a score but no parameter.")
        else:
            unnamed.append(row)  # such as a row of units
    table.file.leave_out(row for row in unnamed if "".join(row.cells) not in domains)
    if not any(entry.weight for entry in entries):
        cause = "all weights are zero" if entries else "no row has a weight and a score"
        raise InputError(
            f"Sheet {path} cannot be scored: {cause}. Weigh at least one parameter above 0."
        )
    return entries, domains, skipped


def score_sheet(path: Path) -> Score:
    entries, stated_domains, skipped = read_sheet(path)
    domains: dict[str, list[ScoredParameter]] = {}
    if any(stated_domains):
        for entry, domain in zip(entries, stated_domains, strict=True):
            name = unicodedata.normalize("NFKC", domain).casefold().rstrip(".:")
            domains.setdefault(name or "(none)", []).append(entry)
    by_loss = sorted(entries, key=lambda entry: (entry.weight * (entry.score - 5), entry.score))
    return Score(
        score=_weighted_mean(entries),
        total_weight=sum(entry.weight for entry in entries),
        parameters=len(entries),
        domains={
            name: _weighted_mean(chosen) if any(entry.weight for entry in chosen) else None
            for name, chosen in domains.items()
        },
        weakest=[each for each in by_loss[:_WEAKEST_SHOWN] if each.weight and each.score < 5],
        skipped=skipped,
    )


def _weighted_mean(entries: list[ScoredParameter]) -> float:
    return sum(e.weight * e.score for e in entries) / sum(e.weight for e in entries)

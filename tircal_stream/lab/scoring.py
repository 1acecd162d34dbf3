"""Score how thoroughly an instrument was calibrated: a weighted mean over its parameters."""

import csv
import io
import itertools
import re
import unicodedata
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tircal_stream.errors import InputError
from tircal_stream.text.files import read_text
from tircal_stream.text.tables import DELIMITERS, Row, parse_number, split_rows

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
_COLUMNS = (*_REQUIRED, "domain", "note")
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
class Entry:
    row: int
    parameter: str
    weight: float
    score: float
    domain: str
    note: str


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
class Score:
    """The result of `lab.score`.

    Attributes:
        score: The weighted mean, from 0 to 5.
        total_weight: The sum of the weights.
        parameters: The number of rows that were scored.
        domains: The weighted mean of each domain, or None for one that has no weight.
        weakest: The `ScoredParameter`s that cost the score the most, up to five.
        skipped: The names of the rows that were left out as blank, or as totals.
    """

    score: float
    total_weight: float
    parameters: int
    domains: dict[str, float | None]
    weakest: list[ScoredParameter]
    skipped: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)


def template() -> str:
    sheet = io.StringIO()
    rows = [
        (domain, name, "", "", "") for domain, names in _USUAL_PARAMETERS.items() for name in names
    ]
    csv.writer(sheet, lineterminator="\n").writerows([("domain", *_REQUIRED, "note"), *rows])
    return sheet.getvalue()


def _header(cells: list[str]) -> dict[str, int]:
    """Each known column's place: headed by its very name, or else by words that include it."""
    words = [
        [word.removesuffix("s") for word in re.findall(r"[a-z]+", cell.lower())] for cell in cells
    ]
    places = {}
    for name in _COLUMNS:
        exact = [i for i, found in enumerate(words) if found == [name]]
        fitting = exact or [i for i, found in enumerate(words) if name in found]
        if len(fitting) == 1:
            places[name] = fitting[0]
    return (
        places if len({places.get(name, -1) for name in _REQUIRED} - {-1}) == len(_REQUIRED) else {}
    )


def _find_table(path: Path) -> tuple[dict[str, int], list[Row], int]:
    text = read_text(path, "Sheet")
    for delimiter in DELIMITERS:
        rows = split_rows(text, delimiter)
        for index, (_, cells) in enumerate(rows):
            if places := _header(cells):
                return places, rows[index + 1 :], len(cells)
    raise InputError(
        f"Sheet {path} has no header row with one column each for parameter, weight and score. "
        "`tircal score --template` writes a blank sheet."
    )


def _value(column: str, cell: str, where: str) -> float:
    """A number, a word, or both as in "4 (good)"."""
    number = re.match(r"['+\u2212-]?[\d.,]*\d(e[+-]?\d+)?\.?", cell, re.IGNORECASE)
    word = " ".join(re.findall(r"[^\W_]+|%", cell[number.end() if number else 0 :].lower()))
    value = parse_number(number[0]) if number else _WORDS[column].get(word)
    if value is not None and word == "%" and column == "weight":
        value, word = value / 100, ""
    if value is None or (word and _WORDS[column].get(word) != value):
        found = f"is {cell!r}" if cell else "is empty"
        raise InputError(
            f"{where}: the {column} {found}. Give a number from 0 to {_HIGHEST[column]}, or one "
            f"of: {', '.join(_WORDS[column])}."
        )
    if not 0 <= value <= _HIGHEST[column]:
        raise InputError(f"{where}: a {column} of {cell} is outside 0-{_HIGHEST[column]}.")
    return value


def _spread_merged_domains(rows: list[Row], place: int) -> None:
    """A merged cell is saved in its first row only; so if no domain repeats, each runs on."""
    having = [cells for _, cells in rows if place < len(cells)]
    domains = [cells[place] for cells in having if cells[place]]
    if len(set(domains)) == len(domains):
        for above, cells in itertools.pairwise(having):
            cells[place] = cells[place] or above[place]


def _split_by_a_comma(cells: list[str], places: dict[str, int], width: int) -> bool:
    """A note may run on into more cells; but "0,5" must not pass as weight 0 and score 5."""
    weight, score, *rest = [*cells[places["weight"] :], "", ""]
    half = (weight, score) == ("0", "5") and places["score"] == places["weight"] + 1
    overflows = any(cells[width:]) and places.get("note") != width - 1
    return overflows or (half and parse_number(rest[0]) is not None)


def read_sheet(path: Path) -> tuple[list[Entry], list[str]]:
    """The scored rows, and the names of those passed over: blank ones and totals."""
    places, rows, width = _find_table(path)
    entries: list[Entry] = []
    skipped = []
    if "domain" in places:
        _spread_merged_domains(rows, places["domain"])
    for line, cells in rows:
        cell = {name: cells[place] if place < len(cells) else "" for name, place in places.items()}
        name = " ".join(cell["parameter"].split())
        where = f"Sheet {path}, row {line} ({name[:60] or 'unnamed'})"
        labels = [text.lower().strip(" :") for text in (name, cell.get("domain", ""))]
        if _header(cells) or (cells[0].startswith("#") and not cell["score"]):
            continue
        if not (cell["weight"] or cell["score"]) or _SUMMARY_ROW.fullmatch(labels[0] or labels[1]):
            if name:
                skipped.append(name)
            continue
        if _split_by_a_comma(cells, places, width):
            raise InputError(
                f"{where} has more cells than the header. Quote any text or decimal with a "
                "comma in it."
            )
        if not name and not entries and parse_number(cell["score"]) is None:
            continue  # a row of units under the header
        if not name:
            raise InputError(f"{where} has a weight or a score but no parameter.")
        weight = _value("weight", cell["weight"], where)
        unscored = weight == 0 and cell["score"].lower() in ("", "-", "n/a", "na")
        score = 0.0 if unscored else _value("score", cell["score"], where)
        entries.append(
            Entry(line, name, weight, score, cell.get("domain", ""), cell.get("note", ""))
        )
    if not any(entry.weight for entry in entries):
        cause = "all weights are zero" if entries else "no row has a weight and a score"
        raise InputError(
            f"Sheet {path} cannot be scored: {cause}. Weigh at least one parameter above 0."
        )
    return entries, skipped


def score_sheet(path: Path) -> Score:
    entries, skipped = read_sheet(path)
    domains: dict[str, list[Entry]] = {}
    if any(entry.domain for entry in entries):
        for entry in entries:
            name = unicodedata.normalize("NFKC", entry.domain).casefold().rstrip(".:")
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
        weakest=[
            ScoredParameter(entry.parameter, entry.weight, entry.score, entry.note)
            for entry in by_loss[:_WEAKEST_SHOWN]
            if entry.weight and entry.score < 5
        ],
        skipped=skipped,
    )


def _weighted_mean(entries: list[Entry]) -> float:
    return sum(e.weight * e.score for e in entries) / sum(e.weight for e in entries)

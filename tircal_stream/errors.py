"""Expected errors. Each message names the thing, the cause and the remedy."""

import difflib
import itertools
from collections.abc import Iterable, Sequence


class TircalError(Exception):
    """The base of every error that tircal-stream raises on purpose."""


class InputError(TircalError):
    """A wrong call, or input that was refused before anything was written. It is exit code 2."""


class ProcessingError(TircalError):
    """A failure during work, such as a full disk or a damaged chunk. It is exit code 1."""


class DamagedChunkError(ProcessingError):
    """A stored chunk whose bytes were read but cannot be decoded."""


class AbsentOrForbiddenError(DamagedChunkError):
    """A key that a store refuses in the same words whether or not it has it."""


class StorageError(ProcessingError):
    """A store that cannot be read or written."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else all of them."""
    known = list(choices)
    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(known)}."


def counted(number: int, noun: str) -> str:
    """Such as "1 chunk" or "1,024 chunks"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def index_spans(indices: Sequence[int]) -> str:
    """Ascending numbers as, for example, "0-1, 32-47, 218"."""
    spans = []
    for _, pairs in itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        first, *rest = (index for _, index in pairs)
        spans.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ", ".join(spans)

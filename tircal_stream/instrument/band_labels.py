"""Decide whether a label in a response table names a band. Labels and names are in lower case."""

import re
from functools import cache

_BAND_WORD = r"(?:band|channel|chan|ch|b)"
NUMBERED_BAND = re.compile(rf"(?<![a-z]){_BAND_WORD}[\W_]*\d")  # "band 3", "ch_04", "b2"
LIKE_A_BAND = re.compile(rf"{NUMBERED_BAND.pattern}|[a-z][-_]?\d")  # also "tir1" and "m-15"
# Anything in brackets, and the words that the label of every band may have.
_DECORATION = re.compile(
    r"[(\[][^()\[\]]*+[)\]]"
    r"|(?<![a-z])(rsr|srf|resp[a-z]*|rel[a-z]*|spectral|norm[a-z]*|wave[a-z]*)(?![a-z])"
)


def bare(label: str) -> str:
    """Strip a label of its decoration and outer punctuation: "rsr_b2 (%)" gives "b2"."""
    return re.sub(r"^[\W_]+|(?<![\W_])[\W_]++$", "", _DECORATION.sub("", label))


def is_name_of(label: str, name: str) -> bool:
    """Say whether the whole label is the name, as "band 02", "2" and "rsr_b2" are for "b2"."""
    return label == name or bool(re.fullmatch(_pattern(name, bare_number=True), bare(label)))


def mentions(label: str, name: str) -> bool:
    """Say whether the name is among the label's words, as "b2" is in "mean of band 2"."""
    return bool(re.search(rf"(?<![^\W_]){_pattern(name, bare_number=False)}(?![^\W_]|\.\d)", label))


def is_sibling_of(label: str, name: str) -> bool:
    """Say whether a label names another band in the same style, as "b1" does beside "b2"."""
    alike = re.fullmatch(_pattern(name, bare_number=True, any_number=True), bare(label))
    return bool(name and alike) and not is_name_of(label, name)


@cache
def _pattern(name: str, bare_number: bool, any_number: bool = False) -> str:
    """Make a regular expression for a name, with any punctuation and any leading zeros.

    A numbered name, such as "b2", may follow any word for a band, or with `bare_number` none.
    With `any_number`, other digits may stand in the place of the name's.
    """
    words = re.findall(r"\d+|[^\W\d_]+", name)
    prefix = ""
    if numbered := re.fullmatch(rf"{_BAND_WORD}?[\W_]*(\d.*)", name):
        words = re.findall(r"\d+|[^\W\d_]+", numbered[1])
        prefix = rf"(?:{_BAND_WORD}[\W_]*)" + ("?" if bare_number else "")
    elif bare_number:
        prefix = rf"(?:{_BAND_WORD}[\W_]+)?"
    digits = [(r"\d+" if any_number else f"0*{int(w)}") if w.isdecimal() else w for w in words]
    return prefix + r"[\W_]*".join(digits or [re.escape(name)])

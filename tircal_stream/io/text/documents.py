"""TOML files, and their conversion to validated structures."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from tircal_stream.errors import InputError, suggestion
from tircal_stream.io.text.files import read_text

Document = TypeVar("Document", bound=msgspec.Struct)

_MEANINGS = {"detectors": " It is the number of lines in one scan, or of rows in a camera's frame."}


def read_toml(path: Path, what: str) -> dict[str, Any]:
    text = read_text(path, what)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{what} {path} is not valid TOML: {error}.{_hint(text, error)}"
        ) from error


def _hint(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()[:80]
    advice = ""
    if re.search(r"=\s*[+-]?\d+,\d", line):
        advice = " Write decimals with a point."
    elif re.search("[\u2018\u2019\u201c\u201d]", line):
        advice = " Use straight quotation marks."
    elif "\\" in line:
        advice = " Write paths with forward slashes, or in single quotation marks."
    elif "=" not in line and not line.startswith("["):
        advice = " Start a title or a comment with #."
    return f" The line is: {line!r}.{advice}"


def convert(document: Any, kind: type[Document], where: str) -> Document:
    """Check `document` against `kind`; an unknown key gets a suggestion."""
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$")
        place = place.strip(".`")
        if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
            advice = suggestion(unknown[1], _keys_at(kind, place))
            if place and unknown[1] in _keys_at(kind, ""):
                advice = "It applies to the whole file, so move it above the first [heading]."
            cause = f"unknown key '{unknown[1]}'. {advice}"
        elif absent := re.fullmatch(r"Object missing required field `(.*)`", cause):
            cause = f"the key '{absent[1]}' is required.{_MEANINGS.get(absent[1], '')}"
        elif "matching regex" in cause:
            cause = "a name is one line of text, with no space at either end."
        elif cause.startswith("Invalid enum value"):
            choices = ", ".join(map(repr, _type_at(kind, place).values))
            cause = f"{cause.replace('Invalid enum', 'unknown')}. Choose from: {choices}."
        prefix = f"{where}, {place}" if place else where
        raise InputError(f"{prefix}: {cause.replace('`', '')}") from error


def _keys_at(kind: type[msgspec.Struct], place: str) -> list[str]:
    return [field.name for field in _type_at(kind, place).fields]


def _type_at(kind: type[msgspec.Struct], place: str) -> Any:
    """msgspec's description of the type at a path such as `bands[0].kind`."""
    info: Any = msgspec.inspect.type_info(kind)
    for key in re.findall(r"[a-z_]+", place):
        info = next(field.type for field in info.fields if field.name == key)
        info = getattr(info, "types", [info])[0]
        info = getattr(info, "item_type", info)
    return info

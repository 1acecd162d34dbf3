"""Read a small text file, whatever its encoding and line ends."""

import codecs
import logging
import os
import re
from pathlib import Path

from tircal_stream import limits
from tircal_stream.errors import InputError

_log = logging.getLogger("tircal_stream")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "mac-roman")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, what: str, labels_matter: bool = True) -> str:
    """The file's text with plain line ends. `what` names the file's role in messages."""
    try:
        if path.is_dir():
            raise InputError(f"{what} {path} is a folder, not a text file.")
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size or limits.TEXT_BYTES  # a pipe states none
            data = file.read(min(size, limits.TEXT_BYTES) + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {what} {path}: {cause}.") from error
    if len(data) > limits.TEXT_BYTES:
        raise InputError(f"{what} {path} is larger than the limit of {limits.TEXT_BYTES:,} bytes.")
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{what} {path} is a workbook or an archive. Save it as CSV or text.")
    text, encoding = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{what} {path} is not readable text. Save it as UTF-8.")
    if labels_matter and encoding in _CODE_PAGES:
        _log.warning(
            "%s %s is not UTF-8, and is read as %s: names may be garbled.", what, path, encoding
        )
    text = re.sub(r"\r\r?\n|\r", "\n", text.replace("\ufeff", ""))
    return text.replace("\xa0", " ").rstrip("\x1a")


def _decode(data: bytes) -> tuple[str | None, str]:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and data.count(0) > len(data) // 4:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    # Numbers and keys are ASCII, so a wrong guess at a code page can only garble a label.
    for encoding in encodings or ["utf-8", *_CODE_PAGES]:
        try:
            return data.decode(encoding), encoding
        except UnicodeError:
            continue
    return None, ""

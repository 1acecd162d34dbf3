"""The version, and the history line that every output carries."""

from datetime import UTC, datetime

VERSION = "0.1.0"
SOFTWARE = f"tircal-stream {VERSION}"
SIGNATURE = "Made by tircal-stream"  # near either end of every picture, page and export


def history(action: str, earlier: str = "") -> str:
    return f"{earlier}\n{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {SOFTWARE}: {action}".lstrip()

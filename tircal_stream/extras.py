"""Optional dependencies."""

import importlib
from typing import Any

from tircal_stream.errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f'Install tircal-stream[{extra}]: in a checkout, pip install ".[{extra}]"'
        ) from error


def require_geo(purpose: str) -> None:
    for module in ("pyproj", "rasterio"):
        require(module, "geo", purpose)

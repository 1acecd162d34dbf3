"""The order in which people count names."""

import re


def natural_key(name: str) -> tuple[list[str | int], str]:
    """IMG_2 comes before IMG_10, whatever the case."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name

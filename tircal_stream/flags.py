"""The bits of a product's `quality` image."""

from collections.abc import Mapping
from enum import IntFlag


class Quality(IntFlag):
    """Why a pixel is not a plain, correctly calibrated measurement. 0 means that it is one.

    The bits are MISSING (1), SATURATED (2), BAD_DETECTOR (4), UNCALIBRATED (8),
    FALLBACK_CALIBRATION (16), NONPOSITIVE_RADIANCE (32), REPAIRED (64) and NOT_SEEN (128).
    """

    MISSING = 1
    SATURATED = 2
    BAD_DETECTOR = 4
    UNCALIBRATED = 8
    FALLBACK_CALIBRATION = 16
    NONPOSITIVE_RADIANCE = 32
    REPAIRED = 64
    NOT_SEEN = 128


NO_VALUE = Quality.MISSING | Quality.BAD_DETECTOR | Quality.UNCALIBRATED | Quality.NOT_SEEN
FLAG_MASKS = {name.lower(): int(flag) for name, flag in Quality.__members__.items()}


def count_flags(tally: Mapping[int, int]) -> dict[str, int]:
    """Pixels that are good and that have each flag, from the number with each flag byte."""
    flagged = {
        name: sum(count for flags, count in tally.items() if flags & mask)
        for name, mask in FLAG_MASKS.items()
    }
    return {"good": tally.get(0, 0), **flagged}

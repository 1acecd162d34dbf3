"""A scanner's bands sit side by side, and so see different ground at the same pixel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.instrument import Band, Instrument
from tircal_stream.simulate.scene import Scene, mirrored

Offset = tuple[float, float, float]  # as the key `ground_offset` has it

# Against tir1, from JPL's camera model. Their sizes are sound, and their signs unchecked.
_ECOSTRESS: dict[str, Offset] = {
    "swir": (-32.3, -2.0, 1.1),
    "tir2": (14.8, 0.2, -1.1),
    "tir3": (46.8, 0.8, -2.9),
    "tir4": (30.2, 0.6, -1.9),
    "tir5": (-15.8, -0.5, 0.9),
}


def offset_of(instrument: Instrument, band: Band) -> Offset | None:
    """The instrument's own, or else ECOSTRESS's, which its preset leaves to be measured."""
    is_stated = any(each.ground_offset for each in instrument.bands)
    if is_stated or instrument.name.casefold() != "ecostress":
        return band.ground_offset
    return _ECOSTRESS.get(band.name)


def _taps(positions: NDArray[Any]) -> list[tuple[NDArray[Any], NDArray[np.float32]]]:
    """The places and weights of Lagrange's cubic through the four nearest samples."""
    nearest, nodes = np.floor(positions).astype(int), (-1, 0, 1, 2)
    fraction = (positions - nearest).astype(np.float32)
    return [
        (nearest + node, np.prod([(fraction - n) / (node - n) for n in nodes if n != node], axis=0))
        for node in nodes
    ]


def shifted_image(scene: Scene, band: Band, lines: range, offset: Offset) -> NDArray[np.float32]:
    """Give the image that one scan's detectors see. Beyond the swath, the scene is mirrored."""
    columns, first, last = offset
    ground = (np.arange(len(lines)) - first) / (1 + (last - first) / max(len(lines) - 1, 1))
    taps = [(np.abs(lines.start + places), weights) for places, weights in _taps(ground)]
    top, bottom = min(p.min() for p, _ in taps), max(p.max() for p, _ in taps) + 1
    around = scene.image(band, range(top, bottom))
    image = np.sum([weights[:, None] * around[places - top] for places, weights in taps], axis=0)
    width = image.shape[1]
    across = _taps(np.arange(width) - columns)
    return np.asarray(
        sum(weights * image.take(mirrored(places, width), 1) for places, weights in across)
    )

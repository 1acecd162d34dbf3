"""Lay frames on the ground: each pixel of a grid looks up its place in the frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tircal_stream.flags import Quality
from tircal_stream.geo.geolocation.poses import Pose
from tircal_stream.geo.grids import Ground
from tircal_stream.geo.layers import UNMATCHED, Image, Layers

MOST_ZENITH = 75.0  # degrees; ground that is seen more obliquely is not mapped

# What a frame may offer a pixel, from best to worst.
_GOOD, _FLAGGED, _MISPLACED, _NO_VALUE, _NOTHING = range(5)


class Samples(NamedTuple):
    rows: NDArray[Any]  # of the ground that the band sees
    columns: NDArray[Any]
    layers: Layers  # with one value for each


@dataclass
class Overlap:
    """Sums over the pixels that several frames saw, of variances in K²."""

    pixels: int = 0
    scatter: float = 0.0  # between the frames
    stated: float = 0.0  # by their uncertainty


def _places(pose: Pose, ground: Ground) -> tuple[Image, Image]:
    """The row and column of the frame that see each point; NaN if none can."""
    sight = ground.points - (pose.position - ground.origin).astype(np.float32)[:, None, None]
    x, y, z = np.tensordot(pose.rotation.T.astype(np.float32), sight, 1)
    cosine = -np.einsum("k...,k...", sight, ground.up) / np.sqrt(x * x + y * y + z * z)
    visible = (z > 0) & (cosine > np.cos(np.radians(MOST_ZENITH)))
    scale = pose.focal_pixels / np.where(visible, z, np.nan)
    return y * scale + (pose.shape[0] - 1) / 2, x * scale + (pose.shape[1] - 1) / 2


def _bilinear(image: Layers, rows: Image, columns: Image) -> Layers:
    """A result has the flags of all four pixels, and their errors are not taken to cancel."""
    height, width = image.kelvin.shape
    rows, columns = rows.clip(0, height - 1), columns.clip(0, width - 1)
    top, left = np.floor(rows), np.floor(columns)
    down, across = rows - top, columns - left
    first = top.astype(np.intp) * width + left.astype(np.intp)
    right, below = across > 0, (down > 0) * width
    corners = first, first + right, first + below, first + below + right

    def blend(values: Image) -> Image:
        a, b, c, d = (values.take(corner) for corner in corners)
        upper = a + across * (b - a)
        return np.asarray(upper + down * (c + across * (d - c) - upper))

    flags = np.bitwise_or.reduce([image.flags.take(corner) for corner in corners])
    return Layers(blend(image.kelvin), flags, None if image.errors is None else blend(image.errors))


def _coarsened(image: Layers, size: int) -> Layers:
    """The mean of `size` pixels each way, leaving out those that have no value."""
    has_value = ~np.isnan(image.kelvin)
    share = ndimage.uniform_filter(has_value.astype(np.float32), size, mode="constant")
    is_empty = share < 0.5 / size**2

    def mean(values: Image) -> Image:
        total = ndimage.uniform_filter(np.where(has_value, values, 0), size, mode="constant")
        return np.asarray(total / np.where(is_empty, np.nan, share))

    flags, raised = np.where(is_empty, image.flags, 0), np.where(has_value, image.flags, 0)
    for bit in Quality(int(np.bitwise_or.reduce(raised, axis=None))):
        flags |= ndimage.maximum_filter(raised & int(bit), size)
    return Layers(mean(image.kelvin), flags, None if image.errors is None else mean(image.errors))


def sample(
    pose: Pose, images: Sequence[Layers], first_rows: Sequence[int], ground: Ground, metres: float
) -> Iterator[Samples]:
    """Sample each band of a frame on the ground, whose pixels are `metres` wide."""
    rows, columns = _places(pose, ground)
    within_columns = (columns >= -0.5) & (columns < pose.shape[1] - 0.5)
    size = 2 * round((metres / pose.pixel_metres(MOST_ZENITH) - 0.9) / 2) + 1
    for image, first in zip(images, first_rows, strict=True):
        seen = within_columns & (rows >= first - 0.5) & (rows < first + len(image.kelvin) - 0.5)
        smooth = _coarsened(image, size) if size > 1 else image
        down, across = np.divmod(np.flatnonzero(seen), seen.shape[1])
        yield Samples(down, across, _bilinear(smooth, rows[seen] - first, columns[seen]))


class Mosaic:
    """One band of a tile. Where frames overlap, it keeps the mean of the best that they offer."""

    def __init__(self, shape: tuple[int, int], with_errors: bool) -> None:
        self._shape, self._with_errors, size = shape, with_errors, shape[0] * shape[1]
        self._rank, self._flags = np.full(size, _NOTHING, np.uint8), np.zeros(size, np.uint16)
        self._count, self._kelvin, self._squares, self._errors = np.zeros((4, size))

    def add(self, samples: Samples, top: int, left: int, is_matched: bool) -> None:
        places = (samples.rows + top) * self._shape[1] + samples.columns + left
        kelvin, flags, errors = samples.layers
        flags = flags if is_matched else np.bitwise_or(flags, UNMATCHED)
        rank = np.where(flags, _FLAGGED if is_matched else _MISPLACED, _GOOD)
        rank[np.isnan(kelvin)] = _NO_VALUE
        before = self._rank[places]
        bettered = places[rank < before]
        for kept in (self._count, self._kelvin, self._squares, self._errors, self._flags):
            kept[bettered] = 0
        used = rank <= before
        places = places[used]
        self._rank[places] = rank[used]
        self._count[places] += 1
        self._kelvin[places] += kelvin[used]
        self._squares[places] += np.square(kelvin[used], dtype=float)
        self._flags[places] |= flags[used]
        if errors is not None:
            self._errors[places] += errors[used]

    def result(self, overlap: Overlap) -> Layers:
        """The tile. Its good pixels that several frames saw are added to `overlap`."""
        count = np.where(self._rank < _NO_VALUE, self._count, np.nan)
        flags = np.where(self._rank == _NOTHING, np.uint16(Quality.NOT_SEEN), self._flags)
        flags[self._rank == _NO_VALUE] &= ~np.uint16(Quality.REPAIRED)
        kelvin, errors = self._kelvin / count, self._errors / count
        shared = np.flatnonzero(count > 1)
        frames, stated = count[shared], errors[shared] ** 2
        scatter = (self._squares[shared] - frames * kelvin[shared] ** 2) / (frames - 1)
        # The scatter that the frames' own errors do not explain is an error of their mean too.
        errors[shared] = np.sqrt(stated + np.maximum(scatter - stated, 0) / frames)
        is_good = self._rank[shared] == _GOOD
        overlap.pixels += int(is_good.sum())
        overlap.scatter += scatter[is_good].sum()
        overlap.stated += np.nansum(stated[is_good])
        mean, error = (each.astype(np.float32).reshape(self._shape) for each in (kelvin, errors))
        return Layers(mean, flags.reshape(self._shape), error if self._with_errors else None)

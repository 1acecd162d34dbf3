"""The image of a test target: part of a product, a .npy file or a TIFF."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.flags import Quality
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.rasters import opening
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.lab.fitting.assessment import robust_sigma
from tircal_stream.product.reader import Product
from tircal_stream.readers.frame_files import frames_of

Region = str | tuple[slice, slice]

_LEAST_SIDE, _MOST_PIXELS = 8, 2048 * 2048
_CLIPPED_SHARE = 0.01
_LEAST_NOISE = 2e-4  # of the range; an image with less may have flat parts of its own
_LEAST_CLIPPED = 8  # pixels
_FULL_SCALES = {2**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}


@dataclass(frozen=True)
class Target:
    label: str
    values: Floats  # proportional to radiance; NaN for a bad pixel
    paths: list[Path]


def read_target(
    image: Location, band: str | None, frame: int, region: Region | None, options: StorageOptions
) -> Target:
    name = locations.portable(image) if isinstance(image, str | os.PathLike) else ""
    if name.lower().endswith((*opening.SUFFIXES, *opening.DISPLAY_SUFFIXES)):
        if band is not None:
            raise InputError(f"--band is for a product. Choose a page of {name} with --frame.")
        target = _of_picture(Path(name), frame, region)
    else:
        with Product.open(image, options) as product:
            target = _of_product(product, band, frame, region)
    if np.isnan(target.values).mean() > 0.5:
        raise InputError(f"Most pixels of {target.label} are bad. Choose another --region.")
    return target


def _spans(region: Region | None, shape: tuple[int, ...], label: str) -> tuple[range, range]:
    parts: Any = (slice(None), slice(None)) if region is None else region
    if isinstance(region, str):
        ends = r"(-?\d{1,9})?:(-?\d{1,9})?"
        if not (match := re.fullmatch(f"{ends},{ends}", region.replace(" ", ""))):
            raise InputError(f"region must be Y0:Y1,X0:X1, such as 10:90,20:80, not {region!r}.")
        numbers = [None if end is None else int(end) for end in match.groups()]
        parts = slice(*numbers[:2]), slice(*numbers[2:])
    rows, columns = (range(size)[part] for size, part in zip(shape, parts, strict=True))
    if min(len(rows), len(columns)) < _LEAST_SIDE or len(rows) * len(columns) > _MOST_PIXELS:
        raise InputError(
            f"The region has {len(rows)} by {len(columns)} of the {shape[0]} by {shape[1]} pixels "
            f"of {label}. Choose a --region round the target, at least {_LEAST_SIDE} each way."
        )
    return rows, columns


def _chosen(frame: int, count: int, label: str) -> int:
    if not -count <= frame < count:
        raise InputError(f"{label} has no frame {frame}: they run from 0 to {count - 1}.")
    return frame % count


def _of_picture(path: Path, frame: int, region: Region | None) -> Target:
    if not path.is_file():
        raise InputError(f"There is no image at {path}.")
    frames = frames_of(path)
    plane = frames[_chosen(frame, len(frames), str(path))]
    rows, columns = _spans(region, plane.shape, str(path))
    window = slice(min(rows), max(rows) + 1), slice(min(columns), max(columns) + 1)
    masked = plane.masked(window)[:: rows.step, :: columns.step]
    refuse_clipped(np.ma.masked_invalid(masked.astype(float)).filled(np.nan), str(path))
    values = plane.scaled(masked).astype(float)
    return Target(str(path), values, [path])


def _of_product(product: Product, band: str | None, frame: int, region: Region | None) -> Target:
    names, label = product.image_bands(), product.label
    name = product.instrument.band(band).name if band else names[0] if len(names) == 1 else None
    if name not in names:
        raise InputError(f"Choose a --band: {label} has images of {', '.join(names) or 'none'}.")
    chosen = product.instrument.band(str(name))
    variable, flags, coordinate = "corrected_counts", "reflective_quality", "reflective_band"
    if chosen.thermal:
        variable = "radiance" if product.has("radiance") else "brightness_temperature"
        flags, coordinate = "quality", "band"
    shape = product.group[variable].shape
    index = product.names(coordinate).index(chosen.name)
    place = _chosen(frame, shape[1] if product.is_camera else 1, label)
    leading = [range(index, index + 1), range(place, place + 1)][: len(shape) - 2]
    rows, columns = _spans(region, shape[-2:], label)
    values, quality = (
        product.read(each, *leading, rows, columns).reshape(len(rows), len(columns))
        for each in (variable, flags)
    )
    if variable == "brightness_temperature":
        values = chosen.model(product.options.planck).radiance(values)
    if np.mean(quality & np.uint8(Quality.SATURATED) != 0) > _CLIPPED_SHARE:
        raise _clipped(label, "its pixels are flagged as saturated")
    is_good = quality & ~np.uint8(Quality.NONPOSITIVE_RADIANCE) == 0
    return Target(label, np.where(is_good, values, np.nan).astype(float), product.paths)


def _clipped(label: str, sign: str) -> InputError:
    return InputError(
        f"The target in {label} is clipped: {sign}. Take it again with a weaker source or a "
        "shorter exposure."
    )


def pixel_noise(values: Floats) -> float:
    """From second differences, along whichever way the image is smoother."""
    sigmas = [robust_sigma(np.diff(values, 2, axis)) for axis in (0, 1)]
    return float(np.nan_to_num(np.fmin.reduce(sigmas)) / np.sqrt(6))


def refuse_clipped(values: Floats, label: str) -> None:
    """Many pixels share the highest or the lowest value, though noise would scatter them."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(levels) < 3:
        return
    few = max(_LEAST_CLIPPED, counts.sum() // 1000)  # hot or dead pixels may lie beyond the level
    for step in (1, -1):
        end = np.searchsorted(np.cumsum(counts[::step]), few)
        end = min(end, len(levels) - 2)
        level, count, inside = levels[::step][end], counts[::step][end], counts[::step][end + 1]
        if count < max(_LEAST_CLIPPED, _CLIPPED_SHARE * counts.sum()) or count < 3 * inside:
            continue
        noise = pixel_noise(np.where(values == level, np.nan, values))
        is_noisy = noise > max(np.diff(levels).min(), _LEAST_NOISE * np.ptp(levels))
        if is_noisy or (step < 0 and level in _FULL_SCALES):
            raise _clipped(label, f"{count:,} pixels are at {level:g}")

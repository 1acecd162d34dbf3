"""Reduce repeated looks at a uniform source to a level and a noise, and find where counts clip."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.kernels.transpose import copy_reordered
from tircal_stream.pipeline.plan import RUNTIME_BYTES
from tircal_stream.radiometry.counts import CountRules
from tircal_stream.radiometry.views import reduce_views
from tircal_stream.scratch import Scratch
from tircal_stream.sources.cube import Cube
from tircal_stream.spectral.model import Floats

SATURATED_SHARE = 0.01  # of a band's pixels, above which a set point is left out

_PIXELS_AT_ONCE = 8192
_CLIP_SIGMAS = 2.0


def unclipped(rules: CountRules) -> tuple[CountRules, float]:
    """Rules that keep saturated sums, and the sum at which they saturate."""
    never = math.inf
    read, total = replace(rules.read, saturation=never), replace(rules.total, saturation=never)
    return replace(rules, read=read, total=total), min(
        rules.read.saturation, rules.total.saturation
    )


def over_frames(
    frames: NDArray[Any], absent: NDArray[np.bool_] | None, rules: CountRules, scratch: Scratch
) -> tuple[Floats, Floats]:
    """Each pixel's median and standard deviation over (frame, y, x) counts."""
    by_pixel = frames.reshape(len(frames), -1).T
    result = np.empty((2, len(by_pixel)))
    for start in range(0, len(by_pixel), _PIXELS_AT_ONCE):
        part = slice(start, start + _PIXELS_AT_ONCE)
        rows = scratch.array("pixel rows", by_pixel[part].shape, frames.dtype)
        copy_reordered(by_pixel[part], rows)
        lost = None if absent is None else absent.reshape(len(frames), -1).T[None, part]
        result[:, part] = reduce_views(rows[None], lost, rules, "median", scratch)[:2]
    return result[0].reshape(frames.shape[1:]), np.sqrt(result[1]).reshape(frames.shape[1:])


def clip_level(levels: NDArray[Any], sigmas: NDArray[Any], stated: float) -> float:
    """The saturation count: as stated, or lower if noisy pixels pile up on the greatest count."""
    greatest = float(np.nanmax(levels, initial=-np.inf))
    piled = max(
        float(((level == greatest) & (sigma == 0)).mean())
        for level, sigma in zip(levels, sigmas, strict=True)
    )
    noisy = any(np.median(sigma) > 0 for sigma in sigmas)
    return min(stated, greatest) if noisy and piled > SATURATED_SHARE / 10 else stated


def is_saturated(levels: NDArray[Any], sigmas: NDArray[Any], clip: float) -> NDArray[np.bool_]:
    return np.asarray(levels + _CLIP_SIGMAS * sigmas >= clip)


def saturated_setpoints(clipped: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Those at which more (setpoint, ...) pixels clip than are simply stuck there."""
    shares = clipped.reshape(len(clipped), -1).mean(axis=1)
    return np.asarray((shares - shares.min() > SATURATED_SHARE) | (shares > 0.5))


def check_memory(cube: Cube, kept_bytes: int, cap: int) -> None:
    """Refuse a series one of whose set points cannot be reduced within the cap."""
    items = cube.bands * cube.stages * cube.detectors * cube.columns
    decoding = int(cube.chunk_bytes * (2.05 + cube.decode_copies))
    least = RUNTIME_BYTES + kept_bytes + items * (cube.dtype.itemsize + 2) + decoding
    if least > cap:
        raise InputError(
            f"--max-memory of {cap / 1e6:.0f} MB is too small for this series: it needs at least "
            f"{math.ceil(least / 1e6)}MB. Raise it, or store one set point to a chunk."
        )

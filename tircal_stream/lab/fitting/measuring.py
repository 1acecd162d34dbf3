"""Reduce repeated looks at a uniform source to a level and a noise, and find where counts clip."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration.coefficients.counts import Clips, CountRules
from tircal_stream.calibration.kernels.transpose import copy_reordered
from tircal_stream.calibration.telemetry.views import reduce_views
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.pipeline.execution import memory
from tircal_stream.readers.decoding.cube import Cube
from tircal_stream.scratch import Scratch

SATURATED_SHARE = 0.01  # of a band's pixels, above which a set point is left out

_PIXELS_AT_ONCE = 8192
_CLIP_SIGMAS = 2.0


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


def _piles_up(levels: NDArray[Any], sigmas: NDArray[Any], kelvin: Floats) -> bool:
    """Whether pixels gather on the greatest count because they can go no higher."""
    tops = np.nan_to_num(levels, nan=-np.inf).reshape(len(levels), -1).max(axis=1)
    shares = np.array(
        [
            ((level == top) & (sigma == 0)).mean()
            for level, sigma, top in zip(levels, sigmas, tops, strict=True)
        ]
    )
    at_greatest = tops == tops.max()
    piled = shares[at_greatest].max()
    # Without noise, pixels may all be alike anyway; but not at two temperatures, or at only one.
    at_several = len(np.unique(kelvin[at_greatest])) > 1 and not at_greatest.all()
    telling = at_several or piled > 5 * np.median(shares)
    return bool(piled > SATURATED_SHARE / 10 and (telling or any(np.median(s) > 0 for s in sigmas)))


def find_clips(
    levels: Sequence[NDArray[Any]], sigmas: Sequence[NDArray[Any]], kelvin: Floats, share: bool
) -> list[Clips]:
    """Where each band is seen to clip, from its (setpoint, ...) levels.

    With `share`, a band that is not seen to clip is taken to end where the others do, as it would
    behind the same converter, unless its own counts go further.
    """
    floors = _ceilings([-level for level in levels], sigmas, kelvin, share)
    ceilings = _ceilings(levels, sigmas, kelvin, share)
    return [Clips(-floor, ceiling) for floor, ceiling in zip(floors, ceilings, strict=True)]


def _ceilings(
    levels: Sequence[NDArray[Any]], sigmas: Sequence[NDArray[Any]], kelvin: Floats, share: bool
) -> list[float]:
    tops = [float(np.fmax.reduce(level, axis=None)) for level in levels]
    piled = [_piles_up(level, sigma, kelvin) for level, sigma in zip(levels, sigmas, strict=True)]
    highest_seen = max(itertools.compress(tops, piled), default=math.inf)
    ceilings = []
    for top, clips_there in zip(tops, piled, strict=True):
        if clips_there:
            ceilings.append(top)
        elif share and top <= highest_seen:
            ceilings.append(highest_seen)
        else:
            ceilings.append(math.inf)
    return ceilings


def is_saturated(levels: NDArray[Any], sigmas: NDArray[Any], clips: Clips) -> NDArray[np.bool_]:
    reach = _CLIP_SIGMAS * sigmas
    return np.asarray((levels + reach >= clips.ceiling) | (levels - reach <= clips.floor))


def saturated_setpoints(clipped: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Those at which more (setpoint, ...) pixels clip than are simply stuck there."""
    shares = clipped.reshape(len(clipped), -1).mean(axis=1)
    return np.asarray((shares - shares.min() > SATURATED_SHARE) | (shares > 0.5))


def check_memory(cube: Cube, kept_bytes: int, cap: int) -> None:
    """Refuse a series one of whose set points cannot be reduced within the cap."""
    items = cube.bands * cube.stages * cube.detectors * cube.columns
    reading = items * (cube.dtype.itemsize + 2) + memory.decode_bytes(cube)
    if (least := memory.RUNTIME_BYTES + kept_bytes + reading) > cap:
        raise memory.refusal([cube], cap, least)

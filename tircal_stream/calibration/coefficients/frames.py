"""Which of a camera's frames are no fresh picture taken with the calibration's fixed pattern.

A camera has no views, so the frames themselves are the only evidence. Each is judged on a sample of
2 x 2 blocks of pixels.
"""

from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.arraymath import Indices, Mask, finite_median
from tircal_stream.calibration.coefficients.coefficients import NEDT_KELVIN, Coefficients
from tircal_stream.calibration.coefficients.counts import Range
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Exposure
from tircal_stream.flags import Quality
from tircal_stream.instrument.spectral.model import Floats

EARLIER_FRAMES = 4  # a repeat may come from a ring of buffers, not only from the frame before

SAMPLE_BLOCKS = 1024
_LEAST_PIXELS = 32
_IDENTICAL_SHARE = 0.95  # not all: a frame may carry a counter or a time in its first pixels
_LEAST_NOISE = 0.35  # whole counts; a quieter pixel may well repeat itself
_IMPRINT_SIGMAS = 6.0
_BRIGHT_SHARE_PER_KELVIN = 0.015  # of the radiance, in scenes far warmer than NEDT_KELVIN


class _Limit(NamedTuple):
    """An imprint is too large at this share of the offset map's own pattern, within these bounds.

    The share matters because another gain mode moves every pixel by far more than it imprints.
    """

    share: float
    least_kelvin: float
    most_kelvin: float


_NOTABLE = _Limit(0.1, 0.08, 0.3)
_GROSS = _Limit(0.4, 0.2, 1.0)


class _Imprint(NamedTuple):
    """For each frame, in radiance."""

    rms: Floats  # 0 unless it is beyond chance
    offset_pattern: Floats  # rms
    radiance: Floats  # the frame's mean

    def exceeds(self, limit: _Limit, per_kelvin: Floats) -> Mask:
        bounds = limit.least_kelvin * per_kelvin, limit.most_kelvin * per_kelvin
        return np.asarray(self.rms > np.clip(limit.share * self.offset_pattern, *bounds))


class FrameFaults(Struct, frozen=True):
    """Arrays are (frame,)."""

    blank: Mask
    repeated: Mask
    mismatched: Mask  # the fixed pattern is not the calibration's
    gross: Mask  # and so much so that the values mean nothing
    imprint: Floats  # the pattern that calibration leaves in a mismatched frame, as rms radiance

    def applied_to(self, coefficients: Coefficients) -> Coefficients:
        flag = np.select(
            [self.blank | self.repeated, self.gross, self.mismatched],
            [Quality.MISSING, Quality.UNCALIBRATED, Quality.FALLBACK_CALIBRATION],
        ).astype(np.uint8)[:, None]
        variance, parts = self.imprint[:, None] ** 2, coefficients.parts
        if parts is not None:
            parts = parts.copy()
            parts[..., 0] += variance
        return replace(
            coefficients,
            flags=np.where(coefficients.working & (flag != 0), flag, coefficients.flags),
            least_variance=coefficients.least_variance + variance,
            parts=parts,
        )


def judge_frames(
    frames: NDArray[Any],
    absent: Mask | None,
    earlier: NDArray[Any],
    valid: Range,
    maps: CameraBand,
    coefficients: Coefficients,
) -> FrameFaults:
    """Judge one band's (frame, y, x) counts. `earlier` are the frames just before them."""
    seconds = coefficients.integration_time
    assert seconds is not None
    pixels = _sample_blocks(maps.bad)
    counts = np.concatenate([_take(earlier, pixels), _take(frames, pixels)])
    own = counts[len(earlier) :]
    readable = (own >= valid.lowest) & (own <= valid.highest) & (own != valid.fill)
    if absent is not None:
        readable &= _take(absent, pixels) == 0
    measured = readable & (own > valid.clips.floor) & (own < valid.clips.ceiling)

    blank, repeated, mismatched, gross = np.zeros((4, len(frames)), bool)
    imprint = np.zeros(len(frames))
    model = coefficients.band.model()
    for time in set(seconds[np.isfinite(seconds)].tolist()) if pixels.size else ():
        chosen, exposure = np.flatnonzero(seconds == time), _sampled(maps.at(time), pixels)
        noise = float(finite_median(np.abs(exposure.noise / exposure.gain).ravel(), 0))
        if noise > (0 if frames.dtype.kind == "f" else _LEAST_NOISE):
            bright = valid.clips.ceiling if exposure.gain.mean() > 0 else valid.clips.floor
            blank[chosen] = _is_blank(own[chosen], readable[chosen] & (own[chosen] != bright))
            repeated[chosen] = _is_repeat(counts, chosen + len(earlier), measured[chosen])
        of_scene = own[chosen]
        if coefficients.housing_excess is not None:
            excess = coefficients.housing_excess[chosen, None, None]
            of_scene = of_scene - excess * exposure.housing_pattern
        found = _imprint(of_scene, measured[chosen], exposure)
        per_kelvin = np.maximum(model.slope(NEDT_KELVIN), _BRIGHT_SHARE_PER_KELVIN * found.radiance)
        mismatched[chosen] = found.exceeds(_NOTABLE, per_kelvin)
        gross[chosen] = found.exceeds(_GROSS, per_kelvin)
        imprint[chosen] = np.where(mismatched[chosen], found.rms, 0)
    fresh = ~blank & ~repeated
    return FrameFaults(blank, repeated & ~blank, mismatched & fresh, gross & fresh, imprint)


def _sample_blocks(bad: Mask) -> Indices:
    """(corner, block) flat indices of blocks without a bad pixel, spread evenly over the band."""
    rows, columns = bad.shape
    top_left = (np.arange(0, rows - 1, 2)[:, None] * columns + np.arange(0, columns - 1, 2)).ravel()
    spread = np.linspace(0, len(top_left), min(len(top_left), SAMPLE_BLOCKS), endpoint=False)
    blocks = top_left[spread.astype(int)] + np.array([0, 1, columns, columns + 1])[:, None]
    return np.asarray(blocks[:, ~bad.ravel()[blocks].any(axis=0)])


def _take(images: NDArray[Any], pixels: Indices) -> Floats:
    """(frame, corner, block)"""
    down, across = np.divmod(pixels, images.shape[-1])
    return images[:, down, across].astype(np.float64, order="C")


def _sampled(exposure: Exposure, pixels: Indices) -> Exposure:
    maps = exposure.gain, exposure.offset, exposure.noise, exposure.housing_pattern
    places = np.divmod(pixels, exposure.gain.shape[1])
    gain, offset, noise, pattern = (np.broadcast_to(m, maps[0].shape)[places] for m in maps)
    return Exposure(gain, offset, noise, exposure.curve, pattern)


def _nearly_all(alike: Mask, among: Mask) -> Mask:
    total = among.sum(axis=(1, 2))
    return np.asarray(
        ((alike & among).sum(axis=(1, 2)) >= _IDENTICAL_SHARE * total) & (total >= _LEAST_PIXELS)
    )


def _is_blank(counts: Floats, usable: Mask) -> Mask:
    return _nearly_all(counts == counts[:, :1], usable)


def _is_repeat(counts: Floats, places: Indices, usable: Mask) -> Mask:
    own, repeated = counts[places], np.zeros(len(places), bool)
    for lag in range(1, EARLIER_FRAMES + 1):
        repeated |= (places >= lag) & _nearly_all(
            own == counts[np.maximum(places - lag, 0)], usable
        )
    return repeated


def _imprint(counts: Floats, measured: Mask, exposure: Exposure) -> _Imprint:
    """How much of the calibration's own maps shows in each calibrated frame.

    The maps cancel the detector's pattern, so none of them shows in a right frame: a scene owes
    nothing to the pixels that look at it. If the frame has another pattern, the maps print theirs.
    """
    whole = measured.all(axis=1)
    blocks = whole.sum(axis=1)

    def detail(values: Floats) -> Floats:
        """What differs from pixel to pixel in a block. Smooth scenes and stripes give none."""
        top_left, top_right, bottom_left, bottom_right = np.moveaxis(values, -2, 0)
        return np.where(whole, (top_left - top_right - bottom_left + bottom_right) / 2, 0)

    def dot(first: Floats, second: Floats) -> Floats:
        return np.asarray((first * second).sum(axis=1))

    with np.errstate(all="ignore"):
        radiance = exposure.offset + exposure.gain * counts
        seen, gains, offsets = detail(radiance), detail(exposure.gain), detail(exposure.offset)
        offset_pattern = np.sqrt(dot(offsets, offsets) / blocks)
        # Least squares on both maps, with what they share taken out of the second.
        offsets -= np.nan_to_num(dot(offsets, gains) / dot(gains, gains))[:, None] * gains
        explained = sum(np.nan_to_num(dot(seen, m) ** 2 / dot(m, m)) for m in (gains, offsets))
        scene_variance = (dot(seen, seen) - explained) / (blocks - 2)
        beyond_chance = (explained > _IMPRINT_SIGMAS**2 * scene_variance) & (
            blocks >= _LEAST_PIXELS
        )
        mean = np.where(whole, radiance[:, 0], 0).sum(axis=1) / blocks
        rms = np.where(beyond_chance, np.sqrt(explained / blocks), 0)
    return _Imprint(rms, offset_pattern, mean)

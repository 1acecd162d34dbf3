"""The fine detail of a band's counts, by which it is matched to another.

Raw counts will do. A difference along the line removes each detector's offset, and its gain only
scales the detail by a few percent. Arrays are (scan, detector, column), with NaN for no value.
"""

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]

_LEAST_LINES = 8  # to smooth across, or to tell a pattern of the columns from the scene
_CLIPPED_SHARE = 0.01
_SAMPLED_PIXELS = 20_000


def _smoothed(image: Image, axis: int) -> Image:
    """Smooth by 1, 2, 1. Aliased detail would pull a match towards whole pixels."""
    moved, result = np.moveaxis(image, axis, 0), np.full_like(image, np.nan)
    np.moveaxis(result, axis, 0)[1:-1] = moved[:-2] + moved[2:] + 2 * moved[1:-1]
    return result


def gradient(image: Image, axis: int) -> Image:
    moved, result = np.moveaxis(image, axis, 0), np.full_like(image, np.nan)
    np.moveaxis(result, axis, 0)[1:-1] = (moved[2:] - moved[:-2]) / 2
    return result


def detail_of(counts: Image) -> Image:
    """Extract detail of about unit size. Fires, which differ most between bands, are clipped."""
    detail = gradient(_smoothed(counts, 2), 2)
    if counts.shape[1] >= _LEAST_LINES:
        detail = _smoothed(detail, 1)
    known = ~np.isnan(detail)
    if counts.shape[0] * counts.shape[1] >= _LEAST_LINES:
        # Electronics can print one pattern on the same columns of every band.
        detail -= np.where(known, detail, 0).sum(axis=(0, 1)) / np.maximum(
            known.sum(axis=(0, 1)), 1, dtype=np.float32
        )
    sample = detail.ravel()[:: detail.size // _SAMPLED_PIXELS | 1]
    sizes = np.sort(np.abs(sample[~np.isnan(sample)]))
    limit = sizes[int((1 - _CLIPPED_SHARE) * sizes.size)] if sizes.size else 0
    return np.asarray(np.clip(detail, -limit, limit) / np.float32(limit or 1))


def most_textured(counts: Image, width: int, margin: int) -> tuple[int, float]:
    """Find the first of the `width` columns whose scene varies most, and say by how much. They lie
    `margin` or more from either edge."""
    lines = counts.reshape(-1, counts.shape[2])
    lines = lines[:: max(len(lines) // 32, 1)]
    # The root keeps one fire from outweighing a landscape.
    roughness = np.sqrt(np.nan_to_num(np.abs(lines[:, 4:] - lines[:, :-4]))).mean(axis=0)
    totals = np.cumsum(np.pad(roughness, (3, 2)), dtype=np.float64)
    sums = (totals[width:] - totals[:-width])[margin : counts.shape[2] - margin - width + 1]
    return margin + int(sums.argmax()), float(sums.max())

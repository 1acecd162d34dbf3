"""Repair, registration and averaging in SciPy: python -m benchmarks.scipy_peer RAW OUT OURS

It takes the offsets from our product, and so is spared measuring them.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zarr
from scipy import linalg, ndimage

from benchmarks import peer_maths, peers
from benchmarks.peers import IMAGES, INSTRUMENT

TILE, MARGIN, WIDE_GAP = 64, 10, 16


def shifted(image, offset, order=1):
    columns, first, last = offset
    if not any(offset):
        return image
    stretch = [1 + (last - first) / (len(image) - 1), 1]
    outside = np.nan if order else 128
    return ndimage.affine_transform(image, stretch, (first, columns), order=order, cval=outside)


def gaps_of(band):
    bad = np.array(band.bad_detectors, int)
    return [run for run in np.split(bad, np.flatnonzero(np.diff(bad) > 1) + 1) if run.size]


def interpolate(image, gap):
    above, below = gap[0] - 1, gap[-1] + 1
    if above < 0 or below == len(image):
        image[gap] = image[below if above < 0 else above]
    else:
        weight = ((gap - above) / (below - above))[:, None]
        image[gap] = image[above] * (1 - weight) + image[below] * weight


def predict(image, gap, predictors):
    """By least squares from the lines around the gap, a tile at a time."""
    lines = slice(gap[0] - MARGIN, gap[-1] + 1 + MARGIN)
    for left in range(0, image.shape[1], TILE):
        target = image[lines, left : left + TILE]
        terms = [predictor[lines, left : left + TILE] for predictor in predictors]
        terms = [term for term in terms if not np.isnan(term[MARGIN:-MARGIN]).any()]
        terms = np.stack([np.ones_like(target), *terms], axis=-1).astype(float)
        known = ~np.isnan(target + terms.sum(axis=-1))
        if known.any():
            fit = linalg.lstsq(terms[known], target[known], check_finite=False)[0]
            target[MARGIN:-MARGIN] = terms[MARGIN:-MARGIN] @ fit


def main(raw_path, out_path, our_path):
    offsets = json.loads(zarr.open_group(our_path, mode="r").attrs["ground_offsets"])
    raw, out = zarr.open_group(raw_path, mode="r"), zarr.create_group(out_path)
    counts, lines = raw["counts"], peers.coefficients(raw)
    scans, columns, detectors, _ = counts.shape
    arrays = peers.create_images(out, scans, detectors // 2, columns)

    def one_scan(scan):
        cube, images, flags = counts[scan].swapaxes(0, 2), [], []
        for band, own, (gain, offset) in zip(INSTRUMENT.bands, cube, lines, strict=True):
            image, quality = peer_maths.radiance_and_flags(
                own, gain[scan], offset[scan], band, INSTRUMENT
            )
            for gap in gaps_of(band):
                if len(gap) < WIDE_GAP:
                    interpolate(image, gap)
            # Registered first, so that the predictors need no resampling of their own.
            images.append(shifted(image, offsets[band.name]["offset"]))
            flags.append(shifted(quality, offsets[band.name]["offset"], order=0))
        rows = slice(scan * detectors // 2, (scan + 1) * detectors // 2)
        for index, band in enumerate(INSTRUMENT.bands):
            for gap in gaps_of(band):
                if band.thermal and len(gap) >= WIDE_GAP:
                    predictors = [image for image in images[1:] if image is not images[index]]
                    predict(images[index], np.arange(gap[0] - 1, gap[-1] + 2), predictors)
            mean = (images[index][::2] + images[index][1::2]) / 2
            results = [mean, flags[index][::2] | flags[index][1::2]]
            if band.thermal:
                results.append(peer_maths.temperature(mean, band, peers.POLYNOMIALS[band.name]))
            for name, values in zip(IMAGES[band.thermal], results, strict=True):
                arrays[name][index - band.thermal, rows] = values

    with ThreadPoolExecutor(peers.THREADS) as pool:
        list(pool.map(one_scan, range(scans)))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Gain and offset images, and the corrected SWIR counts, in the ECOSTRESS L1A_RAD_GAIN layout."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration.chain.order import transfer_of
from tircal_stream.errors import InputError
from tircal_stream.flags import NO_VALUE, Quality
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.hdf5_output import new_hdf5
from tircal_stream.product.exports import mission_files, mission_metadata
from tircal_stream.product.exports.mission_files import (
    BAD_OR_MISSING,
    COUNT_ATTRIBUTES,
    RADIANCE_ATTRIBUTES,
    STRIPE,
    WAVELENGTHS,
)
from tircal_stream.product.reader import Product

_log = logging.getLogger("tircal_stream")


def _check_is_linear(product: Product, band: Band) -> None:
    stated = "table_bands" in product.attributes
    has_table = stated and band.name in product.document("table_bands", list[str])
    if has_table or band.is_nonlinear or not transfer_of(band).is_linear:
        raise InputError(
            f"The calibration of '{band.name}' is not linear (a table, nonlinearity, scan_response "
            "or a quadratic radiance_correction), so no gain and offset can reproduce it. Use "
            "--format netcdf."
        )


def _images(
    band: Band, gain: NDArray[Any], offset: NDArray[Any], lost: NDArray[np.bool_]
) -> list[NDArray[np.float32]]:
    """One scan's gain and offset, with the corrections folded in and the fill codes set."""
    lost = lost | np.isnan(gain)[:, None]
    folded = transfer_of(band).folded_line(gain, offset, lost.shape[1])
    images = [np.where(lost, BAD_OR_MISSING, values).astype(np.float32) for values in folded]
    if lost.all():  # a scan or a band that never arrived is missing, stripes and all
        return images
    for run in mission_files.stripes(band):
        for image in images:
            image[run.start : run.stop] = STRIPE
    return images


def _write_band(product: Product, band: Band, datasets: list[Any]) -> None:
    index, (detectors, columns) = product.names().index(band.name), datasets[0].chunks
    has_flags = product.has("quality")
    for (part, gains), (_, offsets) in zip(
        product.band_chunks("gain", index), product.band_chunks("offset", index), strict=True
    ):
        for scan, gain, offset in zip(part, gains, offsets, strict=True):
            lines = range(scan * detectors, (scan + 1) * detectors)
            lost = np.zeros((detectors, columns), bool)
            if has_flags:
                flags = product.read("quality", range(index, index + 1), lines)[0]
                lost = flags & np.uint8(NO_VALUE) != 0
            for dataset, image in zip(datasets, _images(band, gain, offset, lost), strict=True):
                dataset[lines.start : lines.stop] = image


def _write_swir(product: Product, dataset: Any) -> None:
    """The next stage takes this band from here as it is, and applies no gain to it."""
    band = product.instrument.band(product.names("reflective_band")[0])
    in_stripe = np.zeros(product.instrument.detectors, bool)
    for run in mission_files.stripes(band):
        in_stripe[run.start : run.stop] = True
    for (lines, counts), (_, flags) in zip(
        product.band_chunks("corrected_counts", 0),
        product.band_chunks("reflective_quality", 0),
        strict=True,
    ):
        lost = flags & np.uint8(NO_VALUE) != 0
        image = np.where(lost, BAD_OR_MISSING, mission_files.whole_counts(counts))
        arrived = flags & np.uint8(Quality.MISSING) == 0
        image[np.resize(in_stripe, len(lines))[:, None] & arrived] = STRIPE
        dataset[lines.start : lines.stop] = image.astype(np.int16)


def write(product: Product, path: Path) -> None:
    numbered = mission_files.numbered_bands(product, "ecostress-gain")
    for band in numbered.values():
        _check_is_linear(product, band)
    if product.options.register or product.options.average_lines > 1:
        raise InputError(
            "Gains go with the raw pixels, so export them from a product that is not registered "
            "or averaged."
        )
    _, scans, detectors = product.group["gain"].shape
    shape = scans * detectors, product.attributes["columns"]
    with new_hdf5(path) as file:

        def dataset(name: str, dtype: str, attributes: dict[str, Any]) -> Any:
            return mission_files.image_dataset(
                file, name, shape, detectors, dtype, BAD_OR_MISSING, **attributes
            )

        mission_metadata.write(product, file, mission_metadata.GAIN, shape)
        for number in range(1, len(WAVELENGTHS) + 1):
            names = f"Gain/b{number}_gain", f"Offset/b{number}_offset"
            datasets = [dataset(name, "f4", RADIANCE_ATTRIBUTES) for name in names]
            if number in numbered:
                _write_band(product, numbered[number], datasets)
        swir = dataset("SWIR/b6_dcc", "i2", COUNT_ATTRIBUTES)
        if product.has("corrected_counts"):
            _write_swir(product, swir)
    if not mission_metadata.is_whole_scene(product):
        _log.warning(
            "%s holds only some of its granule's scans, so these gains do not line up with the "
            "granule's counts.",
            product.label,
        )

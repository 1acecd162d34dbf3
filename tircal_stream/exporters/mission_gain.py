"""Gain and offset images in the ECOSTRESS L1A_RAD_GAIN layout."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.chain.order import transfer_of
from tircal_stream.errors import InputError
from tircal_stream.exporters import mission_files
from tircal_stream.exporters.mission_files import BAD_OR_MISSING, STRIPE, WAVELENGTHS
from tircal_stream.flags import NO_VALUE
from tircal_stream.instrument import Band
from tircal_stream.product.layout import RADIANCE_UNITS
from tircal_stream.product.reader import Product
from tircal_stream.storage.hdf5_output import new_hdf5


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


def write_gains(product: Product, path: Path) -> None:
    numbered, names = mission_files.numbered_bands(product, "ecostress-gain"), product.names()
    for band in numbered.values():
        _check_is_linear(product, band)
    if product.options.register or product.options.average_lines > 1:
        raise InputError(
            "Gains go with the raw pixels, so export them from a product that is not registered "
            "or averaged."
        )
    _, scans, detectors = product.group["gain"].shape
    columns, has_flags = product.attributes["columns"], product.has("quality")
    with new_hdf5(path) as file:
        mission_files.write_metadata(product, file)
        for number in range(1, len(WAVELENGTHS) + 1):
            datasets = [
                file.create_dataset(
                    f"{name.title()}/b{number}_{name}",
                    (scans * detectors, columns),
                    "f4",
                    chunks=(detectors, columns),
                    compression="gzip",
                    compression_opts=1,
                    fillvalue=BAD_OR_MISSING,
                )
                for name in ("gain", "offset")
            ]
            for dataset in datasets:
                dataset.attrs.update(
                    {"Units": RADIANCE_UNITS, "_FillValue": np.float32(BAD_OR_MISSING)}
                )
            if number not in numbered:
                continue
            index = names.index(numbered[number].name)
            for (part, gains), (_, offsets) in zip(
                product.band_rows("gain", index), product.band_rows("offset", index), strict=True
            ):
                for scan, gain, offset in zip(part, gains, offsets, strict=True):
                    lines = range(scan * detectors, (scan + 1) * detectors)
                    lost = np.zeros((detectors, columns), bool)
                    if has_flags:
                        lost = (
                            product.read("quality", range(index, index + 1), lines)[0]
                            & np.uint8(NO_VALUE)
                            != 0
                        )
                    for dataset, image in zip(
                        datasets, _images(numbered[number], gain, offset, lost), strict=True
                    ):
                        dataset[lines.start : lines.stop] = image

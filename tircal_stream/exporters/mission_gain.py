"""Gain and offset images in the ECOSTRESS L1A_RAD_GAIN layout."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream import provenance
from tircal_stream.chain.order import transfer_of
from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.flags import NO_VALUE
from tircal_stream.instrument import Band
from tircal_stream.product.layout import RADIANCE_UNITS
from tircal_stream.product.reader import Product
from tircal_stream.sources import mission_layouts as layouts
from tircal_stream.storage.arrays import consecutive_runs

BAD_OR_MISSING, STRIPE = -9999, -9998

_STRIPE_LINES = 16
_WAVELENGTHS = layouts.USUAL_WAVELENGTHS[5]
_WAVELENGTH_TOLERANCE = 0.01


def _numbered_bands(product: Product) -> dict[int, Band]:
    instrument = product.instrument
    tabled = (
        product.document("table_bands", list[str]) if "table_bands" in product.attributes else []
    )
    numbered = {}
    for band in map(instrument.band, product.names()):
        near = [
            n
            for n, w in enumerate(_WAVELENGTHS, 1)
            if math.isclose(w, band.wavelength, rel_tol=_WAVELENGTH_TOLERANCE)
        ]
        if instrument.kind != "scanner" or not near or near[0] in numbered:
            raise InputError(
                f"ecostress-gain holds ECOSTRESS's five thermal bands, and '{band.name}' of "
                f"'{instrument.name}' is none of them. Use --format netcdf."
            )
        if not transfer_of(band).is_linear or band.is_nonlinear or band.name in tabled:
            raise InputError(
                f"The calibration of '{band.name}' is not linear (a table, nonlinearity, "
                "scan_response or a quadratic radiance_correction), so no gain and offset can "
                "reproduce it. Use --format netcdf."
            )
        numbered[near[0]] = band
    if not numbered:
        raise InputError(f"{product.label} has no thermal band, and so no gains.")
    return numbered


def _images(
    band: Band, gain: NDArray[Any], offset: NDArray[Any], lost: NDArray[np.bool_]
) -> list[NDArray[np.float32]]:
    """One scan's gain and offset, with the corrections folded in and the fill codes set."""
    lost = lost | np.isnan(gain)[:, None]
    folded = transfer_of(band).folded_line(gain, offset, lost.shape[1])
    images = [np.where(lost, BAD_OR_MISSING, values).astype(np.float32) for values in folded]
    if lost.all():  # a scan or a band that never arrived is missing, stripes and all
        return images
    for _, run in consecutive_runs(sorted(set(band.bad_detectors))):
        if len(run) >= _STRIPE_LINES:
            for image in images:
                image[run.start : run.stop] = STRIPE
    return images


def write_gains(product: Product, path: Path) -> None:
    h5py = require("h5py", "hdf5", "Exporting gains")
    numbered, names = _numbered_bands(product), product.names()
    _, scans, detectors = product.group["gain"].shape
    columns, has_flags = product.attributes["columns"], product.has("quality")
    with h5py.File(path, "w") as file:
        file.attrs["creator"] = provenance.SIGNATURE
        file.attrs["history"] = provenance.history(
            f"export {product.label}", product.attributes["history"]
        )
        for key in product.document("source_metadata_keys", list[str]):
            file[f"{layouts.STANDARD_METADATA}/{key}"] = product.attributes[key]
        for number in range(1, len(_WAVELENGTHS) + 1):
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

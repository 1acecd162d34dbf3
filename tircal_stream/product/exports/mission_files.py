"""What the exports in the ECOSTRESS mission's layouts share."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.chunked import Index, consecutive_runs
from tircal_stream.product.reader import Product
from tircal_stream.readers import mission_layouts as layouts

BAD_OR_MISSING, STRIPE, NOT_SEEN = -9999, -9998, -9997
RADIANCE_ATTRIBUTES = {"Units": "W/m^2/sr/um", "_FillValue": np.float32(BAD_OR_MISSING)}
COUNT_ATTRIBUTES = {"Units": "dimensionless", "_FillValue": np.int16(BAD_OR_MISSING)}
WAVELENGTHS = layouts.USUAL_WAVELENGTHS[5]
_STRIPE_LINES = 16
_WAVELENGTH_TOLERANCE = 0.01


def numbered_bands(product: Product, format_name: str) -> dict[int, Band]:
    """The product's thermal bands, by the mission's numbers from 1 to 5."""
    instrument, numbered = product.instrument, {}
    for band in map(instrument.band, product.names()):
        near = [
            number
            for number, wavelength in enumerate(WAVELENGTHS, 1)
            if math.isclose(wavelength, band.wavelength, rel_tol=_WAVELENGTH_TOLERANCE)
        ]
        if instrument.is_camera or not near or near[0] in numbered:
            raise InputError(
                f"{format_name} holds ECOSTRESS's five thermal bands, and '{band.name}' of "
                f"'{instrument.name}' is none of them. Use --format netcdf."
            )
        numbered[near[0]] = band
    if not numbered:
        raise InputError(f"{product.label} has no thermal band, which {format_name} needs.")
    return numbered


def stripes(band: Band) -> list[range]:
    """The runs of bad detectors that are too wide to interpolate."""
    found = consecutive_runs(sorted(set(band.bad_detectors)))
    return [run for _, run in found if len(run) >= _STRIPE_LINES]


def image_dataset(
    file: Any, name: str, shape: Index, scan_lines: int, dtype: str, fill: int, **attributes: Any
) -> Any:
    """With a chunk for each scan. What is never written reads as `fill`."""
    dataset = file.create_dataset(
        name,
        shape,
        dtype,
        chunks=(scan_lines, shape[1]),
        compression="gzip",
        compression_opts=1,
        fillvalue=fill,
    )
    dataset.attrs.update(attributes)
    return dataset


def whole_counts(counts: NDArray[Any]) -> NDArray[Any]:
    """Rounded, and kept within 16 bits and clear of the fill codes."""
    return np.asarray(np.clip(np.rint(counts), NOT_SEEN + 1, np.iinfo(np.int16).max))

"""Registered, square pixels in the ECOSTRESS L1B_RAD layout."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.flags import Quality
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.hdf5_output import new_hdf5
from tircal_stream.product.exports import mission_files, mission_metadata
from tircal_stream.product.exports.mission_files import (
    BAD_OR_MISSING,
    COUNT_ATTRIBUTES,
    NOT_SEEN,
    RADIANCE_ATTRIBUTES,
    STRIPE,
    WAVELENGTHS,
)
from tircal_stream.product.reader import Product
from tircal_stream.readers import mission_layouts as layouts
from tircal_stream.readers.decoding.times import J2000_SINCE_1970

_log = logging.getLogger("tircal_stream")

_GOOD, _INTERPOLATED, _STRIPE, _BAD, _NOT_SEEN = range(5)
_FILL_OF_CODE = np.array([0, 0, STRIPE, BAD_OR_MISSING, NOT_SEEN], np.int16)
_AVERAGED_LINES = 2
_NO_ENCODER_VALUE = np.uint32(0xFFFFFFFF)
_IN_DOUBT = np.uint8(Quality.SATURATED | Quality.FALLBACK_CALIBRATION)
_METADATA = "L1B_RADMetadata"


class _File:
    def __init__(self, product: Product, file: Any, reverse_lines: bool) -> None:
        self._product, self._file, self._step = product, file, -1 if reverse_lines else 1
        self.shape = product.group["radiance"].shape[1:]
        self.scan_lines = product.instrument.detectors // _AVERAGED_LINES
        self.lacks_errors = False

    def _dataset(self, name: str, dtype: str, fill: int, **attributes: Any) -> Any:
        return mission_files.image_dataset(
            self._file, name, self.shape, self.scan_lines, dtype, fill, **attributes
        )

    def _put(self, dataset: Any, lines: range, values: NDArray[Any]) -> None:
        by_scan = values.reshape(-1, self.scan_lines, self.shape[1])[:, :: self._step]
        dataset[lines.start : lines.stop] = by_scan.reshape(values.shape).astype(dataset.dtype)

    def _rows(
        self, band: Band, image: str, flags: str, index: int
    ) -> Iterator[tuple[range, NDArray[Any], NDArray[np.int8]]]:
        """The band's values with the fill codes set, and its quality codes."""
        product = self._product
        pairs = zip(
            product.band_chunks(image, index), product.band_chunks(flags, index), strict=True
        )
        for (lines, values), (_, quality) in pairs:
            codes = _codes(values, quality, np.resize(_in_stripe(product, band), len(lines)))
            yield lines, np.where(codes > _INTERPOLATED, _FILL_OF_CODE[codes], values), codes

    def write_thermal(self, number: int, band: Band | None) -> int:
        """Write one thermal band, and count its pixels that are bad or missing."""
        product, units = self._product, RADIANCE_ATTRIBUTES
        radiance = self._dataset(f"Radiance/radiance_{number}", "f4", BAD_OR_MISSING, **units)
        quality = self._dataset(f"Radiance/data_quality_{number}", "i1", _BAD)
        errors = self._dataset(f"Radiance/interpolation_uncertainty_{number}", "f4", 0, **units)
        if band is None:
            return math.prod(self.shape)
        index, missing = product.names().index(band.name), 0
        for lines, values, codes in self._rows(band, "radiance", "quality", index):
            self._put(radiance, lines, values)
            self._put(quality, lines, codes)
            missing += int(np.count_nonzero(codes == _BAD))
            if (interpolated := codes == _INTERPOLATED).any():
                stated: Any = BAD_OR_MISSING
                if product.has("radiance_uncertainty"):
                    stated = product.read("radiance_uncertainty", range(index, index + 1), lines)[0]
                else:
                    self.lacks_errors = True
                self._put(errors, lines, np.where(interpolated, stated, 0))
        return missing

    def write_swir(self) -> Band | None:
        """Write the reflective band, and return it unless none of it arrived."""
        dataset = self._dataset("SWIR/swir_dn", "i2", BAD_OR_MISSING, **COUNT_ATTRIBUTES)
        if not (names := self._product.names("reflective_band")):
            return None
        band, arrived = self._product.instrument.band(names[0]), False
        for lines, values, codes in self._rows(band, "corrected_counts", "reflective_quality", 0):
            counts = mission_files.whole_counts(values)
            self._put(dataset, lines, np.where(codes > _INTERPOLATED, values, counts))
            arrived |= bool((codes != _BAD).any())
        return band if arrived else None


def _in_stripe(product: Product, band: Band) -> NDArray[np.bool_]:
    """The lines of a scan that draw on a stripe."""
    detectors = product.instrument.detectors
    sources = product.ground_offsets()[band.name].shift.lines(detectors)
    near = np.zeros(detectors, bool)
    for run in mission_files.stripes(band):
        near |= (sources > run.start - 1) & (sources < run.stop)
    return np.asarray(near.reshape(-1, _AVERAGED_LINES).any(axis=1))


def _codes(
    values: NDArray[Any], flags: NDArray[np.uint8], in_stripe: NDArray[np.bool_]
) -> NDArray[np.int8]:
    """Turn flags into the mission's codes. It has none for a doubtful value, so that is bad."""
    has_no_value = np.isnan(values)
    codes = np.where(
        has_no_value | (flags & _IN_DOUBT != 0), _BAD, flags & np.uint8(Quality.REPAIRED) != 0
    )
    codes[has_no_value & in_stripe[:, None] & (flags & np.uint8(Quality.MISSING) == 0)] = _STRIPE
    codes[flags == Quality.NOT_SEEN] = _NOT_SEEN
    return codes.astype(np.int8)


def _j2000_seconds(product: Product) -> NDArray[Any]:
    """Give each scan's time in seconds since J2000, and 0 for one that never arrived."""
    if not product.has("scan_time"):
        _log.warning("%s has no times, so those of the export are 0.", product.label)
        return np.zeros(len(product.read("scan")))
    seconds, attributes = product.read("scan_time"), product.group["scan_time"].attributes
    if "since" in attributes["units"]:
        seconds = seconds - J2000_SINCE_1970
    elif product.unix_seconds() is None:
        _log.warning("The times of %s have no epoch, and are written as they are.", product.label)
    return np.asarray(np.nan_to_num(seconds))


def _encoder_values(product: Product, columns: int) -> NDArray[Any]:
    if product.has("encoder_value"):
        return product.read("encoder_value")
    return np.full((len(product.read("scan")), columns), _NO_ENCODER_VALUE)


def write(product: Product, path: Path, reverse_lines: bool = False) -> None:
    numbered, options = mission_files.numbered_bands(product, "ecostress-rad"), product.options
    if not (
        options.register and options.average_lines == _AVERAGED_LINES and product.has("radiance")
    ):
        raise InputError(
            f"ecostress-rad holds the radiance of registered, square pixels. Make {product.label} "
            "with --register --average-lines 2, and with radiance among its --products."
        )
    bands = [numbered.get(number) for number in range(1, len(WAVELENGTHS) + 1)]
    with new_hdf5(path) as file:
        output = _File(product, file, reverse_lines)
        lines, columns = output.shape
        mission_metadata.write(product, file, mission_metadata.RADIANCE, output.shape)
        missing = [output.write_thermal(number, band) for number, band in enumerate(bands, 1)]
        # A band that the mission had switched off is not missing data.
        sent = [
            band if count < lines * columns else None
            for band, count in zip(bands, missing, strict=True)
        ]
        counted = [count for band, count in zip(sent, missing, strict=True) if band] or missing
        wavelengths = [band.wavelength if band else 0 for band in (output.write_swir(), *sent)]
        corrections = np.array([band.correction[:2] if band else (0, 1) for band in bands], "f4")
        file[layouts.LINE_TIMES] = np.repeat(_j2000_seconds(product), output.scan_lines)
        file[layouts.ENCODER] = _encoder_values(product, columns)
        for name, value in {
            "BandSpecification": np.array(wavelengths, "f4"),
            "QAPercentMissingData": np.float32(100 * np.mean(counted) / (lines * columns)),
            "RadScanLineOrder": "Reverse line order" if reverse_lines else "Line order",
            "CalibrationGainCorrection": corrections[:, 1],
            "CalibrationOffsetCorrection": corrections[:, 0],
        }.items():
            file[f"{_METADATA}/{name}"] = value
    missing_keys = [key for key in ("StartOrbitNumber", "SceneID") if key not in product.attributes]
    if not product.has("encoder_value"):
        missing_keys.append(layouts.ENCODER)
    if missing_keys:
        _log.warning(
            "The mission cannot geolocate this export, since its granule had no %s.",
            " or ".join(missing_keys),
        )
    if output.lacks_errors:
        _log.warning(
            "%s has no uncertainty, so that of its interpolated pixels is written as %d. Calibrate "
            "with --products uncertainty.",
            product.label,
            BAD_OR_MISSING,
        )

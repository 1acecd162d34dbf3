"""The product's variables, their CF attributes and their chunks."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.calibration.coefficients.coefficients import NEDT_KELVIN
from tircal_stream.calibration.kernels.output import PACKED_FILL
from tircal_stream.flags import FLAG_MASKS, Quality
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.chunked import Index, chunk_at
from tircal_stream.io.arrays.zarr_writer import Variable, whole_variable
from tircal_stream.io.contents import PRODUCT_MARKER
from tircal_stream.product.packing import Packing

MARKER = PRODUCT_MARKER
FORMAT = 1
IDENTITY = "tircal_identity"  # the root attribute that a resume compares

RADIANCE_UNITS = "W m-2 sr-1 um-1"
_RADIANCE = "toa_outgoing_radiance_per_unit_wavelength"
_TEMPERATURE = "toa_brightness_temperature"
_FLAGS = {
    "standard_name": "quality_flag",
    "long_name": "quality flags; 0 is a real, correctly calibrated measurement",
    "flag_masks": list(FLAG_MASKS.values()),
    "flag_meanings": " ".join(FLAG_MASKS),
}
PARTS = tuple(f"radiance_uncertainty_{part}" for part in ("independent", "structured", "common"))
_KELVIN = {"units": "K", "units_metadata": "temperature: on_scale"}
_KELVIN_APART = {"units": "K", "units_metadata": "temperature: difference"}
_LINE = "linear radiance = offset + gain * summed count"

ATTRIBUTES: dict[str, dict[str, Any]] = {
    "radiance": {"standard_name": _RADIANCE, "long_name": "radiance", "units": RADIANCE_UNITS},
    "brightness_temperature": {
        "standard_name": _TEMPERATURE,
        "long_name": "brightness temperature",
        **_KELVIN,
    },
    "radiance_uncertainty": {
        "standard_name": f"{_RADIANCE} standard_error",
        "units": RADIANCE_UNITS,
    },
    "brightness_temperature_uncertainty": {
        "standard_name": f"{_TEMPERATURE} standard_error",
        **_KELVIN_APART,
    },
    **{
        name: {
            "long_name": f"the part of the standard error that {meaning}",
            "units": RADIANCE_UNITS,
        }
        for name, meaning in zip(
            PARTS,
            ("differs from pixel to pixel", "a line shares", "the granule shares"),
            strict=True,
        )
    },
    "quality": _FLAGS,
    "corrected_counts": {"long_name": "dark-subtracted, flat-fielded counts", "units": "1"},
    "reflective_quality": _FLAGS,
    "gain": {"long_name": "radiance per summed count", "units": RADIANCE_UNITS, "comment": _LINE},
    "offset": {"long_name": "radiance at zero counts", "units": RADIANCE_UNITS, "comment": _LINE},
    "nedt": {
        "long_name": "noise-equivalent temperature difference",
        **_KELVIN_APART,
        "reference_temperature": NEDT_KELVIN,
    },
    "cold_temperature": {"long_name": "cold blackbody temperature used", **_KELVIN},
    "hot_temperature": {"long_name": "hot blackbody temperature used", **_KELVIN},
    "housing_temperature": {"long_name": "temperature of the housing or the mirror", **_KELVIN},
    "encoder_value": {"long_name": "position of the scan mirror, as in the source"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "band": {"long_name": "band name"},
    "reflective_band": {"long_name": "band name"},
    "wavelength": {"standard_name": "sensor_band_central_radiation_wavelength", "units": "um"},
    "scan": {"long_name": "index of the scan in the source"},
    "frame": {"long_name": "index of the frame in the source"},
    "scan_time": {"long_name": "start of the scan"},
    "frame_time": {"long_name": "time of the frame"},
    "position": {"long_name": "Earth-centred, Earth-fixed position (EPSG:4978)", "units": "m"},
    "attitude": {"long_name": "quaternion from camera to Earth-fixed axes, scalar first"},
    "integration_time": {"long_name": "integration time", "units": "s"},
    "exposure": {"long_name": "integration time that the coefficients are for", "units": "s"},
}
COEFFICIENTS = ("gain", "offset", "nedt")
# Members that a user may have added to a product that lacks them.
PASSED_THROUGH = (
    *("latitude", "longitude", "housing_temperature", "encoder_value"),
    *("frame_time", "position", "attitude"),
)
FLAG_IMAGES = ("quality", "reflective_quality")


def is_complete(attributes: Mapping[str, Any]) -> bool:
    """Stored as 1, since NetCDF has no truth values; older products have true, which equals it."""
    return bool(attributes.get("complete") == 1)


def pieces(scans: range, size: int) -> list[range]:
    """Cut `scans` into runs of `size`, of which the last may be shorter."""
    return [scans[start : start + size] for start in range(0, len(scans), size)]


class Layout(Struct, frozen=True, dict=True):
    """Images are stored a band and `chunk_scans` scans to a chunk; such a run of scans is a row.

    A scanner's coefficients are stored `segment_scans` to a chunk, a camera's one exposure each.
    """

    bands: tuple[Band, ...]
    scans: range  # of the source
    lines: int  # in one scan of one band
    columns: int
    chunk_scans: int
    segment_scans: int
    products: tuple[str, ...]
    exposures: int | None = None  # None for a scanner
    packing: Mapping[str, Packing] = field(default_factory=dict)
    geolocation: Mapping[str, str] = field(default_factory=dict)  # each coordinate's type
    average_lines: int = 1

    @property
    def image_lines(self) -> int:
        """In one scan of the product's images."""
        return self.lines // self.average_lines

    @property
    def is_camera(self) -> bool:
        return self.exposures is not None

    @property
    def thermal(self) -> tuple[Band, ...]:
        return tuple(band for band in self.bands if band.thermal)

    @property
    def rows(self) -> int:
        return -(-len(self.scans) // self.chunk_scans) if self.products else 0

    @property
    def pixels(self) -> int:
        """Over all the bands' images."""
        return (
            len(self.scans) * len(self.bands) * self.image_lines * self.columns
            if self.products
            else 0
        )

    @property
    def chunk_lines(self) -> int:
        return self.chunk_scans * self.image_lines

    @property
    def chunk_pixels(self) -> int:
        return self.chunk_lines * self.columns

    def row_scans(self, first: int, stop: int) -> range:
        return self.scans[first * self.chunk_scans : stop * self.chunk_scans]

    def rows_of(self, scans: range) -> range:
        """The rows that hold any of these scans."""
        first, stop = scans.start - self.scans.start, scans.stop - self.scans.start
        return range(first // self.chunk_scans, -(-stop // self.chunk_scans))

    def segments(self) -> Iterator[range]:
        return iter(pieces(self.scans, self.segment_scans))

    def image_names(self, band: Band) -> list[str]:
        """A band's images in the order to write them: flags last, once the values are there."""
        if not self.products:
            return []
        if not band.thermal:
            return ["corrected_counts", "reflective_quality"]
        chosen = {"radiance": "radiance", "temperature": "brightness_temperature"}
        names = [name for product, name in chosen.items() if product in self.products]
        errors = [f"{name}_uncertainty" for name in names if "uncertainty" in self.products]
        parts = PARTS if "uncertainty-parts" in self.products else ()
        return [*names, *errors, *parts, "quality"]

    def image_index(self, band: Band, row: int) -> Index:
        return chunk_at(4 if self.is_camera else 3, self._places[band.name], row)

    @cached_property
    def _places(self) -> dict[str, int]:
        """Each band's place among those of its kind."""
        kinds = self.thermal, [band for band in self.bands if not band.thermal]
        return {band.name: place for bands in kinds for place, band in enumerate(bands)}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The images, their coordinates and the coefficients."""
        variables = {n: self._image(n, band) for band in self.bands for n in self.image_names(band)}
        bands, scans = len(self.thermal), len(self.scans)
        for name, dtype in self.geolocation.items():
            size, chunk = (scans * self.image_lines, self.columns), (self.chunk_lines, self.columns)
            variables[name] = Variable(name, ("y", "x"), size, chunk, dtype, ATTRIBUTES[name])
        if not bands:
            return variables
        for name in COEFFICIENTS:
            if self.exposures is None:
                dimensions: tuple[str, ...] = ("band", "scan", "detector")
                shape: Index = (bands, scans, self.lines)
            else:
                dimensions = ("band", "exposure", "y", "x")
                shape = (bands, self.exposures, self.lines, self.columns)
            chunks = (bands, 1 if self.is_camera else min(self.segment_scans, scans), *shape[2:])
            attributes = {**ATTRIBUTES[name], "coordinates": "wavelength"}
            variables[name] = Variable(name, dimensions, shape, chunks, "float64", attributes)
        return variables

    def _image(self, name: str, band: Band) -> Variable:
        bands = sum(other.thermal == band.thermal for other in self.bands)
        dimensions: tuple[str, ...] = ("band" if band.thermal else "reflective_band", "y", "x")
        shape: Index = (bands, len(self.scans) * self.image_lines, self.columns)
        chunks: Index = (1, self.chunk_lines, self.columns)
        if self.is_camera:
            dimensions = ("band", "frame", "y", "x")
            shape = (bands, len(self.scans), self.lines, self.columns)
            chunks = (1, self.chunk_scans, *shape[2:])
        attributes = dict(ATTRIBUTES[name])
        if coordinates := [*(["wavelength"] if band.thermal else []), *self.geolocation]:
            attributes["coordinates"] = " ".join(coordinates)
        image = Variable(name, dimensions, shape, chunks, "float32", attributes)
        if name in FLAG_IMAGES:
            return replace(image, dtype="uint8", unwritten=int(Quality.MISSING))
        names = self.image_names(band)
        companions = [n for n in names if n.startswith(f"{name}_uncertainty") or n == names[-1]]
        attributes["ancillary_variables"] = " ".join(companions)
        if packing := self.packing.get(name):
            attributes |= {
                "scale_factor": packing.step,
                "add_offset": packing.offset,
                "_FillValue": PACKED_FILL,
            }
            return replace(image, dtype="uint16", unwritten=PACKED_FILL)
        return image


Small = tuple[Variable, NDArray[Any]]


def small(name: str, dimension: str, values: NDArray[Any], **attributes: Any) -> Small:
    """A one-dimensional member that is stored whole."""
    return whole_variable(name, (dimension,), values, **ATTRIBUTES[name], **attributes), values


def coordinates(layout: Layout) -> list[Small]:
    along = "frame" if layout.is_camera else "scan"
    members = [small(along, along, np.array(layout.scans, np.int64))]
    if layout.thermal:
        members.append(small("band", "band", np.array([band.name for band in layout.thermal])))
        members.append(
            small("wavelength", "band", np.array([b.wavelength for b in layout.thermal], float))
        )
    if layout.products and (names := [band.name for band in layout.bands if not band.thermal]):
        members.append(small("reflective_band", "reflective_band", np.array(names)))
    return members

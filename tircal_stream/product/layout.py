"""The product's variables, their CF attributes and their chunks."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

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


Member = tuple[Variable, NDArray[Any]]  # an array that is stored as one chunk, with its values


def member(name: str, axes: tuple[str, ...], values: NDArray[Any], **attributes: Any) -> Member:
    return whole_variable(name, axes, values, **ATTRIBUTES[name], **attributes), values


def pieces(scans: range, size: int) -> list[range]:
    """Cut `scans` into runs of `size`, of which the last may be shorter."""
    return [scans[start : start + size] for start in range(0, len(scans), size)]


class _Axis(NamedTuple):
    name: str
    size: int
    chunk: int


class Layout(Struct, frozen=True, dict=True):
    """A scanner's product. An image's chunk holds `chunk_scans` scans of one band, and a chunk of
    coefficients holds `segment_scans` of all the bands."""

    scan_axis: ClassVar[str] = "scan"

    bands: tuple[Band, ...]
    scans: range  # of the source
    lines: int  # in one scan of one band
    columns: int
    chunk_scans: int
    segment_scans: int
    products: tuple[str, ...]
    packing: Mapping[str, Packing] = field(default_factory=dict)
    geolocation: Mapping[str, str] = field(default_factory=dict)  # each coordinate's type
    average_lines: int = 1

    @property
    def image_lines(self) -> int:
        """In one scan of the product's images."""
        return self.lines // self.average_lines

    @property
    def thermal(self) -> tuple[Band, ...]:
        return tuple(band for band in self.bands if band.thermal)

    @property
    def image_chunks(self) -> int:
        return -(-len(self.scans) // self.chunk_scans) if self.products else 0

    @property
    def pixels(self) -> int:
        """Over all the bands' images."""
        of_a_scan = len(self.bands) * self.image_lines * self.columns
        return len(self.scans) * of_a_scan if self.products else 0

    @property
    def chunk_lines(self) -> int:
        return self.chunk_scans * self.image_lines

    @property
    def chunk_pixels(self) -> int:
        return self.chunk_lines * self.columns

    def scans_of(self, first: int, stop: int) -> range:
        return self.scans[first * self.chunk_scans : stop * self.chunk_scans]

    def chunks_of(self, scans: range) -> range:
        """Number the image chunks that hold any of these scans."""
        first, stop = scans.start - self.scans.start, scans.stop - self.scans.start
        return range(first // self.chunk_scans, -(-stop // self.chunk_scans))

    def segments(self) -> list[range]:
        return pieces(self.scans, self.segment_scans)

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

    def image_index(self, band: Band, chunk: int) -> Index:
        return chunk_at(1 + len(self._image_axes), self._places[band.name], chunk)

    @cached_property
    def _places(self) -> dict[str, int]:
        """Each band's place among those of its kind."""
        kinds = self.thermal, [band for band in self.bands if not band.thermal]
        return {band.name: place for bands in kinds for place, band in enumerate(bands)}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The images, their coordinates and the coefficients."""
        variables = {n: self._image(n, band) for band in self.bands for n in self.image_names(band)}
        for name, dtype in self.geolocation.items():
            variables[name] = _variable(name, self._ground_axes, dtype, [])
        if bands := len(self.thermal):
            axes = [_Axis("band", bands, bands), *self._coefficient_axes]
            variables |= {n: _variable(n, axes, "float64", ["wavelength"]) for n in COEFFICIENTS}
        return variables

    @property
    def _ground_axes(self) -> list[_Axis]:
        lines = len(self.scans) * self.image_lines
        return [_Axis("y", lines, self.chunk_lines), _Axis("x", self.columns, self.columns)]

    @property
    def _image_axes(self) -> list[_Axis]:
        return self._ground_axes

    @property
    def _coefficient_axes(self) -> list[_Axis]:
        scans = _Axis("scan", len(self.scans), min(self.segment_scans, len(self.scans)))
        return [scans, _Axis("detector", self.lines, self.lines)]

    def _image(self, name: str, band: Band) -> Variable:
        bands = sum(other.thermal == band.thermal for other in self.bands)
        axes = [_Axis("band" if band.thermal else "reflective_band", bands, 1), *self._image_axes]
        coordinates = [*(["wavelength"] if band.thermal else []), *self.geolocation]
        image = _variable(name, axes, "float32", coordinates)
        attributes = image.attributes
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

    def coordinates(self) -> list[Member]:
        members = [member(self.scan_axis, (self.scan_axis,), np.array(self.scans, np.int64))]
        if self.thermal:
            wavelengths = np.array([band.wavelength for band in self.thermal], float)
            members.append(member("band", ("band",), np.array([b.name for b in self.thermal])))
            members.append(member("wavelength", ("band",), wavelengths))
        if self.products and (names := [band.name for band in self.bands if not band.thermal]):
            members.append(member("reflective_band", ("reflective_band",), np.array(names)))
        return members


class CameraLayout(Layout, frozen=True, dict=True):
    """A camera's product. Its frames have an axis, and its coefficients are a map for each
    integration time."""

    scan_axis: ClassVar[str] = "frame"

    exposures: int = 1

    @property
    def _image_axes(self) -> list[_Axis]:
        return [_Axis("frame", len(self.scans), self.chunk_scans), *self._coefficient_axes[1:]]

    @property
    def _coefficient_axes(self) -> list[_Axis]:
        frame = _Axis("y", self.lines, self.lines), _Axis("x", self.columns, self.columns)
        return [_Axis("exposure", self.exposures, 1), *frame]


def _variable(name: str, axes: list[_Axis], dtype: str, coordinates: list[str]) -> Variable:
    dimensions, shape, chunks = zip(*axes, strict=True)
    attributes = ATTRIBUTES[name] | ({"coordinates": " ".join(coordinates)} if coordinates else {})
    return Variable(name, dimensions, shape, chunks, dtype, attributes)

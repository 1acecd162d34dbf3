"""The keys of an instrument file, their defaults and their rules."""

from functools import lru_cache
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from tircal_stream import limits
from tircal_stream.errors import InputError, suggestion
from tircal_stream.instrument.input_names import Input
from tircal_stream.instrument.spectral.model import BandModel, flat_nodes, response_nodes

Planck = Literal["band", "center"]

Number = Annotated[float, Meta(ge=-1e20, le=1e20)]  # the bounds also keep NaN out
Positive = Annotated[float, Meta(gt=0, le=1e20)]
Kelvin = Annotated[float, Meta(ge=0, le=5000)]
Pixels = Annotated[float, Meta(ge=-1e6, le=1e6)]
Index = Annotated[int, Meta(ge=0, le=limits.DIMENSIONS["detector"])]
Name = Annotated[str, Meta(pattern=r"^\S(.*\S)?\Z", max_length=200)]
Polynomial = Annotated[tuple[Number, ...], Meta(min_length=1, max_length=8)]  # constant term first
Pairs = Annotated[tuple[tuple[Positive, Number], ...], Meta(min_length=2, max_length=100_000)]

WAVELENGTHS = {"thermal": (2.0, 100.0), "reflective": (0.1, 100.0)}
_MID_INFRARED_BELOW = 6.0
_LEAST_PLAUSIBLE_KELVIN = 75.0  # liquid nitrogen passes


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


class _Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, cache_hash=True):
    """Sections are the keys of caches, which every scan consults."""


class Blackbody(_Section, frozen=True):
    valid_temperature: tuple[Kelvin, Kelvin] | None = None
    nominal_temperature: Kelvin | None = None
    sensor_tolerance: Positive = 0.5
    temperature_correction: Polynomial = (0.0, 1.0)
    temperature_uncertainty: Kelvin = 0.05
    emissivity: Annotated[float, Meta(gt=0, le=1)] = 1.0
    surround_temperature: Kelvin | None = None
    space: bool = False
    sensor_polynomials: tuple[Polynomial, ...] = ()
    emissivity_uncertainty: Annotated[float, Meta(ge=0, le=1)] = 0.0

    def __post_init__(self) -> None:
        _require(
            (self.emissivity == 1 and not self.emissivity_uncertainty)
            or self.surround_temperature is not None,
            "an emissivity below 1, or an emissivity_uncertainty, needs surround_temperature.",
        )
        low, high = self.valid_temperature or (0, np.inf)
        _require(low < high, "valid_temperature must be [lowest, highest].")
        for key, kelvin in (
            ("valid_temperature", high),
            ("nominal_temperature", self.nominal_temperature),
        ):
            _require(
                kelvin is None or kelvin >= _LEAST_PLAUSIBLE_KELVIN,
                f"{key} of {kelvin} looks like Celsius. Give it in kelvin.",
            )


class Requirement(_Section, frozen=True):
    """The most error and noise that are allowed, in K, for a scene at `temperature`."""

    temperature: Annotated[float, Meta(ge=_LEAST_PLAUSIBLE_KELVIN, le=5000)]
    accuracy: Positive | None = None
    nedt: Positive | None = None

    def __post_init__(self) -> None:
        _require(self.accuracy or self.nedt, "a requirement needs an accuracy or an nedt.")


class Band(_Section, frozen=True):
    """One band of an `Instrument`. Its attributes are the keys of a `[[bands]]` table."""

    name: Name
    wavelength: Positive
    kind: Literal["thermal", "reflective"] = "thermal"
    bandwidth: Positive | None = None
    response: Pairs | None = None
    quadrature: Pairs | None = None
    band_correction: tuple[Number, Positive] | None = None
    bad_detectors: tuple[Index, ...] = ()
    radiance_correction: Annotated[tuple[Number, ...], Meta(min_length=2, max_length=3)] = (
        0.0,
        1.0,
        0.0,
    )
    column_offset: tuple[Number, Number] = (0.0, 0.0)
    space_radiance: Number = 0.0
    flat_field: tuple[Number, ...] | None = None
    laboratory_table: bool | None = None
    saturation_temperature: Annotated[float, Meta(ge=200, le=5000)] | None = None
    rows: tuple[Index, Index] | None = None
    nonlinearity: Number | tuple[Number, ...] = 0.0
    scan_response: Polynomial | None = None
    fixed_calibration: tuple[Number, Number] | None = None
    ground_offset: tuple[Pixels, Pixels, Pixels] | None = None
    requirements: tuple[Requirement, ...] = ()

    def __post_init__(self) -> None:
        shortest, longest = WAVELENGTHS[self.kind]
        _require(
            self.wavelength <= longest,
            f"a wavelength of {self.wavelength:g} looks like nm or cm-1. Give it in µm (um).",
        )
        _require(
            self.wavelength >= shortest,
            f"a wavelength of {self.wavelength:g} µm is too short for a {self.kind} band. "
            'Give it in µm (um), and mark sunlit bands kind = "reflective".',
        )
        _require(
            (self.bandwidth or 0) < 1.5 * self.wavelength,
            f"a bandwidth of {self.bandwidth} is too wide for the wavelength: is it in nm, not µm?",
        )
        _require(
            not (self.band_correction and (self.bandwidth or self.response or self.quadrature)),
            "band_correction goes with wavelength alone, not with a bandwidth or a response.",
        )
        _require(self.radiance_correction[1] > 0, "the c1 of radiance_correction must be positive.")
        _require(
            self.flat_field is None or not self.thermal, "flat_field is for reflective bands only."
        )
        _require(self.thermal or not self.requirements, "requirements are for thermal bands only.")
        self._check_detector_model()
        if self.response:
            steps = np.diff(np.array(self.response)[:, 0])
            _require((steps > 0).all(), "the wavelengths of response must ascend.")
        if self.quadrature:
            total = sum(weight for _, weight in self.quadrature)
            _require(abs(total - 1) < 1e-4, "the weights of quadrature must add up to 1.")

    def _check_detector_model(self) -> None:
        _require(
            self.thermal or not (self.is_nonlinear or self.fixed_calibration),
            "nonlinearity and fixed_calibration are for thermal bands only.",
        )
        if self.fixed_calibration:
            _require(
                self.fixed_calibration[1], "fixed_calibration is [offset, gain]; its gain is 0."
            )
            _require(
                not self.is_nonlinear,
                "nonlinearity needs views, so with fixed_calibration use radiance_correction.",
            )
        if self.scan_response:
            response = np.polynomial.polynomial.polyval(np.linspace(-1, 1, 201), self.scan_response)
            _require(
                0.5 < response.min() <= response.max() < 2,
                "scan_response must stay near 1 for scan positions from -1 to 1. Its constant term "
                "comes first.",
            )

    @property
    def is_nonlinear(self) -> bool:
        terms = self.nonlinearity
        return any(terms) if isinstance(terms, tuple) else bool(terms)

    @property
    def thermal(self) -> bool:
        return self.kind == "thermal"

    @property
    def prefers_table(self) -> bool:
        """Whether a laboratory table, when there is one, replaces the two-point line."""
        if self.fixed_calibration:
            return False
        if self.laboratory_table is None:
            return self.thermal and self.wavelength < _MID_INFRARED_BELOW
        return self.thermal and self.laboratory_table

    @property
    def correction(self) -> tuple[float, float, float]:
        c0, c1, c2, *_ = (*self.radiance_correction, 0.0)
        return float(c0), float(c1), float(c2)

    def model(self, planck: Planck = "band") -> BandModel:
        if not self.thermal:
            raise InputError(f"Band '{self.name}' is reflective: it has no Planck radiance.")
        return _band_model(self, planck)

    def radiance(self, kelvin: ArrayLike) -> Any:
        """A blackbody's radiance in this band, in W m-2 sr-1 um-1, for a scalar or an array."""
        return self.model().radiance(kelvin)

    def brightness_temperature(self, radiance: ArrayLike) -> Any:
        """The inverse of `radiance`, in K; NaN where radiance is not positive."""
        return self.model().temperature(radiance)


@lru_cache(maxsize=256)
def _band_model(band: Band, planck: Planck) -> BandModel:
    if planck == "center":
        return BandModel(band.wavelength)
    nodes = None
    if band.response:
        nodes = response_nodes(*np.array(band.response).T)
    elif band.quadrature:
        wavelengths, weights = np.array(band.quadrature).T
        nodes = wavelengths, weights
    elif band.bandwidth:
        nodes = flat_nodes(band.wavelength, band.bandwidth)
    return BandModel(band.wavelength, nodes, band.band_correction or (0.0, 1.0))


class Nominal(_Section, frozen=True):
    """A typical granule, for the simulator and the benchmark. Real ones may differ."""

    scans: Annotated[int, Meta(ge=1, le=limits.DIMENSIONS["scan"])] = 8
    columns: Annotated[int, Meta(ge=1, le=limits.DIMENSIONS["column"])] = 1024
    views: Annotated[int, Meta(ge=1, le=limits.DIMENSIONS["view"])] = 64
    sensors: Annotated[int, Meta(ge=1, le=limits.DIMENSIONS["sensor"])] = 5
    scan_seconds: Positive | None = None


class Optics(_Section, frozen=True):
    """A pinhole camera whose axis meets the middle of the frame. Both are in metres."""

    focal_length: Positive
    pixel_pitch: Positive

    def __post_init__(self) -> None:
        _require(self.focal_length < 10, "focal_length looks like mm. Give it in metres.")
        _require(self.pixel_pitch < 1e-3, "pixel_pitch looks like µm or mm. Give it in metres.")


class Instrument(_Section, frozen=True):
    """A checked and frozen description of an instrument, from `load_instrument`.

    Its attributes are the keys of an instrument file, and `bands` holds a `Band` for each band.
    """

    name: Name
    detectors: Annotated[int, Meta(ge=1, le=limits.DIMENSIONS["detector"])]
    bands: Annotated[tuple[Band, ...], Meta(min_length=1, max_length=limits.DIMENSIONS["band"])]
    kind: Literal["scanner", "frame"] = "scanner"
    valid_counts: tuple[Number, Number] | None = None
    saturation_count: Number | None = None
    adc_bits: Annotated[int, Meta(ge=1, le=32)] | None = None
    tdi_lag: Annotated[int, Meta(ge=-1000, le=1000)] = 0
    gain_sign: Literal["any", "positive", "negative"] = "any"
    view_statistic: Literal["robust", "mean", "median"] = "robust"
    thermometer_rule: Literal["median", "flight"] = "median"
    smooth_scans: Annotated[int, Meta(ge=1, le=limits.WINDOW_SCANS)] = 1
    max_gap_scans: Annotated[int, Meta(ge=0, le=limits.WINDOW_SCANS)] = 2
    gain_tolerance: Annotated[float, Meta(gt=0, lt=1)] | None = None
    stored_gain_uncertainty: Annotated[float, Meta(ge=0, le=1)] = 0.002
    integration_time: Annotated[float, Meta(gt=0, le=100)] | None = None
    cold: Blackbody = Blackbody()
    hot: Blackbody = Blackbody()
    nominal: Nominal = Nominal()
    input: Input = Input()
    mirror_sides: Annotated[int, Meta(ge=1, le=16)] = 1
    reference_band: Name | None = None
    optics: Optics | None = None

    def __post_init__(self) -> None:
        _require(self.smooth_scans % 2, "smooth_scans must be odd.")
        _require(self.kind == "frame" or not self.optics, "[optics] is for frame cameras.")
        _require(not self.hot.space, "only the cold view can be space.")
        low, high = self.valid_counts or (0, 1)
        _require(low < high, "valid_counts must be [lowest, highest].")
        _require(
            (self.cold.nominal_temperature or 0) < (self.hot.nominal_temperature or np.inf),
            "the cold nominal_temperature is not below the hot one: are hot and cold swapped?",
        )
        names = [band.name.casefold() for band in self.bands]
        for band in self.bands:
            _require(names.count(band.name.casefold()) == 1, f"two bands are named '{band.name}'.")
            self._check_band(band)
        _require(
            self.reference_band is None or self.reference_band.casefold() in names,
            f"reference_band is '{self.reference_band}', which is none of the bands.",
        )
        heights = {band.rows[1] - band.rows[0] for band in self.bands if band.rows}
        _require(len(heights) <= 1, "every band of a frame camera needs the same number of rows.")

    def _check_band(self, band: Band) -> None:
        subject = f"band '{band.name}'"
        _require(
            max(band.bad_detectors, default=0) < self.detectors,
            f"the bad_detectors of {subject} must lie in 0 to {self.detectors - 1}.",
        )
        _require(
            band.flat_field is None or len(band.flat_field) == self.detectors,
            f"the flat_field of {subject} needs one value for each of {self.detectors} detectors.",
        )
        _require(
            not isinstance(band.nonlinearity, tuple) or len(band.nonlinearity) == self.detectors,
            f"the nonlinearity of {subject} needs one value, or one for each of {self.detectors} "
            "detectors.",
        )
        _, first, last = band.ground_offset or (0, 0, 0)
        _require(
            abs(last - first) < self.detectors / 2,
            f"the ground_offset of {subject} must be [columns, lines at the first detector, lines "
            "at the last].",
        )
        if self.kind == "scanner":
            _require(
                band.rows is None,
                f'{subject} has rows, which are for a camera. Put kind = "frame" at the top.',
            )
            return
        _require(band.thermal, f"{subject} of a frame camera must be thermal.")
        _require(
            not (
                band.is_nonlinear
                or band.scan_response
                or band.ground_offset
                or self.mirror_sides > 1
            ),
            "nonlinearity, scan_response, ground_offset and mirror_sides are for scanners.",
        )
        _require(
            band.rows and band.rows[0] < band.rows[1] <= self.detectors,
            f"{subject} needs rows = [first, past_last]: the rows of the frame that lie behind its "
            f"filter, within the frame's {self.detectors} (the key detectors).",
        )

    @property
    def is_camera(self) -> bool:
        """Whether it takes frames, and does not scan."""
        return self.kind == "frame"

    @property
    def limits_counts(self) -> bool:
        return (self.saturation_count, self.valid_counts, self.adc_bits) != (None, None, None)

    @property
    def saturates_at_low_counts(self) -> bool:
        """Whether `saturation_count` names the bottom of the range, as a negative gain allows."""
        if self.gain_sign != "negative" or self.saturation_count is None:
            return False
        lowest, highest = self.valid_counts or (0, 0)
        return self.saturation_count <= lowest + (highest - lowest) / 10

    @property
    def nominal_reference(self) -> Band:
        """The band that each `ground_offset` is against."""
        if self.reference_band is not None:
            return self.band(self.reference_band)
        return next((band for band in self.bands if band.thermal), self.bands[0])

    def band(self, name: str) -> Band:
        """The band of this name, in any case."""
        for band in self.bands:
            if band.name.casefold() == str(name).strip().casefold():
                return band
        advice = suggestion(str(name), [band.name for band in self.bands])
        raise InputError(f"Instrument '{self.name}' has no band '{name}'. {advice}")

    def definition(self) -> dict[str, Any]:
        """Every key, with the tables that files supplied, as plain JSON data."""
        document: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return document

"""One versioned calibration, for a camera or a scanner, and its Zarr form."""

import json
import math
from collections.abc import Mapping, Sequence
from enum import IntFlag
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import xxhash
from msgspec import Struct, field
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream import provenance
from tircal_stream.calibration.coefficients.counts import Clips
from tircal_stream.calibration.coefficients.housing import HousingRange
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Exposure, FlatField, Table
from tircal_stream.errors import DamagedChunkError, InputError, StorageError
from tircal_stream.instrument import Band, Instrument, Planck
from tircal_stream.instrument.loading import from_definition
from tircal_stream.io.arrays.chunked import chunk_at
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.arrays.zarr_writer import Encoding, serialise, whole_variable
from tircal_stream.io.contents import CALIBRATION_MARKER, wrong_kind
from tircal_stream.io.ownership import StoreKind
from tircal_stream.io.stores.locations import Location, StorageOptions, open_store
from tircal_stream.io.stores.store import Store
from tircal_stream.product.calibrations import residuals
from tircal_stream.product.calibrations.measured_errors import MeasuredErrors

MARKER = CALIBRATION_MARKER
FORMAT = 3  # 2 lacks the housing, and 1 `band_clips` too. The earliest that will do is written

_MODEL_KELVIN = np.array([220.0, 260.0, 300.0, 350.0, 500.0])
_SAME_MODEL_KELVIN = 0.02
_MAPS = ("band", "integration_time", "y", "x")
DIMENSIONS = {
    "band": ("band",),
    # A camera's:
    "integration_time": ("integration_time",),
    "gain_map": _MAPS,
    "offset_map": _MAPS,
    "noise": _MAPS,
    "slope": _MAPS[:2],
    "intercept": _MAPS[:2],
    "nonlinearity": (*_MAPS[:2], "power"),
    "housing_pattern": _MAPS,
    "housing_share": _MAPS[:2],
    "bad_pixels": ("band", "y", "x"),
    # A scanner's:
    "radiance": ("band", "setpoint"),
    "counts": ("band", "setpoint", "detector"),
    "reflective_band": ("reflective_band",),
    "dark": ("reflective_band", "detector"),
    "flat": ("reflective_band", "detector"),
}
KIND = StoreKind("calibration", MARKER, tuple(DIMENSIONS))


class DamagedCalibrationError(InputError):
    """A calibration whose values cannot be read, or do not match its checksum."""


class BadPixel(IntFlag):
    DEAD = 1
    STUCK = 2
    HOT = 4
    NOISY = 8


class Facts(msgspec.Struct, frozen=True):
    """The root attributes that applying a calibration depends on."""

    planck: Planck
    tdi_stages: int | None = None  # None: the series came already summed
    saturation_count: float | None = None  # where the series was seen to clip
    floor_count: float | None = None
    assumed_saturation_count: float | None = None  # for as long as the instrument states no limit
    history: str = ""
    # (floor, ceiling) by band name, in place of the first two counts, if the bands differ.
    band_clips: dict[str, tuple[float | None, float | None]] = {}
    housing_range: tuple[float, float] | None = None  # K, if the series stated it


class Calibration(Struct, frozen=True):
    instrument: Instrument
    facts: Facts
    arrays: dict[str, NDArray[Any]]
    assessment: dict[str, Any] = field(default_factory=dict)
    label: str = ""
    path: Path | None = None

    @property
    def checksum(self) -> str:
        facts = self.facts
        clips = facts.saturation_count, facts.floor_count, facts.assumed_saturation_count
        digest = xxhash.xxh3_64(repr((facts.planck, facts.tdi_stages, *clips)).encode())
        if facts.band_clips:
            digest.update(repr(sorted(facts.band_clips.items())).encode())
        if facts.housing_range:
            digest.update(repr(facts.housing_range).encode())
        for name, values in sorted(self.arrays.items()):
            text = values.dtype.kind in "UO"
            digest.update(f"{name}{values.shape}".encode())
            digest.update(json.dumps(values.tolist()).encode() if text else values.tobytes())
        return digest.hexdigest()

    def index(self, band: Band) -> int | None:
        names = self.arrays.get("band" if band.thermal else "reflective_band", ())
        folded = [str(name).casefold() for name in names]
        return folded.index(band.name.casefold()) if band.name.casefold() in folded else None

    def clips(self, band: Band, instrument: Instrument) -> Clips:
        """Where the band was seen to clip, or is assumed to while the instrument does not say."""
        facts = self.facts
        by_band = {name.casefold(): ends for name, ends in facts.band_clips.items()}
        shared = facts.floor_count, facts.saturation_count
        floor, ceiling = by_band.get(band.name.casefold(), shared)
        if ceiling is None and not instrument.limits_counts:
            ceiling = facts.assumed_saturation_count
        return Clips(
            -math.inf if floor is None else floor, math.inf if ceiling is None else ceiling
        )

    def for_scanner(self, band: Band) -> Table | FlatField | None:
        if (index := self.index(band)) is None:
            return None
        if not band.thermal:
            return FlatField(self.arrays["dark"][index], self.arrays["flat"][index])
        error = self._residuals(band).table_error(self._source_kelvin)
        table = Table.of(self.arrays["counts"][index], self.arrays["radiance"][index], error)
        return table if table.known.any() else None

    def for_camera(self, band: Band) -> CameraBand:
        if (index := self.index(band)) is None:
            raise InputError(f"The calibration {self.label} has no band '{band.name}'.")
        bad = self.arrays["bad_pixels"][index] != 0
        times = self.arrays["integration_time"]
        exposures = tuple(self._exposure(band, (index, each), bad) for each in range(len(times)))
        housing = self.facts.housing_range
        return CameraBand(times, exposures, bad, HousingRange(*housing) if housing else None)

    def _exposure(self, band: Band, place: tuple[int, int], bad: NDArray[np.bool_]) -> Exposure:
        """`place` is that of the band and the integration time."""
        arrays, model = self.arrays, band.model(self.facts.planck)
        slope, time = arrays["slope"][place], place[1]
        gain = np.where(bad, np.nan, slope * arrays["gain_map"][place])
        offset = arrays["intercept"][place] + slope * arrays["offset_map"][place]
        exposure = Exposure(
            gain,
            np.where(bad, np.nan, offset),
            np.abs(gain) * arrays["noise"][place],
            arrays["nonlinearity"][place],
        )
        exposure = self.measured_errors(band)[time].stated_in(
            exposure,
            self._residuals(band, time),
            residuals.pattern_variance(self._setpoints(band, time), model),
            self._source_kelvin,
        )
        if "housing_share" not in arrays:
            return exposure
        pattern, share = arrays["housing_pattern"][place], float(arrays["housing_share"][place])
        return replace(exposure, housing_pattern=pattern, housing_share=share)

    def _setpoints(self, band: Band, time: int | None) -> residuals.SetPoints:
        """`time` is the place of a camera's integration time."""
        judged = self.assessment.get("bands", {}).get(self.instrument.band(band.name).name, {})
        points = list(judged.get("setpoints", ()))
        if time is None:
            return points
        seconds = self.arrays["integration_time"][time]
        return [point for point in points if point["integration_time"] == seconds]

    def _residuals(self, band: Band, time: int | None = None) -> residuals.Residuals:
        points, model = self._setpoints(band, time), band.model(self.facts.planck)
        if time is None:
            return residuals.Residuals.of(points, model)
        housing = None
        if self.facts.housing_range and "housing_share" in self.arrays:
            housing = HousingRange(*self.facts.housing_range)
        is_curved = bool(self.arrays["nonlinearity"][self.index(band), time, 2])
        return residuals.Residuals.of(points, model, housing, is_curved)

    @property
    def _source_kelvin(self) -> float | None:
        return self.assessment.get("source_uncertainty")

    def unknown_errors(self, bands: Sequence[Band], wholly: bool = False) -> list[str]:
        """Warnings of the bands whose set points are too few to show their fit's error.

        With `wholly`, it is only of those whose set points show nothing of it.
        """
        times: Sequence[int | None] = [None]
        if self.instrument.is_camera:
            times = range(len(self.arrays["integration_time"]))
        names: dict[str, list[str]] = {}
        for band in bands:
            if band.thermal and self.index(band) is not None:
                fits = [self._residuals(band, time) for time in times]
                worst = min(fits, key=lambda fit: fit.checks)
                warning = worst.warning(self._source_kelvin)
                if warning and not (wholly and worst.checks > 0):
                    names.setdefault(warning, []).append(band.name)
        return [f"{', '.join(own)}: {warning}" for warning, own in names.items()]

    @property
    def has_measured_errors(self) -> bool:
        """Whether the fit split a camera's noise into parts, as early releases did not."""
        return "source_uncertainty" in self.assessment

    def measured_errors(self, band: Band) -> list[MeasuredErrors]:
        """Give the errors that were measured in a camera's band, at each integration time."""
        stored = self.assessment.get("errors", {}).get(self.instrument.band(band.name).name)
        return msgspec.convert(
            stored or [{}] * len(self.arrays["integration_time"]), list[MeasuredErrors]
        )

    def with_errors(self, by_band: Mapping[str, Sequence[MeasuredErrors]]) -> "Calibration":
        own = {self.instrument.band(name).name: errors for name, errors in by_band.items()}
        errors = self.assessment.get("errors", {}) | msgspec.to_builtins(own)
        return replace(self, assessment=self.assessment | {"errors": errors})

    def revised(self, arrays: dict[str, NDArray[Any]], action: str) -> "Calibration":
        """Copy it with other arrays, and add the action that made them to its history."""
        history = provenance.history(action, self.facts.history)
        return replace(self, arrays=arrays, facts=replace(self.facts, history=history))

    def check_fits(
        self, instrument: Instrument, columns: int, stages: int | None, planck: Planck
    ) -> None:
        """Refuse a calibration of another instrument or shape."""
        own = self.instrument
        pairs: list[tuple[str, Any, Any]] = [
            ("instrument", own.name.casefold(), instrument.name.casefold()),
            ("kind", own.kind, instrument.kind),
            ("number of detectors", own.detectors, instrument.detectors),
            (
                "number of TDI stages",
                self.facts.tdi_stages or stages,
                stages or self.facts.tdi_stages,
            ),
            ("--planck", self.facts.planck, planck),
        ]
        if own.is_camera:
            pairs.append(("number of columns", self.arrays["bad_pixels"].shape[-1], columns))
        for band in instrument.bands:
            if self.index(band) is not None:
                twin = own.band(band.name)
                pairs.append((f"wavelength of '{band.name}'", twin.wavelength, band.wavelength))
                pairs.append((f"rows of '{band.name}'", twin.rows, band.rows))
        for what, theirs, ours in pairs:
            if theirs != ours:
                raise InputError(
                    f"The calibration {self.label} does not fit this granule: its {what} is "
                    f"{theirs!r}, not {ours!r}. Use the calibration made for it."
                )
        for band in instrument.bands:
            if band.thermal and self.index(band) is not None:
                self._check_band_model(band)

    def _check_band_model(self, band: Band) -> None:
        """The stored radiances are those of the band model that the fit used. Another way of
        stating the same model, such as a response in place of its quadrature, is no change."""
        planck = self.facts.planck
        fitted = self.instrument.band(band.name).model(planck).radiance(_MODEL_KELVIN)
        errors = np.abs(band.model(planck).temperature(fitted) - _MODEL_KELVIN)
        if not errors.max() <= _SAME_MODEL_KELVIN:
            raise InputError(
                f"The calibration {self.label} was fitted under another passband for "
                f"'{band.name}': {_MODEL_KELVIN[errors.argmax()]:g} K would read "
                f"{errors.max():.2f} K off. Fit it again with this instrument file, or give the "
                "band the bandwidth, response or band_correction that it had then."
            )


def _earliest_format(facts: Facts) -> int:
    return 3 if facts.housing_range else 2 if facts.band_clips else 1


def save(calibration: Calibration, store: Store) -> None:
    """Write it into an empty store, such as the draft that `outputs.new_store` gives."""
    encoding, version = Encoding(), _earliest_format(calibration.facts)
    variables = []
    for name, values in calibration.arrays.items():
        variables.append(variable := whole_variable(name, DIMENSIONS[name], values))
        store.write(
            encoding.chunk_key(variable, chunk_at(values.ndim)), encoding.encode(variable, values)
        )
    attributes = {
        MARKER: version,
        "complete": True,
        "instrument": calibration.instrument.name,
        "instrument_definition": json.dumps(calibration.instrument.definition()),
        "members": list(calibration.arrays),
        "checksum": calibration.checksum,
        "assessment": json.dumps(calibration.assessment, allow_nan=False),
        **msgspec.to_builtins(calibration.facts),
    }
    for key, document in encoding.finished_documents(attributes, variables).items():
        store.write(key, serialise(document))


def load(location: Location, options: StorageOptions = None) -> Calibration:
    store = open_store(location, options)
    try:
        return from_group(ZarrGroup(store))
    except StorageError as error:
        raise InputError(str(error)) from error
    finally:
        store.close()


def from_group(group: ZarrGroup) -> Calibration:
    label, attributes = group.store.label, group.attributes
    if MARKER not in attributes:
        raise wrong_kind(group, "calibration")
    if attributes[MARKER] not in range(1, FORMAT + 1):
        raise InputError(
            f"{label} has calibration format {attributes[MARKER]!r}. Upgrade tircal-stream."
        )
    if attributes.get("complete") is not True:
        raise InputError(f"The calibration {label} is unfinished. Fit it again.")
    try:
        calibration = Calibration(
            from_definition(json.loads(attributes["instrument_definition"])),
            msgspec.convert(attributes, Facts),
            {
                name: group[name].read(absent="error")
                for name in attributes["members"]
                if name in DIMENSIONS
            },
            json.loads(attributes["assessment"]),
            label,
            group.store.path,
        )
        if calibration.checksum != attributes["checksum"]:
            raise ValueError("its values do not match its checksum")
    except (KeyError, ValueError, TypeError, DamagedChunkError, InputError) as error:
        raise DamagedCalibrationError(f"The calibration {label} is damaged: {error}") from error
    return calibration

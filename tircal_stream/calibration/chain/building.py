"""The chain of a whole run, and what follows from the declarations of its steps."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.calibration.chain.order import Geometry, steps_for, transfer_of
from tircal_stream.calibration.chain.step import BlockShape, Step, ValueRange
from tircal_stream.calibration.coefficients.coefficients import NEDT_KELVIN, Coefficients
from tircal_stream.calibration.coefficients.counts import CountRules
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Table
from tircal_stream.calibration.kernels.guided_repair import MOST_GUIDES
from tircal_stream.calibration.registration.offsets import GroundOffset
from tircal_stream.calibration.steps.repair import ANY_RADIANCE, FillFromGuides, FinishRepairs
from tircal_stream.calibration.steps.resampling import RegisterBand
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument, Planck
from tircal_stream.instrument.spectral.inverse import InverseFit, fit_inverse
from tircal_stream.instrument.spectral.model import Floats

_UNMEASURED = GroundOffset("unknown")
_FLOAT_STEPS = 2**15  # in the range of float counts, which may be volts


class Settings(NamedTuple):
    """The options that shape the chain."""

    planck: Planck = "band"
    uncertainty: bool = False
    parts: bool = False  # of the uncertainty, among the results
    repair: bool = False
    register: bool = False
    average_lines: int = 1

    @property
    def resamples(self) -> bool:
        return self.register or self.average_lines > 1

    @property
    def needs_parts(self) -> bool:
        """Resampling shrinks only one of them."""
        return self.parts or (self.uncertainty and self.resamples)

    def check_fits(self, instrument: Instrument) -> None:
        if self.resamples and instrument.kind != "scanner":
            raise InputError(
                "--register and --average-lines are for scanners. `tircal map` lays a camera's "
                "bands on the same ground."
            )
        if instrument.detectors % self.average_lines:
            raise InputError(
                f"--average-lines {self.average_lines} does not divide the {instrument.detectors} "
                f"detectors of '{instrument.name}'. Lines are averaged within each scan."
            )


def guides_among(available: Sequence[Band], settings: Settings) -> tuple[Band, ...]:
    """A camera's bands lie on different rows, and so cannot guide each other."""
    if not settings.repair or any(band.rows for band in available):
        return ()
    return tuple(band for band in available if band.thermal)[:MOST_GUIDES]


class Chain(Struct, frozen=True, dict=True):
    """It holds no handles, so it can travel. Mappings are by the band's name."""

    steps: Mapping[str, Sequence[Step]]
    rules: Mapping[str, CountRules]
    guides: tuple[Band, ...]  # that repairs learn from, whichever bands are asked for
    settings: Settings

    @classmethod
    def build(
        cls,
        wanted: Sequence[Band],
        available: Sequence[Band],
        rules: Mapping[str, CountRules],
        responses: Mapping[str, Table | CameraBand],
        settings: Settings,
        detectors: int,
        offsets: Mapping[str, GroundOffset] | None = None,
    ) -> "Chain":
        """`available` are the input's bands, in the instrument's order. Until the `offsets` are
        known, the chain serves to plan and to rehearse."""
        guides = guides_among(available, settings)

        def geometry(band: Band) -> Geometry:
            known = offsets or {each.name: _UNMEASURED for each in available}
            own = known[band.name]
            shifts = tuple(
                (place, known[guide.name].shift.against(own.shift, detectors))
                for place, guide in enumerate(guides)
                if guide != band
            )
            shift = None if own.origin == "unknown" else own.shift
            return Geometry(shifts, settings.register, shift, settings.average_lines)

        steps = {
            band.name: steps_for(
                band,
                responses.get(band.name),
                _inverse(band, settings.planck),
                ANY_RADIANCE if settings.repair else None,
                geometry(band),
                settings.uncertainty,
            )
            for band in (*guides, *wanted)
        }
        return cls(steps, rules, guides, settings)

    @property
    def needs_offsets(self) -> bool:
        return self.settings.register or len(self.guides) > 1

    def bands_to_read(self, wanted: Sequence[Band]) -> tuple[Band, ...]:
        return tuple({band.name: band for band in (*self.guides, *wanted)}.values())

    @cached_property
    def earlier_scans(self) -> int:
        return max(step.earlier_scans for steps in self.steps.values() for step in steps)

    def scratch_bytes(self, shape: BlockShape) -> int:
        """Bands take their turns, so steps of one kind share their memory."""
        by_kind: dict[type, int] = {}
        for step in (step for steps in self.steps.values() for step in steps):
            by_kind[type(step)] = max(by_kind.get(type(step), 0), step.scratch_bytes(shape))
        return sum(by_kind.values())

    def value_range(
        self, coefficients: Coefficients, dtype: np.dtype[Any], stages: int, columns: int
    ) -> ValueRange:
        """Every radiance that valid counts can give in some scans of one band."""
        name = coefficients.band.name
        lowest, highest = self.rules[name].extremes(dtype, stages)
        count_size = min((highest - lowest) / _FLOAT_STEPS, 1) if dtype.kind == "f" else 1
        values = ValueRange(lowest, highest, count_size, coefficients, columns)
        for step in self.steps[name]:
            values = step.value_range(values)
        return values

    def repairing_within(self, bounds: Mapping[str, tuple[float, float]]) -> "Chain":
        """The same chain, but for estimates outside each band's bounds, which it withdraws."""

        def bounded(step: Step, name: str) -> Step:
            if isinstance(step, FinishRepairs) and name in bounds:
                return replace(step, bounds=bounds[name])
            return step

        steps = {name: [bounded(s, name) for s in steps] for name, steps in self.steps.items()}
        return replace(self, steps=steps)

    def findings_used(self, band: Band) -> str:
        """What a band's steps take from the granule as a whole, besides its coefficients."""
        steps = self.steps[band.name]
        bounds = next((step.bounds for step in steps if isinstance(step, FinishRepairs)), None)
        shifts = [step for step in steps if isinstance(step, FillFromGuides | RegisterBand)]
        return repr(bounds) + "".join(map(repr, shifts))


def _inverse(band: Band, planck: Planck) -> InverseFit | None:
    try:
        return fit_inverse(band.model(planck)) if band.thermal else None
    except (InputError, np.linalg.LinAlgError) as error:
        raise InputError(f"Band '{band.name}': {error}") from error


def noise_to_nedt(noise: Floats, band: Band, planck: Planck) -> Floats:
    """Noise in linear radiance, as kelvin at NEDT_KELVIN."""
    model = band.model(planck)
    slope = transfer_of(band).slope_at(model.radiance(NEDT_KELVIN))
    return np.asarray(noise * slope / model.slope(NEDT_KELVIN))

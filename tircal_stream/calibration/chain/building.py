"""The chain of a whole run, and what follows from the declarations of its steps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.calibration.chain.order import steps_for, transfer_of
from tircal_stream.calibration.chain.step import BlockShape, Needs, Step, ValueRange
from tircal_stream.calibration.coefficients.coefficients import NEDT_KELVIN, Coefficients
from tircal_stream.calibration.coefficients.counts import CountRules
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Table
from tircal_stream.calibration.kernels.prediction import MOST_PREDICTORS
from tircal_stream.calibration.registration.offsets import GroundOffset
from tircal_stream.calibration.steps.repair import FinishRepairs
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument, Planck
from tircal_stream.instrument.spectral.inverse import InverseFit, fit_inverse
from tircal_stream.instrument.spectral.model import Floats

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
        """Whether the error's parts are worked out, as resampling shrinks only one of them."""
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


class Chain(Struct, frozen=True):
    """Each band's steps. It holds no handles, so it can travel. Mappings are by the band's name."""

    steps: Mapping[str, Sequence[Step]]  # none for a band of which only the counts are needed
    rules: Mapping[str, CountRules]
    settings: Settings
    needs: Needs  # of all the steps together
    shared_bands: tuple[Band, ...]  # those that `needs` names, which every block must hold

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
        """Make the steps of the `wanted` bands, and of any whose radiance those steps need.

        `available` are the input's bands, in the instrument's order. Until the `offsets` are known,
        the chain serves only to plan the memory and to find the kernels.
        """
        by_name = {band.name: band for band in available}
        known = offsets or dict.fromkeys(by_name, GroundOffset("unknown"))
        # Bands behind different rows of a frame see different ground, and so predict nothing.
        thermal = [band for band in available if band.thermal and not band.rows]
        predictors = thermal[:MOST_PREDICTORS] if settings.repair else []
        steps: dict[str, Sequence[Step]] = {}
        pending = [*predictors, *wanted]
        while pending:
            band = pending.pop(0)
            if band.name in steps:
                continue
            own = known[band.name]
            shifts = {b.name: known[b.name].shift.against(own.shift, detectors) for b in predictors}
            steps[band.name] = steps_for(
                band,
                responses.get(band.name),
                _inverse(band, settings.planck),
                shifts if settings.repair else None,
                None if own.origin == "unknown" else own.shift,
                register=settings.register,
                average_lines=settings.average_lines,
                uncertainty=settings.uncertainty,
            )
            needs = _needs_of(steps[band.name])
            if missing := [name for name in needs.counts + needs.radiance if name not in by_name]:
                raise InputError(
                    f"Band '{band.name}' cannot be calibrated without band '{missing[0]}'. The "
                    f"input has only {', '.join(by_name)}."
                )
            pending += [by_name[name] for name in needs.radiance]
        needs = _needs_of([step for each in steps.values() for step in each])
        shared = tuple(band for band in available if band.name in needs.counts + needs.radiance)
        return cls(dict.fromkeys(needs.counts, ()) | steps, rules, settings, needs, shared)

    @property
    def needs_offsets(self) -> bool:
        return self.needs.ground_offsets

    @property
    def earlier_scans(self) -> int:
        return self.needs.earlier_scans

    def bands_to_read(self, wanted: Sequence[Band]) -> tuple[Band, ...]:
        return tuple({band.name: band for band in (*self.shared_bands, *wanted)}.values())

    def scratch_bytes(self, shape: BlockShape) -> int:
        """Count a worker's bytes. Bands take their turns, so steps of one kind share theirs."""
        by_kind: dict[type, int] = {}
        for step in (step for steps in self.steps.values() for step in steps):
            by_kind[type(step)] = max(by_kind.get(type(step), 0), step.scratch_bytes(shape))
        counts, radiances = len(self.needs.counts), len(self.needs.radiance)
        # Each radiance has its flags, and all have one room for the temperature.
        others = counts * shape.counts_bytes + (5 * radiances + 4 * bool(radiances)) * shape.pixels
        return sum(by_kind.values()) + others

    def value_range(
        self, coefficients: Coefficients, dtype: np.dtype[Any], stages: int, columns: int
    ) -> ValueRange:
        """Bound the radiance that valid counts can give in some scans of one band."""
        name = coefficients.band.name
        lowest, highest = self.rules[name].extremes(dtype, stages)
        count_size = min((highest - lowest) / _FLOAT_STEPS, 1) if dtype.kind == "f" else 1
        others = {each: self.rules[each].extremes(dtype, stages) for each in self.needs.counts}
        values = ValueRange(lowest, highest, count_size, coefficients, columns, others)
        for step in self.steps[name]:
            values = step.value_range(values)
        return values

    def repairing_within(self, bounds: Mapping[str, tuple[float, float]]) -> "Chain":
        """Return a chain that withdraws any repair outside its band's bounds of radiance."""

        def bounded(step: Step, name: str) -> Step:
            if isinstance(step, FinishRepairs) and name in bounds:
                return replace(step, bounds=bounds[name])
            return step

        steps = {name: [bounded(s, name) for s in steps] for name, steps in self.steps.items()}
        return replace(self, steps=steps)

    def findings_used(self, band: Band) -> str:
        """State what a band's steps take from the granule as a whole, besides its coefficients."""
        steps = self.steps[band.name]
        bounds = next((step.bounds for step in steps if isinstance(step, FinishRepairs)), None)
        return repr(bounds) + "".join(step.findings() for step in steps)


def _needs_of(steps: Sequence[Step]) -> Needs:
    needs = [step.needs() for step in steps]
    return Needs(
        counts=tuple(sorted({name for each in needs for name in each.counts})),
        radiance=tuple(sorted({name for each in needs for name in each.radiance})),
        earlier_scans=max(each.earlier_scans for each in needs),
        ground_offsets=any(each.ground_offsets for each in needs),
    )


def _inverse(band: Band, planck: Planck) -> InverseFit | None:
    try:
        return fit_inverse(band.model(planck)) if band.thermal else None
    except (InputError, np.linalg.LinAlgError) as error:
        raise InputError(f"Band '{band.name}': {error}") from error


def noise_to_nedt(noise: Floats, band: Band, planck: Planck) -> Floats:
    """Convert noise in linear radiance to kelvin at NEDT_KELVIN."""
    model = band.model(planck)
    slope = transfer_of(band).slope_at(model.radiance(NEDT_KELVIN))
    return np.asarray(noise * slope / model.slope(NEDT_KELVIN))

"""The chain of a whole run, and what follows from the declarations of its steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tircal_stream.chain.order import steps_for, transfer_of
from tircal_stream.chain.repair import ANY_RADIANCE, FinishRepairs
from tircal_stream.chain.step import BlockShape, Step, ValueRange
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Planck
from tircal_stream.kernels.repair import MOST_GUIDES
from tircal_stream.radiometry.coefficients import NEDT_KELVIN, Coefficients
from tircal_stream.radiometry.counts import CountRules
from tircal_stream.radiometry.laboratory import CameraBand, Table
from tircal_stream.spectral.inverse import InverseFit, fit_inverse
from tircal_stream.spectral.model import Floats

_FLOAT_STEPS = 2**15  # in the range of float counts, which may be volts


@dataclass(frozen=True)
class Chain:
    """It holds no handles, so it can travel. Mappings are by the band's name."""

    steps: Mapping[str, Sequence[Step]]
    rules: Mapping[str, CountRules]
    guides: tuple[Band, ...]  # that repairs learn from, whichever bands are asked for
    uncertainty: bool
    repair: bool
    parts: bool  # of the uncertainty

    @classmethod
    def build(
        cls,
        wanted: Sequence[Band],
        available: Sequence[Band],
        rules: Mapping[str, CountRules],
        responses: Mapping[str, Table | CameraBand],
        planck: Planck,
        uncertainty: bool,
        repair: bool,
        parts: bool = False,
    ) -> "Chain":
        """`available` are the input's bands, in the instrument's order."""
        guides: tuple[Band, ...] = ()
        # A camera's bands lie on different rows, and so see different ground.
        if repair and all(band.rows is None for band in available):
            guides = tuple(band for band in available if band.thermal)[:MOST_GUIDES]
        steps = {
            band.name: steps_for(
                band,
                responses.get(band.name),
                _inverse(band, planck),
                ANY_RADIANCE if repair else None,
                len(guides),
            )
            for band in (*guides, *wanted)
        }
        return cls(steps, rules, guides, uncertainty, repair, parts)

    def bands_to_read(self, wanted: Sequence[Band]) -> tuple[Band, ...]:
        return tuple({band.name: band for band in (*self.guides, *wanted)}.values())

    @cached_property
    def earlier_scans(self) -> int:
        return max(step.earlier_scans for steps in self.steps.values() for step in steps)

    def scratch_bytes(self, shape: BlockShape) -> int:
        """Bands take their turns, so steps of one kind share their memory."""
        by_kind = {type(step): step for steps in self.steps.values() for step in steps}
        return sum(step.scratch_bytes(shape) for step in by_kind.values())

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

    def repair_bounds(self, band: Band) -> tuple[float, float] | None:
        last = self.steps[band.name][-1]
        return last.bounds if isinstance(last, FinishRepairs) else None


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

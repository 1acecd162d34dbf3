"""The laboratory's blackbody, which is never quite black."""

from dataclasses import dataclass

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import BandModel, Floats
from tircal_stream.io.tables.quantities import LEAST_KELVIN


@dataclass(frozen=True)
class LaboratorySource:
    emissivity: float = 1.0
    surround: float | None = None  # K, of what it reflects
    uncertainty: float | None = None  # K, of its temperature

    def __post_init__(self) -> None:
        if not 0 < self.emissivity <= 1:
            raise InputError(f"--emissivity must be above 0 and at most 1, not {self.emissivity}.")
        if self.emissivity < 1 and self.surround is None:
            raise InputError(
                "An --emissivity below 1 needs --surround, the temperature in K of what the "
                "source reflects."
            )
        if self.surround is not None and not LEAST_KELVIN < self.surround < 5000:
            raise InputError(f"--surround of {self.surround:g} looks like Celsius. Give kelvin.")
        if self.uncertainty is not None and not 0 <= self.uncertainty <= 100:
            raise InputError(
                f"--source-uncertainty must lie between 0 and 100 K, not {self.uncertainty:g}."
            )

    def radiance(self, model: BandModel, kelvin: Floats) -> Floats:
        radiance: Floats = model.radiance(kelvin)
        if self.surround is None:
            return radiance
        return self.emissivity * radiance + (1 - self.emissivity) * float(
            model.radiance(self.surround)
        )

    @property
    def flags(self) -> str:
        """As the command line has it, for the history."""
        flags = ""
        if self.surround:
            flags += f" --emissivity {self.emissivity:g} --surround {self.surround:g}"
        if self.uncertainty is not None:
            flags += f" --source-uncertainty {self.uncertainty:g}"
        return flags

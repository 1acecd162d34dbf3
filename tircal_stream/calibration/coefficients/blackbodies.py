"""What thermal bands should see of a blackbody: its radiance, and by their tables its counts."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.coefficients.laboratory import FlatField, Table
from tircal_stream.calibration.telemetry.thermometers import Temperatures
from tircal_stream.instrument import Band, Blackbody, Instrument, Planck
from tircal_stream.instrument.spectral.model import BandModel, Floats

Stored = Mapping[str, Table | FlatField | None]  # a laboratory's calibration, by band


class ThermalBands(Struct, frozen=True):
    """Thermal bands, with each one's model and its laboratory table if it has one."""

    instrument: Instrument
    bands: Sequence[Band]
    models: Sequence[BandModel]
    tables: Sequence[Table | None]

    @classmethod
    def of(
        cls, instrument: Instrument, bands: Sequence[Band], planck: Planck, stored: Stored
    ) -> "ThermalBands":
        found = (stored.get(band.name) for band in bands)
        tables = [each if isinstance(each, Table) else None for each in found]
        return cls(instrument, bands, [band.model(planck) for band in bands], tables)

    @property
    def has_table(self) -> Mask:
        """(band, 1), to broadcast against lines."""
        return np.array([[table is not None] for table in self.tables])

    @property
    def has_any_table(self) -> bool:
        return any(table is not None for table in self.tables)

    def planck(self, kelvin: Floats) -> Floats:
        """(band, ...) radiance of a perfect emitter."""
        return np.array([model.radiance(kelvin) for model in self.models])

    def seen(self, blackbody: Blackbody, planck: Floats) -> Floats:
        """Find a blackbody's emitted and reflected radiance. `planck` is a perfect emitter's."""
        if blackbody.space:
            return np.array([np.full(planck.shape[1:], band.space_radiance) for band in self.bands])
        if blackbody.emissivity == 1:
            return planck
        surround = self.planck(np.full(planck.shape[1:], blackbody.surround_temperature))
        return blackbody.emissivity * planck + (1 - blackbody.emissivity) * surround

    def radiance(self, blackbody: Blackbody, kelvin: Floats) -> Floats:
        """Compute a blackbody's (scan, band, 1) radiance at (scan,) temperatures."""
        return self.seen(blackbody, self.planck(kelvin)).T[..., None]

    def radiances(self, temperatures: tuple[Temperatures, Temperatures]) -> list[Floats]:
        """Compute the (scan, band, 1) radiance of the cold and of the hot blackbody."""
        pairs = zip((self.instrument.cold, self.instrument.hot), temperatures, strict=True)
        return [self.radiance(blackbody, known.kelvin) for blackbody, known in pairs]

    def table_counts(self, radiance: Floats) -> Floats:
        """The counts that the tables give for (scan, band, detector) radiance; NaN without one."""
        counts = np.full(radiance.shape, np.nan)
        for index, table in enumerate(self.tables):
            if table is not None:
                counts[:, index] = table.counts_at(radiance[:, index])
        return counts

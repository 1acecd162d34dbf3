"""What thermal bands should see of a blackbody: its radiance, and by their tables its counts."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.coefficients.laboratory import Table
from tircal_stream.instrument import Band, Blackbody, Planck
from tircal_stream.instrument.spectral.model import BandModel, Floats


class ThermalBands(Struct, frozen=True):
    """Thermal bands, with each one's model and its laboratory table if it has one."""

    bands: Sequence[Band]
    models: Sequence[BandModel]
    tables: Sequence[Table | None]

    @classmethod
    def of(
        cls, bands: Sequence[Band], planck: Planck, stored: Mapping[str, Table]
    ) -> "ThermalBands":
        tables = [stored.get(band.name) for band in bands]
        return cls(bands, [band.model(planck) for band in bands], tables)

    @property
    def has_table(self) -> Mask:
        """(band, 1), to broadcast against lines."""
        return np.array([[table is not None] for table in self.tables])

    @property
    def has_any_table(self) -> bool:
        return any(table is not None for table in self.tables)

    @property
    def uses_table(self) -> Mask:
        """(band, 1): the table replaces the two-point line."""
        return np.asarray(self.has_table & [[band.prefers_table] for band in self.bands])

    def planck(self, kelvin: Floats) -> Floats:
        """(band, ...) radiance of a perfect emitter."""
        return np.array([model.radiance(kelvin) for model in self.models])

    def seen(self, blackbody: Blackbody, planck: Floats) -> Floats:
        """What comes from a blackbody at whose temperatures a perfect emitter gives `planck`."""
        if blackbody.space:
            return np.array([np.full(planck.shape[1:], band.space_radiance) for band in self.bands])
        if blackbody.emissivity == 1:
            return planck
        surround = self.planck(np.full(planck.shape[1:], blackbody.surround_temperature))
        return blackbody.emissivity * planck + (1 - blackbody.emissivity) * surround

    def radiance(self, blackbody: Blackbody, kelvin: Floats) -> Floats:
        """(band, ...) radiance of a blackbody at these temperatures."""
        return self.seen(blackbody, self.planck(kelvin))

    def radiance_by_scan(self, blackbody: Blackbody, kelvin: Floats) -> Floats:
        """(scan, band, 1), to broadcast against lines."""
        return self.radiance(blackbody, kelvin).T[..., None]

    def table_counts(self, radiance: Floats) -> Floats:
        """The counts that the tables give for (scan, band, detector) radiance; NaN without one."""
        counts = np.full(radiance.shape, np.nan)
        for index, table in enumerate(self.tables):
            if table is not None:
                counts[:, index] = table.counts_at(radiance[:, index])
        return counts

"""The scan mirror's own emission, which a band's `scan_response` has to take out."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.errors import InputError, counted
from tircal_stream.flags import Quality
from tircal_stream.instrument import Planck
from tircal_stream.instrument.spectral.model import Floats


class Mirror(Struct, frozen=True):
    kelvin: Floats  # at each scan
    interpolated: Mask

    @classmethod
    def of(cls, readings: Floats | None, problem: str = "") -> "Mirror":
        """`readings` are NaN where they are lacking, and `problem` says why there are none."""
        if readings is None or np.isnan(readings).all():
            raise InputError(
                "scan_response needs the mirror's temperature at each scan, as "
                f"housing_temperature. {problem or 'There is no valid one.'}"
            )
        known, scans = np.isfinite(readings), np.arange(len(readings))
        return cls(np.interp(scans, scans[known], readings[known]), ~known)

    @property
    def warnings(self) -> list[str]:
        if not (lacking := int(self.interpolated.sum())):
            return []
        return [
            f"The mirror's temperature is interpolated, and flagged, in {counted(lacking, 'scan')}."
        ]

    def applied_to(self, lines: Coefficients, scans: range, planck: Planck) -> Coefficients:
        part = slice(scans.start, scans.stop)
        in_doubt = self.interpolated[part, None] & lines.working
        return replace(
            lines,
            mirror_radiance=lines.band.model(planck).radiance(self.kelvin[part]),
            flags=lines.flags | in_doubt * np.uint8(Quality.FALLBACK_CALIBRATION),
        )

"""What a camera's frames showed of its errors, beyond the set points' residuals.

It is kept in a calibration's assessment, for each band and integration time. A calibration that
lacks it gets the defaults, by which all noise is each pixel's own.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tircal_stream.calibration.coefficients.laboratory import Exposure
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product.calibrations.residuals import Residuals

INDEPENDENT, STRUCTURED, COMMON = range(3)
Parts = tuple[float, float, float]  # variances, in that order


class Level(Struct, frozen=True):
    """A uniform source's radiance, and the noise that its frames' median has left in it."""

    radiance: float
    variances: Parts


class MeasuredErrors(Struct, frozen=True):
    """Variances are those of radiance."""

    noise_factors: Parts | None = None  # each part, over the square of a row's median noise
    level_variances: Parts = (0.0, 0.0, 0.0)  # of a typical set point
    map_levels: tuple[Level, Level] | None = None  # that the maps were made from
    pattern_noise: float = 0.0  # as much of the set points' fixed pattern as was only noise
    pattern_stripes: float = 0.0  # the share of the rest that whole rows or columns have
    # The covariance of the offset and the gain that a cross-calibration has applied.
    cross_covariance: tuple[tuple[float, float], tuple[float, float]] | None = None

    def map_covariances(self) -> Floats:
        """(part, 2, 2), of each pixel's offset and gain. What a frame shares cancels in maps."""
        if self.map_levels is None:
            return np.zeros((3, 2, 2))
        inverse = np.linalg.inv([[1, level.radiance] for level in self.map_levels])
        variances = np.transpose([level.variances for level in self.map_levels])
        variances[COMMON] = 0
        return np.asarray(inverse * variances[:, None] @ inverse.T)

    def stated_in(
        self, exposure: Exposure, fit: Residuals, pattern: float, source_kelvin: float | None
    ) -> Exposure:
        """The exposure with all of its errors. `pattern` is the variance that its maps left."""
        covariances, pattern = np.zeros((3, 3, 3)), max(pattern - self.pattern_noise, 0)
        covariances[:, :2, :2] = self.map_covariances()
        covariances[STRUCTURED, 0, 0] += pattern * self.pattern_stripes
        for part in (INDEPENDENT, STRUCTURED):
            covariances[part] += fit.housing_leverage() * self.level_variances[part]
        covariances[COMMON] = fit.covariance(self.level_variances[COMMON], source_kelvin)
        covariances[COMMON, :2, :2] += self.cross_covariance or 0
        return replace(
            exposure,
            pattern_variance=pattern * (1 - self.pattern_stripes),
            fit_variance=fit.fit_variance(),
            noise_factors=self.noise_factors or exposure.noise_factors,
            covariances=covariances,
        )

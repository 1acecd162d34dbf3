"""The simulator's own Planck function and detector response."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tircal_stream.instrument import Band

FILL = 65535

_TWO_HC2 = 1.191042e8
_HC_OVER_K = 14387.752
_FIRST, _STEP, _ENTRIES = 100.0, 0.02, 100_000


def rng(*key: int) -> np.random.Generator:
    """An independent stream for each key, so that any scan can be made again alone."""
    return np.random.default_rng([len(key), *key])


@lru_cache(maxsize=32)
def _radiance_table(band: Band) -> NDArray[np.float64]:
    coarse = np.linspace(1 / 2200, 1 / _FIRST, 2000)
    shift, scale = band.band_correction or (0.0, 1.0)

    def spectrum(microns: NDArray[Any]) -> NDArray[Any]:
        exponent = _HC_OVER_K / (microns * (shift + scale / coarse[:, None]))
        return np.asarray(_TWO_HC2 / (microns**5 * np.expm1(np.minimum(exponent, 700))))

    if band.response:
        microns, response = np.array(band.response).T
        radiance = np.trapezoid(spectrum(microns) * response, microns) / np.trapezoid(
            response, microns
        )
    elif band.quadrature:
        microns, weights = np.array(band.quadrature).T
        radiance = spectrum(microns) @ weights
    else:
        slices = (np.arange(400) + 0.5) / 400 - 0.5
        radiance = spectrum(band.wavelength + (band.bandwidth or 0) * slices).mean(axis=1)
    kelvin = _FIRST + _STEP * np.arange(_ENTRIES)
    return np.asarray(np.exp(np.interp(1 / kelvin, coarse, np.log(np.maximum(radiance, 1e-300)))))


def glow(band: Band, kelvin: ArrayLike) -> NDArray[np.float64]:
    """The band's radiance of a blackbody between 100 and 2100 K."""
    table = _radiance_table(band)
    place = np.clip((np.asarray(kelvin, np.float64) - _FIRST) / _STEP, 0, _ENTRIES - 2)
    index = place.astype(np.intp)
    below = table[index]
    return np.asarray(below + (table[index + 1] - below) * (place - index))


def glow_per_kelvin(band: Band) -> float:
    return float(glow(band, 300.5) - glow(band, 299.5))


def compress(fill: NDArray[Any], nonlinearity: Any) -> NDArray[Any]:
    """A detector's output, from 0 to 1 as its well fills; it never turns back."""
    if not np.any(nonlinearity):
        return fill
    fill = np.minimum(fill, 1.5)
    return np.asarray(fill * (1 - nonlinearity * fill) / (1 - nonlinearity))


def grey_glow(
    band: Band, kelvin: ArrayLike, emissivity: float, surround: float
) -> NDArray[np.float64]:
    return emissivity * glow(band, kelvin) + (1 - emissivity) * glow(band, surround)


def off_mirror(radiance: Any, reflectance: Any, own_glow: float) -> Any:
    """What a mirror does not reflect, it emits."""
    return reflectance * radiance + (1 - reflectance) * own_glow


def signal_behind(radiance: NDArray[Any], bend: NDArray[Any]) -> NDArray[Any]:
    """The s for which s + bend s^2 is the radiance."""
    return np.asarray(2 * radiance / (1 + np.sqrt(np.maximum(1 + 4 * bend * radiance, 0))))


def sensor_counts(kelvin: NDArray[Any], polynomial: tuple[float, ...]) -> NDArray[Any]:
    """What a thermometer with this response reads: a whole count."""
    counts = np.arange(1.0, FILL)
    response = sum(term * counts**power for power, term in enumerate(polynomial)) + 0 * counts
    direction = np.sign(response[1] - response[0])
    steady = np.logical_and.accumulate(np.diff(response, append=response[-1]) * direction > 0)
    return np.asarray(
        np.rint(np.interp(direction * kelvin, direction * response[steady], counts[steady]))
    )


def before_correction(band: Band, radiance: NDArray[Any]) -> NDArray[Any]:
    """The linear radiance of (..., column) pixels, which the band's corrections will restore."""
    c0, c1, c2 = band.correction
    if (c0, c1, c2) != (0, 1, 0):
        radiance = (
            2 * (radiance - c0) / (c1 + np.sqrt(np.maximum(c1 * c1 + 4 * c2 * (radiance - c0), 0)))
        )
    start, step = band.column_offset
    return radiance - (start + step * np.arange(radiance.shape[-1])) if start or step else radiance

"""Cross-calibration: a robust line from our radiance to a reference's."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from numpy.polynomial import Polynomial

from tircal_stream.arraymath import finite_median
from tircal_stream.calibration.chain.order import transfer_of
from tircal_stream.calibration.chain.transfer import Transfer
from tircal_stream.calibration.coefficients.coefficients import NEDT_KELVIN
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Planck
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.lab.fitting.assessment import robust_sigma
from tircal_stream.lab.vicarious.matching import Cells, matched_cells
from tircal_stream.lab.vicarious.reference import REFERENCE_KELVIN, Reference
from tircal_stream.product.calibrations.measured_errors import COMMON
from tircal_stream.product.calibrations.residuals import widening
from tircal_stream.product.calibrations.store import Calibration, load
from tircal_stream.product.reader import Product

_log = logging.getLogger("tircal_stream")
_LEAST_CELLS = 20
_TRIAL_LINES, _TRIAL_CELLS = 400, 4000
_TUKEY = 4.685
_LEAST_SPREAD = 1.5  # K; below this, small errors of either image would tilt the line
_GAIN_ERROR = 0.01
_STRIPS = 10  # of the image, that are left out in turn
_PLAUSIBLE_GAIN = (0.5, 2.0)


@dataclass(frozen=True)
class CrossFit:
    """One band's line, for which the reference's radiance is offset + gain * ours.

    Attributes:
        gain: The line's slope.
        offset: Its offset, in W m-2 sr-1 um-1.
        gain_fitted: False if the scene was too uniform, so that only the offset was fitted.
        radiance_correction: The band's own correction and then this line, as that key's value.
        cells: The number of the reference's cells that were compared.
        outliers: How many of those the fit rejected, as it does cloud.
        bias_before: The mean of our temperature minus the reference's, in K.
        rms_before: The rms of that difference, in K.
        bias_after: The mean once the line is applied, in K.
        rms_after: The rms once the line is applied, in K.
        temperature_range: The 1st and the 99th percentile of the reference, in K.
        mean_radiance: Ours, over the cells that were kept.
        bias_error: The line's standard error there, in K. It leaves out what the whole of either
            image shares, such as the reference's own bias, which the fit cannot know.
        gain_error: The gain's standard error, or None if the gain was not fitted.
    """

    gain: float
    offset: float
    gain_fitted: bool
    radiance_correction: list[float]
    cells: int
    outliers: int
    bias_before: float
    rms_before: float
    bias_after: float
    rms_after: float
    temperature_range: list[float]
    mean_radiance: float = math.nan
    bias_error: float = math.nan
    gain_error: float | None = None


def _robust_line(
    x: Floats, y: Floats, x_variance: float, fit_gain: bool
) -> tuple[float, float, Floats]:
    """Offset, gain and weights: the best of many lines through two cells, then biweights.

    Plain least squares takes `x` for exact, and its noise would flatten the gain. So the scatter
    about the line is shared out: `x_variance` is ours, and the rest is the reference's (Deming
    regression). If ours is not known, it is NaN, and each is given half.
    """
    random = np.random.default_rng(0)
    first, second = random.integers(len(x), size=(2, _TRIAL_LINES))
    with np.errstate(all="ignore"):
        gains = (y[second] - y[first]) / (x[second] - x[first])
    gains = np.where(
        fit_gain & (gains > _PLAUSIBLE_GAIN[0]) & (gains < _PLAUSIBLE_GAIN[1]), gains, 1.0
    )
    offsets, trial = y[first] - gains * x[first], random.permutation(len(x))[:_TRIAL_CELLS]
    best = np.median(
        np.abs(y[trial] - offsets[:, None] - gains[:, None] * x[trial]), axis=1
    ).argmin()
    offset, gain = float(offsets[best]), float(gains[best])
    for _ in range(30):
        residual = y - offset - gain * x
        scale = max(1.4826 * float(np.median(np.abs(residual))), 1e-6 * float(np.median(y)))
        weights = np.maximum(1 - (residual / (_TUKEY * scale)) ** 2, 0) ** 2
        if fit_gain:
            scatter = max(float(np.var(residual[weights > 0])), (1e-3 * scale) ** 2)
            our_share = 0.5 if math.isnan(x_variance) else min(gain**2 * x_variance / scatter, 1)
            true_x = x + our_share * residual / gain
            lever = weights * (true_x - np.average(true_x, weights=weights))
            if (spread := np.sum(lever * x)) > 0:
                gain = float(np.sum(lever * y) / spread)
        offset = float(np.average(y - gain * x, weights=weights))
    return offset, gain, weights


def _line_errors(x: Floats, residuals: Floats, weights: Floats, fit_gain: bool) -> Floats:
    """The standard errors of a line at the mean of `x`, and of its gain if that was fitted.

    Cells of one row or frame err alike, and so do neighbours. So the errors come from leaving out
    whole strips of the image in turn (the jackknife), and not from the number of cells.
    """
    kept = weights > 0
    terms = np.vander(x[kept] - x[kept].mean(), 1 + fit_gain, increasing=True)
    weights, pulls = weights[kept], (weights * residuals)[kept]
    stiffness = terms.T * (5 * weights - 4 * np.sqrt(weights))  # the slope of a biweight's pull
    normal, pull = stiffness @ terms, pulls @ terms
    lines = [
        np.linalg.pinv(normal - stiffness[:, own] @ terms[own]) @ (pull - pulls[own] @ terms[own])
        for own in np.array_split(np.arange(len(terms)), _STRIPS)
    ]
    return np.asarray(np.std(lines, axis=0) * math.sqrt(_STRIPS - 1) * widening(_STRIPS - 1))


def cross_fit(band: Band, planck: Planck, cells: Cells, nedt: float) -> CrossFit:
    """`nedt` is the noise of one of our pixels, or NaN."""
    model, ours, kelvin = band.model(planck), cells.radiance, cells.kelvin
    plausible = REFERENCE_KELVIN.allows(kelvin) & (ours > 0)
    if plausible.sum() < _LEAST_CELLS:
        raise InputError(
            f"Only {plausible.sum()} cells of '{band.name}' have both good pixels and a reference "
            f"between 150 and 1500 K; {_LEAST_CELLS} are needed. If it is in Celsius, give "
            "--celsius."
        )
    ours, kelvin = ours[plausible], kelvin[plausible]
    theirs = model.radiance(kelvin)
    our_variance = (nedt * model.slope(NEDT_KELVIN)) ** 2 * np.mean(1 / cells.pixels[plausible])
    offset, gain, weights = _robust_line(ours, theirs, our_variance, fit_gain=True)
    spread = float(np.std(ours[weights > 0]))
    relative_scatter = robust_sigma(theirs - offset - gain * ours) / max(spread, 1e-30)
    gain_error = relative_scatter / math.sqrt(weights.sum())
    if math.isnan(nedt):  # all of the scatter might be ours, or none
        gain_error += relative_scatter**2 / 2
    varied = spread > _LEAST_SPREAD * model.slope(np.median(kelvin))
    fit_gain = bool(varied and gain_error < _GAIN_ERROR)
    if not fit_gain:
        offset, gain, weights = _robust_line(ours, theirs, our_variance, fit_gain=False)
    kept = weights > 0
    after = model.temperature(offset + gain * ours[kept]) - kelvin[kept]
    if not (
        _PLAUSIBLE_GAIN[0] < gain < _PLAUSIBLE_GAIN[1]
        and np.std(after) < max(np.std(kelvin[kept]) / 2, 1)
    ):
        raise InputError(
            f"The reference does not follow '{band.name}'. Check that it is co-registered, of the "
            "same time, and less than half cloud."
        )
    before = model.temperature(ours[kept]) - kelvin[kept]
    errors = _line_errors(ours, theirs - offset - gain * ours, weights, fit_gain)
    mean_radiance = float(ours[kept].mean())
    return CrossFit(
        gain,
        offset,
        fit_gain,
        list(Transfer(curve=band.correction).followed_by((offset, gain, 0.0)).curve),
        len(ours),
        int((~kept).sum()),
        float(before.mean()),
        math.sqrt(np.mean(before**2)),
        float(after.mean()),
        math.sqrt(np.mean(after**2)),
        np.percentile(kelvin[kept], [1, 99]).tolist(),
        mean_radiance,
        float(errors[0] / model.slope(model.temperature(mean_radiance))),
        float(errors[1]) if fit_gain else None,
    )


def _nedt(product: Product, band: Band) -> float:
    """The rms over the band's lines or pixels; NaN if the views showed no noise."""
    total, count = 0.0, 0
    for _, nedt in product.band_chunks("nedt", product.names().index(band.name)):
        total, count = total + float(np.nansum(nedt**2)), count + int(np.isfinite(nedt).sum())
    return math.sqrt(total / count) if count else math.nan


def fit_product(
    product: Product, reference: Reference, names: Sequence[str] | None
) -> dict[Band, CrossFit]:
    product.require_undamaged()
    instrument, planck = product.instrument, product.options.planck
    present = product.names() if product.has("quality") else []
    bands = [instrument.band(name) for name in names or present]
    if not bands or any(band.name not in present for band in bands):
        raise InputError(
            f"{product.label} has thermal images of {', '.join(present) or 'no band'}."
        )
    fits = {
        band: cross_fit(
            band, planck, matched_cells(product, band, planck, reference), _nedt(product, band)
        )
        for band in bands
    }
    if flat := [band.name for band, fit in fits.items() if not fit.gain_fitted]:
        _log.warning(
            "The scene is too uniform to fit a gain in %s: only the offset is fitted.",
            ", ".join(flat),
        )
    return fits


def calibration_of(
    product: Product, location: Location | None, options: StorageOptions
) -> Calibration:
    """The very calibration that a camera's product was made with."""
    if not product.instrument.is_camera:
        raise InputError(
            "--output is for cameras. A scanner takes the radiance_correction printed without it."
        )
    calibration = load(location or product.attributes.get("calibration"), options)
    if calibration.checksum != product.attributes.get("calibration_checksum"):
        raise InputError(
            f"{product.label} was not made with {calibration.label}. Name its own with "
            "--calibration."
        )
    return calibration


def _with_line_error(
    calibration: Calibration, band: Band, fit: CrossFit, frames: int
) -> Calibration:
    """The line keeps the flicker of the frames that it was fitted to, if they are few."""
    model, errors = band.model(calibration.facts.planck), []
    at_mean = (fit.bias_error * model.slope(model.temperature(fit.mean_radiance))) ** 2
    of_gain = (fit.gain_error or 0.0) ** 2
    exposures = calibration.for_camera(band).exposures
    for old, exposure in zip(calibration.measured_errors(band), exposures, strict=True):
        noise = np.nan_to_num(finite_median(exposure.noise.ravel(), 0))
        flicker = exposure.noise_factors[COMMON] * noise**2 / frames
        of_offset = float(max(at_mean, flicker) + of_gain * fit.mean_radiance**2)
        mixed = -of_gain * fit.mean_radiance
        errors.append(replace(old, cross_covariance=((of_offset, mixed), (mixed, of_gain))))
    return calibration.with_errors({band.name: errors})


def updated_calibration(
    calibration: Calibration, fits: Mapping[Band, CrossFit], reference: str, frames: int
) -> Calibration:
    """A camera's calibration with each band's line renewed, as fitted to this many `frames`."""
    arrays = {name: values.copy() for name, values in calibration.arrays.items()}
    for band, fit in fits.items():
        transfer = transfer_of(band)
        if not transfer.is_plain_line:
            raise InputError(
                f"Band '{band.name}' has a column_offset or a quadratic radiance_correction, "
                "which a "
                "new line cannot pass through. Leave out --output, and use the radiance_correction."
            )
        # The instrument file's correction will still follow, so move the line to before it.
        offset, gain = transfer.moved_before(fit.offset, fit.gain)
        index = calibration.index(band)
        arrays["slope"][index] *= gain
        arrays["intercept"][index] = offset + gain * arrays["intercept"][index]
        if "housing_share" in arrays:
            arrays["housing_share"][index] *= gain
        for curve in arrays["nonlinearity"][index]:
            moved = offset + gain * Polynomial(curve)(Polynomial([-offset / gain, 1 / gain]))
            curve[:] = np.append(moved.coef, [0, 0])[:3]
        calibration = _with_line_error(calibration, band, fit, frames)
    return calibration.revised(arrays, f"lab crosscal against {reference}")

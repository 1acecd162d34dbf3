"""Least squares, with the errors of its result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.product.calibrations.residuals import widening


class Regression(NamedTuple):
    coefficients: Floats
    errors: Floats  # standard errors, from the scatter, and wider if few values gave that
    residuals: Floats  # the values less the fit
    scatter: float
    independence: float  # of the terms: 0 if one is a sum of the others, and at most 1


def regress(terms: Sequence[Any], values: Floats) -> Regression:
    design = np.column_stack(np.broadcast_arrays(*terms, values)[:-1]).astype(float)
    sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    inverse = np.linalg.pinv(design / sizes) / sizes[:, None]
    residuals = values - design @ (coefficients := inverse @ values)
    freedom = len(values) - len(terms)
    scatter = float(np.sqrt(residuals @ residuals / freedom)) if freedom > 0 else np.nan
    spread = np.linalg.svd(design / sizes, compute_uv=False)
    errors = scatter * widening(max(freedom, 1)) * np.linalg.norm(inverse, axis=1)
    return Regression(coefficients, errors, residuals, scatter, float(spread[-1] / spread[0]))

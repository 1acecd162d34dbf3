import numpy as np
import pytest

from tircal_stream.lab.regression import regress


@pytest.mark.parametrize("count", [3, 4, 12])
def test_errors_cover_two_thirds_however_few_the_values(count):
    random, x = np.random.default_rng(0), np.arange(count)
    fits = [regress([1, x], random.normal(size=count)) for _ in range(600)]
    assert 0.63 < np.mean([np.abs(fit.coefficients) < fit.errors for fit in fits]) < 0.73


def test_a_fit_through_every_value_has_no_known_error():
    fit = regress([1, np.arange(3), np.arange(3) ** 2], np.array([1.0, 5, 2]))
    assert np.isnan([*fit.errors, fit.scatter]).all()

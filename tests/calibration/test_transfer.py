"""Corrections that are folded into one form do what they would do one after another."""

import numpy as np
import pytest

import tircal_stream as tc
from tircal_stream.calibration.chain.transfer import Transfer

COLUMNS = 50


@pytest.mark.parametrize("seed", range(30))
def test_folding_equals_applying_in_turn(seed):
    random, column = np.random.default_rng(seed), np.arange(COLUMNS)
    linear = np.linspace(-20, 20, 401)[:, None] + 0 * column
    transfer, expected = Transfer(), linear
    for _ in range(5):
        start, per_column, bend = random.normal(0, [0.1, 0.01, 0.02]) * (random.random(3) < 0.7)
        if not transfer.is_linear:
            per_column = bend = 0
        if random.random() < 0.5:
            transfer, expected = (
                transfer.plus(start, per_column),
                expected + start + per_column * column,
            )
        else:
            curve = (start, random.uniform(0.8, 1.2), bend)
            transfer, expected = transfer.followed_by(curve), np.polyval(curve[::-1], expected)
    found = np.polyval(transfer.curve[::-1], linear + transfer.column_offsets(COLUMNS))
    np.testing.assert_allclose(found, expected, atol=1e-11)
    extremes = expected.min(), expected.max()
    assert transfer.value_range(-20, 20, COLUMNS) == pytest.approx(extremes, abs=1e-3)


def test_what_cannot_be_folded_is_refused():
    curved = Transfer().followed_by((0, 1, 0.01))
    for fold in (lambda: curved.plus(0, 0.1), lambda: curved.followed_by((0, 1, 0.01))):
        with pytest.raises(tc.InputError, match="quadratic"):
            fold()

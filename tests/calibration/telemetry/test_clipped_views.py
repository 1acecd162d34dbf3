"""Rows of views of which some reach an end of the converter's range."""

import numpy as np
import pytest

from tircal_stream.calibration.coefficients.counts import Clips, CountRules, Range
from tircal_stream.calibration.telemetry.views import reduce_views
from tircal_stream.scratch import Scratch

TOP = 1023


@pytest.fixture(params=["ceiling", "floor", "volts"])
def level_of(request):
    """A row's level, with the row mirrored to the other end of the range, or in other units."""
    is_mirrored, unit = request.param == "floor", 2**-8 if request.param == "volts" else 1

    def level(row, statistic="robust"):
        row = np.rint(row).clip(0, TOP)
        reads = ((TOP - row if is_mirrored else row) * unit).astype("u2" if unit == 1 else "f4")
        rules = CountRules(Range(0, TOP * unit, Clips(0, TOP * unit)), Range())
        found = reduce_views(reads[None, None], None, rules, statistic, Scratch())[0, 0] / unit
        return TOP - found if is_mirrored else found

    return level


@pytest.mark.parametrize("statistic", ["robust", "mean", "median"])
def test_interference_that_grazes_the_end_is_averaged_whole(level_of, statistic):
    row = [1022, 950, 1023, 947, 1023, 945, 1023, 944, 1023, 945]  # TIROS-N's view of space
    expected = np.median(row) if statistic == "median" else np.mean(row)
    assert level_of(row, statistic) == pytest.approx(expected)


@pytest.mark.parametrize("views", [9, 10, 11, 64])
@pytest.mark.parametrize("wave", [(1, -1), (-1, 1), (1, -0.5, -0.5), (1, 1, -1, -1)])
def test_one_phase_of_interference_never_gives_the_level(level_of, views, wave):
    random, swing = np.random.default_rng(views), 60 * np.resize(wave, views)
    rows = [peak - 60 + swing + random.normal(0, 1.5, views) for peak in range(1021, 1060)]
    errors = np.array([level_of(row) - row.mean() for row in rows if row.max() > TOP])
    assert not (np.abs(errors) > 2).any()


@pytest.mark.parametrize("spoilt", [[3], [2, 7], [4, 5, 6, 7]])
def test_hits_and_a_dropout_are_still_left_out(level_of, spoilt):
    row = np.array([900, 902, 899, 901, 900, 898, 901, 903, 899, 900])
    expected = np.delete(row, spoilt).mean()
    row[spoilt] = TOP
    assert level_of(row) == pytest.approx(expected)

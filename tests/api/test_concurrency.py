import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules


def three_ways(raw, out):
    tc.calibrate(raw, out, workers=2)
    members = [values[0] for values in granules.arrays(columns=2000).values()]
    return (
        granules.read(out)["brightness_temperature"],
        np.hstack([scan.brightness_temperature for scan in tc.iter_scans(raw)]),
        tc.calibrate_scan(*members, granules.toy()).brightness_temperature,
    )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["threads", "fork", "spawn"])
def test_callers_in_parallel_get_the_same_values(ecostress_raw, tmp_path, small_chunks, method):
    if method not in ("threads", *multiprocessing.get_all_start_methods()):
        pytest.skip(f"no {method} here")
    expected = three_ways(ecostress_raw, tmp_path / "first")
    pool = (
        ThreadPoolExecutor(8)
        if method == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(method))
    )
    with pool:
        for found in pool.map(
            three_ways, [ecostress_raw] * 8, [tmp_path / str(n) for n in range(8)]
        ):
            np.testing.assert_equal(found, expected)

import os
import platform
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests import granules

SCAN = """
import hashlib, sys
import numpy as np
import tircal_stream as tc
random = np.random.default_rng(0)
counts = random.integers(0, 40000, (333, 256, 1), dtype="u2")
cold, hot = (random.integers(n, n + 30, (64, 256, 1), dtype="u2") for n in (8000, 11000))
scan = tc.calibrate_scan(counts, cold, hot, 293, 319, "ecostress", bands=["tir5"])
print("numba" in sys.modules, hashlib.sha1(scan.quality).hexdigest(),
      np.nanmean(scan.brightness_temperature, dtype=float))
"""


def run(folder, **more):
    environment = {**os.environ, "TIRCAL_CACHE_DIR": str(folder), **more}
    compiled, flags, kelvin = granules.python(SCAN, env=environment).split()
    return compiled == "True", flags, float(kelvin)


def test_cold_starts_share_a_cache_that_survives_damage(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        cold = list(pool.map(run, [tmp_path] * 3))
    answer = cold[0][1:]
    assert any(result[0] for result in cold)
    assert all(result[1:] == answer for result in cold)
    assert run(tmp_path) == (False, *answer)
    first, second, *_ = sorted(tmp_path.iterdir())
    first.write_bytes(first.read_bytes()[:-100] + bytes(100))
    second.write_bytes(b"")
    assert run(tmp_path) == (True, *answer)
    assert run(tmp_path) == (False, *answer)


@pytest.mark.parametrize("processor", ["generic", "haswell"])
def test_other_processors_and_an_unwritable_cache_give_the_same(tmp_path, processor):
    if processor == "haswell" and platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("AVX2 is for x86")
    (tmp_path / "file").touch()
    _, flags, kelvin = run(tmp_path / "file" / "cache", NUMBA_CPU_NAME=processor)
    _, own_flags, own_kelvin = granules.python(SCAN).split()
    assert flags == own_flags
    assert kelvin == pytest.approx(float(own_kelvin), abs=1e-4)


def test_import_help_and_info_never_load_numba(ecostress_raw):
    code = """
import sys, tircal_stream
assert "numpy" not in sys.modules
from tircal_stream.cli import main
assert main(["--help"]) == main(["calibrate", "--help"]) == main(["info", sys.argv[1]]) == 0
print("loaded:", {"numba", "llvmlite"} & set(sys.modules))
"""
    assert granules.python(code, ecostress_raw).endswith("loaded: set()\n")

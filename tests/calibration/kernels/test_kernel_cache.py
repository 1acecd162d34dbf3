import importlib
import os
import platform
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests import granules
from tircal_stream.calibration._jit import compiler
from tircal_stream.calibration._jit.arguments import pack
from tircal_stream.calibration._jit.processes import Variant

SCAN = """
import hashlib, sys
started = []
sys.addaudithook(lambda event, args: event == "subprocess.Popen" and started.append(args[1]))
import numpy as np
import tircal_stream as tc
random = np.random.default_rng(0)
counts = random.integers(0, 40000, (333, 256, 1), dtype="u2")
cold, hot = (random.integers(n, n + 30, (64, 256, 1), dtype="u2") for n in (8000, 11000))
scan = tc.calibrate_scan(counts, cold, hot, 293, 319, "ecostress", bands=["tir5"])
# Some versions of Numba start lscpu, which is no compiler.
print(any("_jit.processes" in str(command) for command in started),
      hashlib.sha1(scan.quality).hexdigest(), np.nanmean(scan.brightness_temperature, dtype=float))
"""


def run(folder, **more):
    environment = {**os.environ, "TIRCAL_CACHE_DIR": str(folder), **more}
    # If the other process failed, we would compile here, and only the time would show it.
    code = f"{SCAN}\nassert 'numba' not in sys.modules"
    compiled, flags, kelvin = granules.python(code, env=environment).split()
    return compiled == "True", flags, float(kelvin)


def test_cold_starts_share_a_cache_that_survives_damage(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        cold = list(pool.map(run, [tmp_path] * 3))
    answer = cold[0][1:]
    assert any(result[0] for result in cold)
    assert all(result[1:] == answer for result in cold)
    assert run(tmp_path) == (False, *answer)
    first, second, *_ = sorted(path for path in tmp_path.iterdir() if "loop" not in path.name)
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


def test_a_program_that_cannot_start_python_compiles_for_itself_once(tmp_path):
    code = """
import sys; sys.frozen = True
import numpy as np
from tircal_stream.calibration.kernels.output import tally_flags
tally_flags(0, 1, np.array([[2, 2, 5]], np.uint8), tally := np.zeros(256, np.int64))
print(tally[2], "numba" in sys.modules)
"""
    environment = {**os.environ, "TIRCAL_CACHE_DIR": str(tmp_path)}
    assert granules.python(code, env=environment) == "2 True\n"
    assert granules.python(code, env=environment) == "2 False\n"


def test_after_warming_no_option_compiles_anything(ecostress_raw, tmp_path, tircal):
    """The suite's own cache is warmed, which saves the other tests that time."""
    assert tircal("warm", "--instrument", "ecostress").code == 0
    assert tircal("warm", "--instrument", "ecostress", "--json").json["compiled"] == 0
    code = """
import sys
import tircal_stream as tc
from tircal_stream.calibration._jit import compiler, machine_code
raw, out = sys.argv[1:]
def no_compiling(variant, processes): raise AssertionError(variant)
compiler._request = no_compiling
tc.calibrate(raw, out + "/a")
tc.calibrate(raw, out + "/b", repair=True, packed=True, products="uncertainty")
tc.calibrate(raw, out + "/c", planck="center", compressor="zstd")
import numpy as np
scan = [np.full((n, 256, 6), level, "u2") for n, level in ((3000, 5000), (8, 4000), (8, 6000))]
tc.calibrate_scan(*scan, 293, 319, "ecostress", tc.calibrate_scan(*scan, 293, 319, "ecostress"))
print("numba" in sys.modules)
"""
    assert granules.python(code, ecostress_raw, tmp_path).strip() == "False"


def test_what_warming_lists_is_what_a_run_compiles(ecostress_raw, tmp_path):
    code = """
import sys
import numpy as np
import tircal_stream as tc
from tircal_stream.api import warm
from tircal_stream.calibration._jit import compiler
listed = warm._missing([tc.load_instrument("ecostress")], np.dtype("u2"))
compiler.compile_ahead = lambda found, _: sys.exit(print(len(found), set(found) <= set(listed)))
tc.calibrate(*sys.argv[1:], repair=True, packed=True, products="uncertainty")
"""
    environment = {**os.environ, "TIRCAL_CACHE_DIR": str(tmp_path / "cache")}
    printed = granules.python(code, ecostress_raw, tmp_path / "out", env=environment)
    assert re.fullmatch(r"[1-9]\d* True\n", printed)


WARM_AFTER_DAMAGE = """
import numpy as np
import tircal_stream as tc
from tircal_stream.api import warm
from tircal_stream.calibration._jit import compiler, machine_code
from tircal_stream.pipeline.execution import dry_run

warm._dry_run_of_every_chain = lambda *arguments: None  # a few small kernels will do
dry_run.of_output = lambda **options: None
total = tc.warm("lisr").compiled
dry_run.of_views(np.dtype("u2"))  # this process now has those loaded
files = sorted(machine_code.folder().iterdir())
for damage in (lambda old: b"", lambda old: old[:-1], lambda old: old[:-64] + b"x" * 64):
    for file in files:
        file.write_bytes(damage(file.read_bytes()))
    with compiler.dry_run() as missing:
        dry_run.of_transposing(np.dtype("u2"))
    assert missing, "the memory plan would leave no room to compile"
    assert tc.warm("lisr").compiled == total > 0
    assert all(machine_code.read(file.name) for file in files)
assert tc.warm("lisr").compiled == 0
"""


def test_a_damaged_kernel_counts_as_missing_and_warming_mends_it(tmp_path):
    granules.python(WARM_AFTER_DAMAGE, env={**os.environ, "TIRCAL_CACHE_DIR": str(tmp_path)})


def test_warming_refuses_a_type_that_is_no_number(tircal):
    assert tircal("warm", "--dtype", "text").refuses("uint16")


def test_import_help_and_info_never_load_numba(ecostress_raw):
    code = """
import sys, tircal_stream
assert "numpy" not in sys.modules
from tircal_stream.cli import main
assert main(["--help"]) == main(["calibrate", "--help"]) == main(["info", sys.argv[1]]) == 0
print("loaded:", {"numba", "llvmlite"} & set(sys.modules))
"""
    assert granules.python(code, ecostress_raw).endswith("loaded: set()\n")


def test_a_default_run_loads_nothing_that_only_other_inputs_need(ecostress_raw, tmp_path):
    code = """
import sys, tircal_stream
tircal_stream.calibrate(*sys.argv[1:])
print({"numpy.ma", "xml.etree", "scipy", "tircal_stream.io.tables"} & set(sys.modules))
"""
    assert granules.python(code, ecostress_raw, tmp_path / "out") == "set()\n"


# A kernel outside `kernels`, as a new step may have, with what it takes from other modules.
SOURCES = {
    "constants": "GAIN = 2",
    "flags": "import enum\nclass Flag(enum.IntEnum):\n    BAD = 2",
    "records": "from collections import namedtuple\nFit = namedtuple('Fit', 'a2 b')",
    "deep/leaf": "from tircal_stream.calibration._jit.compiler import inline\n"
    "@inline\ndef leaf(x): return x + 2",
    "helpers": "from deep.leaf import inline, leaf\nfrom constants import GAIN\n"
    "@inline\ndef helper(x): return leaf(x) * GAIN - 2",
    "step": "from tircal_stream.calibration._jit.compiler import kernel\n"
    "from flags import Flag\nfrom helpers import helper\n"
    "@kernel\ndef correct(x, fit): x[2] = helper(fit.b) + Flag.BAD",
}


def test_a_change_to_anything_that_a_kernel_uses_changes_its_files_name(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "deep").mkdir()

    def file_name(changed=None):
        for name, source in SOURCES.items():
            text = source.replace("2", "3") if name == changed else source
            (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        compiler._digest_of_module.cache_clear()
        try:
            signature = pack((np.zeros(4), importlib.import_module("records").Fit(1, 1)), [])
            return compiler._file_name(Variant("step", "correct", signature))
        finally:
            for name in ("deep", *SOURCES):
                sys.modules.pop(name.replace("/", "."), None)

    assert file_name() == file_name()
    assert len({file_name(changed) for changed in (None, *SOURCES)}) == len(SOURCES) + 1

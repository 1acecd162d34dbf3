"""A small change can leave a loop scalar: nine times as slow, and with every value still right."""

import os

from tests import granules

# As a compiling process does it, whose settings of Numba hold from its start.
_COUNT_VECTOR_MAXIMA = """
import numpy as np
from tircal_stream.calibration.chain.building import Chain, Settings
from tircal_stream.calibration.chain.step import BlockShape
from tircal_stream.instrument import load_instrument
from tircal_stream.calibration._jit import compiler, fast_path, machine_code
from tircal_stream.calibration.kernels import pixels
from tircal_stream.pipeline.execution.dry_run import of_chain
from tircal_stream.calibration.coefficients.counts import CountRules

instrument, dtype = load_instrument("ecostress"), np.dtype("uint16")
bands = instrument.bands
rules = {band.name: CountRules.of(instrument, dtype, has_tdi=False) for band in bands}
chain = Chain.build(bands, bands, rules, {}, Settings(), 256)
with compiler.dry_run() as variants:
    for streamed in (False, True):
        of_chain(chain, bands, BlockShape(1, 256, 2, dtype), 1, False, streamed)
for variant in variants:
    if variant.name == "calibrate_pixels":
        compiled = fast_path.compile_entry(pixels.calibrate_pixels.function, variant.signature)
        module = machine_code._llvm().parse_assembly(compiled.inspect_llvm())
        module.get_function(compiled.native_name).name = machine_code._ENTRY_NAME
        machine_code._optimise(module, machine_code._machine(), vectorise=True)
        print(str(module).count("@llvm.vector.reduce.smax"))
"""


def test_the_fused_kernel_of_every_kind_of_band_is_vectorised(tmp_path):
    """Only its main loop keeps maxima."""
    environment = {**os.environ, "NUMBA_OPT": "0", "TIRCAL_CACHE_DIR": str(tmp_path)}
    counts = granules.python(_COUNT_VECTOR_MAXIMA, env=environment).split()
    assert len(counts) >= 4
    assert "0" not in counts

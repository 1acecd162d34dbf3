"""Every exporter on a disk that takes only so many bytes."""

import errno
import json
import subprocess
import sys

import pytest

import tircal_stream as tc
from tircal_stream.provenance import SIGNATURE

pytest.importorskip("resource")

# In a process of its own, since HDF5 crashes on leaving if a failure has left it half closed.
SWEEP = """
import json, resource, sys
from pathlib import Path
from tircal_stream.product.exports import mission_gain, mission_radiance, netcdf, tiff
from tircal_stream.product.reader import Product

folder, steps, results = Path(sys.argv[1]), int(sys.argv[2]), {}
for module, name, companions in (
    (netcdf, "plain", []),
    (tiff, "plain", [folder / "flags"]),
    (mission_gain, "plain", []),
    (mission_radiance, "square", []),
):
    product, whole = Product.open(folder / f"{name}.zarr"), folder / module.__name__
    module.write(product, whole, *companions)
    size, usual = whole.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    results[module.__name__] = errors = []
    for limit in (50, 3000, *range(0, size, size // steps), size - 1, size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        try:
            module.write(product, folder / "cut", *companions)
            errors.append(None)
        except OSError as error:
            errors.append(error.errno)
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
print(json.dumps(results))
"""


def test_a_write_that_fails_anywhere_raises_its_errno_and_nothing_else(tmp_path):
    raw = tmp_path / "raw.zarr"
    tc.synth(raw, scans=1, columns=200)
    tc.calibrate(raw, tmp_path / "plain.zarr", workers=1)
    tc.calibrate(raw, tmp_path / "square.zarr", register=True, average_lines=2, workers=1)
    run = subprocess.run(
        [sys.executable, "-c", SWEEP, tmp_path, "8"], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    for name, (*too_small, just_enough) in json.loads(run.stdout).items():
        assert (set(too_small), just_enough) == ({errno.EFBIG}, None), name
        assert SIGNATURE.encode() in (tmp_path / name).read_bytes()[: 1 << 16]

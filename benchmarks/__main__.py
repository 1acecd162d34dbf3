"""Run the speed benchmarks: python -m benchmarks [SUITE...]"""

import os

# Before NumPy loads, and for every contestant alike: none gains from BLAS threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import compileall
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import data, earlier, granules, ground, inputs, rasters, scaling, scan, tables

SUITES = {
    "scan": scan.run,
    "peers": granules.against_peers,
    "layouts": granules.other_layouts,
    "options": granules.options,
    "keys": granules.scanner_keys,
    "square": granules.square_pixels,
    "netcdf": inputs.netcdf,
    "growth": inputs.netcdf_growth,
    "batch": inputs.batch,
    "tables": tables.run,
    "rasters": rasters.run,
    "archive": ground.archive,
    "map": ground.maps,
    "shapes": granules.shapes,
    "memory": granules.memory,
    "cap": granules.under_a_cap,
    "scaling": scaling.run,
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--work", type=Path, help="keep the simulated granules here, for next time")
    parser.add_argument(
        "--against", type=Path, help="first race an earlier checkout in this folder"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite: {', '.join(unknown)}")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "numba", "zarr", "xarray", "dask")
    )
    print(f"Python {platform.python_version()}, {libraries}; {os.cpu_count()} processors")
    print("Texture:", "simulated" if data.real_texture() is None else "real")
    # As in an installed package, whatever PYTHONDONTWRITEBYTECODE says.
    for package in ("tircal_stream", "benchmarks"):
        compileall.compile_dir(data.ROOT / package, quiet=1)
    with tempfile.TemporaryDirectory(prefix="tircal-benchmarks-") as scratch:
        work = arguments.work or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        if arguments.against:
            earlier.run(work, arguments.repeats, arguments.against.resolve())
        for name in arguments.suites or SUITES:
            SUITES[name](work, arguments.repeats)


main()

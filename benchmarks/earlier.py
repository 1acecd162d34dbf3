"""This checkout against an earlier one, as whole processes on a full ECOSTRESS granule."""

import compileall
import shutil

from benchmarks import data
from benchmarks.timing import compiling, race, show, writing


def run(work, repeats, checkout):
    work = work.resolve()
    raw, out, cache = data.granule(work / "ecostress.zarr"), work / "out", work / "cache"
    compileall.compile_dir(checkout / "tircal_stream", quiet=1)
    command = ("-m", "tircal_stream", "calibrate", raw, out, "--workers", 2, "--quiet")

    folders = {"this checkout": data.ROOT, "the earlier one": checkout}
    default_runs = {name: writing(out, *command, cwd=folder) for name, folder in folders.items()}
    show("The default run", race(default_runs, repeats))
    first_runs = {
        name: compiling(out, cache, *command, cwd=folder) for name, folder in folders.items()
    }
    show("The first run, compiling", race(first_runs, min(repeats, 3)))
    shutil.rmtree(out)

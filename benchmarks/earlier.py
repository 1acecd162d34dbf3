"""This checkout against an earlier one, as whole processes on a full ECOSTRESS granule."""

import compileall
import os
import shutil

from benchmarks import data
from benchmarks.timing import make_way, process, race, show, writing


def run(work, repeats, checkout):
    work = work.resolve()
    raw, out, cache = data.granule(work / "ecostress.zarr"), work / "out", work / "cache"
    compileall.compile_dir(checkout / "tircal_stream", quiet=1)
    command = ("-m", "tircal_stream", "calibrate", raw, out, "--workers", 2, "--quiet")

    def first_run(folder):
        def run():
            make_way(out, cache)
            return process(*command, env={**os.environ, "TIRCAL_CACHE_DIR": str(cache)}, cwd=folder)

        return run

    folders = {"this checkout": data.ROOT, "the earlier one": checkout}
    default_runs = {name: writing(out, *command, cwd=folder) for name, folder in folders.items()}
    show("The default run", race(default_runs, repeats))
    first_runs = {name: first_run(folder) for name, folder in folders.items()}
    show("The first run, compiling", race(first_runs, min(repeats, 3)))
    shutil.rmtree(out)

"""This checkout against an earlier one, as whole processes on a full ECOSTRESS granule."""

import compileall
import os
import shutil

from benchmarks import data
from benchmarks.timing import make_way, process, race, show


def run(work, repeats, checkout):
    work = work.resolve()
    raw, out, cache = data.granule(work / "ecostress.zarr"), work / "out", work / "cache"
    compileall.compile_dir(checkout / "tircal_stream", quiet=1)

    def contestant(folder, first_run):
        environment = {**os.environ, "TIRCAL_CACHE_DIR": str(cache)} if first_run else None

        def calibrate():
            make_way(out, cache)
            command = ("-m", "tircal_stream", "calibrate", raw, out, "--workers", 2, "--quiet")
            return process(*command, env=environment, cwd=folder)

        return calibrate

    folders = {"this checkout": data.ROOT, "the earlier one": checkout}
    for title, first_run in (("The default run", False), ("The first run, compiling", True)):
        contestants = {name: contestant(folder, first_run) for name, folder in folders.items()}
        show(title, race(contestants, min(repeats, 3) if first_run else repeats))
    shutil.rmtree(out)

"""Checks on the output that come before a run's first write."""

import math
import shutil

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.io import ownership
from tircal_stream.io.stores.locations import Location
from tircal_stream.io.stores.store import Store
from tircal_stream.pipeline.job import Job

_LEAST_COMPRESSED = 0.4  # noisy images rarely shrink below this share
_OTHER_FORMATS = (".nc", ".nc4", ".h5", ".hdf5", ".tif", ".tiff")


def refuse_own_input(job: Job, out: Location, store: Store) -> None:
    stored = [job.calibration.path] if job.calibration and job.calibration.path else []
    ownership.refuse_overlap(store.path, [*job.source.paths, *stored])
    ours, theirs = f"{store.label}/", f"{job.source.label}/"
    nested = store.path is None and (ours.startswith(theirs) or theirs.startswith(ours))
    if nested or out is job.raw:
        raise InputError(f"The output {store.label} overlaps the input. Name another.")


def name_warnings(store: Store) -> list[str]:
    if not store.label.lower().endswith(_OTHER_FORMATS):
        return []
    return [
        f"{store.label} will be a Zarr folder, whatever its name. `tircal export` makes a single "
        "file from it."
    ]


def space_warnings(job: Job, store: Store) -> list[str]:
    if store.path is None:
        return []
    size = sum(
        math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in job.layout.variables.values()
    )
    least = size * (1 if job.options.compressor == "none" else _LEAST_COMPRESSED)
    if (free := shutil.disk_usage(store.path).free) >= least:
        return []
    return [
        f"Only {free / 1e6:,.0f} MB of disk space is free at {store.path}, and the product will "
        f"need about {least / 1e6:,.0f} MB or more."
    ]

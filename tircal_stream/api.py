"""The library's functions."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

from numpy.typing import ArrayLike

from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.instrument import InstrumentLike, Planck, load_instrument
from tircal_stream.pipeline import in_memory, run
from tircal_stream.pipeline.in_memory import CalibratedScan
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.lone_scan import RawScan, calibrate_lone_scan
from tircal_stream.pipeline.options import ReadKeywords, RunKeywords, parse_options
from tircal_stream.pipeline.summary import Summary
from tircal_stream.storage.locations import Location

if TYPE_CHECKING:
    import xarray


def calibrate(raw: Location, out: Location, **options: Unpack[RunKeywords]) -> Summary:
    """Calibrate the granule `raw` into the product `out`: paths, URLs or zarr stores.

    Keywords mirror the flags of `tircal calibrate`. In addition, `client` is a Dask client to run
    on, `storage_options` and `output_storage_options` go to fsspec, and `progress` is called with
    the pixels done and their total.
    """
    return run.calibrate(raw, out, parse_options(options, RunKeywords.__annotations__))


def iter_scans(
    raw: Location, instrument: InstrumentLike | None = None, **options: Unpack[ReadKeywords]
) -> Iterator[CalibratedScan]:
    """The granule's calibrated scans in order. Nothing is written; each is yours to keep."""
    parsed = replace(parse_options(options, ReadKeywords.__annotations__), instrument=instrument)
    if not parsed.products:
        raise InputError("iter_scans yields images. For the coefficients alone, use calibrate.")
    return in_memory.iterate_scans(Job(raw, parsed))


def calibrate_scan(
    counts: ArrayLike,
    cold_counts: ArrayLike,
    hot_counts: ArrayLike,
    cold_temperature: ArrayLike | None,
    hot_temperature: ArrayLike | None,
    instrument: InstrumentLike,
    out: CalibratedScan | None = None,
    *,
    bands: Sequence[str] | None = None,
    planck: Planck = "band",
) -> CalibratedScan:
    """Calibrate one scan held in memory, on this thread.

    `counts` is (column, detector, band[, tdi]) with any strides, the views are (view, detector,
    band[, tdi]), and each temperature is a scalar or (sensor,), in K. `bands` names the band axis
    if it is not all of the instrument's in order. `out`, an earlier result, is overwritten and
    returned, which saves allocating.
    """
    options = parse_options({"bands": bands, "planck": planck}, ("bands", "planck"))
    return calibrate_lone_scan(
        RawScan(counts, cold_counts, hot_counts, cold_temperature, hot_temperature),
        load_instrument(instrument),
        options,
        out,
    )


def open_dataset(
    raw: Location, instrument: InstrumentLike | None = None, **options: Unpack[ReadKeywords]
) -> "xarray.Dataset":
    """The granule as a dataset shaped like the product, computed only where it is indexed.

    The same as `xarray.open_dataset(raw, engine="tircal")`, which also takes `chunks`.
    """
    xr = require("xarray", "xarray", "open_dataset")
    from tircal_stream.xarray_engine import TircalBackend

    # Dask names chunks after these arguments, which say nothing of what the files hold by now.
    dataset: xarray.Dataset = xr.open_dataset(
        raw, engine=TircalBackend, instrument=instrument, token=uuid.uuid4().hex, **options
    )
    return dataset

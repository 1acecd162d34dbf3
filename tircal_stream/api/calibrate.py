"""The ways to calibrate. They share their options, so they share a file."""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from msgspec.structs import replace
from numpy.typing import ArrayLike

from tircal_stream.calling import Paths, Progress, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.instrument import InstrumentLike, Planck, load_instrument
from tircal_stream.io.arrays.zarr_writer import Compressor
from tircal_stream.io.stores.locations import Location, StorageOptions, named_locations, portable
from tircal_stream.pipeline import run
from tircal_stream.pipeline.in_memory import CalibratedScan, iterate_scans
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.lone_scan import RawScan, calibrate_lone_scan
from tircal_stream.pipeline.options import Names, Scans, options_among, parse_options
from tircal_stream.pipeline.summary import Summary
from tircal_stream.product.calibrations import store as calibration_store

if TYPE_CHECKING:
    import xarray

    from tircal_stream.pipeline.batches import BatchItem


@suggests_keywords
def calibrate(
    raw: Location,
    out: Location,
    *,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    calibration: Location | None = None,
    products: Names | None = None,
    bands: Names | None = None,
    scans: Scans | None = None,
    planck: Planck = "band",
    repair: bool = False,
    register: bool = False,
    average_lines: int = 1,
    on_error: Literal["stop", "flag"] = "stop",
    packed: bool = False,
    compressor: Compressor | None = None,
    zarr_format: int = 3,
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    max_memory: int | str | None = None,
    scheduler: str | None = None,
    client: Any = None,
    storage_options: StorageOptions = None,
    output_storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> Summary:
    """Calibrate a granule into a Zarr product. This is `tircal calibrate`.

    Args:
        raw: The granule: a path, a URL, an open zarr store or an `xarray.Dataset`.
        out: Where the product goes: a folder, a URL or an open zarr store.
        instrument: A preset's name, an instrument file or an `Instrument`. By default it is the
            preset that the granule names, or else the calibration's instrument.
        blackbody: A mission's blackbody file, if it does not lie beside the pixel file.
        calibration: A calibration store from `lab.fit`. A camera needs one.
        products: Any of "radiance", "temperature", "uncertainty" and "uncertainty-parts", or
            "coefficients" alone. The default is radiance and temperature.
        bands: The bands to calibrate, as a list or separated by commas. The default is all.
        scans: The scans or frames to calibrate, counted from 0: "START:STOP", a slice, a range
            or a pair. The default is all.
        planck: "band" integrates Planck's law over each band, and "center" takes it at the
            band's centre wavelength.
        repair: Estimate the pixels that have no value, and flag them as repaired.
        register: Resample a scanner's bands to the reference band's ground.
        average_lines: Average the radiance of so many neighbouring detectors.
        on_error: Whether an input chunk that cannot be decoded stops the run, or is flagged as
            missing.
        packed: Store the images as CF-packed 16-bit integers.
        compressor: "fast", "lz4", "zstd" or "none". The default is "fast" on a disk, and "lz4" in
            an object store.
        zarr_format: 3 or 2.
        overwrite: Replace an earlier product at `out`.
        resume: Finish or mend an earlier product at `out`, or start one if there is none.
        workers: The most threads to use. The default is the number of usable processors.
        max_memory: A cap on the peak memory, in bytes or as text such as "600MB". The default
            is 1 GB.
        scheduler: The address of a Dask cluster to run on.
        client: A `distributed.Client` to run on, in place of `scheduler`.
        storage_options: Options for fsspec, such as `endpoint_url`, for every URL.
        output_storage_options: Other such options for `out`.
        progress: A function to call with the pixels done and their total.

    Returns:
        What was done and found. Its `verdict` says whether the product is healthy.
    """
    return run.calibrate(raw, out, options_among(locals(), "raw", "out"))


@suggests_keywords
def batch(
    inputs: Paths,
    out: str | os.PathLike[str],
    *,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    calibration: Location | None = None,
    products: Names | None = None,
    bands: Names | None = None,
    scans: Scans | None = None,
    planck: Planck = "band",
    repair: bool = False,
    register: bool = False,
    average_lines: int = 1,
    on_error: Literal["stop", "flag"] = "stop",
    packed: bool = False,
    compressor: Compressor | None = None,
    zarr_format: int = 3,
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    max_memory: int | str | None = None,
    scheduler: str | None = None,
    client: Any = None,
    storage_options: StorageOptions = None,
    output_storage_options: StorageOptions = None,
    progress: Progress | None = None,
    on_item: Callable[["BatchItem"], None] | None = None,
) -> list["BatchItem"]:
    """Calibrate many granules in turn, and go on after an error. This is `tircal batch`.

    A product that is whole already is skipped, and an unfinished one is resumed. Whatever lies
    in the folders and is no granule is named in a warning.

    Args:
        inputs: Granules, or folders of them: one path or URL, or several.
        out: The folder for the products. Each is named after its granule's path within its input,
            and ends in .zarr.
        instrument: As for `calibrate`.
        blackbody: As for `calibrate`.
        calibration: As for `calibrate`.
        products: As for `calibrate`.
        bands: As for `calibrate`.
        scans: As for `calibrate`.
        planck: As for `calibrate`.
        repair: As for `calibrate`.
        register: As for `calibrate`.
        average_lines: As for `calibrate`.
        on_error: As for `calibrate`.
        packed: As for `calibrate`.
        compressor: As for `calibrate`.
        zarr_format: As for `calibrate`.
        overwrite: Make every product afresh.
        resume: It changes nothing, since a batch resumes unless it overwrites.
        workers: As for `calibrate`.
        max_memory: As for `calibrate`.
        scheduler: As for `calibrate`.
        client: As for `calibrate`.
        storage_options: As for `calibrate`.
        output_storage_options: As for `calibrate`.
        progress: A function to call with the work done and its total, in thousandths of a granule.
        on_item: A function to call with each granule's result, as soon as it is there.

    Returns:
        Each granule's result, in order.
    """
    options = options_among(locals(), "inputs", "out", "on_item")
    from tircal_stream.pipeline.batches import run_batch  # which a single run is spared

    # What would be wrong for every granule is refused once.
    if options.instrument is not None:
        options = replace(options, instrument=load_instrument(options.instrument))
    calibrated = None
    if options.calibration is not None:
        calibrated = calibration_store.load(options.calibration, options.storage_options).instrument
    items = []
    for item in run_batch(named_locations(inputs), portable(out), options, calibrated):
        items.append(item)
        if on_item is not None:
            on_item(item)
    return items


@suggests_keywords
def iter_scans(
    raw: Location,
    instrument: InstrumentLike | None = None,
    *,
    blackbody: Location | None = None,
    calibration: Location | None = None,
    products: Names | None = None,
    bands: Names | None = None,
    scans: Scans | None = None,
    planck: Planck = "band",
    repair: bool = False,
    register: bool = False,
    average_lines: int = 1,
    on_error: Literal["stop", "flag"] = "stop",
    max_memory: int | str | None = None,
    storage_options: StorageOptions = None,
) -> Iterator[CalibratedScan]:
    """Calibrate a granule scan by scan, on this thread, and write nothing.

    Args:
        raw: The granule: a path, a URL, an open zarr store or an `xarray.Dataset`.
        instrument: A preset's name, an instrument file or an `Instrument`.
        blackbody: A mission's blackbody file, if it does not lie beside the pixel file.
        calibration: A calibration store from `lab.fit`. A camera needs one.
        products: "uncertainty" adds the standard errors to radiance and temperature, and
            "uncertainty-parts" also splits the radiance's.
        bands: The bands to calibrate. The default is all.
        scans: The scans or frames to calibrate, as for `calibrate`. The default is all.
        planck: "band" or "center", as for `calibrate`.
        repair: Estimate the pixels that have no value, and flag them as repaired.
        register: Resample a scanner's bands to the reference band's ground.
        average_lines: Average the radiance of so many neighbouring detectors.
        on_error: Whether a chunk that cannot be decoded stops the run, or is flagged as missing.
        max_memory: A cap on the memory for reading, in bytes or as text such as "600MB".
        storage_options: Options for fsspec, for every URL.

    Returns:
        The scans in order. Each has arrays of its own, so you may keep it.
    """
    options = options_among(locals(), "raw")
    if not options.products:
        raise InputError("iter_scans yields images. For the coefficients alone, use calibrate.")
    return iterate_scans(Job(raw, options))


def calibrate_scan(
    counts: ArrayLike,
    cold_counts: ArrayLike | None,
    hot_counts: ArrayLike | None,
    cold_temperature: ArrayLike | None,
    hot_temperature: ArrayLike | None,
    instrument: InstrumentLike,
    out: CalibratedScan | None = None,
    *,
    bands: Sequence[str] | None = None,
    planck: Planck = "band",
    repair: bool = False,
    register: bool = False,
    average_lines: int = 1,
    uncertainty: bool | Literal["parts"] = False,
    housing_temperature: float | None = None,
) -> CalibratedScan:
    """Calibrate one scan of a scanner from arrays in memory, on this thread.

    With only one scan to go on, it cannot test the gain over time, smooth or borrow.

    Args:
        counts: The Earth counts, as (column, detector, band) or (column, detector, band, tdi),
            with any strides. A masked array's masked counts are missing.
        cold_counts: The views of the cold blackbody, as (view, detector, band), and with a last
            axis for tdi if `counts` has one.
        hot_counts: The views of the hot blackbody, in the same shape. Both may be None if every
            band has a `fixed_calibration`.
        cold_temperature: In K, as a number or as (sensor,). It may be None for a view of space.
        hot_temperature: In K, as a number or as (sensor,).
        instrument: A preset's name, an instrument file or an `Instrument`.
        out: An earlier result of the same shape. It is overwritten and returned, which saves
            allocating.
        bands: The names along the band axis, if those are not all of the instrument's in order.
        planck: "band" or "center", as for `calibrate`.
        repair: Estimate the pixels that have no value, from the bands that are given.
        register: Resample a scanner's bands to the reference band's ground.
        average_lines: Average the radiance of so many neighbouring detectors.
        uncertainty: Also give each pixel's standard error. "parts" also splits it.
        housing_temperature: The scan mirror's, in K, for a band that has a `scan_response`.

    Returns:
        The images, each as (band, detector, column).
    """
    products = (
        "uncertainty-parts" if uncertainty == "parts" else "uncertainty" if uncertainty else None
    )
    options = parse_options(
        bands=bands,
        planck=planck,
        repair=repair,
        register=register,
        average_lines=average_lines,
        products=products,
    )
    raw = RawScan(
        counts, cold_counts, hot_counts, cold_temperature, hot_temperature, housing_temperature
    )
    return calibrate_lone_scan(raw, load_instrument(instrument), options, out)


@suggests_keywords
def open_dataset(
    raw: Location,
    instrument: InstrumentLike | None = None,
    *,
    blackbody: Location | None = None,
    calibration: Location | None = None,
    products: Names | None = None,
    bands: Names | None = None,
    scans: Scans | None = None,
    planck: Planck = "band",
    repair: bool = False,
    register: bool = False,
    average_lines: int = 1,
    on_error: Literal["stop", "flag"] = "stop",
    max_memory: int | str | None = None,
    storage_options: StorageOptions = None,
    chunks: int | str | Mapping[str, Any] | None = None,
    cache: bool | None = None,
    drop_variables: Names | None = None,
    decode_cf: bool | None = None,
    mask_and_scale: bool | None = None,
    decode_times: bool | None = None,
    decode_timedelta: bool | None = None,
    decode_coords: bool | Literal["coordinates", "all"] | None = None,
) -> "xarray.Dataset":
    """Open a granule as a dataset shaped like the product, which is computed only where indexed.

    It needs the `xarray` extra, and is the same as `xarray.open_dataset(raw, engine="tircal")`.

    Args:
        raw: The granule: a path, a URL, an open zarr store or an `xarray.Dataset`.
        instrument: A preset's name, an instrument file or an `Instrument`.
        blackbody: A mission's blackbody file, if it does not lie beside the pixel file.
        calibration: A calibration store from `lab.fit`. A camera needs one.
        products: The images that the dataset has, as for `calibrate`.
        bands: The bands that it has. The default is all.
        scans: The scans or frames that it has, as for `calibrate`. The default is all.
        planck: "band" or "center", as for `calibrate`.
        repair: Estimate the pixels that have no value, and flag them as repaired.
        register: Resample a scanner's bands to the reference band's ground.
        average_lines: Average the radiance of so many neighbouring detectors.
        on_error: Whether a chunk that cannot be decoded raises, or is flagged as missing.
        max_memory: A cap on the memory for reading, in bytes or as text such as "600MB".
        storage_options: Options for fsspec, for every URL.
        chunks: Back the dataset with Dask. `{}` gives the chunks that are cheapest to compute.
        cache: As for `xarray.open_dataset`.
        drop_variables: As for `xarray.open_dataset`.
        decode_cf: As for `xarray.open_dataset`.
        mask_and_scale: As for `xarray.open_dataset`.
        decode_times: As for `xarray.open_dataset`.
        decode_timedelta: As for `xarray.open_dataset`.
        decode_coords: As for `xarray.open_dataset`.

    Returns:
        The product's variables, such as `brightness_temperature` in K, as (band, y, x).
    """
    keywords = {name: value for name, value in locals().items() if name != "raw"}
    xr = require("xarray", "xarray", "open_dataset")
    from tircal_stream.xarray_engine import TircalBackend

    # Dask names chunks after the arguments, which say nothing of what the files hold by now.
    dataset: xarray.Dataset = xr.open_dataset(
        raw, engine=TircalBackend, token=uuid.uuid4().hex, **keywords
    )
    return dataset

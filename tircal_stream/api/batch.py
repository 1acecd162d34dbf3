"""Many granules at once."""

import os
from collections.abc import Callable
from typing import Any, Literal

from msgspec.structs import replace

from tircal_stream.calling import Paths, Progress, suggests_keywords
from tircal_stream.instrument import InstrumentLike, Planck, load_instrument
from tircal_stream.io.arrays.zarr_writer import Compressor
from tircal_stream.io.stores.locations import Location, StorageOptions, named_locations, portable
from tircal_stream.pipeline.batches import BatchItem, run_batch
from tircal_stream.pipeline.options import Names, Scans, options_among
from tircal_stream.product.calibrations import store as calibration_store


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
    on_item: Callable[[BatchItem], None] | None = None,
) -> list[BatchItem]:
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
    options = options_among(locals())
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

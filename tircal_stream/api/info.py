"""Ask what a store holds."""

from tircal_stream.calling import suggests_keywords
from tircal_stream.instrument import InstrumentLike
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.product.reports.describe import Info, describe


@suggests_keywords
def info(
    store: Location,
    *,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    storage_options: StorageOptions = None,
) -> Info:
    """Describe a granule, a series, a product or a calibration. This is `tircal info`.

    It reads no image, so it is the quick way for a job to ask for a product's `verdict`.

    Args:
        store: A path, a URL or an open zarr store.
        instrument: The instrument to check a granule against, if it names no preset.
        blackbody: A mission's blackbody file, if it does not lie beside the pixel file.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The facts that apply to this kind of store.
    """
    return describe(store, instrument, blackbody, storage_options)

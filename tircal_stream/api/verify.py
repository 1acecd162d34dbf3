"""Ask whether a store is whole."""

from contextlib import closing

from tircal_stream.calling import suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.io.arrays import zarr_metadata
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.stores.locations import Location, StorageOptions, open_store
from tircal_stream.io.stores.store import Store
from tircal_stream.product import reader
from tircal_stream.product.calibrations import store as calibration_store
from tircal_stream.product.reader import Verification


@suggests_keywords
def verify(product: Location, *, storage_options: StorageOptions = None) -> Verification:
    """Test the checksum of every file of a product or a calibration. This is `tircal verify`.

    Args:
        product: A path, a URL or an open zarr store.
        storage_options: Options for fsspec, for a URL.

    Returns:
        What was found. Its `ok` is true only if the store is complete and undamaged.
    """
    with closing(open_store(product, storage_options)) as store:
        return _verify_calibration(store) if _is_calibration(store) else reader.verify(store)


def _is_calibration(store: Store) -> bool:
    try:
        root = zarr_metadata.read_root(store)
    except InputError:  # perhaps a product whose root is damaged
        return False
    return root is not None and calibration_store.MARKER in root[1]


def _verify_calibration(store: Store) -> Verification:
    """One checksum covers all of its values."""
    group = ZarrGroup(store)
    if not group.attributes.get("complete"):
        return Verification(store.label, False, 0, {}, "calibration")
    try:
        calibration_store.from_group(group)
    except calibration_store.DamagedCalibrationError:
        return Verification(store.label, True, 1, {"its values": "altered"}, "calibration")
    return Verification(store.label, True, 1, {}, "calibration")

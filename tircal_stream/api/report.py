"""Write a page on a product or a calibration."""

from contextlib import closing
from pathlib import Path

from tircal_stream.calling import File, suggests_keywords
from tircal_stream.io import outputs, ownership
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.stores.locations import (
    Location,
    StorageOptions,
    open_store,
    portable,
)
from tircal_stream.lab.fitting import calibration_report
from tircal_stream.product.calibrations import store as calibration_store
from tircal_stream.product.reader import Product
from tircal_stream.product.reports import (
    product_report,
)


@suggests_keywords
def report(
    store: Location, out: File, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> Path:
    """Write one page on the health of a product or a calibration. This is `tircal report`.

    It needs the `plot` extra. The page holds its pictures, so it can be sent as it is.

    Args:
        store: A product or a calibration: a path, a URL or an open zarr store.
        out: The page's path, which ends in .html.
        overwrite: Replace a file at `out` even if it is not an earlier page of ours.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The page's absolute path.
    """
    outputs.checked_suffix(out, (".html", ".htm"))
    with closing(open_store(store, storage_options)) as opened:
        group, inputs = ZarrGroup(opened), [opened.path]
        with outputs.new_file(out, ownership.PICTURE, overwrite, inputs) as path:
            if calibration_store.MARKER in group.attributes:
                page = calibration_report.calibration_page(calibration_store.from_group(group))
            else:
                page = product_report.product_page(Product(group))
            path.write_text(page, encoding="utf-8", errors="replace")
    return Path(portable(out))

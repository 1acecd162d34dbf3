"""Follow an instrument across granules."""

from tircal_stream.calling import File, Paths, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.io import outputs, ownership
from tircal_stream.io.stores.locations import (
    StorageOptions,
    named_locations,
    portable,
)
from tircal_stream.product.reports import (
    trend_page,
    trends,
)
from tircal_stream.product.reports.trends import TrendRow


@suggests_keywords
def trend(
    products: Paths,
    out: File,
    *,
    csv: File | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> list[TrendRow]:
    """Write a page of an instrument's behaviour across granules. This is `tircal trend`.

    It needs the `plot` extra, and reads no image.

    Args:
        products: Products, or folders of them: one path or URL, or several.
        out: The page's path, which ends in .html.
        csv: Where to write the table too.
        overwrite: Replace a file even if it is not an earlier page or table of ours.
        storage_options: Options for fsspec, for every URL.

    Returns:
        The table: a row for each granule and thermal band, in order of time if all are dated.
    """
    outputs.checked_suffix(out, (".html", ".htm"))
    if csv is not None and portable(csv) == portable(out):
        raise InputError("The page and the table need a file each.")
    granules = trends.read_granules(named_locations(products), storage_options)
    rows = [row for granule in granules for row in granule.rows]
    inputs = [granule.path for granule in granules]
    with outputs.new_file(out, ownership.PICTURE, overwrite, inputs) as page:
        page.write_text(trend_page.trend_page(granules), encoding="utf-8", errors="replace")
        if csv is not None:
            with outputs.new_file(csv, ownership.TREND_TABLE, overwrite, inputs) as table:
                trends.write_table(rows, table)
    return rows

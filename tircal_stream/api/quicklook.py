"""Draw a product."""

import logging
from pathlib import Path

from tircal_stream.calling import File, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.extras import require
from tircal_stream.io import outputs, ownership
from tircal_stream.io.stores.locations import (
    Location,
    StorageOptions,
    portable,
)
from tircal_stream.pipeline.options import Names, parse_names
from tircal_stream.product.reader import Product
from tircal_stream.product.reports import (
    figures,
    quicklooks,
    thumbnails,
)

_log = logging.getLogger("tircal_stream")
_QUICKLOOK_SIZE = 900


@suggests_keywords
def quicklook(
    product: Location,
    out: File,
    *,
    bands: Names | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Path:
    """Draw a product's bands; for a camera, four frames of each. This is `tircal quicklook`.

    It needs the `plot` extra.

    Args:
        product: A path, a URL or an open zarr store.
        out: The picture's path, which ends in .png, .pdf or .svg.
        bands: The bands to draw. The default is all, or twelve evenly spread if there are more.
        overwrite: Replace a file at `out` even if it is not an earlier picture of ours.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The picture's absolute path.
    """
    kind = outputs.checked_suffix(out, figures.SUFFIXES)
    require("matplotlib", "plot", "A quicklook")
    with Product.open(product, storage_options) as opened:
        present = opened.image_bands()
        chosen = figures.some_of(present)
        if bands:
            chosen = [opened.instrument.band(name).name for name in parse_names(bands, "bands")]
        elif len(chosen) < len(present):
            _log.warning("Drew %d of %d bands. Choose with --bands.", len(chosen), len(present))
        if not chosen or not set(chosen) <= set(present):
            raise InputError(f"{opened.label} has images of {', '.join(present) or 'no band'}.")
        with outputs.new_file(out, ownership.PICTURE, overwrite, opened.paths) as path:
            drawn = thumbnails.of_bands(opened, chosen, _QUICKLOOK_SIZE)
            figure = quicklooks.draw(opened, drawn)
            figures.save(figure, path, kind, dpi=250 if len(drawn) == 1 else 150)
    return Path(portable(out))

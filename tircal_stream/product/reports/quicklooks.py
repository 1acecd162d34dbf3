"""A figure of a product's images."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tircal_stream.product.reader import Product
from tircal_stream.product.reports import figures
from tircal_stream.product.reports.thumbnails import Thumbnail

_PANEL_INCHES = 3.2  # the width of the image itself
_QUANTITIES = {
    "brightness_temperature": "brightness temperature (K)",
    "radiance": f"radiance ({figures.RADIANCE_UNITS})",
    "corrected_counts": "corrected counts",
}


def quantity(thumbnail: Thumbnail) -> str:
    return _QUANTITIES[thumbnail.variable]


def image_panels(thumbnails: Sequence[Thumbnail]) -> tuple[Any, list[Any]]:
    """Make a labelled panel for each thumbnail. A camera's band has a row of its own."""
    lines, columns = thumbnails[0].extent
    is_camera = thumbnails[0].frame is not None
    across = (
        sum(thumbnail.band == thumbnails[0].band for thumbnail in thumbnails) if is_camera else 3
    )
    shape = np.clip(lines / columns, 0.2 if is_camera else 0.45, 1.5)
    width = _PANEL_INCHES + (0.6 if is_camera and across > 1 else 1.3)
    figure, axes = figures.panels(len(thumbnails), width, _PANEL_INCHES * shape + 1.0, across)
    for panel in axes:
        panel.set_xlabel("column", fontsize=9)
        panel.set_ylabel("row" if is_camera else "line", fontsize=9)
        panel.tick_params(labelsize=8)
    return figure, axes


def panel_title(product: Product, thumbnail: Thumbnail) -> str:
    title = f"{thumbnail.band}, {product.instrument.band(thumbnail.band).wavelength:.3g} µm"
    return title if thumbnail.frame is None else f"{title}, frame {thumbnail.frame}"


def draw(product: Product, thumbnails: Sequence[Thumbnail]) -> Any:
    figure, axes = image_panels(thumbnails)
    for panel, thumbnail in zip(axes, thumbnails, strict=True):
        # A camera's frames share their band's colour scale, which stands beside the last.
        of_band = [other for other in thumbnails if other.band == thumbnail.band]
        figures.show_image(
            panel,
            thumbnail.values,
            panel_title(product, thumbnail),
            quantity(thumbnail) if thumbnail is of_band[-1] else None,
            "gray" if thumbnail.variable == "corrected_counts" else "inferno",
            thumbnail.extent,
            figures.colour_range(np.array([other.values for other in of_band])),
            true_shape=thumbnail.frame is not None,
        )
    first, stop = product.options.scans
    kind = "frames" if product.is_camera else "scans"
    figure.suptitle(figures.literal(f"{product.instrument.name}, {kind} {first:,} to {stop - 1:,}"))
    figure.supxlabel("Light blue pixels have no value.", fontsize=8)
    return figure

"""A figure of a product's images."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tircal_stream.product.reader import Product
from tircal_stream.product.reports import figures
from tircal_stream.product.reports.overview import Overview

_PANEL_INCHES = 3.2  # the width of the image itself
_QUANTITIES = {
    "brightness_temperature": "brightness temperature (K)",
    "radiance": f"radiance ({figures.RADIANCE_UNITS})",
    "corrected_counts": "corrected counts",
}


def quantity(view: Overview) -> str:
    return _QUANTITIES[view.variable]


def image_panels(views: Sequence[Overview]) -> tuple[Any, list[Any]]:
    """A labelled panel for each view. A camera's band has a row of its own."""
    lines, columns = views[0].extent
    is_camera = views[0].frame is not None
    across = sum(view.band == views[0].band for view in views) if is_camera else 3
    shape = np.clip(lines / columns, 0.2 if is_camera else 0.45, 1.5)
    width = _PANEL_INCHES + (0.6 if is_camera and across > 1 else 1.3)
    figure, axes = figures.panels(len(views), width, _PANEL_INCHES * shape + 1.0, across)
    for panel in axes:
        panel.set_xlabel("column", fontsize=9)
        panel.set_ylabel("row" if is_camera else "line", fontsize=9)
        panel.tick_params(labelsize=8)
    return figure, axes


def panel_title(product: Product, view: Overview) -> str:
    title = f"{view.band}, {product.instrument.band(view.band).wavelength:.3g} µm"
    return title if view.frame is None else f"{title}, frame {view.frame}"


def draw(product: Product, views: Sequence[Overview]) -> Any:
    figure, axes = image_panels(views)
    for panel, view in zip(axes, views, strict=True):
        # A camera's frames share their band's colour scale, which stands beside the last.
        of_band = [other for other in views if other.band == view.band]
        figures.show_image(
            panel,
            view.values,
            panel_title(product, view),
            quantity(view) if view is of_band[-1] else None,
            "gray" if view.variable == "corrected_counts" else "inferno",
            view.extent,
            figures.colour_range(np.array([other.values for other in of_band])),
            true_shape=view.frame is not None,
        )
    first, stop = product.options.scans
    kind = "frames" if product.is_camera else "scans"
    figure.suptitle(figures.literal(f"{product.instrument.name}, {kind} {first:,} to {stop - 1:,}"))
    figure.supxlabel("Light blue pixels have no value.", fontsize=8)
    return figure

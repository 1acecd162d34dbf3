"""Drawing that the quicklook, the demo and the reports share. No window and no global state."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.extras import require
from tircal_stream.provenance import SIGNATURE
from tircal_stream.reports.overview import Overview

NO_VALUE_COLOUR = "#59c3d6"


def panels(count: int, width: float, height: float, columns: int = 3) -> tuple[Any, list[Any]]:
    """A figure with `count` axes, each about `width` by `height` inches."""
    figure_module = require("matplotlib.figure", "plot", "Drawing")
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = figure_module.Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def literal(text: object) -> str:
    """Text that Matplotlib will not take for mathematics, or hide from a legend."""
    return " " * str(text).startswith("_") + str(text).replace("$", r"\$")


def show_image(
    axes: Any,
    values: NDArray[Any],
    title: str,
    units: str,
    colours: str = "inferno",
    extent: tuple[int, int] | None = None,
) -> None:
    lines, columns = extent or values.shape
    axes.set_title(literal(title), fontsize=10)
    axes.tick_params(labelsize=8)
    axes.locator_params("x", nbins=5)
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 1)
    palette = (
        require("matplotlib", "plot", "Drawing")
        .colormaps[colours]
        .with_extremes(bad=NO_VALUE_COLOUR)
    )
    aspect = "equal" if 0.3 < lines / columns < 3 else "auto"
    image = axes.imshow(
        values,
        cmap=palette,
        vmin=low,
        vmax=high,
        extent=(0, columns, lines, 0),
        aspect=aspect,
        interpolation="nearest",
    )
    if finite.size:
        bar = axes.figure.colorbar(
            image, cax=axes.inset_axes((1.02, 0, 0.035, 1)), label=literal(units)
        )
        bar.ax.tick_params(labelsize=8)
    else:
        axes.text(0.5, 0.5, "no data", ha="center", va="center", transform=axes.transAxes)


def quicklooks(overviews: Sequence[Overview]) -> Any:
    lines, columns = overviews[0].extent
    height = 3.1 * min(max(lines / columns, 0.45), 1.5) + 0.6
    figure, axes = panels(len(overviews), 4.1, height)
    for panel, view in zip(axes, overviews, strict=True):
        reflective = view.variable == "corrected_counts"
        units, colours = ("counts", "gray") if reflective else (view.units, "inferno")
        show_image(panel, view.values, view.band, units, colours, view.extent)
    return figure


def label(axes: Any, title: str, x: str, y: str, legend: bool = True) -> None:
    axes.set_title(literal(title), fontsize=10)
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.locator_params("x", nbins=6)
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, ncols=2)


def save(figure: Any, target: Path | io.BytesIO, kind: str = "png", dpi: int = 100) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a band's name in another script
        figure.savefig(target, format=kind, dpi=dpi, metadata={"Title": SIGNATURE})


def data_url(figure: Any) -> str:
    save(figure, picture := io.BytesIO())
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"

"""Drawing that quicklooks, reports and the laboratory share. No window and no global state."""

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

SUFFIXES = (".png", ".pdf", ".svg")
NO_VALUE_COLOUR = "#59c3d6"
RADIANCE_UNITS = "W m⁻² sr⁻¹ µm⁻¹"

_MOST_BANDS = 12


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


def some_of(bands: Sequence[str]) -> list[str]:
    """As many bands as a figure can hold, evenly spread."""
    places = np.linspace(0, len(bands) - 1, min(len(bands), _MOST_BANDS)).round().astype(int)
    return [bands[place] for place in places]


def colour_range(values: NDArray[Any]) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 1)
    return float(low), float(high)


def image_aspect(extent: tuple[int, ...], true_shape: bool) -> str:
    """A long strip is stretched, or nothing could be seen in it."""
    return "equal" if true_shape or 0.3 < extent[0] / extent[1] < 3 else "auto"


def show_image(
    axes: Any,
    values: NDArray[Any],
    title: str,
    quantity: str | None,
    colours: str = "inferno",
    extent: tuple[int, int] | None = None,
    limits: tuple[float, float] | None = None,
    true_shape: bool = False,
) -> None:
    """`quantity` labels the colour bar; without it there is none."""
    lines, columns = extent or values.shape
    low, high = limits or colour_range(values)
    axes.set_title(literal(title), fontsize=10)
    axes.tick_params(labelsize=8)
    axes.locator_params("x", nbins=5)
    palette = require("matplotlib", "plot", "Drawing").colormaps[colours]
    image = axes.imshow(
        values,
        cmap=palette.with_extremes(bad=NO_VALUE_COLOUR),
        vmin=low,
        vmax=high,
        extent=(0, columns, lines, 0),
        aspect=image_aspect((lines, columns), true_shape),
        interpolation="nearest",
    )
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "no data", ha="center", va="center", transform=axes.transAxes)
    elif quantity is not None:
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
        bar.set_label(literal(quantity), fontsize=8)
        bar.ax.tick_params(labelsize=8)


def label(axes: Any, title: str, x: str, y: str, legend: bool = True) -> None:
    axes.set_title(literal(title), fontsize=10)
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    if not axes.xaxis.have_units():  # dates have ticks of their own
        axes.locator_params("x", nbins=6)
    if not np.isfinite(axes.dataLim.get_points()).all():
        axes.text(0.5, 0.5, "no data", ha="center", va="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
    elif legend and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, ncols=2)


def save(figure: Any, target: Path | io.BytesIO, kind: str = "png", dpi: int = 100) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a band's name in another script
        figure.savefig(target, format=kind, dpi=dpi, metadata={"Title": SIGNATURE})


def data_url(figure: Any) -> str:
    save(figure, picture := io.BytesIO())
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"

"""The plot that goes with a measurement: panels of points and curves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from tircal_stream.calling import File
from tircal_stream.io import outputs, ownership
from tircal_stream.product.reports import figures

_STYLES: dict[str, dict[str, Any]] = {
    "pixels": {"marker": ".", "linestyle": "", "markersize": 2, "alpha": 0.4, "rasterized": True},
    "points": {"marker": "o", "linestyle": "", "markersize": 4},
    "rejected": {"marker": "x", "linestyle": "", "color": "tab:red"},
    "curve": {"color": "black", "linewidth": 1.2},
    "guide": {"color": "tab:orange", "linestyle": "--", "linewidth": 1},
}
_MOST_PIXELS = 20_000


class Trace(NamedTuple):
    style: Literal["pixels", "points", "rejected", "curve", "guide"]
    x: Any
    y: Any
    label: str | None = None


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    traces: Sequence[Trace]


def draw(
    panels: Sequence[Panel], out: File | None, overwrite: bool, inputs: Sequence[Path]
) -> None:
    if out is None:
        return
    kind = outputs.checked_suffix(out, figures.SUFFIXES)
    figure, all_axes = figures.panels(len(panels), 5.5, 3.8, columns=2)
    for axes, panel in zip(all_axes, panels, strict=True):
        for style, x, y, label in panel.traces:
            step = len(x) // _MOST_PIXELS + 1
            if len(x):
                axes.plot(x[::step], y[::step], label=label, **_STYLES[style])
        figures.label(axes, panel.title, panel.x_label, panel.y_label)
    with outputs.new_file(out, ownership.PICTURE, overwrite, inputs) as path:
        figures.save(figure, path, kind, dpi=130)

"""One page that says whether a calibrated granule is healthy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.extras import require
from tircal_stream.flags import FLAG_MASKS, count_flags
from tircal_stream.product.reader import Product
from tircal_stream.product.reports import figures, page, quicklooks
from tircal_stream.product.reports.page import Section
from tircal_stream.product.reports.thumbnails import Thumbnail, of_bands

_PICTURE_SIZE = 420
# In the order drawn: where a block has several flags, the last shows.
_FLAG_COLOURS = {
    "not_seen": "#c9d1db",
    "bad_detector": "#6b7684",
    "repaired": "#2f9e5b",
    "fallback_calibration": "#f0b429",
    "nonpositive_radiance": "#3b7dd8",
    "missing": "#1c2430",
    "uncalibrated": "#9b4dca",
    "saturated": "#e0312d",
}


def product_page(product: Product) -> str:
    require("jinja2", "plot", "A report")
    require("matplotlib", "plot", "A report")
    product.require_undamaged()
    tallies, attributes = product.tallies(), product.attributes
    drawn = figures.some_of(list(tallies))
    thumbnails = of_bands(product, drawn, _PICTURE_SIZE)
    sections = []
    if thumbnails:
        caption = ""
        if len(drawn) < len(tallies):
            caption = (
                f"The pictures show {len(drawn)} of the {len(tallies)} bands; the checks cover all."
            )
        picture = figures.data_url(quicklooks.draw(product, thumbnails))
        sections.append(Section("Quicklooks", caption, picture))
    if product.has("gain"):
        sections.append(_calibration_section(product))
    if thumbnails:
        sections += [_flag_section(product, thumbnails, tallies), _histograms(thumbnails)]
    shown = ["instrument", "source", "calibration", "history", "options", "ground_offsets"]
    shown += product.document("source_metadata_keys", list[str])
    sections.append(
        Section("Provenance", rows=[(key, attributes[key]) for key in shown if key in attributes])
    )
    return page.render(
        f"{attributes['instrument']} granule",
        f"{product.label}: complete, and its checksums hold.",
        product.findings(),
        sections,
    )


def _coefficient_summaries(product: Product) -> tuple[NDArray[Any], NDArray[Any]]:
    """Median gain (band, scan or exposure), and mean NEdT (band, detector or row)."""
    gains, total, count = [], np.zeros(()), np.zeros(())
    bands = range(len(product.names()))
    for part in product.chunk_ranges("gain"):
        gain = product.read("gain", bands, part)
        gains.append(finite_median(gain.reshape(len(bands), len(part), -1), 2))
        nedt = product.read("nedt", bands, part).swapaxes(1, 2)
        nedt = nedt.reshape(*nedt.shape[:2], -1)
        total, count = total + np.nansum(nedt, axis=2), count + np.isfinite(nedt).sum(axis=2)
    return np.hstack(gains), total / np.where(count, count, np.nan)


def _calibration_section(product: Product) -> Section:
    gain, nedt = _coefficient_summaries(product)
    drawn = {name: product.names().index(name) for name in figures.some_of(product.names())}
    count, line = (2, "row") if product.is_camera else (4, "detector")
    figure, axes = figures.panels(count, 6.1, 3.0, columns=2)
    if product.is_camera:
        axes[0].plot(product.read("frame"), product.read("integration_time") * 1e6, ".-")
        figures.label(axes[0], "Integration time", "frame", "time (µs)")
    else:
        _draw_blackbody(axes[0], product, "cold", "tab:blue")
        _draw_blackbody(axes[1], product, "hot", "tab:red")
        change = gain / finite_median(gain, 1)[:, None] - 1
        for name, index in drawn.items():
            axes[2].plot(
                product.read("scan"), 100 * change[index], ".-", label=figures.literal(name)
            )
        figures.label(axes[2], "Gain of the median detector", "scan", "change from its median (%)")
    for name, index in drawn.items():
        axes[-1].plot(nedt[index], ".", markersize=3, label=figures.literal(name))
    if np.nanmax(nedt, initial=0) > 5 * np.nanmin(nedt, initial=np.inf) > 0:
        axes[-1].set_yscale("log")
    figures.label(axes[-1], "Noise at 300 K", line, "NEdT (K)")
    return Section("Calibration and noise", picture=figures.data_url(figure))


def _draw_blackbody(panel: Any, product: Product, name: str, colour: str) -> None:
    kelvin = product.read(f"{name}_temperature")
    panel.plot(product.read("scan"), kelvin, ".-", color=colour)
    panel.ticklabel_format(useOffset=False)
    figures.label(panel, f"{name.title()} blackbody's thermometers", "scan", "temperature (K)")


def _flag_section(
    product: Product, thumbnails: Sequence[Thumbnail], tallies: Mapping[str, Mapping[int, int]]
) -> Section:
    colours = require("matplotlib.colors", "plot", "A report")
    patches = require("matplotlib.patches", "plot", "A report")
    figure, axes = quicklooks.image_panels(thumbnails)
    for panel, thumbnail in zip(axes, thumbnails, strict=True):
        picture = np.full((*thumbnail.flags.shape, 3), 0.96)
        for name, colour in _FLAG_COLOURS.items():
            picture[thumbnail.flags & FLAG_MASKS[name] != 0] = colours.to_rgb(colour)
        aspect = figures.image_aspect(thumbnail.extent, true_shape=thumbnail.frame is not None)
        extent = (0, thumbnail.extent[1], thumbnail.extent[0], 0)
        panel.imshow(picture, extent=extent, aspect=aspect, interpolation="antialiased")
        panel.set_title(figures.literal(quicklooks.panel_title(product, thumbnail)), fontsize=10)
    handles = [
        patches.Patch(color=colour, label=name.replace("_", " "))
        for name, colour in _FLAG_COLOURS.items()
    ]
    across = min(2 * len(thumbnails), len(handles))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=across, fontsize=8, frameon=False
    )
    return Section(
        "Flags",
        "A block is coloured if any pixel in it has the flag, so small faults look larger "
        "than they are. The table counts every pixel.",
        figures.data_url(figure),
        ["band", "good", *(name.replace("_", " ") for name in FLAG_MASKS)],
        [[name, *(f"{n:,}" for n in count_flags(each).values())] for name, each in tallies.items()],
    )


def _histograms(thumbnails: Sequence[Thumbnail]) -> Section:
    quantities = list(dict.fromkeys(map(quicklooks.quantity, thumbnails)))
    figure, axes = figures.panels(len(quantities), 6.1, 3.0, columns=2)
    for panel, quantity in zip(axes, quantities, strict=True):
        samples: dict[str, NDArray[Any]] = {}
        for thumbnail in thumbnails:
            if quicklooks.quantity(thumbnail) == quantity and thumbnail.good.any():
                samples[thumbnail.band] = np.append(
                    samples.get(thumbnail.band, []), thumbnail.values[thumbnail.good]
                )
        edges = np.histogram_bin_edges(np.concatenate([np.empty(0), *samples.values()]), 150)
        for name, values in samples.items():
            panel.stairs(np.histogram(values, edges)[0], edges, label=figures.literal(name))
        panel.set_yscale("log" if samples else "linear")
        figures.label(panel, "Good pixels", quantity, "pixels in the sample")
    caption = "These are of an even sample of the pixels in the quicklooks."
    return Section("Histograms", caption, figures.data_url(figure))

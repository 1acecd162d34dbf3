"""One page that says whether a calibrated granule is healthy."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import finite_median
from tircal_stream.extras import require
from tircal_stream.flags import FLAG_MASKS, Quality, count_flags
from tircal_stream.product.reader import Product
from tircal_stream.reports import figures, page, wording
from tircal_stream.reports.overview import Overview, overview
from tircal_stream.reports.page import Finding, Section

Tallies = Mapping[str, Mapping[int, int]]

_PICTURE_SIZE = 420
_STEADY_KELVIN = 1.0
_STEADY_GAIN = 0.02
_FEW = 0.01  # of the pixels
# In the order drawn: where a block has several flags, the last shows.
_FLAG_COLOURS = {
    "bad_detector": "#6b7684",
    "repaired": "#2f9e5b",
    "fallback_calibration": "#f0b429",
    "nonpositive_radiance": "#3b7dd8",
    "missing": "#1c2430",
    "uncalibrated": "#9b4dca",
    "saturated": "#e0312d",
}


def _coefficient_summaries(product: Product) -> tuple[NDArray[Any], NDArray[Any]]:
    """Median gain (band, scan or exposure), and mean NEdT (band, detector or row)."""
    gains, total, count = [], np.zeros(()), np.zeros(())
    bands = range(len(product.names()))
    for part in product.rows("gain"):
        gains.append(
            finite_median(product.read("gain", bands, part).reshape(len(bands), len(part), -1), 2)
        )
        nedt = product.read("nedt", bands, part).swapaxes(1, 2)
        nedt = nedt.reshape(*nedt.shape[:2], -1)
        total, count = total + np.nansum(nedt, axis=2), count + np.isfinite(nedt).sum(axis=2)
    return np.hstack(gains), total / np.where(count, count, np.nan)


def _flag_findings(tallies: Tallies) -> Iterator[Finding]:
    empty = [
        name for name, tally in tallies.items() if all(flags & Quality.MISSING for flags in tally)
    ]
    counts = [count_flags(tally) for name, tally in tallies.items() if name not in empty]
    pixels = sum(sum(tally.values()) for name, tally in tallies.items() if name not in empty)
    if empty:
        yield Finding(bool(counts), f"No data in {', '.join(empty)}: all fill.")
    if counts:
        share = {key: sum(each[key] for each in counts) / pixels for key in counts[0]}
        lost = sum(
            n
            for tally in tallies.values()
            for f, n in tally.items()
            if f & Quality.UNCALIBRATED and not f & Quality.MISSING
        )
        yield Finding(share["good"] > 0.8, f"{share['good']:.2%} of the pixels are good.")
        yield Finding(share["missing"] < _FEW, f"{share['missing']:.2%} are missing.")
        yield Finding(share["saturated"] < _FEW, f"{share['saturated']:.3%} are saturated.")
        fallback = sum(each["fallback_calibration"] for each in counts)
        yield Finding(
            not lost and not fallback,
            f"{lost:,} pixels are uncalibrated, and {fallback:,} have a fallback calibration.",
        )


def _history(
    product: Product, gain: NDArray[Any], nedt: NDArray[Any], findings: list[Finding]
) -> Section:
    names, is_camera = product.names(), product.has("exposure")
    figure, axes = figures.panels(2 if is_camera else 4, 6.1, 3.0, columns=2)
    if is_camera:
        axes[0].plot(product.read("frame"), product.read("integration_time") * 1e6, ".-")
        figures.label(axes[0], "Integration time", "frame", "µs")
    else:
        scans = product.read("scan")
        for panel, which, colour in zip(
            axes, ("cold", "hot"), ("tab:blue", "tab:red"), strict=False
        ):
            kelvin = product.read(f"{which}_temperature")
            panel.plot(scans, kelvin, ".-", color=colour)
            panel.ticklabel_format(useOffset=False)
            figures.label(panel, f"{which.title()} blackbody", "scan", "K")
            if np.isfinite(kelvin).any():
                spread = np.nanmax(kelvin) - np.nanmin(kelvin)
                text = (
                    f"The {which} blackbody is at {np.nanmean(kelvin):.2f} K, and varies by "
                    f"{spread:.2f} K."
                )
                findings.append(Finding(bool(spread < _STEADY_KELVIN), text))
            else:
                panel.text(0.5, 0.5, "space, or no reading", ha="center", transform=panel.transAxes)
        change = gain / finite_median(gain, 1)[:, None] - 1
        for name, values in zip(names, change, strict=True):
            axes[2].plot(scans, 100 * values, ".-", label=figures.literal(name))
        figures.label(axes[2], "Gain: median detector, against the granule's median", "scan", "%")
        if np.isfinite(change).any():
            worst = np.nanmax(np.abs(change))
            findings.append(
                Finding(
                    bool(worst < _STEADY_GAIN),
                    f"Gain strays by at most {worst:.2%} from its median.",
                )
            )
    for name, values in zip(names, nedt, strict=True):
        axes[-1].plot(values, ".", markersize=3, label=figures.literal(name))
    if np.nanmax(nedt, initial=0) > 5 * np.nanmin(nedt, initial=np.inf) > 0:
        axes[-1].set_yscale("log")
    figures.label(axes[-1], "NEdT at 300 K", "row" if is_camera else "detector", "K")
    return Section("Calibration and noise", picture=figures.data_url(figure))


def _flag_section(overviews: Sequence[Overview], tallies: Tallies) -> Section:
    colours = require("matplotlib.colors", "plot", "A report")
    patches = require("matplotlib.patches", "plot", "A report")
    figure, axes = figures.panels(len(overviews), 3.0, 2.7, columns=4)
    for panel, view in zip(axes, overviews, strict=True):
        picture = np.full((*view.flags.shape, 3), 0.96)
        for name, colour in _FLAG_COLOURS.items():
            picture[view.flags & FLAG_MASKS[name] != 0] = colours.to_rgb(colour)
        panel.imshow(
            picture,
            extent=(0, view.extent[1], view.extent[0], 0),
            aspect="auto",
            interpolation="antialiased",
        )
        panel.set_title(figures.literal(view.band), fontsize=10)
        panel.tick_params(labelsize=8)
    handles = [
        patches.Patch(color=colour, label=name.replace("_", " "))
        for name, colour in _FLAG_COLOURS.items()
    ]
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=min(2 * len(overviews) - 1, 7),
        fontsize=8,
        frameon=False,
    )
    return Section(
        "Flags",
        "A block is coloured if any pixel in it has the flag, so small faults look larger "
        "than they are.",
        figures.data_url(figure),
        ["band", "good", *(name.replace("_", " ") for name in FLAG_MASKS)],
        [
            [name, *(f"{n:,}" for n in count_flags(tally).values())]
            for name, tally in tallies.items()
        ],
    )


def _histograms(overviews: Sequence[Overview]) -> Section:
    groups = {
        view.variable: [v for v in overviews if v.variable == view.variable] for view in overviews
    }
    figure, axes = figures.panels(len(groups), 6.1, 3.0, columns=2)
    for panel, (variable, views) in zip(axes, groups.items(), strict=True):
        samples = {view.band: view.values[view.good] for view in views if view.good.any()}
        edges = np.histogram_bin_edges(np.concatenate([np.empty(0), *samples.values()]), 150)
        for name, values in samples.items():
            panel.stairs(np.histogram(values, edges)[0], edges, label=figures.literal(name))
        panel.set_yscale("log" if samples else "linear")
        figures.label(
            panel,
            variable.replace("_", " ").capitalize(),
            figures.literal(views[0].units).removeprefix("1"),
            "pixels",
        )
    return Section(
        "Histograms", "Of the good pixels in the quicklooks' even sample.", figures.data_url(figure)
    )


def product_page(product: Product) -> str:
    require("jinja2", "plot", "A report")
    require("matplotlib", "plot", "A report")
    product.require_undamaged()
    tallies, attributes = product.tallies(), product.attributes
    findings = [*_flag_findings(tallies)]
    findings += [
        Finding(False, remark) for remark in str(attributes.get("comment", "")).splitlines()
    ]
    for state, found in product.document(
        "suspect_detectors", dict[str, dict[str, list[int]]]
    ).items():
        findings.append(
            Finding(not found, f"Detectors that look {state}: {wording.by_band(found) or 'none'}.")
        )

    overviews = [overview(product, band, _PICTURE_SIZE) for band in tallies]
    sections = []
    if overviews:
        sections.append(
            Section(
                "Quicklooks",
                "Light blue has no value.",
                figures.data_url(figures.quicklooks(overviews)),
            )
        )
    if product.has("gain"):
        sections.append(_history(product, *_coefficient_summaries(product), findings))
    if overviews:
        sections += [_flag_section(overviews, tallies), _histograms(overviews)]
    shown = (
        "instrument",
        "source",
        "calibration",
        "history",
        "options",
        *product.document("source_metadata_keys", list[str]),
    )
    sections.append(
        Section("Provenance", rows=[(key, attributes[key]) for key in shown if key in attributes])
    )
    return page.render(
        f"{attributes['instrument']} granule",
        f"{product.label}: complete, and its checksums hold.",
        findings,
        sections,
    )

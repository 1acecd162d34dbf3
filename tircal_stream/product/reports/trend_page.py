"""One page of an instrument's behaviour across granules."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from tircal_stream.arraymath import finite_median
from tircal_stream.errors import counted
from tircal_stream.extras import require
from tircal_stream.product.reports import figures, page, wording
from tircal_stream.product.reports.page import Section
from tircal_stream.product.reports.trends import Granule
from tircal_stream.product.verdict import VERDICTS, Finding

_VERDICT_COLOURS = {"healthy": "#23864b", "attention": "#c26a00", "failed": "#b3261e"}
_WORDS = {"healthy": "healthy", "attention": "to check", "failed": "failed"}
_MOST_NAMED = 12
_HEADER = (
    *("granule", "band", "time", "gain", "offset", "NEdT K", "cold K", "hot K"),
    *("bad detectors", "good %", "verdict"),
)


def trend_page(granules: Sequence[Granule]) -> str:
    require("jinja2", "plot", "A trend page")
    rows = [
        [
            row.granule,
            row.band,
            row.time or "-",
            "-" if row.gain is None else f"{row.gain:.5g}",
            wording.number(row.offset, 4),
            *map(wording.number, (row.nedt, row.cold_temperature, row.hot_temperature)),
            row.bad_detectors,
            wording.number(row.good_share, 2, 100),
            row.verdict,
        ]
        for granule in granules
        for row in granule.rows
    ]
    caption = (
        "Gain, offset and noise are each granule's medians. Bad detectors are those that are "
        "listed as bad, or look dead or noisy."
    )
    sections = [
        Section("Across the granules", caption, figures.data_url(_draw(granules))),
        Section(
            "Figures",
            f"Offset is in {figures.RADIANCE_UNITS}, and gain in the same for each count.",
            "",
            _HEADER,
            rows,
        ),
    ]
    subtitle = (
        f"{counted(len(granules), 'granule')}, from {granules[0].name} to {granules[-1].name}."
    )
    findings = _findings(granules)
    levels = Counter(granule.verdict for granule in granules)
    tally = ", ".join(
        f"{levels[level]:,} {_WORDS[level]}" for level in reversed(VERDICTS) if levels[level]
    )
    return page.render("Trends", subtitle, findings, sections, tally)


def _findings(granules: Sequence[Granule]) -> list[Finding]:
    return [
        Finding(granule.name, granule.verdict, f"{granule.name}: {granule.concerns}")
        for granule in granules
        if granule.verdict != "healthy"
    ]


def _series(granules: Sequence[Granule], band: str | None, name: str) -> Any:
    """One figure of a band in each granule, NaN where it is missing. None is any band."""
    rows = (next((r for r in each.rows if band in (None, r.band)), None) for each in granules)
    return np.array([row and getattr(row, name) for row in rows], float)


def _draw(granules: Sequence[Granule]) -> Any:
    times = [granule.started for granule in granules]
    by_time = all(times) and len(set(times)) > 1
    along: Any = times if by_time else np.arange(1, len(granules) + 1)
    figure, axes = figures.panels(8, 6.1, 2.7, columns=2)
    gain, offset, noise, bad, cold, hot, good, verdicts = axes
    bands = list(dict.fromkeys(row.band for granule in granules for row in granule.rows))
    for band in figures.some_of(bands):
        gains, offsets, nedt, detectors, share = (
            _series(granules, band, name)
            for name in ("gain", "offset", "nedt", "bad_detectors", "good_share")
        )
        for panel, values in (
            (gain, 100 * (gains / finite_median(gains, 0) - 1)),
            (offset, offsets - finite_median(offsets, 0)),
            (noise, nedt),
            (bad, detectors),
            (good, 100 * share),
        ):
            panel.plot(along, values, ".-", label=figures.literal(band))
    cold.plot(along, _series(granules, None, "cold_temperature"), ".-", color="tab:blue")
    hot.plot(along, _series(granules, None, "hot_temperature"), ".-", color="tab:red")
    levels = [granule.verdict for granule in granules]
    verdicts.scatter(
        along, list(map(VERDICTS.index, levels)), c=[_VERDICT_COLOURS[v] for v in levels]
    )
    for panel, title, quantity in (
        (gain, "Gain", "change from its median (%)"),
        (offset, "Offset", f"change ({figures.RADIANCE_UNITS})"),
        (noise, "Noise at 300 K", "NEdT (K)"),
        (bad, "Bad detectors", "detectors"),
        (cold, "Cold blackbody", "temperature (K)"),
        (hot, "Hot blackbody", "temperature (K)"),
        (good, "Good pixels", "share (%)"),
        (verdicts, "Verdict", ""),
    ):
        panel.ticklabel_format(axis="y", useOffset=False)
        figures.label(panel, title, "", quantity, legend=False)
    for panel in axes[1:]:
        panel.sharex(gain)
    bad.locator_params("y", integer=True, min_n_ticks=1)
    verdicts.set(yticks=range(len(VERDICTS)), yticklabels=VERDICTS, ylim=(-0.5, 2.5))
    _label_granules(axes, granules, by_time)
    figure.legend(
        *gain.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return figure


def _label_granules(axes: Sequence[Any], granules: Sequence[Granule], by_time: bool) -> None:
    dates = require("matplotlib.dates", "plot", "A trend page")
    ticker = require("matplotlib.ticker", "plot", "A trend page")
    locator = (
        dates.AutoDateLocator()
        if by_time
        else ticker.MaxNLocator(_MOST_NAMED, integer=True, min_n_ticks=1)
    )
    axes[0].xaxis.set_major_locator(locator)
    axes[0].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator) if by_time else "{x:.0f}")
    for panel in axes[-2:]:
        panel.set_xlabel("time (UTC)" if by_time else "granule, in the table's order")

"""One page with a laboratory calibration's maps, its fit and its figures."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tircal_stream.instrument import Band
from tircal_stream.lab.fitting.assessment import BandAssessment
from tircal_stream.lab.fitting.requirements import check_requirements
from tircal_stream.product.calibrations.store import BadPixel, Calibration
from tircal_stream.product.reports import figures, page, wording
from tircal_stream.product.reports.page import Section
from tircal_stream.product.verdict import Finding, attention_unless

_RADIANCE = f"radiance ({figures.RADIANCE_UNITS})"
_FEW_BAD = 0.02
_ACCURATE_KELVIN = 1.0


def _camera_maps(calibration: Calibration, index: int, axes: list[Any]) -> None:
    arrays = calibration.arrays
    middle = len(arrays["integration_time"]) // 2
    seconds = arrays["integration_time"][middle]
    when = f" at {seconds * 1e6:g} µs" if seconds else ""
    for panel, name, units in ((axes[0], "gain", "gain"), (axes[1], "offset", "counts")):
        image, title = arrays[f"{name}_map"][index, middle], f"{name.title()} map{when}"
        figures.show_image(panel, image, title, units, "viridis", true_shape=True)
        panel.set(xlabel="column", ylabel="row")
    bad = arrays["bad_pixels"][index]
    for name, kind in BadPixel.__members__.items():
        axes[2].plot(*np.nonzero(bad == kind)[::-1], "s", markersize=3, label=name.lower())
    axes[2].set(xlim=(0, bad.shape[1]), ylim=(bad.shape[0], 0), aspect="equal")
    figures.label(axes[2], "Bad pixels", "column", "row", legend=False)
    axes[2].legend(fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0)


def _scanner_maps(calibration: Calibration, index: int, axes: list[Any]) -> None:
    counts, radiance = calibration.arrays["counts"][index], calibration.arrays["radiance"][index]
    axes[0].plot(
        counts[:, :: -(-counts.shape[1] // 32)],
        radiance,
        ".-",
        color="tab:blue",
        alpha=0.25,
        linewidth=0.7,
    )
    figures.label(axes[0], "Tables of a sample of detectors", "counts", _RADIANCE)
    masked = np.ma.masked_invalid(counts)
    axes[1].plot(masked.min(axis=0), ".", markersize=3)
    figures.label(axes[1], "Least count in each table", "detector", "counts")
    scatter = (masked - masked.mean(axis=1, keepdims=True)).filled(np.nan)
    figures.show_image(axes[2], scatter, "Departure from the mean detector", "counts", "viridis")
    axes[2].set(xlabel="detector", ylabel="set point")


def _fit_panels(
    band: Band, points: list[dict[str, Any]], calibration: Calibration, axes: list[Any]
) -> None:
    model = band.model(calibration.facts.planck)
    for time in dict.fromkeys(point["integration_time"] for point in points):
        kept = [p for p in points if p["integration_time"] == time and p["accuracy"] is not None]
        kept.sort(key=lambda p: (round(p.get("housing_temperature") or 0, -1), p["temperature"]))
        column = {key: np.array([p[key] for p in kept], float) for key in points[0]}
        # A curve for each housing temperature.
        restarts = np.flatnonzero(np.diff(column["temperature"]) < 0) + 1
        column = {key: np.insert(values, restarts, np.nan) for key, values in column.items()}
        name, kelvin = f"{time * 1e6:g} µs" if time else None, column["temperature"]
        (line,) = axes[0].plot(
            column["mean_counts"], model.radiance(kelvin), "o-", markersize=4, label=name
        )
        axes[1].plot(kelvin, column["accuracy"], "o-", markersize=4, color=line.get_color())
        axes[1].plot(kelvin, column["linearity"], ":", color=line.get_color())
        axes[2].plot(kelvin, column["nedt"], "o-", markersize=4, color=line.get_color())
    figures.label(axes[0], "The fit", "mean counts", _RADIANCE)
    figures.label(axes[1], "Error (dotted: of a straight line)", "set point (K)", "error (K)")
    figures.label(axes[2], "Noise", "set point (K)", "NEdT (K)")


def _band_picture(calibration: Calibration, band: Band, found: dict[str, Any]) -> str:
    index = calibration.index(band)
    assert index is not None
    figure, axes = figures.panels(6 if band.thermal else 2, 4.1, 2.9)
    if not band.thermal:
        for panel, name, units in zip(
            axes, ("dark", "flat"), ("counts", "relative response"), strict=True
        ):
            panel.plot(calibration.arrays[name][index], ".", markersize=3)
            figures.label(panel, f"{name.title()} map", "detector", units)
        return figures.data_url(figure)
    (_camera_maps if band.rows else _scanner_maps)(calibration, index, axes[:3])
    _fit_panels(band, found["setpoints"], calibration, axes[3:])
    return figures.data_url(figure)


def _band_findings(
    calibration: Calibration, band: Band, found: dict[str, Any]
) -> Iterator[Finding]:
    total, unit = calibration.instrument.detectors, "detectors"
    if band.rows:
        total, unit = calibration.arrays["bad_pixels"][0].size, "pixels"
    bad = sum(found["bad"].values())
    text = f"{band.name}: {bad} of {total:,} {unit} are bad."
    yield Finding(f"bad {unit}", attention_unless(bad < _FEW_BAD * total), text)
    if errors := [abs(p["accuracy"]) for p in found["setpoints"] if p["accuracy"] is not None]:
        text = f"{band.name}: the largest error at a set point is {max(errors):.3f} K."
        yield Finding("accuracy", attention_unless(max(errors) < _ACCURATE_KELVIN), text)


def calibration_page(calibration: Calibration) -> str:
    instrument, assessment = calibration.instrument, calibration.assessment
    findings = [Finding("fit", "attention", warning) for warning in assessment["warnings"]]
    findings += [Finding("set points", "healthy", remark) for remark in assessment["left_out"]]
    sections, drawn = [], figures.some_of(list(assessment["bands"]))
    for name, found in assessment["bands"].items():
        band = instrument.band(name)
        section = Section(name, wording.band_remarks(found))
        if band.thermal:
            rows = wording.setpoint_rows(found)
            section = replace(section, header=wording.setpoint_header(found), rows=rows)
        if name in drawn:
            section = replace(section, picture=_band_picture(calibration, band, found))
        sections.append(section)
        findings += _band_findings(calibration, band, found)
    assessed = {name: BandAssessment.from_json(each) for name, each in assessment["bands"].items()}
    for check in check_requirements(instrument, assessed):
        findings.append(Finding("requirement", attention_unless(check.status == "met"), str(check)))
    facts = [("history", calibration.facts.history), ("checksum", calibration.checksum)]
    sections.append(
        Section(
            "Provenance",
            "The figures above are those of the laboratory fit. FPN is fixed-pattern noise.",
            rows=facts,
        )
    )
    return page.render(f"{instrument.name} calibration", calibration.label, findings, sections)

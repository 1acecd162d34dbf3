"""Figures as text, for the terminal and the pages alike."""

from collections.abc import Mapping, Sequence
from typing import Any

from tircal_stream.errors import counted, index_spans
from tircal_stream.instrument import Band, Instrument

_SETPOINT_HEADER = (
    "set point K",
    "time µs",
    "judged",
    "NEdT K",
    "accuracy K",
    "linearity K",
    "FPN before K",
    "FPN after K",
)
_FIGURES = ("nedt", "accuracy", "linearity", "fixed_pattern_before", "fixed_pattern_after")


def instrument_summary(instrument: Instrument) -> str:
    """What an instrument file was taken to say, so that its writer can spot a slip."""
    kind, lines = ("frame camera", "row") if instrument.is_camera else ("scanner", "detector")
    rows = [
        [
            band.name,
            band.kind,
            f"{band.wavelength:.3f}",
            _passband(band),
            f"{band.radiance(300.0):.4g}" if band.thermal else "-",
            index_spans(band.bad_detectors) or "none",
        ]
        for band in instrument.bands
    ]
    header = ("band", "kind", "µm", "passband", "radiance at 300 K", f"bad {lines}s")
    size = counted(instrument.detectors, lines)
    return f"'{instrument.name}' is a {kind} of {size}.\n{table(header, rows)}"


def _passband(band: Band) -> str:
    if band.response:
        return f"{len(band.response)} measured points"
    if band.quadrature:
        return f"{len(band.quadrature)} nodes"
    return f"flat, {band.bandwidth:g} µm wide" if band.bandwidth else "the centre alone"


def number(value: float | None, digits: int = 3, scale: float = 1.0) -> str:
    return "-" if value is None else f"{value * scale:z.{digits}f}"


def _has_housing(band: Mapping[str, Any]) -> bool:
    return any(point.get("housing_temperature") for point in band["setpoints"])


def setpoint_header(band: Mapping[str, Any]) -> list[str]:
    return [*_SETPOINT_HEADER, *(["housing K"] if _has_housing(band) else [])]


def setpoint_rows(band: Mapping[str, Any]) -> list[list[str]]:
    def status(point: Mapping[str, Any]) -> str:
        if point["saturated"] or point["accuracy"] is None:
            return "saturated" if point["saturated"] else "-"
        return "held out" if point["held_out"] else "in fit"

    return [
        [
            number(p["temperature"], 2),
            number(p["integration_time"], 0, 1e6),
            status(p),
            *(number(p[k]) for k in _FIGURES),
            *([number(p["housing_temperature"], 2)] if _has_housing(band) else []),
        ]
        for p in band["setpoints"]
    ]


def band_remarks(band: Mapping[str, Any]) -> str:
    """A calibrated band's bad pixels, saturation temperature and flat field, in a line."""
    bad = ", ".join(f"{count} {kind}" for kind, count in band["bad"].items() if count)
    remarks = [f"Bad detectors or pixels: {bad or 'none'}"]
    limits = [
        f"{entry['temperature']:.0f} K"
        + (f" at {entry['integration_time'] * 1e6:.0f} µs" if entry["integration_time"] else "")
        for entry in band["saturation_temperatures"]
        if entry["temperature"]
    ]
    if band["saturation_temperatures"]:
        remarks.append(
            f"Saturates at {', '.join(limits)}" if limits else "No saturation level is known"
        )
    if band.get("housing_share") is not None:
        remarks.append(f"It sees {band['housing_share']:.3g} times its housing's radiance")
    if band["flat_field_scatter"] is not None:
        remarks.append(f"Fixed pattern before the flat field: {band['flat_field_scatter']:.2%}")
    return "".join(f"{remark}. " for remark in remarks).strip()


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )

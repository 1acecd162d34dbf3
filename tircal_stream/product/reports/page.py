"""A self-contained HTML page of findings, figures and tables. The template escapes all text."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tircal_stream.extras import require
from tircal_stream.product.verdict import VERDICTS, Finding, worst
from tircal_stream.provenance import SIGNATURE, VERSION


@dataclass(frozen=True)
class Section:
    title: str
    caption: str = ""
    picture: str = ""  # a data URL
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = field(default_factory=list)


def render(
    title: str,
    subtitle: str,
    findings: Sequence[Finding],
    sections: Sequence[Section],
    tally: str = "",
) -> str:
    """`tally` says how much is amiss, if that is not a number of checks."""
    concerns = sum(finding.level != "healthy" for finding in findings)
    tally = tally or f"{concerns} of {len(findings)} checks found something"
    jinja2 = require("jinja2", "plot", "A report")
    source = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    ordered = sorted(findings, key=lambda finding: -VERDICTS.index(finding.level))
    return str(
        template.render(
            title=title,
            subtitle=subtitle,
            verdict=worst(findings),
            tally=tally if concerns else "",
            findings=ordered,
            sections=sections,
            signature=SIGNATURE,
            version=VERSION,
        )
    )

"""One verdict, in the summary, the report, `info` and the exit code."""

import html

import pytest

import tircal_stream as tc
from tircal_stream.product.verdict import Evidence, judge

SMALL = {"scans": 4, "columns": 60}


def levels(findings):
    return {each.check: each.level for each in findings if each.level != "healthy"}


@pytest.mark.parametrize(
    ("faults", "verdict", "check", "codes"),
    [
        ({}, "healthy", None, [0, 0, 0]),
        ({"empty_bands": "tir1"}, "healthy", None, [0, 0, 0]),
        ({"dead_detectors": 1}, "attention", "dead detectors", [0, 0, 3]),
        ({"noisy_detectors": 1}, "attention", "noisy detectors", [0, 0, 3]),
        ({"lost_scans": 1}, "attention", "missing pixels", [0, 0, 3]),
        ({"dead_thermometers": "cold"}, "attention", "cold blackbody", [0, 0, 3]),
        ({"failed_blackbody": "hot"}, "failed", "hot blackbody", [0, 3, 3]),
        ({"failed_blackbody": "cold"}, "failed", "cold blackbody", [0, 3, 3]),
        ({"empty_bands": "swir,tir1,tir2,tir3,tir4,tir5"}, "failed", "empty bands", [0, 3, 3]),
    ],
    ids=str,
)
def test_the_verdict_is_the_same_everywhere(tmp_path, tircal, faults, verdict, check, codes):
    raw, out = tmp_path / "raw", tmp_path / "out"
    tc.synth(raw, faults=faults, **SMALL)
    summary = tc.calibrate(raw, out)
    found = levels(summary.findings)
    assert (summary.verdict, found.get(check, "healthy")) == (verdict, verdict)
    assert {name for name in found if "blackbody" in name} <= {check}
    assert (tc.info(out).verdict, tc.info(out).findings) == (verdict, summary.findings)
    for flags, code in zip(
        ([], ["--fail-on", "failed"], ["--fail-on", "attention"]), codes, strict=True
    ):
        result = tircal("calibrate", raw, out, "--resume", *flags)
        assert result.code == code
        assert f"Verdict: {verdict}" in result.out
    assert tc.verify(out).ok
    if verdict == "failed":
        page = html.unescape(tc.report(out, tmp_path / "page.html").read_text(encoding="utf-8"))
        assert f'"failed">Failed</b>{summary.findings[0].text}' in page
        assert all(finding.text in page for finding in summary.findings)


def test_otter_without_its_tables_is_healthy_and_gets_advice(tmp_path):
    tc.synth(tmp_path / "raw", instrument="otter", **SMALL)
    summary = tc.calibrate(tmp_path / "raw", tmp_path / "out")
    assert summary.verdict == "healthy"
    assert "No laboratory table" in summary.findings[-1].text


def test_stored_gains_turn_a_failure_into_a_fallback(tmp_path):
    tc.synth(tmp_path / "series", layout="series")
    tc.lab.fit(tmp_path / "series", tmp_path / "table")
    tc.synth(tmp_path / "raw", faults={"failed_blackbody": "hot"}, **SMALL)
    summary = tc.calibrate(tmp_path / "raw", tmp_path / "out", calibration=tmp_path / "table")
    assert summary.verdict == levels(summary.findings)["hot blackbody"] == "attention"


@pytest.mark.parametrize("options", [{"products": "coefficients"}, {"bands": "swir,tir4"}], ids=str)
def test_a_failure_shows_in_any_part_of_a_product(tmp_path, options):
    tc.synth(tmp_path / "raw", faults={"failed_blackbody": "hot"}, **SMALL)
    assert tc.calibrate(tmp_path / "raw", tmp_path / "out", **options).verdict == "failed"


@pytest.mark.parametrize(
    ("event", "check"),
    [
        ({"kind": "sunlight", "start": 20, "scans": 40, "size": 0.05}, "gain"),
        ({"kind": "warm_up", "start": 5, "scans": 80, "size": 1.5}, "hot blackbody"),
    ],
)
def test_slow_changes_ask_for_attention(tmp_path, event, check):
    settings = {"events": [event]}
    tc.synth(tmp_path / "raw", scans=100, columns=4, bands="tir4", settings=settings)
    assert levels(tc.calibrate(tmp_path / "raw", tmp_path / "out").findings) == {check: "attention"}


@pytest.mark.parametrize(("measured", "verdict"), [(49, "failed"), (51, "attention")])
def test_a_granule_has_failed_once_under_half_of_it_is_measured(measured, verdict):
    evidence = Evidence(
        tallies={"a": {0: measured, int(tc.Quality.UNCALIBRATED): 100 - measured}},
        thermal_bands=["a"],
        dead_detectors={},
        noisy_detectors={},
        blackbodies={},
        excursions=None,
        input_warnings=[],
    )
    assert judge(evidence)[0].level == verdict

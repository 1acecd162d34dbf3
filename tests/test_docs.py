"""The docs' commands and examples run, and their links and tables of keys hold."""

import inspect
import re
import shlex
import subprocess
import sys

import msgspec
import numpy as np
import pytest
import xarray as xr

import tircal_stream as tc
from tests.granules import ROOT
from tircal_stream.calibration.chain import building, order
from tircal_stream.instrument import model
from tircal_stream.simulate.scenario import Event, Faults, Flight, Scenario

PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if "```sh" in text(p)], ids=lambda p: p.name)
def test_examples_run(page, tircal, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "s3://raw" in text(page):
        monkeypatch.setenv("S3_ENDPOINT", request.getfixturevalue("s3").options["endpoint_url"])
    for block in re.finditer(r"^```(\w+)\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE):
        language, body = block.groups()
        if language in ("toml", "csv"):
            name = re.findall(rf"`(\w+\.{language})`", text(page)[: block.start()])[-1]
            (tmp_path / name).write_text(body)
        elif language == "python":
            (tmp_path / "example.py").write_text(body)
            done = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert "failed:" not in done.stdout
        elif language == "sh":
            for line in body.splitlines():
                result = tircal(*shlex.split(line, comments=True)[1:])
                assert result.code == 0, (line, result.err)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]


@pytest.mark.parametrize(
    ("page", "kinds"),
    [
        (
            "instruments",
            [
                model.Instrument,
                model.Blackbody,
                model.Band,
                model.Nominal,
                model.Optics,
                model.Requirement,
            ],
        ),
        ("simulator", [Scenario, Faults, Event, Flight]),
    ],
)
def test_every_key_is_documented(page, kinds):
    keys = {field.name for kind in kinds for field in msgspec.structs.fields(kind)}
    assert keys <= set(re.findall(r"`\[*(\w+)\]*`", text(ROOT / "docs" / f"{page}.md")))


def test_the_reference_has_every_public_name():
    listed = re.findall(r"auto\w+:: tircal_stream\.(\w+)", text(ROOT / "docs" / "api.md"))
    assert sorted(listed) == sorted(tc.__all__)


def test_ci_runs_the_readmes_test_command():
    assert text(ROOT / ".ci" / "run").splitlines()[-1] in text(ROOT / "README.md").splitlines()


def test_the_walkthrough_of_a_new_correction_works(tmp_path, monkeypatch):
    line = re.search(r"```py\n(transfer = .*\n)", text(ROOT / "CONTRIBUTING.md"))[1]
    *first, last = inspect.getsource(order.transfer_of).splitlines(keepends=True)
    module = dict(vars(order))
    exec("".join([*first, "    ", line, last]), module)
    tc.synth(tmp_path / "raw", scans=1, columns=30)
    tc.calibrate(tmp_path / "raw", tmp_path / "plain", products="uncertainty")
    monkeypatch.setattr(tc.Band, "window_transmittance", 0.5, raising=False)
    for user in (order, building):
        monkeypatch.setattr(user, "transfer_of", module["transfer_of"])
    tc.calibrate(tmp_path / "raw", tmp_path / "window", products="uncertainty", packed=True)
    plain, window = (xr.open_zarr(tmp_path / name) for name in ("plain", "window"))
    assert window.radiance.encoding["dtype"] == "uint16"
    for name in ("radiance", "radiance_uncertainty", "nedt"):
        np.testing.assert_allclose(window[name], 2 * plain[name], rtol=1e-3)

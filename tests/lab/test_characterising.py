"""Spectral responses, field match-ups, the transfer radiometer and requirements."""

import re
import tomllib
from datetime import date, timedelta

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tircal_stream.io.text import dates

PUBLISHED = [(8.29, 0.354), (8.78, 0.310), (9.20, 0.396), (10.49, 0.410), (12.09, 0.611)]
HEADER = "band,radiance,skin_temperature,emissivity,transmittance,upwelling,downwelling,time,site"


def table(path, header, rows):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


@pytest.mark.parametrize(("number", "published"), [*enumerate(PUBLISHED, 1)])
def test_ecostress_responses_have_their_published_figures(real_data, tircal, number, published):
    path = real_data / "ecostress" / f"response_tir{number}.csv"
    found = tircal("lab", "response", path, "--json").json
    assert found["centroid"] == pytest.approx(published[0], abs=0.04)
    assert found["middle"] == pytest.approx(published[0], abs=0.012)
    assert found["fwhm"] == pytest.approx(published[1], abs=0.002)


def test_a_gaussian_response_with_a_leak(tmp_path):
    microns = np.linspace(8, 14, 1201)
    shape = np.exp(-(((microns - 10) / 0.2) ** 2) / 2) + 0.05 * np.exp(
        -(((microns - 13) / 0.2) ** 2) / 2
    )
    path = table(tmp_path / "r.csv", "nm,percent", zip(1000 * microns, 80 * shape, strict=True))
    found = tc.lab.response(path, plot=tmp_path / "r.png")
    assert (found.centroid, found.fwhm) == pytest.approx((10 + 0.15 / 1.05, 0.47096), abs=1e-4)
    assert found.limits == pytest.approx([9.393, 10.607], abs=1e-3)
    assert found.out_of_band == pytest.approx((0.05 + 0.002407) / 1.05, abs=1e-4)
    table(path, "um,response", zip(microns[:410], shape[:410], strict=True))
    with pytest.raises(tc.InputError, match="no width"):
        tc.lab.response(path)


def buoys(count=60, skin=(275, 320), drift=0.0, seed=0, correction=(0, 1)):
    """The true radiance is 0.15 + 0.99 times the measured one. Four match-ups are under cloud."""
    random, band = np.random.default_rng(seed), tc.load_instrument("ecostress").band("tir4")
    limits = np.transpose([skin, (0.97, 0.995), (0.7, 0.95), (0.3, 1.8), (0.5, 3), (0, 1460)])
    kelvin, emissivity, passed, up, down, days = random.uniform(*limits, (count, 6)).T
    true = passed * (emissivity * band.radiance(kelvin) + (1 - emissivity) * down) + up
    seen = band.radiance(band.brightness_temperature(true) + drift * (days - 730) / 365.25)
    measured = (seen - 0.15) / 0.99 + random.normal(0, 0.008, count)
    measured[:4] -= [0.3, 1, 2, 3]
    times = [date(2020, 1, 1) + timedelta(day) for day in days]
    columns = (
        correction[0] + correction[1] * measured,
        kelvin,
        emissivity,
        passed,
        up,
        down,
        times,
    )
    return [["TIR4", *row, "Lake Tahoe"] for row in zip(*columns, strict=True)]


@pytest.mark.parametrize("seed", range(5))
def test_matchups_recover_the_line_in_spite_of_cloud(tmp_path, seed):
    path = table(tmp_path / "m.csv", HEADER, buoys(seed=seed))
    fit = tc.lab.matchups(path, instrument="ecostress").bands["tir4"]
    assert fit.radiance_correction[0] == pytest.approx(0.15, abs=min(0.02, 4 * fit.offset_error))
    assert fit.radiance_correction[1] == pytest.approx(0.99, abs=min(0.003, 4 * fit.gain_error))
    assert fit.rejected_lines == [2, 3, 4, 5]
    assert fit.bias == pytest.approx(-0.41, abs=0.1)
    assert abs(fit.drift) < 3 * fit.drift_error


def test_pasting_the_printed_line_removes_the_bias_and_a_second_fit_keeps_it(tmp_path, tircal):
    path = table(tmp_path / "m.csv", HEADER, buoys())
    printed = tircal("lab", "matchups", path, "--instrument", "ecostress").out
    line = re.search(r"radiance_correction = .*", printed)[0]
    text = tc.preset_text("ecostress").replace('name = "tir4"', f'name = "tir4"\n{line}')
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    pasted = tomllib.loads(line)["radiance_correction"]
    table(path, HEADER, buoys(correction=pasted))
    again = tc.lab.matchups(path, instrument=tmp_path / "mine.toml").bands["tir4"]
    assert again.bias == pytest.approx(0, abs=0.005)
    assert again.radiance_correction == pytest.approx(pasted, abs=1e-5)


def test_a_drift_from_a_table_as_a_spreadsheet_saves_it(tmp_path):
    header = (
        "Band;Radiance (W/m²/sr/µm);Skin temperature (°C);Emissivity (%);Transmittance;"
        "Upwelling [W m-2 sr-1 um-1];Downwelling;Date;Site"
    )
    lines = ["Buoys, 2020 to 2023", header]
    for band, radiance, kelvin, emissivity, *rest, day, site in buoys(drift=0.05):
        numbers = [f"{n:.5f}" for n in (radiance, kelvin - 273.15, 100 * emissivity, *rest)]
        lines.append(f"{band};{';'.join(numbers).replace('.', ',')};{day:%d.%m.%Y} 9:30;{site}")
    lines += ["tir4;-999;20;99;0,9;1;1;;x", "tir5;8;20;99;0,9;1;1;;x"]
    (tmp_path / "m.csv").write_text("\r\n".join(lines), encoding="cp1252")
    found = tc.lab.matchups(tmp_path / "m.csv", instrument="ecostress", plot=tmp_path / "m.png")
    assert found.bands["tir4"].drift == pytest.approx(0.05, abs=0.02)
    assert list(found.bands["tir4"].site_bias) == ["Lake Tahoe"]
    assert "too few" in found.refused["tir5"]


@pytest.mark.parametrize(
    ("rows", "header", "words"),
    [
        (lambda: buoys(7), HEADER, "too few"),
        (lambda: [[*r[:3], 0.99, 0.9, 1, 1] for r in buoys(skin=(290, 292))], HEADER, "too narrow"),
        (lambda: [["tir9", *row[1:]] for row in buoys()], HEADER, "no band 'tir9'"),
        (lambda: buoys(correction=(0, 10)), HEADER, "W m-2 sr-1 um-1"),
        (buoys, HEADER.replace("radiance", "radiance (mW/m2/sr/cm-1)"), "Use W m-2"),
        (lambda: [[*row[:3], 98, *row[4:]] for row in buoys()], HEADER, "(%)"),
    ],
)
def test_matchups_that_have_no_answer_are_refused(tmp_path, tircal, rows, header, words):
    path = table(tmp_path / "m.csv", header, rows())
    assert tircal("lab", "matchups", path, "--instrument", "ecostress").refuses(words)


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-06-13T14:30:00Z", "2024-06-02"],
        ["2024/6/13 16:30+02:00", "20240602"],
        ["13 June 2024 14:30", "45445"],
        ["Jun 13, 2024 2:30 pm", "02-Jun-24"],
        ["6/13/2024 2:30 PM", "6/2/24"],
        ["13/06/2024 14:30:00 UTC", "02/06/2024 12:00 AM"],
    ],
)
def test_dates_as_they_are_written(cells):
    assert dates.parse_dates(cells) == [1718289000, 1717286400]


def test_dates_with_two_meanings_are_not_guessed():
    with pytest.raises(ValueError, match="day or its month"):
        dates.parse_dates(["1/2/2024", "3/4/2024"])


@pytest.mark.parametrize("curve", [[0.2, 1], [1.3, 0.995], [9.1, 0.94, 1e-4]])
def test_the_printed_polynomial_gives_the_radiometers_reading(tmp_path, tircal, curve):
    inner = np.linspace(285, 325, 9)
    skin = np.polyval(curve[::-1], inner)
    rows = zip(inner - 273.15, skin + np.random.default_rng(0).normal(0, 0.005, 9), strict=True)
    path = table(tmp_path / "s.csv", "Thermometer (°C),Radiometer (K)", rows)
    degree = len(curve) - 1 - (curve[1] == 1)
    printed = tircal("lab", "skin", path, "--degree", degree, "--plot", tmp_path / "s.png").out
    terms = tomllib.loads(printed.splitlines()[-1])["temperature_correction"]
    np.testing.assert_allclose(np.polyval(terms[::-1], inner), skin, atol=0.006)
    table(path, "thermometer,radiometer", [(300, 300.1), (300.3, 300.4), (300.6, 300.7)])
    assert tircal("lab", "skin", path).refuses("too narrow")
    assert tircal("lab", "skin", path, "--degree", 2).refuses("too few")


def test_requirements_are_met_missed_or_not_tested(tmp_path, tircal):
    settings = {"nedt": 0.16, "setpoints": [278, 290, 310, 330, 400]}
    series = tc.synth(
        tmp_path / "s", instrument="otter", layout="series", bands="mir1,tir4", settings=settings
    )[0]
    fit = tc.lab.fit(series, tmp_path / "cal")
    checks = {(check.band, check.quantity): check for check in fit.requirements}
    assert [check.status for check in checks.values()] == [*["not tested"] * 2, "met", "missed"]
    slopes = np.diff(tc.load_instrument("otter").band("tir4").radiance([[299, 301], [274, 276]]))
    noise = checks["tir4", "nedt"]
    assert noise.value == pytest.approx(0.16 * slopes[0, 0] / slopes[1, 0], rel=0.1)
    assert noise.margin == 0.2 - noise.value
    assert str(noise) in tircal("lab", "fit", series, tmp_path / "cal", "--overwrite").out
    page = tc.report(tmp_path / "cal", tmp_path / "cal.html").read_text(encoding="utf-8")
    assert f"is missed: {noise.value:.3f} K, a margin of -0.0" in page


def test_a_product_resumes_though_its_instrument_has_gained_requirements(tmp_path):
    granules.write(tmp_path / "raw", granules.arrays())
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=granules.toy())
    asked = granules.toy({"requirements": [{"temperature": 300, "nedt": 0.1}]})
    again = tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=asked, resume=True)
    assert again.pixels_computed == 0

"""demo, bench, synth, quicklook and report."""

import re
import subprocess
from html.parser import HTMLParser

import matplotlib.image
import numpy as np
import pytest

import tircal_stream as tc
from tests import granules
from tircal_stream.product.reader import Product
from tircal_stream.product.reports.thumbnails import of_bands


def test_demo_outside_the_checkout(tmp_path):
    done = subprocess.run(granules.command("demo"), cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Mpixel/s" in done.stdout
    rows = np.array(re.findall(r"^tir\d +(\S+) +(\S+) +(\S+)$", done.stdout, re.MULTILINE), float)
    assert rows.shape == (5, 3)
    np.testing.assert_allclose(rows[:, 1], np.hypot(rows[:, 0], rows[:, 2]), rtol=0.1)
    assert matplotlib.image.imread(tmp_path / "tircal-demo" / "demo.png").shape[1] > 1000


def test_bench(tircal, ecostress_raw):
    result = tircal("bench", ecostress_raw, "--json").json
    assert 0 < result["ms_per_scan"]["median"] <= result["ms_per_scan"]["p95"]
    assert sum(result["shares"].values()) == pytest.approx(1)
    assert all(
        result["shares"][stage] > 0 for stage in ("read", "transpose", "kernel", "encode", "write")
    )
    assert result["real_time_multiple"] == pytest.approx(5 * 1.18 / result["seconds"])
    assert "95th percentile" in tircal("bench", ecostress_raw).out


@pytest.mark.parametrize(
    "scenario", sorted((granules.ROOT / "data_synth").glob("*.toml")), ids=lambda path: path.stem
)
def test_synth_is_repeatable_and_stores_its_truth(tircal, tmp_path, scenario):
    for name, seed in (("a", 4), ("b", 4), ("c", 5)):
        flags = ("--scans", 2, "--columns", 30, "--seed", seed, "--truth", "--zarr-format", 2)
        assert tircal("synth", tmp_path / name, "--scenario", scenario, *flags).code == 0
    a, b, c = (granules.read(tmp_path / name) for name in "abc")
    granules.assert_same(a, b)
    assert not np.array_equal(a["counts"], c["counts"])
    np.testing.assert_array_equal(
        a["true_temperature"],
        granules.truth(granules.model(scenario.stem, scans=2, columns=30, seed=4)),
    )
    assert tircal("synth", tmp_path / "a").refuses("exists")
    assert tircal("synth", tmp_path, "--overwrite").refuses("never overwritten")
    assert tircal("synth", tmp_path / "d", "--fault", "cosmic_ray=3").refuses("'cosmic_rays'")


def test_the_thumbnail_samples_values_and_loses_no_flag(tmp_path, small_chunks):
    granules.simulated(tmp_path / "raw", scans=3, columns=350, faults={"bad_reads": 50})
    tc.calibrate(tmp_path / "raw", tmp_path / "out")
    product, view = (
        granules.read(tmp_path / "out"),
        of_bands(Product.open(tmp_path / "out"), ["tir4"], 70)[0],
    )
    np.testing.assert_array_equal(view.values, product["brightness_temperature"][3, ::11, ::5])
    blocks = np.pad(product["quality"][3], ((0, 2), (0, 0))).reshape(70, 11, 70, 5)
    np.testing.assert_array_equal(view.flags, np.bitwise_or.reduce(blocks, axis=(1, 3)))


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report_is_self_contained_and_keeps_text_as_text(tircal, tmp_path):
    name = "<script>alert(1)</script> $\\bad{$ 热"
    granules.write(tmp_path / "raw", granules.arrays())
    instrument = granules.toy(
        name=name, bands=[{"name": name, "wavelength": 8.6}, {"name": "_b", "wavelength": 11}]
    )
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument)
    assert tircal("report", tmp_path / "out", tmp_path / "page.html").code == 0
    page = Tags((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert name in page.text
    assert len(page.links) == 4
    assert all(link.startswith("data:image/png") for link in page.links)
    for command, name in (
        ("quicklook", "look.png"),
        ("quicklook", "look.svg"),
        ("quicklook", "look.pdf"),
        ("report", "page.html"),
    ):
        (tmp_path / name).write_text("someone else's")
        call = (command, tmp_path / "out", tmp_path / name)
        assert [tircal(*call, *flags).code for flags in ([], ["--overwrite"], [])] == [2, 0, 0]
    assert tircal("quicklook", tmp_path / "out", tmp_path / "counts.h5").refuses(".png")


@pytest.mark.parametrize(
    ("scenario", "products", "verdict"),
    [
        ("three-band", "radiance", "Healthy"),
        ("ecostress", "coefficients", "Healthy"),
        ("damaged", None, "Needs attention"),
        ("failed-blackbody", None, "Failed: "),
    ],
)
def test_report_verdicts(tircal, tmp_path, scenario, products, verdict):
    granules.simulated(tmp_path / "raw", scenario, scans=4, columns=40)
    tc.calibrate(tmp_path / "raw", tmp_path / "out", products=products)
    assert tircal("report", tmp_path / "out", tmp_path / "page.html").code == 0
    assert verdict in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_report_on_many_bands_draws_a_few_and_lists_all(tmp_path):
    bands = [{"name": f"b{number}", "wavelength": 8 + number / 10} for number in range(30)]
    granules.write(tmp_path / "raw", granules.arrays(scans=2, bands=30))
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=granules.toy(bands=bands))
    page = Tags(tc.report(tmp_path / "out", tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "12 of the 30 bands" in page.text
    assert all(band["name"] in page.text for band in bands)

"""The camera fit on a plain linear camera of the test's own, in awkward cases."""

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import granules, twins

KELVIN = 273.15 + np.array([-9, -5, 5, 20, 40, 60, 70, 80])
TOML = 'name="c"\nkind="frame"\ndetectors=64\n[[bands]]\nname="b"\nwavelength=10.5\nrows=[0, 64]'


class Bench:
    def __init__(self, folder, tircal, gain=400, offset=2000, noise=3.0):
        self.folder, self.tircal, self.noise = folder, tircal, noise
        self.random = np.random.default_rng(0)
        self.gain = gain * self.random.normal(1, 0.03, (64, 80))
        self.offset = self.random.normal(offset, 100, (64, 80))
        (folder / "c.toml").write_text(TOML)
        self.instrument = tc.load_instrument(folder / "c.toml")

    def frames(self, kelvin, count):
        level = self.offset + self.gain * twins.radiance(self.instrument.bands[0], kelvin)
        return (
            np.rint(self.random.normal(level, self.noise, (count, 64, 80)))
            .clip(0, 16383)
            .astype("u2")
        )

    def fit(self, kelvin=KELVIN, count=20, labels=None):
        group = zarr.open_group(self.folder / "series", mode="w")
        granules.put(group, "counts", np.array([self.frames(k, count) for k in kelvin]))
        granules.put(group, "temperature", kelvin if labels is None else labels)
        result = self.tircal(
            "lab",
            "fit",
            self.folder / "series",
            self.folder / "cal",
            "--instrument",
            self.folder / "c.toml",
            "--json",
        )
        self.bad = granules.read(self.folder / "cal")["bad_pixels"][0] != 0
        return result.json

    def granule(self, name, counts):
        granules.put(zarr.open_group(self.folder / name, mode="w"), "counts", counts)
        return self.folder / name

    def look(self, counts):
        return next(
            tc.iter_scans(
                self.granule("raw", counts), self.instrument, calibration=self.folder / "cal"
            )
        )


@pytest.mark.parametrize(
    ("gain", "offset", "noise", "beyond"),
    [(800, 2000, 0, 500), (800, 2000, 3, 500), (-800, 14000, 3, 500), (500, -2600, 3, 200)],
)
def test_clipping_is_found_at_either_end(tmp_path, tircal, gain, offset, noise, beyond):
    bench = Bench(tmp_path, tircal, gain, offset, noise)
    assert bench.fit()["left_out"]
    assert bench.bad.mean() < 0.001
    assert abs(np.nanmean(bench.look(bench.frames(300, 1)).brightness_temperature) - 300) < 0.02
    assert bench.look(bench.frames(beyond, 1)).quality.all()


def test_an_unknown_saturation_level_and_a_mislabelled_set_point_are_reported(tmp_path, tircal):
    bench = Bench(tmp_path, tircal)
    warnings = bench.fit(labels=KELVIN + 10 * (KELVIN == 293.15))["warnings"]
    assert "303.15 K" in warnings[0]
    assert "saturation_count" in warnings[1]
    assert (bench.look(bench.frames(600, 1)).quality & 2).all()


@pytest.mark.parametrize(("noise", "count"), [(1, 3), (0.7, 2), (5, 2)])
def test_few_frames_raise_few_false_alarms(tmp_path, tircal, noise, count):
    bench = Bench(tmp_path, tircal, noise=noise)
    bench.fit(KELVIN[[2, 4]], count)
    assert bench.bad.mean() < 0.001
    scenes = [bench.granule(str(kelvin), bench.frames(kelvin, 3)) for kelvin in (285, 320)]
    result = tircal("lab", "renew", tmp_path / "cal", *scenes, tmp_path / "new", "--json")
    assert result.json["bands"]["b"]["new_bad_pixels"] < 5


def test_clusters_are_bad_but_a_readout_pattern_is_not(tmp_path, tircal):
    bench = Bench(tmp_path, tircal)
    bench.offset[:, ::8] += 1500
    bench.offset[10:19, 10:19] += 3000
    bench.gain[40:49, 40:49] *= 0.45
    bench.fit()
    assert bench.bad[10:19, 10:19].all()
    assert bench.bad[40:49, 40:49].all()
    assert bench.bad.sum() < 162 + 5


@pytest.mark.parametrize("noise", [0, 3])
def test_no_scene_is_taken_for_a_wrong_pattern(tmp_path, tircal, noise):
    bench = Bench(tmp_path, tircal, noise=noise)
    bench.fit()
    chessboard = 300.0 + 20 * (np.indices((64, 80)).sum(axis=0) % 2)
    scenes = [230.0, 360.0, 360.0, chessboard, *bench.random.normal(300, 15, (100, 64, 80))]
    raw = bench.granule("raw", np.concatenate([bench.frames(kelvin, 1) for kelvin in scenes]))
    for scan in tc.iter_scans(raw, bench.instrument, calibration=tmp_path / "cal"):
        assert (scan.quality == 0).mean() > 0.99


def test_a_weak_foreign_pattern_is_kept_with_the_flag_and_its_error(tmp_path, tircal):
    bench = Bench(tmp_path, tircal)
    bench.fit()
    bench.offset = 2000 + 0.7 * (bench.offset - 2000)
    raw = bench.granule("raw", bench.frames(300, 1))
    scan = next(
        tc.iter_scans(raw, bench.instrument, calibration=tmp_path / "cal", products="uncertainty")
    )
    assert (scan.quality == 16).all()
    stated = scan.brightness_temperature_uncertainty.mean()
    assert stated == pytest.approx(scan.brightness_temperature.std(), rel=0.1)


def test_renewal_warns_of_a_scene_that_is_not_uniform(tmp_path, tircal):
    bench = Bench(tmp_path, tircal)
    bench.fit()
    scenes = [
        bench.granule(name, bench.frames(k, 5))
        for name, k in (("a", 285), ("b", np.linspace(315, 325, 80)))
    ]
    assert (
        "broad structure" in tircal("lab", "renew", tmp_path / "cal", *scenes, tmp_path / "new").err
    )

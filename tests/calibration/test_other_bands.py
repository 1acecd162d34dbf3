"""A step that declares another band gets it in every entry point, whatever bands are asked for."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from msgspec.structs import replace

import tircal_stream as tc
from tests import granules, twins
from tests.granules import read, toy
from tircal_stream.calibration.chain import building
from tircal_stream.calibration.chain.step import BlockShape, Needs, Step
from tircal_stream.calibration.registration.offsets import GroundOffset
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import parse_options

SHARE = 0.125


class Crosstalk(Step, frozen=True):
    sender: str
    share: float

    def needs(self):
        return Needs(counts=(self.sender,))

    def run(self, work):
        counts, quality = work.counts()
        sent = work.other_bands.counts(self.sender)
        counts -= self.share * sent.values
        quality[sent.quality != 0] |= np.uint8(tc.Quality.MISSING)

    def value_range(self, before):
        leaks = [self.share * count for count in before.other_counts[self.sender]]
        return replace(
            before, lowest=before.lowest - max(leaks), highest=before.highest - min(leaks)
        )


class SubtractRadiance(Step, frozen=True):
    other: str

    def needs(self):
        return Needs(radiance=(self.other,))

    def run(self, work):
        work.images.values[...] -= work.other_bands.radiance(self.other).values


@pytest.fixture
def add_steps(monkeypatch):
    """Put a step on some bands' counts, and another after all of some bands' steps."""

    def add(on_counts, last=None):
        def steps_for(band, *arguments, listed=building.steps_for, **keywords):
            usual = listed(band, *arguments, **keywords)
            steps = [on_counts.get(band.name), *usual, (last or {}).get(band.name)]
            return [step for step in steps if step is not None]

        monkeypatch.setattr(building, "steps_for", steps_for)

    return add


def write(path, tdi=0, **layout):
    """Return the members, and the radiance with a share of each band taken from the other."""
    members = granules.arrays(scans=4, tdi=tdi, drift=0)
    members["cold_temperature"][:], members["hot_temperature"][:] = 293, 319
    expected = twins.chain(
        members | {"counts": members["counts"] - SHARE * members["counts"][:, :, :, ::-1]}, toy()
    )["radiance"]
    members["counts"][1, 5, 2, 1] = 65535
    expected[:, 8 + 2, 5] = np.nan
    granules.write(path, members, **layout)
    return members, expected


MUTUAL = {"a": Crosstalk("b", SHARE), "b": Crosstalk("a", SHARE)}


@pytest.mark.parametrize("bands", [["a"], ["a", "b"]])
@pytest.mark.parametrize("tdi", [0, 2])
def test_counts_reach_every_entry_point(tmp_path, add_steps, small_chunks, bands, tdi):
    add_steps(MUTUAL)
    # Bands that no other test has, since calibrate_scan keeps the chains that it has built.
    raw, instrument = tmp_path / "raw", toy({"saturation_temperature": 456.0})
    members, expected = write(raw, tdi, counts={"chunks": (2, 40, 8, 1, *(tdi,) * bool(tdi))})
    tc.calibrate(raw, tmp_path / "out", instrument=instrument, bands=bands)
    product = read(tmp_path / "out")["radiance"]
    np.testing.assert_allclose(product, expected[: len(bands)], rtol=1e-5, atol=1e-5)
    lone = [
        tc.calibrate_scan(*(each[n] for each in members.values()), instrument) for n in range(4)
    ]
    for found in (
        np.hstack([scan.radiance for scan in tc.iter_scans(raw, instrument, bands=bands)]),
        np.hstack([scan.radiance[: len(bands)] for scan in lone]),
        tc.open_dataset(raw, instrument, bands=bands).radiance.values,
        tc.open_dataset(raw, instrument, bands=bands, chunks={}).radiance.values,
    ):
        np.testing.assert_array_equal(found, product)


def test_counts_reach_a_dask_worker_and_packing_holds_the_result(tmp_path, add_steps):
    add_steps(MUTUAL)
    members, _ = write(tmp_path / "raw")
    members["counts"][0, 0, 0] = 1, 30000  # which leaves far less than any valid count
    granules.write(tmp_path / "raw", members)
    options = {"instrument": toy(), "bands": ["a"]}
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as dask,
    ):
        tc.calibrate(tmp_path / "raw", tmp_path / "out", client=dask, packed=True, **options)
    assert read(tmp_path / "out")["radiance"].dtype == np.uint16
    expected = tc.open_dataset(tmp_path / "raw", **options).radiance
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out").radiance, expected, atol=2e-3)


def test_counts_reach_a_cameras_band_from_other_rows_of_the_frame(tmp_path, add_steps):
    bands = [
        {"name": name, "wavelength": 11, "rows": rows, "fixed_calibration": [0, 1e-3]}
        for name, rows in (("a", [0, 24]), ("b", [24, 48]))
    ]
    raw, camera = tmp_path / "raw", toy(kind="frame", detectors=48, bands=bands)
    tc.synth(raw, instrument=camera, scans=2, columns=32)
    plain = tc.open_dataset(raw, camera).radiance.values
    add_steps(MUTUAL)
    found = tc.open_dataset(raw, camera, bands=["a"]).radiance.values
    assert np.isfinite(found).mean() > 0.9
    np.testing.assert_allclose(found[0], plain[0] - SHARE * plain[1], rtol=1e-5)


def test_a_band_whose_radiance_is_needed_gets_what_its_own_steps_need(tmp_path, add_steps):
    _, expected = write(tmp_path / "raw")
    plain = tc.open_dataset(tmp_path / "raw", toy()).radiance.values
    add_steps({"b": MUTUAL["b"]}, last={"a": SubtractRadiance("b"), "b": SubtractRadiance("a")})
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=toy(), bands=["a"])
    found = read(tmp_path / "out")["radiance"][0]
    np.testing.assert_allclose(found, plain[0] - expected[1], atol=1e-5)


def test_a_band_that_the_input_does_not_hold_is_named(tmp_path, add_steps):
    add_steps({"a": Crosstalk("c", SHARE)})
    write(tmp_path / "raw")
    with pytest.raises(
        tc.InputError, match=r"'a' cannot be calibrated without band 'c'.*only a, b"
    ):
        tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=toy())


def test_the_plan_reads_the_other_band_and_has_room_for_it(tmp_path, add_steps):
    write(tmp_path / "raw", counts={"chunks": (1, 40, 8, 1)})

    def planned():
        with Job(tmp_path / "raw", parse_options(instrument=toy(), bands=["a"])) as job:
            shape = BlockShape(1, 1, 1, np.dtype("u2"))
            return np.array([job.plan().block_bands, job.chain.scratch_bytes(shape)])

    alone = planned()
    add_steps(MUTUAL)
    assert (planned() - alone).tolist() == [1, 4 + 1]


def test_what_a_resume_compares_keeps_the_wording_that_products_were_stored_with():
    bands = toy().bands
    offsets = {"a": GroundOffset("reference"), "b": GroundOffset("stated", (1.5, 0.0, -0.25))}
    settings = building.Settings(repair=True, register=True)
    chain = building.Chain.build(bands, bands, {}, {}, settings, 8, offsets)
    assert chain.findings_used(bands[0]) == (
        "(-inf, inf)"
        "FillFromGuides(shifts=((1, Shift(columns=1.5, first_line=0.0, last_line=-0.25)),))"
        "RegisterBand(with_errors=False, shift=Shift(columns=0.0, first_line=0.0, last_line=0.0))"
    )

import os
import pickle
import time

import h5py
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def granule(tmp_path, small_chunks):
    granules.simulated(tmp_path / "raw", scans=8, columns=2100, faults={"dropouts": 5})
    tc.calibrate(tmp_path / "raw", tmp_path / "local")
    return tmp_path / "raw", read(tmp_path / "local")


def test_scheduler_flag_resume_and_verify(client, granule, tmp_path, tircal, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call = ("calibrate", "raw", "out", "--scheduler", client.scheduler.address, "--json")
    assert tircal(*call).json["workers"] == 2
    (tmp_path / "out/radiance/c/2/5/0").unlink()
    assert tircal("verify", "out").code == 1
    assert tircal(*call, "--resume").json["pixels_computed"] == 256 * 2100
    assert tircal("verify", "out").code == 0
    assert_same(read(tmp_path / "out"), granule[1])


def test_a_worker_killed_mid_run_and_tasks_without_pixels(
    client, granule, tmp_path, tircal, monkeypatch
):
    victims, sizes, submit = [next(iter(client.run(os.getpid).values()))], [], client.submit
    monkeypatch.setattr(
        client,
        "submit",
        lambda call, **options: sizes.append(len(pickle.dumps(call))) or submit(call, **options),
    )

    half_written = tmp_path / "out" / "radiance" / ".1.tircal-partial"

    def kill_one(done, _):
        if done and victims:
            time.sleep(0.01)
            os.kill(victims.pop(), 9)
            half_written.touch()

    tc.calibrate(granule[0], tmp_path / "out", client=client, progress=kill_one)
    assert not victims
    assert not half_written.exists()
    assert max(sizes) < 256 * 2100 / 4
    assert_same(read(tmp_path / "out"), granule[1])
    assert tircal("verify", tmp_path / "out").code == 0
    client.wait_for_workers(2)


def test_a_workers_error_arrives_as_ours(client, granule, tmp_path):
    (granule[0] / "counts/c/3/0/0/0").write_bytes(b"garbage")
    with pytest.raises(tc.ProcessingError, match="counts/c/3/0/0/0"):
        tc.calibrate(granule[0], tmp_path / "out", client=client)


def test_the_lazy_dataset_on_the_cluster(client, ecostress_raw, small_chunks):
    chunked = xr.open_dataset(ecostress_raw, engine="tircal", chunks={})
    xr.testing.assert_equal(chunked.compute(scheduler=client), tc.open_dataset(ecostress_raw))


def test_an_unreachable_scheduler(ecostress_raw, tmp_path, tircal, monkeypatch):
    monkeypatch.setattr("tircal_stream.pipeline.execution.cluster._CONNECT_SECONDS", 0.5)
    address = f"tcp://127.0.0.1:{granules.unused_port()}"
    assert tircal("calibrate", ecostress_raw, tmp_path / "out", "--scheduler", address).refuses(
        address
    )
    assert not (tmp_path / "out").exists()


def test_workers_read_mission_files_and_let_go_of_them(client, tircal, tmp_path):
    pixels = tircal(
        "synth", tmp_path, "--layout", "ecostress-raw", "--scans", 2, "--columns", 30
    ).out.split()[0]
    tc.calibrate(pixels, tmp_path / "out", client=client)
    h5py.File(pixels, "r+").close()
    tc.calibrate(pixels, tmp_path / "local")
    assert_same(read(tmp_path / "out"), read(tmp_path / "local"))


def test_workers_write_with_the_outputs_own_options(client, s3, ecostress_raw, tmp_path):
    unused = {**s3.options, "endpoint_url": f"http://127.0.0.1:{granules.unused_port()}"}
    options = {"storage_options": unused, "output_storage_options": s3.options}
    tc.calibrate(ecostress_raw, "s3://products/out", client=client, bands="tir4", **options)
    tc.calibrate(ecostress_raw, tmp_path / "local", bands="tir4")
    assert_same(read("s3://products/out", storage_options=s3.options), read(tmp_path / "local"))

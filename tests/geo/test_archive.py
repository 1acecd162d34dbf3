"""The archive of frames: its corners, its searches and its STAC."""

import sqlite3
import subprocess
from contextlib import closing
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
import shapely
from pyproj import Geod

import tircal_stream as tc
from tests import flights, granules
from tests.flights import ground_of, pose

CORNERS = np.array([[-0.5, 255.5, 255.5, -0.5], [-0.5, -0.5, 319.5, 319.5]])


def add(folder, poses, name="raw", seconds=None):
    kelvin = np.full((len(poses), 256, 320), 300.0)
    raw = flights.write_flight(folder / name, poses, kelvin, seconds=seconds)
    return tc.archive_add(folder / "index.db", raw, instrument="lisr")[str(raw)]


def found(folder, **query):
    items = tc.archive_find(folder / "index.db", **query)["features"]
    return [item["properties"].get("tircal:frame") for item in items]


def test_corners_times_and_health(tmp_path, tircal):
    poses = [pose(-115.8, 33.3), pose(20, -60, heading=200, roll=8)]
    kelvin = np.full((2, 256, 320), 300.0)
    kelvin[1, :64] = np.nan
    product = flights.calibrated(tmp_path, poses, kelvin)
    assert "2 entries" in tircal("archive", "add", tmp_path / "index.db", product).out
    stac = tircal("archive", "find", tmp_path / "index.db", "--json").json
    assert stac["type"] == "FeatureCollection"
    for item, each in zip(stac["features"], poses, strict=True):
        [ring] = item["geometry"]["coordinates"]
        misses = Geod(ellps="WGS84").inv(*np.transpose(ring[:4]), *ground_of(*each, *CORNERS))[2]
        assert len(ring) == 5
        assert misses.max() < 0.1
        assert shapely.LinearRing(ring).is_ccw
        assert item["bbox"] == [*np.min(ring, axis=0), *np.max(ring, axis=0)]
        assert item["assets"]["data"]["href"] == str(product)
    facts = item["properties"]
    assert facts["datetime"] == "2024-06-01T00:00:02Z"
    assert facts["tircal:good_fraction"] == 0.75
    assert facts["tircal:mean_temperature"] == pytest.approx(300, abs=0.01)


def test_searches_equal_a_look_at_every_frame_across_the_antimeridian_too(tmp_path):
    random = np.random.default_rng(0)
    poses = [pose(*random.uniform((179.3, 9, 0), (180.7, 10, 360))) for _ in range(30)]
    add(tmp_path, poses)
    corners = [ground_of(*each, *CORNERS) for each in poses]
    outlines = [shapely.Polygon(np.column_stack([lon % 360, lat])) for lon, lat in corners]
    sizes = []
    for _ in range(60):
        west, south = random.uniform((179.2, 9), (180.6, 10))
        east, north = west + random.uniform(0, 0.5), south + random.uniform(0, 0.2)
        first, last = np.sort(random.integers(0, 30, 2)).tolist()
        touching = np.flatnonzero(shapely.box(west, south, east, north).intersects(outlines))
        box = ((west + 180) % 360 - 180, south, (east + 180) % 360 - 180, north)
        assert found(tmp_path, bbox=box) == touching.tolist()
        start, end = (f"2024-06-01T00:00:{2 * frame:02}Z" for frame in (first, last))
        within = [frame for frame in touching if first <= frame <= last]
        assert found(tmp_path, bbox=box, start=start, end=end) == within
        sizes.append(len(within))
    assert max(sizes) > 2
    items = tc.archive_find(tmp_path / "index.db")["features"]
    cut = [item for item in items if item["geometry"]["type"] == "MultiPolygon"]
    assert cut
    assert all(item["bbox"][0] > 179 > -179 > item["bbox"][2] for item in cut)
    assert all(p.exterior.is_ccw for i in cut for p in shapely.geometry.shape(i["geometry"]).geoms)


def test_a_pole_the_limb_and_the_sky(tmp_path, caplog):
    add(tmp_path, [pose(30, 89.99), pose(0, 0, 0, roll=70), pose(0, 0, 0, roll=100)])
    assert "look at the sky or the horizon: 2" in caplog.text
    assert found(tmp_path, bbox="-151,89.95,-150,89.96") == [0]
    assert found(tmp_path, bbox="19.5,-0.1,19.6,0.1") == [1]  # the horizon is 19.96° away
    assert found(tmp_path, bbox="20.1,-5,60,5") == []
    assert found(tmp_path, bbox="-180,-90,180,90") == [0, 1]
    assert found(tmp_path) == [0, 1, 2]


def test_times_and_a_store_without_geometry(tmp_path, ecostress_raw, caplog):
    add(tmp_path, [pose(0, 0)] * 3, seconds=[0, 86_399.5, 86_400])
    times = (86_400 * 9 + np.arange(6.0), ["scan"], {"units": "seconds since 2024-06-01"})
    granules.write(tmp_path / "scans", granules.arrays(), scan_time=times)
    tc.archive_add(tmp_path / "index.db", tmp_path / "scans", instrument=granules.toy())
    tc.archive_add(tmp_path / "index.db", ecostress_raw)
    assert "has no dates" in caplog.text
    assert found(tmp_path, end="2024-06-01") == [0, 1]
    assert found(tmp_path, start="2024-06-01T23:59:59.6", end="2024-06-03") == [2]
    east = datetime(2024, 6, 10, 2, 0, 3, tzinfo=timezone(timedelta(hours=2)))
    assert found(tmp_path, start=east, end=east) == [None]
    assert found(tmp_path, start="2024-06-10 00:00:06") == []


def test_adding_again_changes_nothing_and_a_changed_store_replaces_its_entries(tmp_path):
    assert add(tmp_path, [pose(0, 0), pose(179.99, 0)]) == 2
    before = (tmp_path / "index.db").read_bytes()
    assert add(tmp_path, [pose(0, 0), pose(179.99, 0)]) == 0
    assert (tmp_path / "index.db").read_bytes() == before
    assert add(tmp_path, [pose(50, 0), pose(60, 0)]) == 2
    assert (found(tmp_path), found(tmp_path, bbox="170,-1,1,1")) == ([0, 1], [])


def test_two_processes_add_at_once(tmp_path):
    kelvin = np.full((5, 256, 2), 300.0)
    stores = [flights.write_flight(tmp_path / f"s{n}", [pose(n, 0)] * 5, kelvin) for n in range(12)]
    command = ("archive", "add", tmp_path / "index.db", "--instrument", "lisr")
    runs = [subprocess.Popen(granules.command(*command, *each)) for each in (stores, stores[:3:-1])]
    assert [run.wait() for run in runs] == [0, 0]
    items = tc.archive_find(tmp_path / "index.db")["features"]
    assert len({item["id"] for item in items}) == len(items) == 60


def test_bad_input(tmp_path, tircal):
    add(tmp_path, [pose(0, 0)])
    (tmp_path / "notes.txt").write_text("mine, and no database" * 9)
    with closing(sqlite3.connect(tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE theirs (x)")
    before = granules.snapshot(tmp_path)
    for name in ("notes.txt", "other.db"):
        arguments = (tmp_path / name, tmp_path / "raw", "--instrument", "lisr")
        assert tircal("archive", "add", *arguments).refuses(name, "archive")
    assert tircal("archive", "find", tmp_path / "none.db").refuses("no archive")
    for flag in ("--bbox=1,2,3", "--bbox=0,5,1,4", "--bbox=0,0,1,99", "--start=1/2/2024"):
        assert tircal("archive", "find", tmp_path / "index.db", flag).refuses("must be")
    assert granules.snapshot(tmp_path) == before

"""Resume over a product that a user has added to, and over input that has changed or arrived."""

import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read, snapshot

pytestmark = [
    pytest.mark.usefixtures("small_chunks"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at"),
]
SCANS = 12
either_format = pytest.mark.parametrize("zarr_format", [2, 3])


@pytest.fixture
def members():
    return granules.arrays(scans=SCANS)


def write(path, members, chunk_scans=1):
    group = zarr.open_group(path, mode="w")
    for name, values in members.items():
        chunks = (chunk_scans if "counts" in name else 100, *values.shape[1:])
        granules.put(group, name, values, granules.DIMENSIONS[name][: values.ndim], chunks=chunks)
    return group


def calibrate(folder, out="out", **options):
    options.setdefault("instrument", granules.toy())
    return tc.calibrate(folder / "raw", folder / out, **options)


def cut_off(folder, **options):
    def interrupt(done, total):
        if done >= total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrate(folder, workers=1, progress=interrupt, **options)


def assert_resumes_as_a_fresh_run(folder, tircal, **options):
    summary, fresh = calibrate(folder, resume=True, **options), calibrate(folder, "new", **options)
    assert_same(read(folder / "out"), read(folder / "new"))
    for name in ("flag_counts", "absent_chunks", "damaged_chunks", "warnings"):
        assert getattr(summary, name) == getattr(fresh, name)
    assert tircal("verify", folder / "out").code == 0
    assert calibrate(folder, resume=True, **options).pixels_computed == 0
    return summary.pixels_computed / summary.pixels


@either_format
@pytest.mark.parametrize("state", ["whole", "damaged", "without our attributes"])
def test_what_a_user_added_stays(tmp_path, members, tircal, zarr_format, state):
    write(tmp_path / "raw", members)
    out = tmp_path / "out"
    calibrate(tmp_path, zarr_format=zarr_format)
    expected = read(out)
    ours = {} if state == "without our attributes" else xr.open_zarr(out).attrs
    attributes = {**ours, "title": "mine", "comment": "checked", "limit": np.inf}
    latitude = ("y", "x"), np.ones((8 * SCANS, 40))
    xr.Dataset({"latitude": latitude}, attrs=attributes).to_zarr(out, mode="a")
    xr.Dataset({"mask": ("n", [1, 2])}).to_zarr(
        out, group="notes/cloud", mode="a", zarr_format=zarr_format
    )
    group = zarr.open_group(out, mode="r+", use_consolidated=False)
    group.attrs.put(attributes)
    group["radiance"].attrs.update(note="mine", coordinates="wavelength latitude", units="furlong")
    zarr.consolidate_metadata(out)
    (out / "notes.txt").write_text("mine")
    if state == "damaged":
        (out / "radiance" / ("c/0/3/0" if zarr_format == 3 else "0.3.0")).unlink()

    calibrate(tmp_path, zarr_format=zarr_format, resume=True)
    after = xr.open_zarr(out)
    assert [after.attrs[k] for k in ("title", "comment", "limit")] == ["mine", "checked", np.inf]
    assert (after.radiance.note, after.radiance.units) == ("mine", "W m-2 sr-1 um-1")
    assert (after.radiance.latitude == 1).all()
    assert zarr.open_group(out, use_consolidated=True)["notes/cloud/mask"][:].tolist() == [1, 2]
    assert (out / "notes.txt").exists()
    assert_same(read(out), expected, list(expected))
    assert tircal("verify", out).code == 0


@pytest.mark.parametrize("view", ["cold_counts", "hot_counts"])
def test_changed_views_of_reflective_bands_are_noticed(tmp_path, members, view):
    group = write(tmp_path / "raw", members)
    bands = [
        {"name": "a", "kind": "reflective", "wavelength": 1.6},
        {"name": "b", "wavelength": 11},
    ]
    options = {"instrument": granules.toy(bands=bands), "bands": "a"}
    cut_off(tmp_path, **options)
    group[view][0, ..., 0] += 500
    before = snapshot(tmp_path / "out")
    with pytest.raises(tc.InputError, match=f"input differs in '{view}'"):
        calibrate(tmp_path, resume=True, **options)
    assert snapshot(tmp_path / "out") == before


@pytest.mark.parametrize("attribute", [{"valid_max": 9000}, {"missing_value": [65535, 9000]}])
def test_a_changed_attribute_of_the_counts_is_noticed(tmp_path, members, attribute):
    group = write(tmp_path / "raw", members)
    group["counts"].attrs["_FillValue"] = 65535
    calibrate(tmp_path)
    group["counts"].attrs.update(attribute)
    with pytest.raises(tc.InputError, match="input differs"):
        calibrate(tmp_path, resume=True)


def test_only_the_counts_that_have_arrived_are_calibrated(tmp_path, members, tircal):
    group = write(tmp_path / "raw", members)
    for scan in (3, 9, 10, 11):
        shutil.rmtree(tmp_path / f"raw/counts/c/{scan}")
    assert len(calibrate(tmp_path).absent_chunks) == 4
    group["counts"][9:] = members["counts"][9:]
    assert assert_resumes_as_a_fresh_run(tmp_path, tircal) == 3 / SCANS


@pytest.mark.parametrize("chunk_scans", [1, 4])
@pytest.mark.parametrize("first_run", [calibrate, cut_off])
@pytest.mark.parametrize("options", [{}, {"repair": True, "packed": True}], ids=str)
def test_the_second_half_of_every_member_arrives(
    tmp_path, members, tircal, chunk_scans, first_run, options
):
    options = {**options, "instrument": granules.toy(smooth_scans=3)}
    half = {name: values.copy() for name, values in members.items()}
    for values in half.values():
        values[6:] = 0
    group = write(tmp_path / "raw", half, chunk_scans)
    first_run(tmp_path, **options)
    for name, values in members.items():
        group[name][6:] = values[6:]
    assert_resumes_as_a_fresh_run(tmp_path, tircal, **options)
    assert "comment" not in zarr.open_group(tmp_path / "out").attrs


@either_format
@pytest.mark.parametrize("chunk_scans", [1, 4])
def test_scans_are_appended(tmp_path, members, tircal, zarr_format, chunk_scans):
    group = write(tmp_path / "raw", {k: v[:6] for k, v in members.items()}, chunk_scans)
    calibrate(tmp_path, zarr_format=zarr_format)
    for name, values in members.items():
        group[name].append(values[6:])
    share = assert_resumes_as_a_fresh_run(tmp_path, tircal, zarr_format=zarr_format)
    assert share == 0.5 or chunk_scans > 1


def test_a_chunk_that_was_cut_short_is_fetched_again(tmp_path, members, tircal):
    write(tmp_path / "raw", members)
    chunk = tmp_path / "raw/counts/c/5/0/0/0"
    data = chunk.read_bytes()
    chunk.write_bytes(data[:99])
    assert calibrate(tmp_path, on_error="flag").damaged_chunks
    chunk.write_bytes(data)
    assert assert_resumes_as_a_fresh_run(tmp_path, tircal) == 1 / SCANS


@pytest.mark.parametrize("member", ["counts", "hot_counts", "hot_temperature"])
def test_an_arrival_does_not_excuse_a_change(tmp_path, members, member):
    group = write(tmp_path / "raw", {name: values[:6] for name, values in members.items()})
    calibrate(tmp_path)
    for name, values in members.items():
        group[name].append(values[6:])
    group[member][0] += 1
    with pytest.raises(tc.InputError, match="input differs"):
        calibrate(tmp_path, resume=True)


def test_a_granule_that_has_shrunk_is_refused(tmp_path, members):
    write(tmp_path / "raw", members)
    calibrate(tmp_path)
    write(tmp_path / "raw", {name: values[:6] for name, values in members.items()})
    with pytest.raises(tc.InputError, match="input differs"):
        calibrate(tmp_path, resume=True)


def test_progress_reaches_the_total_whatever_was_kept(tmp_path, members):
    write(tmp_path / "raw", members)
    cut_off(tmp_path)
    for _ in range(2):
        steps = []
        summary = calibrate(tmp_path, resume=True, progress=lambda *s, to=steps: to.append(s))
        assert steps == sorted(steps)
        assert steps[-1] == (summary.pixels, summary.pixels)


def test_damaged_values_lose_their_flags_before_anything_else_is_done(tmp_path, members):
    write(tmp_path / "raw", members)
    calibrate(tmp_path)
    (tmp_path / f"out/radiance/c/1/{SCANS - 1}/0").write_bytes(b"damaged")
    cut_off(tmp_path, resume=True)
    quality = zarr.open_group(tmp_path / "out", mode="r")["quality"]
    assert (quality[1, -8:] == tc.Quality.MISSING).all()
    assert (quality[0] == 0).all()


def test_celsius_readings_that_fill_a_writers_zeros(tmp_path, members, tircal):
    group, celsius = write(tmp_path / "raw", members), members["hot_temperature"] - 273.15
    half = np.where(np.arange(SCANS)[:, None] < 8, celsius, 0)
    granules.put(group, "hot_temperature", half, ("scan", "sensor"), {"units": "degC"})
    calibrate(tmp_path)
    group["hot_temperature"][...] = celsius
    assert assert_resumes_as_a_fresh_run(tmp_path, tircal) > 0


def test_a_users_attribute_stays_beside_the_runs_own_comment(tmp_path, members):
    write(tmp_path / "raw", members)
    calibrate(tmp_path)
    zarr.open_group(tmp_path / "out", mode="r+", use_consolidated=False).attrs["mine"] = 7
    calibrate(tmp_path, resume=True)
    assert xr.open_zarr(tmp_path / "out").attrs["mine"] == 7

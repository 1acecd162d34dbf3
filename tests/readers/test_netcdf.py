"""The raw layout as NetCDF, HDF5 and xarray, under our names and the user's own."""

import tomllib

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import tircal_stream as tc
from tests import granules
from tests.granules import assert_same, read, toy

OWN_NAMES = {
    "counts": "earth_dn",
    "cold_counts": "bb1_dn",
    "hot_counts": "bb2_dn",
    "hot_temperature": "bb2_kelvin",
    "column": "Pixel",
    "band": "channel",
}


@pytest.fixture
def dataset():
    members = granules.arrays(scans=7)
    members["counts"][2, 5:9] = members["hot_counts"][3, :4] = 7777
    made = xr.Dataset({n: (granules.DIMENSIONS[n][: v.ndim], v) for n, v in members.items()})
    for name in ("counts", "hot_counts"):
        made[name].attrs["_FillValue"] = np.uint16(7777)
    times = np.datetime64("2024-03-01T10:00", "ns") + np.arange(7) * np.timedelta64(1500, "ms")
    return made.assign(scan_time=("scan", times)).assign_coords(band=["b", "a"])


@pytest.fixture
def product(tmp_path):
    def make(raw, instrument=None, **options):
        out = tmp_path / "out"
        tc.calibrate(raw, out, instrument=instrument or toy(), overwrite=True, **options)
        return read(out)

    return make


@pytest.fixture
def expected(dataset, product, tmp_path):
    dataset.to_zarr(tmp_path / "raw.zarr", consolidated=False)
    found = product(tmp_path / "raw.zarr")
    assert (found["quality"][:, 16:24, 5:9] == 1).all()
    return found


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
@pytest.mark.parametrize(
    "encoding", [{}, {"zlib": True, "chunksizes": (3, 16, 8, 1)}, {"chunksizes": (1, 40, 8, 2)}]
)
def test_netcdf_under_other_names_equals_zarr(
    dataset, expected, product, tmp_path, small_chunks, monkeypatch, engine, encoding
):
    monkeypatch.setattr("tircal_stream.readers.decoding.members._PIXELS_TO_A_CHUNK", 700)
    path = tmp_path / "granule.dat"
    own = dataset.rename(OWN_NAMES)
    own[["scan_time"]].to_netcdf(path, engine=engine)
    own.drop_vars("scan_time").to_netcdf(
        path, mode="a", group="l1a/science", engine=engine, encoding={"earth_dn": encoding}
    )
    assert_same(product(path, toy(input={"group": "/l1a/science", "names": OWN_NAMES})), expected)


@pytest.mark.parametrize("form", ["memory", "turned", "dask", "ragged", "file", "dask file"])
def test_a_dataset_equals_zarr(dataset, expected, product, tmp_path, form):
    dataset.to_netcdf(tmp_path / "raw.nc", encoding={"counts": {"chunksizes": (2, 40, 8, 2)}})
    with xr.open_dataset(tmp_path / "raw.nc") as opened:
        raw = {
            "memory": dataset,
            "turned": dataset.transpose("band", "scan", "detector", ...),
            "dask": dataset.chunk(scan=2),
            "ragged": dataset.chunk(scan=(1, 4, 2), column=(30, 10)),
            "file": opened,
            "dask file": opened.chunk(scan=3),
        }[form]
        assert_same(product(raw), expected)
        lazy = tc.open_dataset(raw, toy())
        np.testing.assert_array_equal(lazy.radiance, expected["radiance"])


def test_a_dask_array_is_computed_a_chunk_at_a_time(dataset, product, small_chunks):
    computed = []

    def noting(block, block_id):
        computed.append(block_id[0])
        return block

    dataset = dataset.chunk(scan=1)
    dataset["counts"].data = dataset.counts.data.map_blocks(noting, meta=dataset.counts.data._meta)
    product(dataset, scans="2:5")
    assert sorted(computed) == [2, 3, 4]


def test_a_packed_thermometers_valid_range_follows_its_unpacking(dataset, product, tmp_path):
    dataset["hot_temperature"][:, 0] = 319.3
    dataset.hot_temperature.attrs["valid_range"] = np.array([0, 19250], "i2")
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 300.0, "_FillValue": -1}
    dataset.to_netcdf(tmp_path / "raw.nc", encoding={"hot_temperature": packing})
    kelvin = dataset.hot_temperature[:, 1:].mean("sensor")
    with xr.open_dataset(tmp_path / "raw.nc") as opened:
        for raw in (opened, tmp_path / "raw.nc"):
            np.testing.assert_allclose(product(raw)["hot_temperature"], kelvin, atol=1e-3)


def test_a_dataset_is_resumed_only_if_it_is_the_same(dataset, tmp_path):
    tc.calibrate(dataset, tmp_path / "out", instrument=toy())
    assert not tc.calibrate(
        dataset, tmp_path / "out", instrument=toy(), resume=True
    ).pixels_computed
    dataset["counts"][0, 0, 0, 0] += 1
    with pytest.raises(tc.InputError, match="input differs"):
        tc.calibrate(dataset, tmp_path / "out", instrument=toy(), resume=True)


def test_plain_hdf5_and_zarr_subgroups(product, tmp_path):
    members = granules.arrays()
    granules.write(tmp_path / "plain", members)
    granules.write(tmp_path / "nested" / "l1", members)
    zarr.open_group(tmp_path / "nested", mode="a")
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        for name, values in members.items():
            file[f"l1/{name}"] = values.astype(values.dtype.newbyteorder(">"))
        file["l1/band"] = [1, 2]
    expected = product(tmp_path / "plain")
    for raw in ("raw.h5", "nested", "plain"):
        assert_same(product(tmp_path / raw, toy(input={"group": "l1"})), expected)


def test_what_netcdf_never_wrote_is_missing(product, tmp_path):
    members = granules.arrays()
    with netCDF4.Dataset(tmp_path / "raw.nc", "w") as file:
        for name, values in members.items():
            names = granules.DIMENSIONS[name][: values.ndim]
            for dimension, size in zip(names, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == "scan" else size)
            scans = 4 if name == "counts" else 6
            file.createVariable(name, values.dtype, names)[:scans] = values[:scans]
        file["counts"][5, :20] = members["counts"][5, :20]
    missing = product(tmp_path / "raw.nc")["quality"][0, ::8] == 1
    assert missing.sum(axis=1).tolist() == [0, 0, 0, 0, 40, 20]


@pytest.mark.parametrize("kind", ["nc", "zarr"])
def test_the_messages_lead_to_the_lines_that_work(dataset, tircal, tmp_path, kind):
    raw, own = tmp_path / f"raw.{kind}", dataset.rename(OWN_NAMES)
    (own.to_netcdf if kind == "nc" else own.to_zarr)(raw, group="science")
    assert "science/earth_dn" in tircal("info", raw).out

    def attempt(lines):
        (tmp_path / "i.toml").write_text(f"{granules.TOY}\n{lines}")
        return tircal("calibrate", raw, tmp_path / "out", "--instrument", tmp_path / "i.toml")

    result = attempt("")
    assert result.refuses("no array 'counts'", "science/bb2_dn (scan: 7, view: 32, detector: 8")
    lines = result.err[result.err.index("[input]") :]
    names = {"counts": "earth_dn", "cold_counts": "...", "hot_counts": "..."}
    assert tomllib.loads(lines) == {"input": {"group": "science", "names": names}}
    lines = lines.replace("...", "bb1_dn", 1).replace("...", "bb2_dn")
    assert attempt(lines).refuses('names = { column = "pixel", band = "channel" }')
    lines = lines.replace(" }", ', column = "pixel", band = "channel" }')
    assert attempt(lines).refuses("science/bb2_kelvin", 'hot_temperature = "..."')
    lines = lines.replace(" }", ', hot_temperature = "bb2_kelvin" }')
    assert attempt(lines.replace(" }", ', latitude = "lat" }')).refuses("no array 'lat'")
    assert attempt(lines.replace("column", "colum")).refuses("Did you mean 'column'")
    assert attempt(lines).code == 0


def test_files_that_are_no_granule(dataset, tircal, ecostress_raw, tmp_path):
    dataset.to_netcdf(tmp_path / "whole.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:-3000])
    dataset[["hot_temperature"]].to_netcdf(tmp_path / "classic.nc", format="NETCDF3_CLASSIC")
    tc.calibrate(ecostress_raw, tmp_path / "product", scans=":1")
    tc.export(tmp_path / "product", tmp_path / "export.nc")
    for name, cause in [("cut", "truncated"), ("classic", "nccopy"), ("export", "already")]:
        assert tircal("calibrate", tmp_path / f"{name}.nc", tmp_path / "out").refuses(cause)
    assert not (tmp_path / "out").exists()

"""Input as users have it: NetCDF under other names, and a folder of small granules."""

import shutil

import numpy as np
import xarray as xr

import tircal_stream as tc
from benchmarks import data
from benchmarks.granules import ours
from benchmarks.timing import Cost, race, show, target, writing

_SMALL_GRANULES = 100
_OWN_NAMES = '[input]\ngroup = "science"\nnames = { counts = "earth_dn", column = "pixel" }\n'


def netcdf(work, repeats):
    raw, out, instrument = data.granule(work / "ecostress.zarr"), work / "out", work / "own.toml"
    instrument.write_text(tc.preset_text("ecostress") + _OWN_NAMES, encoding="utf-8")
    dataset = xr.open_zarr(raw, mask_and_scale=False, consolidated=False).drop_encoding()
    dataset = dataset.rename(counts="earth_dn", column="pixel")
    dataset["band"] = dataset.band.astype(object)
    one_scan = {"chunksizes": (1, *dataset.earth_dn.shape[1:])}
    forms = {
        "contiguous": {},
        "chunked": one_scan,
        "zlib": {**one_scan, "zlib": True, "complevel": 1},
    }
    contestants = {"Zarr": ours(raw, out)}
    for form, encoding in forms.items():
        path = work / f"{form}.nc"
        dataset.to_netcdf(path, group="science", engine="h5netcdf", encoding={"earth_dn": encoding})
        contestants[f"NetCDF, {form}"] = ours(path, out, "--instrument", instrument)
    costs = race(contestants, repeats)
    show("A full ECOSTRESS granule", costs)
    target("NetCDF over Zarr", costs["NetCDF, contiguous"].wall / costs["Zarr"].wall, most=1.3)
    for form in forms:
        (work / f"{form}.nc").unlink()
    shutil.rmtree(out)


def batch(work, repeats):
    folder, out = work / "day", work / "out"
    first = data.granule(folder / "0.zarr", scans=2, columns=200)
    for number in range(1, _SMALL_GRANULES):
        shutil.copytree(first, folder / f"{number}.zarr", dirs_exist_ok=True)

    def shell_loop():
        wall, cpu, peak = np.transpose([ours(raw, out)() for raw in folder.iterdir()])
        return Cost(wall.sum(), cpu.sum(), peak.max())

    together = writing(out, "-m", "tircal_stream", "batch", folder, "--out", out, "--quiet")
    costs = {**race({"tircal batch": together}, repeats), "a shell loop": shell_loop()}
    show(f"{_SMALL_GRANULES} granules of two scans of 200 columns", costs)
    target(
        "share of the loop's time",
        costs["tircal batch"].wall / costs["a shell loop"].wall,
        most=1 / 3,
    )
    for path in (folder, out):
        shutil.rmtree(path)

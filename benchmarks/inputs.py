"""Input as users have it: NetCDF under other names and in any chunks, and many small granules."""

import shutil

import netCDF4
import numpy as np
import xarray as xr

import tircal_stream as tc
from benchmarks import data
from benchmarks.granules import ours
from benchmarks.timing import Cost, process, race, show, target, writing

_SMALL_GRANULES = 100
_OWN_NAMES = '[input]\ngroup = "science"\nnames = { counts = "earth_dn", column = "pixel" }\n'

_SCANS, _DETECTORS, _COLUMNS, _VIEWS = 3000, 10, 400, 16
_SCANNER = f"""name = "scanner"
detectors = {_DETECTORS}
[[bands]]
name = "b"
wavelength = 10.8
"""
_CAP_MB = 400
# Succeeds only if the command is refused, in the words of its first argument.
_REFUSAL = """
import contextlib, io, sys
from tircal_stream.cli import main
with contextlib.redirect_stderr(io.StringIO()) as said:
    code = main(sys.argv[2:])
sys.exit(None if code == 2 and sys.argv[1] in said.getvalue() else said.getvalue() or 1)
"""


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


def _scanner_file(path, scans, chunks=None, compression=None, with_counts=True):
    """`chunks` are of (scan, column); every array of counts has them."""
    random = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w") as file:
        sizes = {"scan": scans, "detector": _DETECTORS, "column": _COLUMNS, "view": _VIEWS}
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, across, level in (
            ("counts", "column", 7000),
            ("cold_counts", "view", 6000),
            ("hot_counts", "view", 8000),
        ):
            variable = file.createVariable(
                name,
                "u2",
                ("scan", "detector", across),
                chunksizes=chunks and (chunks[0], _DETECTORS, min(chunks[1], sizes[across])),
                compression=compression,
                complevel=1,
            )
            if with_counts:
                variable[:] = random.integers(level - 8, level + 8, variable.shape, "u2")
        for name, kelvin in (("cold_temperature", 290), ("hot_temperature", 320)):
            file.createVariable(name, "f4", ("scan",))[:] = random.normal(kelvin, 0.01, scans)
    return path


def netcdf_growth(work, repeats):
    """The NetCDF reader at a usual size and at ten times that, and past its limits."""
    out, instrument = work / "out", work / "scanner.toml"
    instrument.write_text(_SCANNER, encoding="utf-8")
    flags = ("--instrument", instrument, "--max-memory", f"{_CAP_MB}MB")
    forms = {
        "contiguous": lambda scans: (),
        "a scan to a chunk": lambda scans: ((1, _COLUMNS),),
        "netCDF's own chunks, zstd": lambda scans: (None, "zstd"),
        "tiles of 64 scans by 16 columns, zlib": lambda scans: ((64, 16), "zlib"),
        "every scan of 8 columns, zlib": lambda scans: ((scans, 8), "zlib"),
    }
    for form, settings in forms.items():
        paths = {
            f"{scans:,} scans": _scanner_file(work / f"{scans}.nc", scans, *settings(scans))
            for scans in (_SCANS, 10 * _SCANS)
        }
        costs = race({name: ours(path, out, *flags) for name, path in paths.items()}, repeats)
        show(f"NetCDF, {form}", costs)
        usual, tenfold = costs.values()
        target("CPU time at ten times the size", tenfold.cpu / usual.cpu, most=10)
        target("peak MB at ten times the size", tenfold.peak / 1e6, most=_CAP_MB)
        for path in paths.values():
            path.unlink()
    shutil.rmtree(out)
    _netcdf_refusals(work, out, flags)


def _netcdf_refusals(work, out, flags):
    too_large = {
        "3,000,000 scans": ("limit of 2,000,000", 3_000_000, (1, _COLUMNS)),
        "400,000,000 chunks": ("number of chunks", 1_000_000, (1, 1)),
        "a chunk of 800 MB": ("decoded whole", 100_000, (100_000, _COLUMNS), "zlib"),
    }
    costs = {}
    for name, (cause, *settings) in too_large.items():
        path = _scanner_file(work / "large.nc", *settings, with_counts=False)
        costs[name] = process("-c", _REFUSAL, cause, "calibrate", path, out, *flags)
        path.unlink()
    show("NetCDF that is refused", costs)
    target("peak MB of a refusal", max(cost.peak for cost in costs.values()) / 1e6, most=_CAP_MB)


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

"""Every reader of rasters at its usual size and at ten times that, and past its limits."""

import json
import shutil

import numpy as np
import rasterio
import tifffile
from scipy import special

import tircal_stream as tc
from benchmarks.timing import process, race, target
from tircal_stream.product.reports.wording import table

_CAMERA = """name = "c"
kind = "frame"
detectors = 128
bands = [{ name = "b", wavelength = 11, fixed_calibration = [0, 0.001] }]
"""
_FRAMES, _SIDE = 300, 1000
_TILED = {"tiled": True, "blockxsize": 256, "blockysize": 256}
_REFUSE = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (1_000_000_000,) * 2)
from tircal_stream.cli import main
sys.exit(main(sys.argv[1:]) != 2)
"""
_random = np.random.default_rng(0)


def _geotiff(path, shape, level, noise, extent=(150e3, 150e3), **settings):
    """In UTM, around the middle of a simulated flight."""
    pixel = rasterio.Affine.scale(extent[1] / shape[2], -extent[0] / shape[1])
    place = {"crs": "EPSG:32611", "transform": rasterio.Affine.translation(54e4, 376e4) @ pixel}
    size = dict(zip(("count", "height", "width"), shape, strict=True))
    settings = {"dtype": "float32", "compress": "deflate", "zlevel": 1, **settings}
    with rasterio.open(path, "w", **size, **place, **settings) as file:
        if level is not None:
            file.write(level + noise * _random.standard_normal(shape, np.float32))
    return path


def _counts(save, name):
    def make(folder, times):
        save(folder / name, _random.integers(8000, 9000, (_FRAMES * times, 128, 160), np.uint16))
        return "calibrate", name, "out", "--instrument", "../camera.toml"

    return make


def _each_in_a_file(folder, frames):
    folder.mkdir()
    for number, frame in enumerate(frames):
        tifffile.imwrite(folder / f"{number}.tif", frame)


def _lst(source="../kelvin.tif", emissivity=0.97):
    given = "--coefficients", "../window.toml", "--emissivity", emissivity, "--water-vapour", 2
    return "lst", source, "out.tif", *given


def _temperatures(**settings):
    def make(folder, times):
        shape, extent = (2, _SIDE, _SIDE * times), (150e3, 150e3 * times)
        return _lst(_geotiff(folder / "k.tif", shape, 300, 1, extent, **settings))

    return make


def _finer(folder, times, level, noise, **settings):
    side = round(_SIDE * times**0.5)
    return _geotiff(folder / "r.tif", (1, side, side), level, noise, **settings)


def _target(folder, times):
    rows, columns = np.indices((400, 400 * times))
    edge = 1000 * special.ndtr((rows - 200 - (columns - 200 * times) * 0.07) / 0.6)
    tifffile.imwrite(folder / "e.tif", _random.normal(1000 + edge, 5), compression="zlib")
    return "lab", "mtf", "e.tif", "--region", f"100:300,{200 * times - 100}:{200 * times + 100}"


def _reference(folder, times):
    calibrate = _counts(np.save, "a.npy")(folder, times)
    tc.calibrate(folder / calibrate[1], folder / "p", instrument=folder.parent / "camera.toml")
    kelvin = tc.open_dataset(folder / "a.npy", folder.parent / "camera.toml").brightness_temperature
    np.save(folder / "r.npy", kelvin[0])
    return "lab", "crosscal", "p", "r.npy"


def _scene(folder, times):
    setting = f"flight={json.dumps({'scene': str(_finer(folder, times, 300, 1))})}"
    return "synth", "out", "--instrument", "lisr", "--frames", 1, "--set", setting


def _map(flag, level, noise):
    return lambda *at: ("map", "../frames", "out.tif", flag, _finer(*at, level, noise, **_TILED))


# Each makes an input in a folder, at so many times its usual size, and gives the command.
_READERS = {
    "frames, a TIFF each": _counts(_each_in_a_file, "frames"),
    "frames, in one compressed OME-TIFF": _counts(
        lambda path, frames: tifffile.imwrite(path, frames, ome=True, compression="zlib"), "a.tif"
    ),
    "frames, in one .npy": _counts(np.save, "a.npy"),
    "frames, in Fortran's order": _counts(lambda p, f: np.save(p, np.asfortranarray(f)), "a.npy"),
    "temperatures, in tiles": _temperatures(**_TILED),
    "temperatures, in strips": _temperatures(),
    "emissivity, in strips": lambda *at: _lst(emissivity=_finer(*at, 0.97, 0.002)),
    "a DEM": _map("--dem", 500, 5),
    "a map's reference": _map("--reference", 300, 1),
    "a cross-calibration's reference": _reference,
    "a test target": _target,
    "a simulated flight's scene": _scene,
}


def _prepare(site):
    site.mkdir()
    (site / "camera.toml").write_text(_CAMERA)
    (site / "window.toml").write_text("coefficients = [0, 1.4, 0.2, 54, -2, -129, 16]")
    _geotiff(site / "kelvin.tif", (2, _SIDE, _SIDE), 300, 1)
    lisr = {"instrument": "lisr", "settings": {"integration_times": [0.002]}}
    tc.synth(site / "series", layout="series", scans=6, **lisr)
    tc.lab.fit(site / "series", site / "calibration")
    lisr["settings"]["flight"] = {"scene": str(site / "kelvin.tif")}
    tc.synth(site / "flight", scans=10, **lisr)
    tc.calibrate(site / "flight", site / "frames", calibration=site / "calibration")


def _refusals(site):
    folder, rows = site / "huge", []
    folder.mkdir()
    empty = {"level": None, "noise": None, "sparse_ok": True, "tiled": True}
    _geotiff(folder / "wide.tif", (2, 50_000, 50_000), **empty)
    _geotiff(
        folder / "block.tif", (2, 16_384, 16_384), blockxsize=16_384, blockysize=16_384, **empty
    )
    np.lib.format.open_memmap(folder / "many.npy", "w+", "u2", (50_000_000, 128, 1))
    np.lib.format.open_memmap(folder / "large.npy", "w+", "u2", (128, 20_000_000))
    for name in ("wide.tif", "block.tif", "many.npy", "large.npy"):
        calibrate = "calibrate", name, "out", "--instrument", "../camera.toml"
        cost = process("-c", _REFUSE, *(_lst(name) if "tif" in name else calibrate), cwd=folder)
        rows.append([name, f"{cost.cpu:.2f}", f"{cost.peak / 1e6:.0f}"])
    print(f"\nRefused, under a cap of 1 GB\n{table(('', 'CPU s', 'peak MB'), rows)}")


def run(work, repeats):
    shutil.rmtree(site := work / "rasters", ignore_errors=True)
    _prepare(site)
    results = {}
    for name, make in _READERS.items():
        contestants = {}
        for times in (1, 10):
            (folder := site / str(times)).mkdir()
            words = "-m", "tircal_stream", *make(folder, times), "--overwrite"
            contestants[folder] = lambda words=words, cwd=folder: process(*words, cwd=cwd)
        results[name] = list(race(contestants, repeats).values())
        for folder in contestants:
            shutil.rmtree(folder)
    rows = [
        [name, *(f"{c.cpu:.2f}" for c in costs), *(f"{c.peak / 1e6:.0f}" for c in costs)]
        for name, costs in results.items()
    ]
    print(f"\nWhole commands\n{table(('', 'CPU s', 'tenfold', 'peak MB', 'tenfold'), rows)}")
    for what in ("cpu", "peak"):
        growth = max(
            getattr(large, what) / getattr(usual, what) for usual, large in results.values()
        )
        target(f"greatest growth in {what}", growth, most=10)
    _refusals(site)
    shutil.rmtree(site)

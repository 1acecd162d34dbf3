"""Whole granules, each run as a whole process on two threads."""

import os
import shutil

import numpy as np
import zarr

import tircal_stream as tc
from benchmarks import data
from benchmarks.timing import Cost, compiling, process, race, show, target, writing
from tircal_stream import simulate
from tircal_stream.simulate import hdf5_output, zarr_output

_TOLERANCES = {"radiance": 1e-4, "brightness_temperature": 0.002, "corrected_counts": 0.01}


def ours(raw, out, *flags):
    return writing(
        out, "-m", "tircal_stream", "calibrate", raw, out, "--workers", 2, "--quiet", *flags
    )


def peer(name, raw, out, *more):
    return writing(out, "-m", "benchmarks.peers", name, raw, out, *more)


def stored_bytes(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def check_agreement(own, other):
    """Compare a sample of lines from every scan. Packing may round either way."""

    def sample(path, name):
        array = zarr.open_group(path, mode="r")[name]
        values = array[:, ::37]
        if "scale_factor" not in array.attrs:
            return values
        scaled = values * array.attrs["scale_factor"] + array.attrs["add_offset"]
        return np.where(values == 65535, np.nan, scaled)

    for name, tolerance in _TOLERANCES.items():
        step = zarr.open_group(own, mode="r")[name].attrs.get("scale_factor", 0)
        np.testing.assert_allclose(sample(other, name), sample(own, name), atol=tolerance + step)
    for name in ("quality", "reflective_quality"):
        np.testing.assert_array_equal(sample(other, name), sample(own, name))


def _race_peers(work, raw, layout, repeats, packed):
    out, own, own_packed = work / "out", work / "ours", work / "ours-packed"
    contestants = {
        "tircal": ours(raw, out),
        "decode and write limit": writing(out, "-m", "benchmarks.limit", raw, out, own),
        "NumPy": peer("numpy", raw, out),
        "xarray + Dask": peer("xarray", raw, out),
    }
    ours(raw, own)()
    must_agree_with = {"NumPy": own, "xarray + Dask": own}
    if packed:
        contestants["tircal --packed"] = ours(raw, out, "--packed")
        contestants["xarray + Dask, packed"] = peer("xarray", raw, out, own_packed)
        ours(raw, own_packed, "--packed")()
        must_agree_with["xarray + Dask, packed"] = own_packed
    sizes = {}
    for name, run in contestants.items():
        run()
        sizes[name] = stored_bytes(out) / 1e6
        if name in must_agree_with:
            check_agreement(must_agree_with[name], out)
    np.testing.assert_allclose(sizes["decode and write limit"], sizes["tircal"], rtol=0.03)

    costs = race(contestants, repeats)
    show(f"A full ECOSTRESS granule, {layout}; the answers agree", costs)
    print("  MB written: " + "; ".join(f"{name} {size:.0f}" for name, size in sizes.items()))
    target("bytes over Blosc's", sizes["tircal"] / sizes["xarray + Dask"], most=1.2)
    for path in (out, own, own_packed):
        shutil.rmtree(path, ignore_errors=True)
    return costs


def against_peers(work, repeats):
    raw = data.granule(work / "ecostress.zarr")
    costs = _race_peers(work, raw, "(scan, column, detector, band)", repeats, packed=True)
    own, packed = costs["tircal"], costs["tircal --packed"]
    target("times NumPy", costs["NumPy"].wall / own.wall, 3.7)
    target("times xarray + Dask", costs["xarray + Dask"].wall / own.wall, 3)
    target(
        "--packed, times xarray + Dask, packed",
        costs["xarray + Dask, packed"].wall / packed.wall,
        4,
    )
    print(f"  CPU time over the limit's: {own.cpu / costs['decode and write limit'].cpu:.2f}")


def other_layouts(work, repeats):
    for layout, settings in (
        ("image order", {"image_order": True}),
        ("with 4 TDI stages", {"tdi": 4}),
    ):
        raw = data.granule(work / "layout.zarr", **settings)
        _race_peers(work, raw, layout, repeats, packed=False)
        shutil.rmtree(raw)


def options(work, repeats):
    raw, out = data.granule(work / "ecostress.zarr"), work / "out"
    layout = hdf5_output.LAYOUTS["ecostress-raw"]
    pixels, _ = hdf5_output.write_mission(data.model(), work / "hdf5", layout, overwrite=True)
    command = ("-m", "tircal_stream", "calibrate", raw, out, "--workers", 2)
    costs = race(
        {
            "default": ours(raw, out),
            "--repair": ours(raw, out, "--repair"),
            "with uncertainty": ours(raw, out, "--products", "radiance,temperature,uncertainty"),
            "--products coefficients": ours(raw, out, "--products", "coefficients"),
            "five bands": ours(raw, out, "--bands", "tir1,tir2,tir3,tir4,tir5"),
            "--compressor lz4": ours(raw, out, "--compressor", "lz4"),
            "--compressor zstd": ours(raw, out, "--compressor", "zstd"),
            "from the HDF5 pair": ours(pixels, out),
            "first run, compiling": compiling(out, work / "cache", *command),
        },
        repeats,
    )
    show("A full ECOSTRESS granule, with options", costs)
    target("peak MB on five bands", costs["five bands"].peak / 1e6, most=230)
    target("--repair over the default", costs["--repair"].wall / costs["default"].wall, most=2)
    target("HDF5 over Zarr", costs["from the HDF5 pair"].wall / costs["default"].wall, most=1.25)
    stages = tc.calibrate(raw, out, workers=2, overwrite=True).stage_seconds
    shares = {stage: 100 * seconds / sum(stages.values()) for stage, seconds in stages.items()}
    print(
        "  Workers' time: " + ", ".join(f"{stage} {share:.1f}%" for stage, share in shares.items())
    )
    for path in (out, work / "hdf5"):
        shutil.rmtree(path)


def memory(work, repeats):
    """Needs 19 GB of room."""
    out, repeats = work / "out", min(repeats, 2)
    long = data.repeated(data.granule(work / "ecostress.zarr"), work / "long.zarr", 10)
    costs = race(
        {
            "44 scans": ours(data.granule(work / "ecostress.zarr"), out),
            "440 scans": ours(long, out),
        },
        repeats,
    )
    show("ECOSTRESS, ten times longer", costs)
    target(
        "peak over the short granule's", costs["440 scans"].peak / costs["44 scans"].peak, most=1.15
    )
    target(
        "CPU time over the short granule's", costs["440 scans"].cpu / costs["44 scans"].cpu, most=11
    )
    for path in (long, out):
        shutil.rmtree(path)


def under_a_cap(work, repeats):
    """Needs 15 GB of room."""
    out = work / "out"
    otter = data.granule(work / "otter.zarr", "otter")
    capped = "--max-memory 600MB"
    costs = race({"default": ours(otter, out), capped: ours(otter, out, *capped.split())}, repeats)
    show("A full OTTER granule", costs)
    target("peak MB under the cap", costs[capped].peak / 1e6, most=600)
    target("time over the uncapped run's", costs[capped].wall / costs["default"].wall, most=1.15)
    for path in (otter, out):
        shutil.rmtree(path)


def shapes(work, repeats):
    """Other instruments' cost per pixel, as time in the workers: no start-up, no view reduction."""
    camera, calibration = simulate.Scenario("lisr", scans=20), work / "lisr-calibration.zarr"
    zarr_output.write_series(simulate.build(camera), work / "series.zarr", overwrite=True)
    process("-m", "tircal_stream", "lab", "fit", work / "series.zarr", calibration, "--overwrite")
    line_scanner = data.ROOT / "data_synth" / "instruments" / "line-scanner.toml"
    runs = {
        "ECOSTRESS, thermal bands": (
            data.granule(work / "ecostress.zarr"),
            {"bands": "tir1,tir2,tir3,tir4,tir5"},
        ),
        "AVHRR-shaped orbit": (
            data.granule(work / "orbit.zarr", "orbit"),
            {"instrument": line_scanner},
        ),
        "LisR, 2000 frames": (
            data.granule(work / "frames.zarr", instrument="lisr", scans=2000),
            {"calibration": calibration},
        ),
    }
    files = {}

    def per_gigapixel(name, whole_call):
        def run():
            shutil.rmtree(work / "out", ignore_errors=True)
            summary = tc.calibrate(runs[name][0], work / "out", workers=2, **runs[name][1])
            files[name] = sum(path.is_file() for path in (work / "out").rglob("*"))
            seconds = summary.seconds if whole_call else sum(summary.stage_seconds.values())
            return Cost(seconds * 1e9 / summary.pixels, summary.cpu_seconds * 1e9 / summary.pixels)

        return run

    scanner, orbit, frames = runs
    costs = race({name: per_gigapixel(name, False) for name in (scanner, orbit)}, repeats)
    show("Per gigapixel: time in the workers, and CPU time of the whole call", costs)
    target(
        "the orbit's cost per pixel over ECOSTRESS's",
        costs[orbit].wall / costs[scanner].wall,
        most=2,
    )
    target("files for the orbit", files[orbit], most=300)
    costs = race({name: per_gigapixel(name, True) for name in (scanner, frames)}, repeats)
    show("Per gigapixel: the whole call", costs)
    target("frames' pixel rate over the scanner's", costs[scanner].wall / costs[frames].wall, 0.5)
    shutil.rmtree(work / "out")


def scanner_keys(work, repeats):
    """The same counts, described with every key of a real scanner."""
    raw, out, instrument = data.granule(work / "ecostress.zarr"), work / "out", work / "keys.toml"
    shutil.rmtree(copy := work / "keys.zarr", ignore_errors=True)
    group = zarr.open_group(shutil.copytree(raw, copy, copy_function=os.link))
    group.create_array("housing_temperature", data=np.full(group["counts"].shape[0], 285.0))
    counts = (group["hot_temperature"][...] - 276) / 0.005
    group.create_array("hot_temperature", data=counts, overwrite=True)
    of_band = f"nonlinearity = {[1e-9] * 256}\nscan_response = [1, 0, 0.004]\n"
    text = tc.preset_text("ecostress").replace('name = "tir', f'{of_band}name = "tir')
    text = text.replace("[hot]\n", f"[hot]\nsensor_polynomials = {[[276, 0.005]] * 5}\n")
    instrument.write_text(f"mirror_sides = 2\n{text}", encoding="utf-8")
    costs = race(
        {"default": ours(raw, out), "all keys": ours(copy, out, "--instrument", instrument)},
        repeats,
    )
    show("A full ECOSTRESS granule", costs)
    target("all keys over the default", costs["all keys"].wall / costs["default"].wall, most=1.15)
    for path in (copy, out):
        shutil.rmtree(path)


def square_pixels(work, repeats):
    raw, out, other = data.granule(work / "ecostress.zarr"), work / "out", work / "out-scipy"
    flags = "--register --average-lines 2 --repair"
    costs = race(
        {
            "default": ours(raw, out),
            flags: ours(raw, out, *flags.split()),
            "the same in SciPy": writing(other, "-m", "benchmarks.scipy_peer", raw, other, out),
        },
        repeats,
    )
    own, theirs = (zarr.open_group(path, mode="r") for path in (out, other))
    difference = own["brightness_temperature"][:, ::37] - theirs["brightness_temperature"][:, ::37]
    np.testing.assert_array_less(np.nanquantile(np.abs(difference), 0.9), 0.002)
    show("A full ECOSTRESS granule; the answers agree outside the gaps", costs)
    target("over the default", costs[flags].wall / costs["default"].wall, most=1.6)
    target("peak MB", costs[flags].peak / 1e6, most=1000)
    for path in (out, other):
        shutil.rmtree(path)

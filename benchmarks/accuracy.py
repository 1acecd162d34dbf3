"""The figures of docs/accuracy.md, as Markdown: python -m benchmarks.accuracy"""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

import tircal_stream as tc
from benchmarks import data, real_cameras
from tircal_stream import simulate
from tircal_stream.cli import main as tircal
from tircal_stream.simulate import zarr_output

REQUIREMENTS = {
    ("ecostress", 300): "1 K",
    ("otter", 275): "0.5 K; NEdT 0.2 K",
    ("mir1", 750): "3 K; NEdT 0.3 K",
    ("mir2", 450): "1 K; NEdT 0.2 K",
}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def errors(work, model, **options):
    """Calibrated minus true temperature, as (scan, band, detector, column), and its uncertainty."""
    zarr_output.write_granule(model, work / "raw", overwrite=True)
    thermal = [band.thermal for band in model.bands]
    scans = list(tc.iter_scans(work / "raw", products="uncertainty", **options))
    error = [scan.brightness_temperature - model.truth(scan.index)[thermal] for scan in scans]
    return np.array(error, float), np.array([s.brightness_temperature_uncertainty for s in scans])


def laboratory(work, model):
    zarr_output.write_series(model, work / "series", overwrite=True)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert tircal(["lab", "fit", str(work / "series"), str(work / "cal"), "--overwrite"]) == 0
    return work / "cal"


def rms(values):
    return np.sqrt(np.nanmean(values**2))


def uniform_scene(work, title, key, scenario, kelvin, bands, **options):
    """Eight granules, since each draws its thermometers' error once. The worst band is shown."""
    runs = [
        errors(
            work,
            data.model(scenario, scans=2, columns=1000, temperature=kelvin, bands=bands, seed=seed),
            **options,
        )
        for seed in range(8)
    ]
    error, stated = (np.array(part) for part in zip(*runs, strict=True))
    figures = []
    for band in np.moveaxis(error, 2, 0):
        band = band[:, :, np.isfinite(band[0, 0, :, 0])]
        lines = band.mean(axis=-1)
        figures.append(
            [rms(lines.mean(axis=(1, 2))), rms(band.std(axis=-1)), rms(lines.std(axis=-1))]
        )
    covered = np.mean((np.abs(error) < stated)[np.isfinite(error)])
    row(
        title,
        kelvin,
        *(f"{value:.3f}" for value in np.max(figures, axis=0)),
        f"{covered:.0%}",
        REQUIREMENTS.get((key, kelvin), ""),
    )


def simulated(work):
    header(
        "Simulated",
        "Scene K",
        "Bias K",
        "Noise K",
        "Striping K",
        "Within uncertainty",
        "Requirement",
    )
    for preset, title in (("ecostress", "ECOSTRESS"), ("otter", "OTTER tir1-tir6")):
        bands = [
            band.name for band in tc.load_instrument(preset).bands if band.name.startswith("tir")
        ]
        for kelvin in (275, 300, 330):
            uniform_scene(work, title, preset, preset, kelvin, bands)
    stored = laboratory(work, data.model("otter-nonlinear", bands=["mir1", "mir2"]))
    for band, kelvin in (("mir1", 750), ("mir2", 450)):
        for how, calibration in (("two-point", None), ("table", stored)):
            uniform_scene(
                work,
                f"Non-linear OTTER {band}, {how}",
                band,
                "otter-nonlinear",
                kelvin,
                [band],
                calibration=calibration,
            )


def tiros_n(folder):
    """Each band's distances from pygac in kelvin, wherever pygac gives a temperature."""
    ours = tc.open_dataset(next(folder.glob("NSS.GHRR.*"))).brightness_temperature
    theirs = np.load(folder / "pygac_temperature.npy")
    return {
        str(band): np.abs(own - other)[np.isfinite(other)]
        for band, own, other in zip(ours.band.values, ours.values, theirs, strict=True)
    }


def real(work):
    header("Real data", "Against", "Largest difference")
    folder = data.REAL_DATA / "avhrr_tirosn"
    for band, difference in tiros_n(folder).items():
        title = f"TIROS-N's level-1b file as it is read, {band}, {difference.size:,} pixels"
        row(title, "pygac 1.8.0", f"{difference.max():.2f} K")
    scans = tc.iter_scans(folder / "granule.zarr", folder / "instrument.toml")
    ours = np.hstack([scan.brightness_temperature for scan in scans])
    theirs = np.load(folder / "pygac_temperature.npy")
    difference = np.abs(ours - theirs)[np.isfinite(theirs)]
    row(
        f"The same counts repacked, with one series of readings, {difference.size:,} pixels",
        "pygac 1.8.0",
        f"{difference.max() * 1e3:.2f} mK",
    )
    folder = data.REAL_DATA / "avhrr_noaa16"
    scans = tc.iter_scans(folder / "granule.zarr", folder / "instrument.toml", scans="100:9001")
    ours = np.vstack([scan.brightness_temperature[0] for scan in scans])
    difference = np.abs(ours - np.load(folder / "pygac_temperature.npy")[100:9001])
    title = "NOAA-16 AVHRR channel 3b, scans 100 to 9,000"
    row(title, "pygac 1.8.0", f"{difference.max() * 1e3:.0f} mK")
    difference = np.abs(real_cameras.landsat(data.REAL_DATA, work))
    title = f"Landsat 8 bands 10 and 11, {difference.size:,} pixels"
    row(title, "The USGS formula", f"{difference.max() * 1e3:.2f} mK")
    errors, stated, frames = real_cameras.jade(data.REAL_DATA, work)
    largest = f"{np.abs(errors).max():.1f} K; {np.abs(errors / stated).max():.1f} stated errors"
    row("Cedip Jade, the 18 points of its sweep", "The blackbody", largest)
    title = "Cedip Jade, the middle of two frames at another housing temperature"
    row(
        title,
        "The blackbody, at 150 °C",
        f"{np.abs(np.median(frames, axis=(1, 2)) - 423.15).max():.1f} K",
    )
    table = np.genfromtxt(
        data.REAL_DATA / "ecostress" / "nasa_temperature_table.csv", delimiter=",", names=True
    )
    bands = [band for band in tc.load_instrument("ecostress").bands if band.thermal]
    for planck, title in (
        ("band", "ECOSTRESS preset, 200-400 K"),
        ("center", "The same with `--planck center`"),
    ):
        worst = max(
            np.abs(band.model(planck).temperature(table["radiance"]) - table[band.name])[
                np.abs(table[band.name] - 300) <= 100
            ].max()
            for band in bands
        )
        row(title, "NASA's table", f"{worst * 1e3:.1f} mK")


def registration(work):
    """The worst band's good pixels. The offsets are measured."""
    if (sharp := data.real_texture()) is None:
        return
    for title, surface, nedt in (
        (
            "The ground blurred by 0.7 pixel, 0.05 K of noise",
            ndimage.gaussian_filter(sharp, 0.7),
            0.05,
        ),
        ("The same, 0.12 K of noise", ndimage.gaussian_filter(sharp, 0.7), 0.12),
        ("No blur, 0.12 K of noise", sharp, 0.12),
    ):
        scenario = simulate.Scenario(scans=4, columns=1568, nedt=nedt, thermometer_error=False)
        model = simulate.build(scenario, surface=surface)
        zarr_output.write_granule(model, work / "raw", overwrite=True)
        error = [
            np.where(s.quality, np.nan, s.brightness_temperature - model.truth(s.index, True)[1:])
            for s in tc.iter_scans(work / "raw", register=True)
        ]
        row(f"Registered bands. {title}", f"{max(map(rms, np.hstack(error))):.3f}")


def repair_and_camera(work):
    header("Simulated", "Rms error K")
    model = data.model(scans=4, thermometer_error=False)
    error, _ = errors(work, model, repair=True)
    truth = np.array([model.truth(scan)[1:] for scan in range(model.scans)])
    kelvin, weight = error + truth, (np.arange(1, 17) / 17)[:, None]
    linear = kelvin[:, :, 31:32] * (1 - weight) + kelvin[:, :, 48:49] * weight - truth[:, :, 32:48]
    row("16-line gaps of `tir1` and `tir5`, repaired", f"{rms(error[:, [0, 4], 32:48]):.3f}")
    row("The same, interpolated linearly", f"{rms(linear[:, [0, 4]]):.3f}")
    registration(work)
    stored = laboratory(work, simulate.build(simulate.Scenario("lisr")))
    for kelvin in (270, 300, 330):
        error, _ = errors(
            work,
            simulate.build(simulate.Scenario("lisr", 200, temperature=kelvin, seed=1)),
            calibration=stored,
        )
        row(
            f"LisR at 2250 µs and {kelvin} K, each pixel's mean of 200 frames",
            f"{rms(error.mean(axis=0)):.3f}",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        simulated(Path(scratch))
        if data.REAL_DATA.is_dir():
            real(Path(scratch))
        else:
            print(f"\nNo real data at {data.REAL_DATA}: the repair below has simulated texture.")
        repair_and_camera(Path(scratch))

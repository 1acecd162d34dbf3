"""The real Jade camera and Landsat 8, calibrated as a user would. The tests use these too."""

import re

import numpy as np
import xarray as xr

import tircal_stream as tc

JADE_HOUSING = 273.15 + 31.18  # of its two frames of a 150 °C blackbody


def jade(data, work):
    """The sweep's errors and stated errors in K, and the temperatures of the real frames."""
    folder, instrument = data / "jade", work / "jade.toml"
    response = (folder / "response.csv").resolve().as_posix()
    instrument.write_text(
        f'name="jade"\nkind="frame"\ndetectors=240\n[[bands]]\nname="lwir"\nresponse="{response}"'
    )
    housing, source, count = np.loadtxt(folder / "sweep.csv", delimiter=",", skiprows=1).T
    means, celsius = (
        np.broadcast_to(count[:, None, None], (len(count), 240, 320)).astype("u2"),
        {"units": "degC"},
    )
    series = xr.Dataset(
        {
            "counts": (("setpoint", "frame", "y", "x"), means[:, None]),
            "temperature": ("setpoint", source, celsius),
            "housing_temperature": ("setpoint", housing, celsius),
        }
    )
    tc.lab.fit(series, work / "jade", instrument=instrument, overwrite=True)

    def calibrated(counts, housing_temperature):
        frames = xr.Dataset(
            {"counts": (("frame", "y", "x"), counts), "housing_temperature": housing_temperature}
        )
        product = tc.open_dataset(frames, calibration=work / "jade", products="uncertainty").isel(
            band=0
        )
        return product.where(product.quality == 0).load()

    sweep = calibrated(means, ("frame", housing, celsius)).isel(y=0, x=0)
    real = calibrated(np.load(folder / "blackbody_150C.npz")["counts"], JADE_HOUSING)
    return (
        sweep.brightness_temperature.values - 273.15 - source,
        sweep.brightness_temperature_uncertainty.values,
        real.brightness_temperature.values[:, 100:140, 140:180],
    )


def landsat(data, work):
    """Each pixel's difference in K from the USGS formula, for bands 10 and 11."""
    import tifffile

    folder, expected = data / "landsat8", []
    metadata = dict(re.findall(r"(\w+) = (\S+)", next(folder.glob("*_MTL.txt")).read_text()))
    lines = ['name = "landsat-8"', "detectors = 1"]
    for band in (10, 11):
        keys = ("RADIANCE_ADD", "RADIANCE_MULT", "K1_CONSTANT", "K2_CONSTANT")
        offset, gain, k1, k2 = (float(metadata[f"{key}_BAND_{band}"]) for key in keys)
        wavelength = (1.191042e8 / k1) ** 0.2
        lines += [
            f'[[bands]]\nname = "b{band}"\nwavelength = {wavelength:.6f}',
            f"band_correction = [0, {14387.752 / wavelength / k2:.7f}]",
            f"fixed_calibration = [{offset}, {gain}]",
        ]
        counts = tifffile.imread(next(folder.glob(f"*_B{band}.TIF")))
        expected.append(k2 / np.log(k1 / (offset + gain * counts) + 1))
    (work / "landsat.toml").write_text("\n".join(lines))
    product = tc.open_dataset(folder, work / "landsat.toml")
    return product.brightness_temperature.where(product.quality == 0).values - expected

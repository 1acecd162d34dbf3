"""The real Jade camera and Landsat 8, calibrated as a user would. The tests use these too."""

import itertools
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


def jade_subsets(data, work, size, every=1):
    """Errors over their stated ones, after fits to `size` of the sweep's nine temperatures.

    Each fit, at one housing temperature, is judged at the temperatures that it did not see. The
    first result is of those within its range, and the second of those outside.
    """
    folder, instrument = data / "jade", work / "small-jade.toml"
    response = (folder / "response.csv").resolve().as_posix()
    instrument.write_text(
        f'name="jade"\nkind="frame"\ndetectors=2\nvalid_counts=[0, 16383]\n'
        f'[[bands]]\nname="lwir"\nresponse="{response}"'
    )
    instrument, within, outside = tc.load_instrument(instrument), [], []
    sweeps = np.loadtxt(folder / "sweep.csv", delimiter=",", skiprows=1).reshape(2, 9, 3)
    fits = itertools.product(sweeps, itertools.combinations(range(9), size))
    for sweep, chosen in itertools.islice(fits, 0, None, every):
        kelvin, seen = sweep[:, 1] + 273.15, np.isin(range(9), chosen)
        counts = np.broadcast_to(sweep[:, 2, None, None], (9, 2, 2)).astype("u2")
        series = xr.Dataset(
            {
                "counts": (("setpoint", "frame", "y", "x"), counts[seen, None]),
                "temperature": ("setpoint", kelvin[seen]),
            }
        )
        tc.lab.fit(series, work / "subset", instrument=instrument, overwrite=True)
        frames = xr.Dataset({"counts": (("frame", "y", "x"), counts)})
        scans = tc.iter_scans(frames, calibration=work / "subset", products="uncertainty")
        found, stated = np.transpose(
            [(scan.radiance[0, 0, 0], scan.radiance_uncertainty[0, 0, 0]) for scan in scans]
        )
        with np.errstate(divide="ignore"):
            ratios = (found - instrument.bands[0].radiance(kelvin)) / stated
        inside = (kelvin >= kelvin[seen].min()) & (kelvin <= kelvin[seen].max())
        within += list(ratios[inside & ~seen])
        outside += list(ratios[~inside])
    return np.array(within), np.array(outside)

"""One ECOSTRESS scan in memory, on one thread."""

from unittest import mock

import numba
import numpy as np

import tircal_stream as tc
from benchmarks import data, peer_maths
from benchmarks.timing import calling, race, show, target
from tircal_stream.calibration._jit.strips import run_whole
from tircal_stream.pipeline import in_memory

_REPEATS = 8  # for each of the suite's: a scan takes milliseconds


@numba.njit(nogil=True)
def convert_and_store(counts, radiance, temperature, quality):
    for index in range(counts.size):
        radiance[index] = temperature[index] = np.float32(counts[index])
        quality[index] = counts[index]


def tuned_numpy_scan(counts, cold, hot, kelvins, instrument, bands, polynomials):
    means = cold.mean(axis=0), hot.mean(axis=0)
    results = []
    for index, band in enumerate(bands):
        gain, offset = peer_maths.two_point(band, means[0][:, index], means[1][:, index], *kelvins)
        results.append(
            peer_maths.calibrate(
                counts[..., index].T, gain, offset, band, polynomials[index], instrument
            )
        )
    return results


def plain_numpy_scan(counts, cold, hot, kelvins, instrument, bands, polynomials):
    """The same results from plain float32 expressions, as most users would write them."""
    means, results = (cold.mean(axis=0), hot.mean(axis=0)), []
    for index, band in enumerate(bands):
        line = peer_maths.two_point(band, means[0][:, index], means[1][:, index], *kelvins)
        gain, offset = (values.astype(np.float32)[:, None] for values in line)
        image = np.ascontiguousarray(counts[..., index].T)
        quality = (image >= int(instrument.saturation_count)) * np.uint8(2)
        quality[image > int(instrument.valid_counts[1])] = 1
        quality[list(band.bad_detectors)] = 4
        radiance = offset + gain * image
        if any(band.column_offset):
            radiance += np.polyval(band.column_offset[::-1], np.arange(len(counts))).astype("f4")
        radiance = np.where(quality & 5, np.nan, radiance)
        log_term = np.log(np.float32(peer_maths.C1 / band.wavelength**5) / radiance + 1)
        kelvin = np.where(radiance > 0, 1 / np.polyval(polynomials[index], log_term), np.nan)
        quality[radiance <= 0] |= 32
        assert radiance.dtype == kelvin.dtype == np.float32
        results.append((radiance, quality, kelvin))
    return results


def recorded_kernel_calls(run):
    """The arguments with which `run` sets the fused kernel going."""
    with mock.patch.object(in_memory, "run_whole") as recorder:
        run()
    stages, lines = recorder.call_args.args
    assert len(stages) == 5
    return stages, lines


def run(_, repeats):
    names = ["tir1", "tir2", "tir3", "tir4", "tir5"]
    model = data.model(bands=names)
    instrument, bands, kelvins = model.instrument, model.bands, (293.1, 318.9)
    planes = model.earth(0)[:, 0]
    cold, hot = (np.ascontiguousarray(model.blackbody(which, 0)[:, 0].T) for which in (0, 1))
    polynomials = [peer_maths.band_polynomial(band) for band in bands]
    orders = {"image order": (planes.T, 4.5), "(column, detector, band)": (planes.T.copy(), 4)}
    out = tc.calibrate_scan(planes.T, cold, hot, *kelvins, instrument, bands=names)

    def ours(counts, out):
        return lambda: tc.calibrate_scan(counts, cold, hot, *kelvins, instrument, out, bands=names)

    def theirs(counts, peer):
        return lambda: peer(counts, cold, hot, kelvins, instrument, bands, polynomials)

    for order, (counts, goal) in orders.items():
        peers = {
            "NumPy float32, plain": theirs(counts, plain_numpy_scan),
            "NumPy float32, tuned in place": theirs(counts, tuned_numpy_scan),
        }
        ours(counts, out)()
        for peer in peers.values():
            _, quality, kelvin = zip(*peer(), strict=True)
            np.testing.assert_allclose(kelvin, out.brightness_temperature, atol=0.002)
            np.testing.assert_array_equal(quality, out.quality)
        contestants = {
            "calibrate_scan, out=": ours(counts, out),
            "calibrate_scan": ours(counts, None),
            **peers,
        }
        costs = race({name: calling(f) for name, f in contestants.items()}, repeats * _REPEATS)
        show(f"One scan, five bands ({planes.size / 1e6:.1f} Mpixel), {order}", costs)
        tuned, own = costs["NumPy float32, tuned in place"], costs["calibrate_scan, out="]
        target("out=, times NumPy in place", tuned.wall / own.wall, goal)

    calls = recorded_kernel_calls(ours(planes.T, out))
    flat = [
        array.reshape(-1)
        for array in (planes, out.radiance, out.brightness_temperature, out.quality)
    ]
    radiance = ours(planes.T, None)().radiance
    contestants = {
        "fused kernel": lambda: run_whole(*calls),
        "convert and store": lambda: convert_and_store(*flat),
        **_inverse_planck_peer(radiance, bands),
    }
    costs = race({name: calling(f) for name, f in contestants.items()}, repeats * _REPEATS)
    show("The kernel alone, on the same scan", costs)
    target(
        "share of the loop's speed",
        costs["convert and store"].wall / costs["fused kernel"].wall,
        0.75,
    )


def _inverse_planck_peer(radiance, bands):
    try:
        from pyspectral.blackbody import blackbody_rad2temp
    except ImportError:
        print("pyspectral is not installed (extra 'bench'), and is left out.")
        return {}
    per_metre = radiance * np.float32(1e6)

    def invert():
        return [
            blackbody_rad2temp(np.float32(b.wavelength * 1e-6), r)
            for b, r in zip(bands, per_metre, strict=True)
        ]

    for band, kelvin, own in zip(bands, invert(), radiance, strict=True):
        np.testing.assert_allclose(kelvin, band.model("center").temperature(own), atol=0.01)
    return {"pyspectral, inverse Planck only": invert}

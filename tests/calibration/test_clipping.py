"""Counts and views at the ends of their range, whatever the gain's sign and the counts' unit."""

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import granules, twins


def falling_scan(earth, dtype="u2", **keys):
    """One scan of a channel whose counts fall from 990, at space, as radiance rises."""
    instrument = granules.toy(
        **{"valid_counts": None, "saturation_count": None} | keys,
        detectors=1,
        cold={"space": True},
        bands=[{"name": "a", "wavelength": 3.74}],
    )
    counts, cold, hot = (np.array(row, dtype)[:, None, None] for row in (earth, [990], [600]))
    return tc.calibrate_scan(counts, cold, hot, None, 315.0, instrument)


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ({"valid_counts": [0, 1023], "gain_sign": "negative"}, [2, 0, 0, 0, 34]),
        ({"valid_counts": [0, 1023]}, [2, 0, 0, 0, 34]),
        ({"valid_counts": [0, 1023], "dtype": "f4"}, [2, 0, 0, 0, 34]),
        ({}, [2, 0, 0, 0, 32]),
        ({"gain_sign": "negative", "saturation_count": 0}, [2, 0, 0, 0, 32]),
        ({"gain_sign": "negative", "saturation_count": 1023}, [2, 0, 0, 0, 34]),
        (
            {"valid_counts": [0, 1023], "gain_sign": "negative", "saturation_count": 8},
            [2, 2, 0, 0, 34],
        ),
    ],
)
def test_a_fire_clips_at_the_low_end_when_gain_is_negative(keys, flags):
    assert falling_scan([0, 8, 9, 700, 1023], **keys).quality.ravel().tolist() == flags


def test_one_tdi_read_at_zero_makes_the_sum_a_bound():
    counts, *rest = (values[0] for values in granules.arrays(tdi=4).values())
    counts[3, 2, 1, 2] = 0
    quality = tc.calibrate_scan(counts, *rest, granules.toy()).quality
    assert np.argwhere(quality & 2).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("limit", "sign", "wells"),
    [
        ("saturation_count = 16383", 1, [16383, 12000]),
        ("", 1, [14000, 12000]),
        ("valid_counts = [0, 16383]", -1, [14000, 12000]),
    ],
)
def test_each_band_of_a_series_has_its_own_clip_level(tmp_path, tircal, limit, sign, wells):
    bands = '[[bands]]\nname="a"\nwavelength=4.0\n[[bands]]\nname="b"\nwavelength=4.8'
    (tmp_path / "i.toml").write_text(f'name="m"\ndetectors=16\n{limit}\n{bands}')
    instrument, random = tc.load_instrument(tmp_path / "i.toml"), np.random.default_rng(0)

    def counts(kelvin, width):
        radiance = np.stack([twins.radiance(band, kelvin) for band in instrument.bands], -1)
        signal = random.normal(1000 + 25 * radiance[:, None, None], 1, (len(kelvin), width, 16, 2))
        filled = np.minimum(np.rint(signal), wells)
        return (filled if sign > 0 else 16383 - filled).astype("u2")

    kelvin = np.array([300.0, 400, 450, 500, 550, 600, 650, 700, 750, 800])
    series = zarr.create_group(tmp_path / "series")
    granules.put(series, "counts", counts(kelvin, 64))
    granules.put(series, "temperature", kelvin)
    fit = ("lab", "fit", tmp_path / "series", tmp_path / "cal", "--instrument", tmp_path / "i.toml")
    assert tircal(*fit).code == 0
    assert zarr.open_group(tmp_path / "cal").attrs["tircal_calibration"] == 2

    # At 655 K band a lies above band b's clip level, and below its own.
    scene = np.array([600.0, 655, 900])
    members = {"counts": counts(scene, 9)}
    for name, blackbody in (("cold", np.full(3, 280.0)), ("hot", np.full(3, 330.0))):
        members |= {f"{name}_counts": counts(blackbody, 64), f"{name}_temperature": blackbody}
    granules.write(tmp_path / "raw", members)
    scans = list(tc.iter_scans(tmp_path / "raw", instrument, calibration=tmp_path / "cal"))
    assert [np.unique(scan.quality[0]).tolist() for scan in scans] == [[0], [0], [2]]
    assert [np.unique(scan.quality[1]).tolist() for scan in scans] == [[0], [2], [2]]
    assert scans[1].brightness_temperature[0].mean() == pytest.approx(655, abs=0.3)


def hot_row_near_the_top(mean):
    """A scan whose hot views have 6 counts of noise about `mean`, and clip at 1023."""
    random = np.random.default_rng(0)
    instrument = granules.toy(detectors=64, valid_counts=[0, 1023], saturation_count=1023)
    cold, hot = (
        np.rint(random.normal(level, 6, (256, 64, 2))).clip(0, 1023).astype("u2")
        for level in (500, mean)
    )
    return tc.calibrate_scan(np.full((1, 64, 2), mean - 10), cold, hot, 290.0, 320.0, instrument)


@pytest.mark.parametrize("mean", [1025, 1030, 1040])
def test_views_that_mostly_clip_give_no_level(mean):
    assert (hot_row_near_the_top(mean).quality & 8).all()


def test_a_clipped_tail_stays_in_the_mean():
    """A fifth of the views clip. Leaving them out would cost 2.3 counts; keeping them costs 0.8."""
    scan = hot_row_near_the_top(1018)
    ends = twins.radiance(granules.toy().bands[1], [290.0, 320.0])
    counts_off = (scan.radiance[1].mean() - ends[0]) / (ends[1] - ends[0]) * 518 - 508
    assert not scan.quality.any()
    assert 0 < counts_off < 1.1


@pytest.mark.parametrize("noise", [0.2, 8])
@pytest.mark.parametrize("volts", [1 / 4000, 1e-9, 1000])
def test_counts_in_any_unit_give_the_same_temperatures(noise, volts):
    instrument = granules.toy(valid_counts=None, saturation_count=None)
    random = np.random.default_rng(0)
    counts, cold, hot = (
        np.rint(random.normal(level, noise, (32, 8, 2))) for level in (8000, 6000, 8000)
    )
    hot[3, 1] += 4000
    whole = tc.calibrate_scan(*(a.astype("u2") for a in (counts, cold, hot)), 290, 320, instrument)
    scaled = tc.calibrate_scan(counts * volts, cold * volts, hot * volts, 290, 320, instrument)
    assert not scaled.quality.any()
    assert abs(scaled.brightness_temperature[:, 1].mean() - 320) < 0.05
    np.testing.assert_allclose(
        scaled.brightness_temperature, whole.brightness_temperature, atol=1e-3
    )


def test_volts_are_packed_as_finely_as_counts(tmp_path):
    members = granules.arrays()
    granules.write(
        tmp_path / "raw", {k: v / 4000 if "counts" in k else v for k, v in members.items()}
    )
    instrument = granules.toy(valid_counts=[0, 8], saturation_count=None)
    tc.calibrate(tmp_path / "raw", tmp_path / "out", instrument=instrument, packed=True)
    stored = zarr.open_array(tmp_path / "out/radiance")
    radiance = stored[...] * stored.attrs["scale_factor"] + stored.attrs["add_offset"]
    np.testing.assert_allclose(radiance, twins.chain(members, instrument)["radiance"], atol=1e-3)

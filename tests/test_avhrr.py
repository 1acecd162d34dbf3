"""AVHRR level-1b files, against pygac's own calibration of them."""

import gzip
import sys
import warnings

import numpy as np
import pygac
import pytest
import xarray as xr
from pygac import gac_klm, klm_reader, lac_klm
from pygac.calibration.noaa import Calibrator, calibrate_thermal

import tircal_stream as tc
from tests.granules import assert_same, read

NAME = "NSS.GHRR.TN.D80003.S1147.E1332.B0630506.GC"
FIRST_RECORD, RECORD_BYTES = 6440, 3220


@pytest.fixture
def level_1b(real_data):
    return real_data / "avhrr_tirosn" / NAME


def parsed(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reader = pygac.get_reader_class(path)(adjust_clock_drift=False)
        reader.read(path)
        return reader, Calibrator(reader.spacecraft_name)


def test_a_real_file_needs_nothing_else(level_1b, tircal, tmp_path):
    result = tircal("calibrate", level_1b, tmp_path / "out")
    assert result.code == 0
    assert "16 usable scans of the 12,660" in result.err
    product = xr.open_zarr(tmp_path / "out")
    assert product.band.values.tolist() == ["ch3", "ch4"]
    expected = np.load(level_1b.with_name("pygac_temperature.npy"))[1]
    # pygac averages three thermometers at a time in so short a file, and we all four.
    np.testing.assert_allclose(product.brightness_temperature[1], expected, atol=0.15)
    assert not product.quality[1].any()
    east, north = parsed(level_1b)[0].get_lonlat()
    np.testing.assert_allclose(product.radiance.latitude, north, atol=1e-3)
    np.testing.assert_allclose(product.radiance.longitude, east, atol=1e-3)
    first = np.datetime64("1980-01-03T11:47:15.469")
    assert abs(product.scan_time.values[0] - first) < np.timedelta64(1, "ms")
    assert tc.info(level_1b).instrument == "avhrr-tirosn"


def test_gzip_and_a_prefix_change_nothing(level_1b, tmp_path):
    packed = tmp_path / f"0123.{NAME}.gz"
    packed.write_bytes(gzip.compress(level_1b.read_bytes()))
    tc.calibrate(level_1b, tmp_path / "plain")
    tc.calibrate(packed, tmp_path / "out")
    assert_same(read(tmp_path / "out"), read(tmp_path / "plain"))


def test_the_files_own_flags_are_heeded(level_1b, tmp_path):
    data = bytearray(level_1b.read_bytes())
    for scan, bit in ((3, 31), (7, 27), (11, 26)):  # fatal, no calibration, no location
        data[FIRST_RECORD + scan * RECORD_BYTES + 8] |= 1 << (bit - 24)
    (tmp_path / NAME).write_bytes(data)
    tc.calibrate(tmp_path / NAME, tmp_path / "out")
    product = read(tmp_path / "out")
    flags = np.bitwise_or.reduce(product["quality"][1], axis=1)
    assert {int(scan): flags[scan] for scan in np.flatnonzero(flags)} == {3: 1, 7: 16}
    assert np.flatnonzero(np.isnan(product["latitude"]).all(axis=1)).tolist() == [3, 11]


@pytest.mark.parametrize("size", [0, 100, FIRST_RECORD + 100])
def test_a_file_without_a_whole_scan_is_refused(level_1b, tircal, tmp_path, size):
    (tmp_path / NAME).write_bytes(level_1b.read_bytes()[:size])
    assert tircal("calibrate", tmp_path / NAME, tmp_path / "out").refuses("truncated")


def test_the_extra_is_named(level_1b, tircal, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygac", None)
    assert tircal("calibrate", level_1b, tmp_path / "out").refuses('pip install ".[avhrr]"')


def write_klm(path, module, mode, columns, scans=70):
    """A NOAA-18 file, in pygac's own record types. Channel 3 is at 1.6 um from scan 60."""
    random, lines = np.random.default_rng(0), np.zeros(scans, module.scanline)
    header = np.zeros((), klm_reader.header)
    header["data_set_name"] = f"NSS.{mode}.NN.D10100.S1200.E1201.B2520000.GC"
    header["noaa_spacecraft_identification_code"], header["count_of_data_records"] = 7, scans
    header["start_of_data_set_year"] = lines["scan_line_year"] = 2010
    header["start_of_data_set_day_of_year"] = lines["scan_line_day_of_year"] = 100
    header["start_of_data_set_utc_time_of_day"] = 43_200_000
    lines["scan_line_number"] = numbers = np.arange(1, scans + 1)
    lines["scan_line_utc_time_of_day"] = 43_200_000 + (numbers - 1) * (
        500 if columns < 500 else 167
    )
    lines["scan_line_bit_field"][60:] = 1
    lines["telemetry"]["PRT"] = np.array([0, 230, 232, 228, 231])[(numbers + 2) % 5, None]
    lines["back_scan"] = (
        random.normal([780, 420, 400], 1, (scans, 10, 3)).round().reshape(scans, -1)
    )
    space = random.normal([40, 40, 990, 985, 995], 1, (scans, 10, 5))
    lines["space_data"] = space.round().reshape(scans, -1)
    words = random.integers(400, 900, (*lines["sensor_data"].shape, 3))
    lines["sensor_data"] = (words << [20, 10, 0]).sum(axis=-1)
    lines["earth_location"]["lats"] = 10_000 * (60 + numbers[:, None] / 100)
    lines["earth_location"]["lons"] = 10_000 * ((np.linspace(170, 190, 51) + 180) % 360 - 180)
    path.write_bytes(header.tobytes().ljust(lines.itemsize, b"\0") + lines.tobytes())


@pytest.mark.parametrize(
    ("module", "mode", "columns"), [(gac_klm, "GHRR", 409), (lac_klm, "LHRR", 2048)]
)
def test_the_later_satellites_under_any_file_name(tmp_path, module, mode, columns):
    write_klm(path := tmp_path / "orbit.l1b", module, mode, columns)
    summary = tc.calibrate(path, tmp_path / "out", products="uncertainty")
    product, (reader, constants) = read(tmp_path / "out"), parsed(path)
    assert (summary.instrument, summary.bands) == ("avhrr-noaa18", ["ch3", "ch4", "ch5"])
    for index in range(3):
        thermometer, blackbody, space = reader.get_telemetry()
        expected = calibrate_thermal(
            reader.get_counts()[..., 3 + index],
            thermometer,
            blackbody[:, index],
            space[:, index],
            reader.scans["scan_line_number"],
            3 + index,
            constants,
        )
        found = product["brightness_temperature"][index]
        np.testing.assert_allclose(found[:60], expected[:60], atol=0.03)
    assert np.argwhere(product["quality"].any(axis=2)).tolist() == [[0, n] for n in range(60, 70)]
    assert np.abs(product["longitude"]).min() > 169
    np.testing.assert_allclose(product["latitude"][9], 60.1, atol=1e-3)

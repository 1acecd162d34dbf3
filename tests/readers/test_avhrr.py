"""AVHRR level-1b files, against pygac's own calibration of them."""

import functools
import gzip
import http.server
import sys
import threading
import tracemalloc
import warnings

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr
from pygac.calibration.noaa import Calibrator, calibrate_solar
from pygac.correct_tsm_issue import get_tsm_idx

import tircal_stream as tc
from tests.avhrr_files import KINDS, Orbit, parsed, pygac_kelvin
from tests.granules import assert_same, read

# pygac says so the first time that a test asks for its constants.
pytestmark = pytest.mark.filterwarnings("ignore:Using CoeffStatus:RuntimeWarning")

NAME = "NSS.GHRR.TN.D80003.S1147.E1332.B0630506.GC"
FIRST_RECORD, RECORD_BYTES = 6440, 3220


@pytest.fixture
def level_1b(real_data):
    return real_data / "avhrr_tirosn" / NAME


def test_a_real_file_needs_nothing_else(level_1b, tircal, tmp_path):
    result = tircal("calibrate", level_1b, tmp_path / "out")
    assert result.code == 0
    assert "16 usable scans of the 12,660" in result.err
    product = xr.open_zarr(tmp_path / "out")
    assert product.band.values.tolist() == ["ch3", "ch4"]
    expected = np.load(level_1b.with_name("pygac_temperature.npy"))
    np.testing.assert_array_equal(product.quality == 0, np.isfinite(expected))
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


@pytest.fixture
def calibrated(tmp_path):
    """The summary and the product, of an `Orbit` or of a file."""

    def calibrate(raw, **options):
        raw = raw.write(tmp_path / "orbit.l1b") if isinstance(raw, Orbit) else raw
        summary = tc.calibrate(raw, tmp_path / "out", overwrite=True, **options)
        return summary, read(tmp_path / "out")

    return calibrate


def flagged_scans(product, band):
    flags = np.bitwise_or.reduce(product["quality"][band], axis=1)
    return {int(scan): flags[scan] for scan in np.flatnonzero(flags)}


@pytest.mark.parametrize("kind", KINDS)
def test_each_format_agrees_with_pygac_under_any_file_name(tmp_path, calibrated, kind):
    orbit = Orbit(kind)
    summary, product = calibrated(orbit, products="uncertainty")
    assert summary.instrument == f"avhrr-{orbit.satellite}"
    assert (summary.bands, summary.warnings) == (["ch3", "ch4", "ch5"], [])
    expected = pygac_kelvin(tmp_path / "orbit.l1b")
    np.testing.assert_allclose(product["brightness_temperature"], expected, atol=0.03)
    assert not product["quality"].any()
    assert np.abs(product["longitude"]).min() > 169
    np.testing.assert_allclose(product["latitude"][10], 60.1, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "channels", "length", "stated"),
    [
        ("pod-gac", (1, 2, 3, 4, 5), 4540, b"16"),
        ("pod-gac", (4,), 1268, b"16"),
        ("pod-lac", (2, 3, 5), 12736, b"  "),
        ("pod-lac", (1, 2, 3, 4, 5), 20928, b"  "),
        ("klm-gac", (4, 5), 3176, b"16"),
        ("klm-gac", (1, 2, 3, 4, 5), 5632, None),
        ("klm-lac", (1, 3, 4, 5), 18432, b"16"),
    ],
)
def test_unpacked_words_give_what_packed_ones_do(
    tmp_path, calibrated, kind, channels, length, stated
):
    orbit = Orbit(kind, range(1, 13))
    path = orbit.write(tmp_path / "unpacked.l1b", 16, channels, length, stated)
    summary, product = calibrated(path)
    assert summary.bands == [f"ch{channel}" for channel in channels if channel > 2]
    assert_same(product, calibrated(orbit, bands=summary.bands)[1])
    if stated == b"16":  # GDAL bears out that the file is laid out as NOAA's are
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as image:
            counts = image.read(len(channels))
        expected = orbit.earth[..., channels[-1] - 1]
        assert any(np.array_equal(each, expected) for each in (counts, counts[::-1, ::-1]))


@pytest.mark.parametrize(
    ("kind", "layout", "cause"),
    [
        ("klm-gac", (8, (1, 2, 3, 4, 5), 3584, b"08"), "has 8-bit words"),
        ("pod-lac", (8, (4,), 2496, b"08"), "has 8-bit words"),
        ("pod-gac", (8, (1, 2, 3, 4, 5), 2496, None), "may also have 8-bit words"),
        ("klm-gac", (16, (4, 5), 3176, None), "or lack channels"),
        ("klm-lac", (16, (1, 2, 3, 4, 5), 22528, b"10"), "not where words of 10 bits"),
        ("klm-gac", (16, (1, 2), 3176, b"16"), "no thermal channel"),
        ("pod-gac", (10, (3, 4), None, b"10"), "channels 3, 4 alone"),
    ],
)
def test_other_layouts_are_refused_with_the_cause(tmp_path, kind, layout, cause):
    path = Orbit(kind).write(tmp_path / "orbit.l1b", *layout)
    with pytest.raises(tc.InputError, match=cause):
        tc.info(path)


def test_headers_and_padding_are_no_scans(tmp_path, calibrated):
    for kind in ("pod-gac", "klm-gac"):
        orbit = Orbit(kind, range(1, 12))
        clean, size = calibrated(orbit)[1], orbit.records.itemsize
        data = bytearray(orbit.write(path := tmp_path / "ordered.l1b", stated=b"10").read_bytes())
        if orbit.is_klm:
            data[512 + 15] = 2  # header records
            data[512 + size : 512 + size] = bytes(size)
        else:
            data += data[-size:]
        path.write_bytes(data)
        summary, product = calibrated(path)
        assert_same(product, clean)
        assert not summary.warnings


@pytest.mark.parametrize("kind", KINDS)
def test_each_thermometer_gets_its_own_polynomial(calibrated, kind):
    """NOAA-7's polynomials differ by 0.8 K. The cycle starts afresh after the gap."""
    orbit = Orbit(kind, np.r_[1:31, 400:430], "noaa7" if "pod" in kind else None)
    orbit.turns[30:] = np.roll(orbit.turns[30:], 2)
    polynomials = Calibrator(orbit.satellite).d.T
    kelvin = np.array([np.polynomial.polynomial.polyval(np.arange(1024), p) for p in polynomials])
    counts = np.abs(kelvin - np.array([0, 289.9, 289.9, 289.9, 290.3])[:, None]).argmin(axis=1)
    orbit.thermometer = counts[orbit.turns]
    summary, product = calibrated(orbit)
    expected = kelvin[range(1, 5), counts[1:]].mean()
    np.testing.assert_allclose(product["hot_temperature"], expected, atol=1e-4)
    assert not summary.warnings


@pytest.mark.parametrize("kind", ["pod-gac", "klm-lac"])
def test_gaps_and_corrupt_stamps_cost_no_scan(calibrated, kind):
    orbit = Orbit(kind, np.r_[1:41, 43:60, 16_000:16_020])
    clean = calibrated(orbit)[1]
    assert clean["quality"].shape[1] == 77
    assert not clean["quality"].any()
    orbit.numbers[[0, 30]] ^= 32
    orbit.times[50] -= np.timedelta64(4096, "ms")
    summary, product = calibrated(orbit)
    assert_same(product, clean, ["quality"])
    np.testing.assert_allclose(product["radiance"], clean["radiance"], rtol=1e-6)
    np.testing.assert_allclose(product["scan_time"], clean["scan_time"], rtol=0, atol=1.1e-3)
    assert [each[:27] for each in summary.warnings] == [
        "Took the time of 1 scan fro",
        "Ignored a corrupt line numb",
    ]


def test_a_blank_record_is_missing_and_a_repeated_one_is_kept(tmp_path, calibrated):
    orbit = Orbit(lines=np.r_[1:41, 36:66])
    data, size = bytearray(orbit.write(path := tmp_path / "a.l1b").read_bytes()), 4608
    data[11 * size : 12 * size] = bytes(size)
    path.write_bytes(data)
    summary, product = calibrated(path)
    assert flagged_scans(product, 1) == {10: 1}
    assert np.flatnonzero(np.isnan(product["scan_time"])).tolist() == [10]
    assert "both line number and time are corrupt" in summary.warnings[0]
    assert "goes back or stands still at 1 scan" in summary.warnings[1]


@pytest.mark.parametrize(
    ("kind", "garbling", "harmless"),
    [
        ("pod-gac", (31, 24, 23, 19), (29, 25, 22, 20)),
        ("klm-gac", (31, 24, 20, 0), (29, 23, 21, 8)),
    ],
)
def test_frames_out_of_sync_are_missing(calibrated, kind, garbling, harmless):
    orbit = Orbit(kind)
    orbit.indicators[10:18] = [1 << bit for bit in (*garbling, *harmless)]
    summary, product = calibrated(orbit)
    assert flagged_scans(product, 2) == dict.fromkeys(range(10, 14), 1)
    assert "marks 4 scans as unusable" in summary.warnings[0]


def test_klms_flags_for_single_channels_and_for_the_location(calibrated):
    orbit = Orbit()
    orbit.records["calibration_quality_flags"][10:16, 1] = [128, 64, 32, 16, 4, 2]
    orbit.records["scan_line_quality_flags"]["earth_location_problem_code"][20:23] = [128, 16, 32]
    product = calibrated(orbit)[1]
    flagged = [flagged_scans(product, band) for band in range(3)]
    assert flagged == [{}, dict.fromkeys(range(10, 14), 16), {}]
    assert np.flatnonzero(np.isnan(product["latitude"]).any(axis=1)).tolist() == [20, 21]


@pytest.mark.parametrize(("kind", "bits"), [("pod-gac", 1 << 17), ("klm-gac", 1 << 4)])
def test_a_sunlit_blackbody_gives_way_to_the_usual_gain(calibrated, kind, bits):
    """By less than `gain_tolerance`, and for most of the file, so that only the flag can tell."""
    orbit, sunlit = Orbit(kind, range(1, 301)), slice(60, 260)
    clean = calibrated(orbit)[1]["brightness_temperature"]
    orbit.indicators[sunlit] = bits
    orbit.blackbody[sunlit, :, 1] -= np.rint(7 * np.sin(np.linspace(0, np.pi, 200)))[:, None]
    summary, product = calibrated(orbit)
    flagged = [flagged_scans(product, band) for band in range(3)]
    assert flagged == [{}, dict.fromkeys(range(60, 260), 16), {}]
    error = np.abs(product["brightness_temperature"] - clean)
    assert error.max() < 0.3  # the sunlight is worth 0.7 K
    assert error[product["quality"] == 0].max() < 0.02
    assert "200 scans for sunlight" in summary.warnings[0]


@pytest.mark.parametrize(
    "options", [{}, {"bands": "ch3"}, {"products": "coefficients"}, {"scans": "25:190"}]
)
def test_channel_3a_is_missing_by_design(calibrated, options):
    orbit, day = Orbit(lines=range(1, 201)), slice(30, 180)
    orbit.records["scan_line_bit_field"][day] = [2, *[1] * 148, 2]
    orbit.blackbody[day, :, 0], orbit.space[day, :, 2] = 0, 40
    summary, product = calibrated(orbit, **options)
    assert (summary.verdict, summary.warnings) == ("healthy", [])
    if not options:
        assert flagged_scans(product, 0) == dict.fromkeys(range(30, 180), 1)
        assert not product["quality"][1:].any()
        orbit.indicators[40:44] = 1 << 31
        assert calibrated(orbit)[0].verdict == "attention"


@pytest.mark.parametrize(
    ("kind", "satellite", "start"),
    [("klm-gac", "noaa15", "2001-02-03T12"), ("pod-lac", "noaa14", "2001-10-25T12")],
)
def test_the_scan_motors_noise_is_masked_as_pygac_masks_it(
    tmp_path, calibrated, kind, satellite, start
):
    orbit = Orbit(kind, satellite=satellite, start=start)
    orbit.earth[40:48, 330:400] = np.random.default_rng(1).integers(300, 900, (8, 70, 5))
    summary, product = calibrated(orbit)  # LAC's second chunk starts at scan 48
    day, constants = orbit.start.item().timetuple(), Calibrator(satellite)
    visible = [
        calibrate_solar(orbit.earth[..., n] * 1.0, n, day.tm_year, day.tm_yday, constants)
        for n in (0, 1)
    ]
    spoilt = np.zeros(orbit.earth.shape[:2], bool)
    spoilt[get_tsm_idx(*visible, *pygac_kelvin(tmp_path / "orbit.l1b")[1:])] = True
    assert spoilt[40:48, 330:400].mean() > 0.95
    assert spoilt[48].any()
    assert ((product["quality"] == 1) != spoilt).sum(axis=(1, 2)).max() <= 2
    assert "scan motor" in summary.warnings[0]

    orbit.times += np.timedelta64(2000, "D")
    assert not (calibrated(orbit)[1]["quality"] == 1).any()


def test_a_compressed_file_that_is_cut_short_gives_its_scans(tmp_path, calibrated):
    whole = gzip.compress(Orbit().write(tmp_path / "orbit.l1b").read_bytes())
    (path := tmp_path / "orbit.gz").write_bytes(whole[: len(whole) // 2])
    summary, product = calibrated(path)
    assert 30 < summary.scans < 40
    assert not product["quality"].any()
    assert "truncated" in summary.warnings[0]
    path.write_bytes(whole[:-8] + bytes(8))
    with pytest.raises(tc.InputError, match="CRC"):
        calibrated(path)


def test_a_remote_file_gives_the_same(tmp_path, calibrated):
    """Python's web server ignores requests for a part of a file."""
    clean = calibrated(orbit := Orbit())[1]
    data = orbit.write(tmp_path / orbit.name).read_bytes()
    fsspec.filesystem("memory").pipe(f"/avhrr/{orbit.name}", data)
    assert_same(calibrated(f"memory://avhrr/{orbit.name}")[1], clean)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            product = calibrated(f"http://127.0.0.1:{server.server_port}/{orbit.name}")[1]
        finally:
            server.shutdown()
    assert_same(product, clean)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_large_file_is_not_held_in_memory(tmp_path, monkeypatch, compressed):
    path = Orbit(lines=range(1, 101)).write(tmp_path / "orbit.l1b")
    tc.info(path)  # pygac's imports are not the file's
    data = path.read_bytes()
    with gzip.open(path, "wb", 0) if compressed else open(path, "wb") as file:
        file.writelines([data, *[data[4608:]] * 99])  # 46 MB
    tracemalloc.start()
    try:
        with pytest.raises(tc.InputError, match="max-memory"):
            tc.calibrate(path, tmp_path / "out", max_memory="200MB")
        assert tracemalloc.get_traced_memory()[1] < 16e6
    finally:
        tracemalloc.stop()
    monkeypatch.setattr("tircal_stream.limits.AVHRR_SCANS", 1000)
    with pytest.raises(tc.InputError, match="above the limit of 1,000"):
        tc.info(path)

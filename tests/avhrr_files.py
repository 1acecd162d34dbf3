"""AVHRR level-1b files in pygac's own record types, and pygac's calibration of them."""

import warnings

import numpy as np
import pygac
from pygac import gac_klm, gac_pod, klm_reader, lac_klm, lac_pod, pod_reader
from pygac.calibration.noaa import Calibrator, calibrate_thermal

KINDS = ["pod-gac", "pod-lac", "klm-gac", "klm-lac"]
_RECORDS = dict(zip(KINDS, (gac_pod, lac_pod, gac_klm, lac_klm), strict=True))
_SATELLITES = {"noaa7": (4, "NC"), "noaa14": (3, "NJ"), "noaa15": (4, "NK"), "noaa18": (7, "NN")}


def packed(counts, words):
    flat = np.zeros((len(counts), 3 * words), np.uint32)
    flat[:, : counts[0].size] = counts.reshape(len(counts), -1)
    return flat[:, 0::3] << 20 | flat[:, 1::3] << 10 | flat[:, 2::3]


class Orbit:
    """Change the arrays, or the `records`' other fields, and then `write` it.

    `lines` are the instrument's own, so those that are left out make a gap.
    """

    def __init__(self, kind="klm-gac", lines=range(1, 71), satellite=None, start=None):
        self.is_klm, self.is_gac = kind.startswith("klm"), kind.endswith("gac")
        self.satellite = satellite or ("noaa18" if self.is_klm else "noaa14")
        self.start = np.datetime64(start or ("2010-04-10T12" if self.is_klm else "1998-04-10T12"))
        self.numbers, scans = np.array(lines), len(lines)
        elapsed = (self.numbers - self.numbers[0]) * (500 if self.is_gac else 500 / 3)
        self.times = self.start + elapsed.round().astype("m8[ms]")
        # The instrument reads a thermometer in each of its lines, and GAC keeps every third.
        self.turns = (self.numbers * (3 if self.is_gac else 1) + 2) % 5
        self.thermometer = np.array([0, 230, 232, 228, 231])[self.turns]
        random, columns = np.random.default_rng(0), 409 if self.is_gac else 2048
        self.blackbody = random.normal([780, 420, 400], 1, (scans, 10, 3)).round()
        self.space = random.normal([40, 40, 990, 985, 995], 1, (scans, 10, 5)).round()
        ramp = np.linspace(0, 100, columns).astype(np.uint16)[:, None]
        self.earth = random.integers(0, 3, (scans, columns, 5), np.uint16) + ramp
        self.earth += np.array([200, 200, 760, 450, 430], np.uint16)
        self.records = np.zeros(scans, _RECORDS[kind].scanline)
        self.indicators = self.records[
            "quality_indicator_bit_field" if self.is_klm else "quality_indicators"
        ]
        points, per_degree = self.records["earth_location"], 10_000 if self.is_klm else 128
        points["lats"] = per_degree * (60 + np.arange(scans)[:, None] % 1000 / 100)
        points["lons"] = per_degree * ((np.linspace(170, 190, 51) + 180) % 360 - 180)

    def _header(self):
        code, letters = _SATELLITES[self.satellite]
        year, day, of_day = _date(self.start.astype("M8[ms]"))
        mode = "GHRR" if self.is_gac else "LHRR"
        self.name = f"NSS.{mode}.{letters}.D{year % 100:02}{day:03}.S1200.E1201.B2520000.GC"
        header = np.zeros((), klm_reader.header if self.is_klm else pod_reader.header3)
        header["data_set_name"], header["noaa_spacecraft_identification_code"] = self.name, code
        if self.is_klm:
            header["data_type_code"] = 2 if self.is_gac else 1
            header["count_of_data_records"] = len(self.records) % 2**16
            header["start_of_data_set_year"], header["start_of_data_set_day_of_year"] = year, day
            header["start_of_data_set_utc_time_of_day"] = of_day
        else:
            header["data_type_code"] = 32 if self.is_gac else 16
            header["number_of_scans"] = len(self.records) % 2**16
            header["start_time"] = _time_code(year, day, of_day)
        return header.tobytes()

    def _fill(self):
        records, scans, date = self.records, len(self.records), _date(self.times)
        records["scan_line_number"] = self.numbers
        records["sensor_data"] = packed(self.earth, records["sensor_data"].shape[1])
        blackbody, space = self.blackbody.reshape(scans, -1), self.space.reshape(scans, -1)
        if self.is_klm:
            for field, values in zip(("year", "day_of_year", "utc_time_of_day"), date, strict=True):
                records[f"scan_line_{field}"] = values
            records["telemetry"]["PRT"] = self.thermometer[:, None]
            records["back_scan"], records["space_data"] = blackbody, space
        else:
            words = np.zeros((scans, 105))
            words[:, 17:20] = self.thermometer[:, None]
            words[:, 22:52], words[:, 52:102] = blackbody, space
            records["time_code"], records["telemetry"] = _time_code(*date), packed(words, 35)

    def write(self, path, bits=10, channels=(1, 2, 3, 4, 5), length=None, stated=None):
        """`length` is that of an unpacked record, and `stated` the archive header's word size."""
        self._fill()
        header, length = self._header(), length or self.records.itemsize
        rows = self.records.view(np.uint8).reshape(len(self.records), -1)
        if bits != 10:
            earth = self.earth[..., [channel - 1 for channel in channels]].reshape(len(rows), -1)
            words = earth.astype(">u2", order="C") if bits == 16 else (earth >> 2).astype("u1")
            before = self.records.dtype.fields["sensor_data"][1]
            rows = np.hstack([rows[:, :before], words.view(np.uint8)])
            rows = np.pad(rows, ((0, 0), (0, length - rows.shape[1])))
        archive = bytearray(b" " * (0 if stated is None else 512 if self.is_klm else 122))
        if archive:
            archive[30:72], archive[117:119] = self.name.encode(), stated
            archive[97:117] = bytes(b"NY"[n in channels] for n in range(1, 21))
            if self.is_klm:
                archive[161:174] = b"NOAA Level 1b"
        header_records = 2 if self.is_gac and not self.is_klm else 1
        with open(path, "wb") as file:
            file.write(archive + header.ljust(header_records * length, b"\0"))
            rows.tofile(file)
        return path


def _date(times):
    years, days = times.astype("M8[Y]"), times.astype("M8[D]")
    return years.astype(int) + 1970, (days - years).astype(int) + 1, (times - days).astype(int)


def _time_code(year, day, of_day):
    return np.stack([year % 100 << 9 | day, of_day >> 16, of_day & 65535], axis=-1)


def parsed(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reader = pygac.get_reader_class(path)(adjust_clock_drift=False)
        reader.read(path)
        return reader, Calibrator(reader.spacecraft_name)


def pygac_kelvin(path):
    """(channel 3 to 5, scan, column)"""
    reader, constants = parsed(path)
    thermometer, blackbody, space = reader.get_telemetry()
    counts, numbers = reader.get_counts()[..., -3:], reader.scans["scan_line_number"]
    return np.array(
        [
            calibrate_thermal(
                counts[..., n], thermometer, blackbody[:, n], space[:, n], numbers, 3 + n, constants
            )
            for n in range(3)
        ]
    )

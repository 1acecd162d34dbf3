"""The noise that failing scan motors put into images of NOAA-14, 15 and 16, from 2001 to 2004.

pygac lists the periods, and has the test: a pixel is spoilt if the differences between channels 1
and 2, and between channels 4 and 5, both scatter among the 3 x 3 pixels around it.
"""

from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask, finite_median
from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.readers.avhrr.records import Level1bFile

_CHANNELS = (1, 2, 4, 5)
_COUNTS = 1024
_SAMPLE_SCANS = 101


def in_motor_period(file: Level1bFile, times: NDArray[np.datetime64]) -> Mask:
    listed = np.zeros(len(times), bool)
    for period in file.reader.tsm_affected_intervals.get(file.spacecraft_code, ()):
        start, end = np.array(period, times.dtype)
        listed |= (times >= start) & (times <= end)
    return listed


class MotorNoise:
    """The test is of scatter alone, so one rough calibration serves for the whole file."""

    def __init__(
        self, file: Level1bFile, constants: Any, date: datetime, readings: Floats, sound: Mask
    ) -> None:
        """`readings` are the thermometers', and `sound` are the scans that have usable views."""
        from pygac.calibration.noaa import calibrate_solar, calibrate_thermal

        if not set(_CHANNELS) <= set(file.channels):
            raise InputError(
                f"{file.label} is of a period in which the scan motor failed, and the spoilt "
                "pixels can be found only with channels 1, 2, 4 and 5. Order it with all channels."
            )
        self._places = [file.channels.index(channel) for channel in _CHANNELS]
        counts, day = np.arange(float(_COUNTS)), date.timetuple()
        self._tables = [
            calibrate_solar(counts, index, day.tm_year, day.tm_yday, constants) for index in (0, 1)
        ]

        scans = np.flatnonzero(sound) if sound.any() else np.arange(len(sound))
        sample = scans[:: len(scans) // _SAMPLE_SCANS + 1].tolist()
        records = np.concatenate([file.records(slice(scan, scan + 1)) for scan in sample])
        _, blackbody, space = (np.median(each, axis=(0, 1)) for each in file.telemetry(records))
        cycle = np.r_[0, np.full(4, finite_median(readings.ravel(), 0))]
        lines, steady = np.arange(len(cycle)), np.ones(len(cycle))
        for channel in (4, 5):
            views = blackbody[channel - 3] * steady, space[channel - 3] * steady
            with np.errstate(all="ignore"):
                kelvin = calibrate_thermal(
                    np.outer(steady, counts), cycle.copy(), *views, lines, channel, constants
                )
            self._tables.append(kelvin[0])

    def find(self, counts: NDArray[np.uint16], garbled: Mask) -> Mask:
        """The spoilt pixels of (scan, column, channel) counts."""
        from pygac.correct_tsm_issue import get_tsm_idx

        images = [
            np.where(garbled[:, None], np.nan, table.take(counts[..., place], mode="clip"))
            for table, place in zip(self._tables, self._places, strict=True)
        ]
        spoilt = np.zeros(counts.shape[:2], bool)
        spoilt[get_tsm_idx(*images)] = True
        return spoilt

"""What the quality flags of an AVHRR level-1b file say of each scan."""

from typing import NamedTuple

import numpy as np

from tircal_stream.arraymath import Mask
from tircal_stream.readers.avhrr.records import Level1bFile, Records

# A frame that slipped, lost its lock or was overwritten has other bits in place of its counts.
_GARBLED = ("FATAL_FLAG", "BIT_SYNC_STATUS", "BIT_SLIPPAGE", "PSEUDO_NOISE")
_TIE_POINTS = 51
_POD_TIE_POINTS = "number_of_meaningful_zenith_angles_and_earth_location_appended"
# KLM's flags for each channel:
_NOT_CALIBRATED, _QUESTIONABLE, _BAD_BLACKBODY, _BAD_SPACE = 1 << 7, 1 << 6, 1 << 5, 1 << 4
# KLM's codes for a problem with the calibration, and with the location:
_BAD_THERMOMETER = 1 << 5
_BAD_TIME, _DOUBTFUL_TIME, _UNREASONABLE = 1 << 7, 1 << 6, 1 << 4


class ScanFlags(NamedTuple):
    # (scan,)
    garbled: Mask
    time_error: Mask
    no_location: Mask
    no_thermometer: Mask
    # (scan, channel 3 to 5)
    switched_off: Mask  # channel 3 is at 1.6 µm, or is being switched
    no_blackbody: Mask
    no_space: Mask
    suspect_gain: Mask

    @classmethod
    def of(cls, file: Level1bFile, records: Records) -> "ScanFlags":
        indicators = records["quality_indicator_bit_field" if file.is_klm else "quality_indicators"]

        def flagged(*names: str) -> Mask:
            return np.asarray(indicators & sum(int(file.reader.QFlag[n]) for n in names) != 0)

        sunlit = np.stack([flagged(f"CH_{n}_CONTAMINATION") for n in (3, 4, 5)], axis=1)
        no_location, no_views = flagged("NO_EARTH_LOCATION"), flagged("CALIBRATION")[:, None]
        no_thermometer, switched_off = np.zeros(len(records), bool), np.zeros_like(sunlit)
        by_channel = np.zeros(sunlit.shape, np.uint16)
        if file.is_klm:
            codes = records["scan_line_quality_flags"]
            by_channel = records["calibration_quality_flags"]
            unlocated = _BAD_TIME | _DOUBTFUL_TIME | _UNREASONABLE
            no_location |= codes["earth_location_problem_code"] & unlocated != 0
            no_thermometer = codes["calibration_problem_code"] & _BAD_THERMOMETER != 0
            switched_off[:, 0] = records["scan_line_bit_field"] & 3 != 0
        else:
            points = records[_POD_TIE_POINTS]
            no_location |= (points > 0) & (points < _TIE_POINTS)  # 0 is taken for not stated
        return cls(
            garbled=flagged(*_GARBLED),
            time_error=flagged("TIME_ERROR"),
            no_location=no_location,
            no_thermometer=no_thermometer,
            switched_off=switched_off,
            no_blackbody=no_views | (by_channel & (_NOT_CALIBRATED | _BAD_BLACKBODY) != 0),
            no_space=no_views | (by_channel & (_NOT_CALIBRATED | _BAD_SPACE) != 0),
            suspect_gain=sunlit | (by_channel & _QUESTIONABLE != 0),
        )

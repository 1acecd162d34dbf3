"""The names in the missions' HDF5 files, for the reader and the simulator alike."""

import re

from msgspec import Struct

THERMOMETERS = "rtdBlackbodyGradients"
LINE_TIMES = "Time/line_start_time_j2000"
ENCODER = "FPIEencoder/EncoderValue"
STANDARD_METADATA = "StandardMetadata"
FILL = 0xFFFF
GROUPS = ("UncalibratedPixels", "UncalibratedDN", "BlackBodyPixels")  # a mission's file has one


class Layout(Struct, frozen=True):
    """Dataset paths hold {} where a band's tag goes. Pairs are (cold, hot)."""

    title: str
    preset: str
    counts: str
    tag: str  # a pattern
    views: tuple[str, str]
    thermometers: tuple[str, str]
    thermometer_times: str | None  # None: one temperature on every line, in the same file
    band_specification: str | None  # None: a tag is the wavelength in nm

    def tags(self, names: list[str]) -> list[str]:
        """The tags of the bands among the names in the counts' group."""
        pattern = self.counts.rpartition("/")[2].format(f"({self.tag})")
        return sorted(match[1] for name in names if (match := re.fullmatch(pattern, name)))


NUMBERED_PAIR = Layout(
    "ECOSTRESS L1A_RAW_PIX and L1A_BB",
    "ecostress",
    "UncalibratedPixels/pixel_data_{}",
    r"[1-9]",
    ("BlackBodyPixels/b{}_blackbody_295", "BlackBodyPixels/b{}_blackbody_325"),
    (f"{THERMOMETERS}/RTD_295K", f"{THERMOMETERS}/RTD_325K"),
    f"{THERMOMETERS}/time_j2000",
    "L1A_RAW_PIXMetadata/BandSpecification",
)
ARCHIVED = Layout(
    "ECOSTRESS L1A_PIX",
    "ecostress",
    "UncalibratedDN/b{}_image",
    r"[1-9]",
    ("BlackbodyBandDN/b{}_295", "BlackbodyBandDN/b{}_325"),
    ("BlackbodyTemp/fpa_295", "BlackbodyTemp/fpa_325"),
    None,
    "L1A_PIXMetadata/BandSpecification",
)
WAVELENGTH_PAIR = Layout(
    "OTTER L1A_RAW_PIX and L1A_BB",
    "otter",
    "UncalibratedPixels/pixel_data_{}",
    r"\d{5}",
    ("BlackBodyPixels/blackbody_cold_{}", "BlackBodyPixels/blackbody_hot_{}"),
    (f"{THERMOMETERS}/RTD_Cold", f"{THERMOMETERS}/RTD_Hot"),
    f"{THERMOMETERS}/Time_j2000",
    None,
)
LAYOUTS = (NUMBERED_PAIR, ARCHIVED, WAVELENGTH_PAIR)

# What files of six, five and three numbered bands hold, when BandSpecification is 0 or absent.
USUAL_WAVELENGTHS = {
    6: (1.6, 8.2, 8.7, 9.0, 10.5, 12.0),
    5: (8.28, 8.78, 9.2, 10.49, 12.09),
    3: (8.7, 10.5, 12.0),
}

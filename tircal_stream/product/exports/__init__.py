"""A product in other formats, a chunk at a time.

The command line builds its help from this list, so this module imports none of the writers.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Export(NamedTuple):
    """A format for `tircal export`.

    Attributes:
        module: The module here that has its `write(product, path, *companions, **flags)`.
        description: What the file holds, for the help.
        suffixes: The endings, in lower case, of an output's name that choose this format.
        companions: For each further file, what its name has before the suffix.
        flags: The help of each flag that it takes, by its keyword in `export` and `write`.
    """

    module: str
    description: str
    suffixes: tuple[str, ...] = ()
    companions: tuple[str, ...] = ()
    flags: Mapping[str, str] = {}


EXPORTS = {
    "netcdf": Export("netcdf", "One CF NetCDF-4 file", (".nc", ".nc4")),
    "tiff": Export("tiff", "Kelvin, with the flags beside it", (".tif", ".tiff"), ("_quality",)),
    "ecostress-gain": Export("mission_gain", "Gains in ECOSTRESS's L1A_RAD_GAIN layout"),
    "ecostress-rad": Export(
        "mission_radiance",
        "Radiance in ECOSTRESS's L1B_RAD layout",
        flags={"reverse_lines": "reverse each scan's lines"},
    ),
}

"""What the functions that work on the ground return. These need no extra."""

from dataclasses import dataclass

from tircal_stream.calling import JsonResult


@dataclass(frozen=True)
class FrameMatch:
    """How one frame was matched to the reference.

    Attributes:
        frame: Its place in the product.
        matched: Whether its pointing was corrected.
        shift: How far that moved its middle, in metres.
        error: The standard error of that, in metres, from the scatter of the tie points.
        reason: Why it was not matched, or "".
    """

    frame: int
    matched: bool
    shift: float | None = None
    error: float | None = None
    reason: str = ""


@dataclass(frozen=True)
class Map(JsonResult):
    """The result of `map_frames`.

    Attributes:
        output: The absolute path of the map of temperatures.
        crs: Its coordinate reference system, such as "EPSG:32611".
        resolution: The size of its pixels, in metres.
        shape: Its rows and columns.
        frames: The places in the product of the frames that are on it.
        unmatched: Those of them that could not be matched to the reference.
        matches: A `FrameMatch` for each frame, if there was a reference.
    """

    output: str
    crs: str
    resolution: float
    shape: tuple[int, int]
    frames: list[int]
    unmatched: list[int]
    matches: list[FrameMatch]

"""Limits far above real use, checked before anything is allocated."""

from tircal_stream.errors import InputError

DIMENSIONS = {
    "scan": 2_000_000,
    "frame": 2_000_000,
    "time": 2_000_000,
    "line": 100_000_000,
    "column": 1_000_000,
    "x": 65_536,
    "y": 65_536,
    "detector": 65_536,
    "view": 65_536,
    "band": 256,
    "tdi": 64,
    "sensor": 64,
    "setpoint": 1024,
}
SCAN_PIXELS = 100_000_000  # one band of one scan
FRAME = 200_000_000  # pixels of a raster that are decoded in one piece
MAP_PIXELS = 2_000_000_000
CHUNK_BYTES = 16_000_000_000  # decoded
CHUNKS_PER_ARRAY = 10_000_000
SMALL_ARRAY_ITEMS = 10_000_000  # thermometers, times and names, which are read whole
READ_ITEMS = 200_000_000  # any other array that is read in one piece
TEXT_BYTES = 4_000_000
TABLE_ROWS = 200_000  # that hold anything
TITLE_ROWS = 10_000  # above a header whose columns are found by name
TABLE_COLUMNS = 16_384  # this and the next are as in Excel
CELL_CHARACTERS = 32_767
METADATA_BYTES = 16_000_000
AVHRR_SCANS = 400_000  # in one level-1b file: thirty GAC orbits
WINDOW_SCANS = 1001  # smooth_scans and max_gap_scans


def check_limit(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{what} is {size:,}, above the limit of {limit:,}. "
            "Check that it is undamaged, or split it."
        )

"""What a reader of one input format is."""

from collections.abc import Callable

from msgspec import Struct

from tircal_stream.instrument import Instrument
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.readers.source import Source


class Request(Struct, frozen=True):
    """What the caller has said of an input. Paths are absolute."""

    raw: Location
    instrument: Instrument | None = None  # None: the input has to name a preset
    blackbody: Location | None = None
    storage_options: StorageOptions = None
    tolerate_damage: bool = False
    calibrated_instrument: Instrument | None = None  # that of the calibration, as a last resort


class Reader(Struct, frozen=True):
    can_read: Callable[[Request], bool]  # by content, wherever that is cheap to see
    open: Callable[[Request], Source]

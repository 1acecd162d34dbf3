"""Open raw input of any format."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from msgspec.structs import replace

from tircal_stream.errors import AbsentOrForbiddenError, InputError, StorageError
from tircal_stream.instrument import Instrument, InstrumentLike, load_instrument
from tircal_stream.io.stores.locations import Location, StorageOptions, portable
from tircal_stream.readers.decoding.raw_layout import GroupReader, Series
from tircal_stream.readers.reader import Reader, Request
from tircal_stream.readers.source import Source

# The modules that each have a READER. The first that accepts an input gets it.
_MODULES = (
    "datasets",
    "avhrr",
    "mission",
    "netcdf",
    "frame_files",
    "frame_tables",
    "zarr_granule",  # which accepts anything, and so comes last
)
READERS: list[Reader | GroupReader] = [
    import_module(f"tircal_stream.readers.{name}").READER for name in _MODULES
]


@contextmanager
def before_work() -> Iterator[None]:
    """A store that cannot be reached at the outset is refused input, not a failure during work."""
    try:
        yield
    except (StorageError, AbsentOrForbiddenError) as error:
        raise InputError(str(error)) from error


def reader_for(request: Request) -> Reader | GroupReader:
    return next(reader for reader in READERS if reader.accepts(request))


def request_for(
    raw: Location,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    options: StorageOptions = None,
) -> Request:
    return Request(
        portable(raw),
        None if instrument is None else load_instrument(instrument),
        None if blackbody is None else portable(blackbody),
        options,
    )


def open_source(
    raw: Location,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    options: StorageOptions = None,
    tolerate_damage: bool = False,
    calibrated_instrument: Instrument | None = None,
) -> Source:
    request = replace(
        request_for(raw, instrument, blackbody, options),
        tolerate_damage=tolerate_damage,
        calibrated_instrument=calibrated_instrument,
    )
    with before_work():
        return reader_for(request).open(request)


def open_series(
    raw: Location, instrument: InstrumentLike | None, options: StorageOptions = None
) -> Series:
    request = request_for(raw, instrument, options=options)
    with before_work():
        if not isinstance(reader := reader_for(request), GroupReader):
            raise InputError(f"{request.raw} is a mission's granule, not a laboratory series.")
        return reader.open_series(request)

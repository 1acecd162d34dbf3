"""Open raw input of any format."""

from collections.abc import Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from tircal_stream.errors import AbsentOrForbiddenError, InputError, StorageError
from tircal_stream.instrument import Instrument, InstrumentLike, load_instrument
from tircal_stream.io.stores.locations import Location, StorageOptions, portable
from tircal_stream.readers import datasets, frame_files, frame_tables, mission, netcdf, zarr_granule
from tircal_stream.readers.avhrr import level1b
from tircal_stream.readers.decoding.raw_layout import GroupReader, Series
from tircal_stream.readers.reader import Reader, Request
from tircal_stream.readers.source import Source

# The first that can read an input gets it. Zarr's takes anything, and so comes last.
READERS: list[Reader | GroupReader] = [
    datasets.READER,
    level1b.READER,
    mission.READER,
    netcdf.READER,
    frame_files.READER,
    frame_tables.READER,
    zarr_granule.READER,
]


@contextmanager
def before_work() -> Iterator[None]:
    """A store that cannot be reached at the outset is refused input, not a failure during work."""
    try:
        yield
    except (StorageError, AbsentOrForbiddenError) as error:
        raise InputError(str(error)) from error


def reader_for(request: Request) -> Reader | GroupReader:
    return next(reader for reader in READERS if reader.can_read(request))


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

"""Open raw input of any format."""

from collections.abc import Iterator
from contextlib import contextmanager

from tircal_stream.errors import AbsentOrForbiddenError, InputError, StorageError
from tircal_stream.instrument import InstrumentLike, load_instrument
from tircal_stream.sources import mission, raw_layout
from tircal_stream.sources.reader import Reader, Request
from tircal_stream.sources.source import Source
from tircal_stream.storage.locations import Location, StorageOptions, portable

# The first that can read an input gets it. Zarr's takes anything, and so comes last.
READERS = [
    mission.READER,
    raw_layout.READER,
]


@contextmanager
def before_work() -> Iterator[None]:
    """A store that cannot be reached at the outset is refused input, not a failure during work."""
    try:
        yield
    except (StorageError, AbsentOrForbiddenError) as error:
        raise InputError(str(error)) from error


def reader_for(raw: Location) -> Reader:
    return next(reader for reader in READERS if reader.can_read(portable(raw)))


def is_zarr(location: Location) -> bool:
    return reader_for(location) is raw_layout.READER


def open_source(
    raw: Location,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    options: StorageOptions = None,
    tolerate_damage: bool = False,
) -> Source:
    request = Request(
        portable(raw),
        None if instrument is None else load_instrument(instrument),
        None if blackbody is None else portable(blackbody),
        options,
        tolerate_damage,
    )
    with before_work():
        return reader_for(raw).open(request)


def open_series(
    raw: Location, instrument: InstrumentLike | None, options: StorageOptions = None
) -> raw_layout.Series:
    given = None if instrument is None else load_instrument(instrument)
    with before_work():
        return raw_layout.open_series(Request(portable(raw), given, storage_options=options))

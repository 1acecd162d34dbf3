"""Open raw input of any layout."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from tircal_stream.errors import AbsentOrForbiddenError, InputError, StorageError
from tircal_stream.instrument import InstrumentLike, load_instrument
from tircal_stream.sources import mission, zarr_granule
from tircal_stream.sources.source import Source
from tircal_stream.storage import hdf5_arrays, locations
from tircal_stream.storage.arrays import ReadLog
from tircal_stream.storage.locations import Location, StorageOptions
from tircal_stream.storage.zarr_arrays import ZarrGroup


@contextmanager
def before_work() -> Iterator[None]:
    """A store that cannot be reached at the outset is refused input, not a failure during work."""
    try:
        yield
    except (StorageError, AbsentOrForbiddenError) as error:
        raise InputError(str(error)) from error


def is_mission_file(raw: Location) -> bool:
    if not isinstance(raw, str):
        return False
    if not locations.is_url(raw) and os.path.exists(raw):
        if not os.path.isfile(raw):
            return False
        if locations.leading_bytes(raw) == hdf5_arrays.SIGNATURE:
            return True
    return raw.lower().endswith(mission.SUFFIXES)


@contextmanager
def _raw_group(raw: Location, options: StorageOptions) -> Iterator[ZarrGroup]:
    """The group, closed again only if opening what is in it fails."""
    store = locations.open_store(raw, options)
    try:
        with before_work():
            group = ZarrGroup(store)
            if "tircal_format" in group.attributes:
                state = "a calibrated" if group.attributes.get("complete") else "an unfinished"
                raise InputError(f"{store.label} is {state} product, not raw counts.")
            yield group
    except BaseException:
        store.close()
        raise


def open_source(
    raw: Location,
    instrument: InstrumentLike | None = None,
    blackbody: Location | None = None,
    options: StorageOptions = None,
    tolerate_damage: bool = False,
) -> Source:
    raw = locations.portable(raw)
    given = None if instrument is None else load_instrument(instrument)
    if is_mission_file(raw):
        partner = None if blackbody is None else str(locations.portable(blackbody))
        with before_work():
            return mission.open_mission(raw, given, partner, options, ReadLog(tolerate_damage))
    with _raw_group(raw, options) as group:
        group.log.tolerate_damage = tolerate_damage
        if blackbody is not None:
            raise InputError(
                "--blackbody goes with an HDF5 file; a Zarr granule holds its own views."
            )
        return zarr_granule.open_granule(group, given or zarr_granule.stated_instrument(group))


def open_series(
    raw: Location, instrument: InstrumentLike | None, options: StorageOptions = None
) -> zarr_granule.Series:
    given = None if instrument is None else load_instrument(instrument)
    with _raw_group(raw, options) as group:
        return zarr_granule.open_series(group, given or zarr_granule.stated_instrument(group))

"""What a run has read and written, with checksums: the basis of `verify` and `--resume`.

Each finished block adds one small record. A finished product has them merged into one manifest.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress

import msgspec
import xxhash

from tircal_stream.errors import AbsentOrForbiddenError, DamagedChunkError, InputError
from tircal_stream.io.arrays.zarr_metadata import read_root
from tircal_stream.io.stores.store import Bytes, Store
from tircal_stream.product.layout import MARKER
from tircal_stream.scratch import Scratch

FOLDER = "integrity"
MANIFEST = f"{FOLDER}/manifest"

_RECORDS = f"{FOLDER}/journal"
_LARGEST = 1 << 32


class Read(msgspec.Struct, frozen=True, array_like=True, order=True):
    """A digest of the input's stored bytes for some scans and bands."""

    member: str  # as `Source.cubes` names it
    start: int
    stop: int
    bands: tuple[int, ...]
    digest: int
    incomplete: bool = False  # some of it may not have arrived


class ArrivedValues(msgspec.Struct, frozen=True):
    """An array of readings or times, as far as it had arrived."""

    size: int
    arrived: bytes  # a bit for each value, deflated
    digest: str  # of the values that had


class Opening(msgspec.Struct, frozen=True):
    """What was read on opening the input."""

    scans: int
    form: str
    series: dict[str, ArrivedValues]


class Record(msgspec.Struct):
    reads: set[Read] = set()
    checksums: dict[str, str] = {}  # by key
    tallies: dict[str, dict[int, int]] = {}  # pixels with each flag byte, by the flag chunk's key
    absent: set[str] = set()  # input chunks
    damaged: set[str] = set()
    spoilt_frames: set[tuple[str, int]] = set()  # a camera's, each with what is wrong with it
    made_with: dict[str, str] = {}  # a digest of the coefficients, by the flag chunk's key
    # Only in the manifest:
    opening: Opening | None = None
    comment: str | None = None  # the attribute as the run wrote it, which tells a user's from it

    def merge(self, other: "Record") -> None:
        self.reads |= other.reads
        self.checksums |= other.checksums
        self.tallies |= other.tallies
        self.absent |= other.absent
        self.damaged |= other.damaged
        self.spoilt_frames |= other.spoilt_frames
        self.made_with |= other.made_with


def checksum(data: Bytes) -> str:
    return xxhash.xxh3_64(data).hexdigest()


def _write(store: Store, key: str, record: Record) -> None:
    body = msgspec.json.encode(record)
    store.write(key, checksum(body).encode() + b"\n" + body)


def read_record(store: Store, key: str) -> Record | None:
    """The record, or None if it is absent or damaged."""
    stated, _, body = bytes(store.read_if_there(key, _LARGEST) or b"").partition(b"\n")
    try:
        return msgspec.json.decode(body, type=Record) if stated == checksum(body).encode() else None
    except msgspec.DecodeError:
        return None


def append(store: Store, record: Record, number: int) -> None:
    """Records are numbered from 0, so that they can be found without listing the store."""
    _write(store, f"{_RECORDS}/{number}", record)


def _record_keys(store: Store) -> list[str]:
    if store.can_list:
        return [f"{_RECORDS}/{name}" for name in sorted(store.names(_RECORDS), key=len)]
    keys = (f"{_RECORDS}/{number}" for number in itertools.count())
    return list(itertools.takewhile(lambda key: store.read_if_there(key, _LARGEST), keys))


def replay(store: Store) -> Record:
    """All that earlier runs recorded."""
    merged = read_record(store, MANIFEST) or Record()
    for key in _record_keys(store):
        merged.merge(read_record(store, key) or Record())
    return merged


def condense(store: Store, record: Record) -> None:
    """Replace the journal by one manifest."""
    _write(store, MANIFEST, record)
    for key in [_RECORDS] if store.can_list else reversed(_record_keys(store)):
        store.delete(key)


def audit(store: Store, checksums: dict[str, str]) -> dict[str, str]:
    """Each recorded key that is now "missing" or "altered"."""
    scratch, faults = Scratch(), {}
    for key in checksums:
        try:
            data = store.read(key, _LARGEST, scratch=scratch)
        except AbsentOrForbiddenError:
            data = None
        except DamagedChunkError:
            data = b""
        if data is None or checksum(data) != checksums[key]:
            faults[key] = "missing" if data is None else "altered"
    return faults


def add_up(tallies: Iterable[Mapping[int, int]]) -> dict[int, int]:
    total: Counter[int] = Counter()
    for tally in tallies:
        total.update(tally)
    return dict(total)


def root_is_lost(store: Store) -> bool:
    """Whether this is a product of ours whose root metadata no longer says so."""
    with suppress(InputError):
        root = read_root(store)
        if root is not None and MARKER in root[1]:
            return False
    return (FOLDER in store.names() or not store.can_list) and bool(replay(store).checksums)


def zarr_format(store: Store) -> int:
    """That of a product whose root is lost."""
    return 3 if store.read_if_there(f"{FOLDER}/.zgroup", _LARGEST) is None else 2

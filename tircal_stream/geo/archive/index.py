"""The archive's file: SQLite, with one R*Tree over longitude, latitude and time."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import xxhash

from tircal_stream.errors import InputError, StorageError

FORMAT = 1
Box = tuple[float, float, float, float]  # west, south, east, north; west > east crosses 180°

_APPLICATION = int.from_bytes(b"tirc")
_WAIT_SECONDS = 600  # for another process that is adding
_NOWHERE = 1000.0  # the longitude and latitude, in the tree, of an entry that has none
_SECONDS_TO_A_UNIT = 86_400 * 30  # in the tree, so that its cells are not slivers in time
_SCHEMA = (
    "CREATE TABLE stores (id INTEGER PRIMARY KEY, location TEXT UNIQUE, digest TEXT, facts TEXT)",
    "CREATE TABLE entries (id INTEGER PRIMARY KEY, store INTEGER, frame INTEGER, "
    "first REAL, last REAL, footprint BLOB, health TEXT)",
    "CREATE INDEX entries_by_store ON entries (store)",
    # An entry that crosses the antimeridian has a box on each side: ids 2n and 2n + 1.
    "CREATE VIRTUAL TABLE boxes USING rtree (id, west, east, south, north, early, late)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


class Entry(NamedTuple):
    frame: int | None  # None for a whole store
    first: float | None  # seconds since 1970
    last: float | None
    footprint: bytes | None  # well-known binary, in degrees
    health: str  # JSON


class Found(NamedTuple):
    location: str
    facts: dict[str, Any]
    entry: Entry


@contextmanager
def _connected(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    try:
        uri = f"{path.absolute().as_uri()}?mode={mode}"
        connection = sqlite3.connect(uri, timeout=_WAIT_SECONDS, isolation_level=None, uri=True)
        with closing(connection) as db:
            yield db
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CANTOPEN"):
            raise InputError(f"Cannot open {path} as an archive: {error}.") from error
        raise StorageError(f"Cannot use the archive {path}: {error}.") from error


def _is_new(db: sqlite3.Connection, path: Path) -> bool:
    """Refuses a database that is neither empty nor ours."""
    if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        return True
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
        raise InputError(f"{path} is a database, but no archive of ours. Name another file.")
    if (version := db.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
        raise InputError(f"{path} has archive format {version}. Upgrade tircal-stream.")
    return False


def sides(footprint: Any) -> list[Box]:
    """The bounds of a footprint, or of what lies on each side of the antimeridian."""
    if not isinstance(footprint, shapely.MultiPolygon):
        return [footprint.bounds]
    groups = [[p for p in footprint.geoms if (p.centroid.x > 0) == east] for east in (True, False)]
    return [tuple(shapely.total_bounds(group).tolist()) for group in groups if group]


def _boxes(first_id: int, entries: Sequence[Entry]) -> Iterator[tuple[float, ...]]:
    footprints = shapely.from_wkb([entry.footprint for entry in entries])
    for number, (entry, footprint) in enumerate(zip(entries, footprints, strict=True), first_id):
        early, late = ((each or 0) / _SECONDS_TO_A_UNIT for each in (entry.first, entry.last))
        bounds = [(_NOWHERE,) * 4] if footprint is None else sides(footprint)
        for side, (west, south, east, north) in enumerate(bounds):
            yield 2 * number + side, west, east, south, north, early, late


def add(path: Path, location: str, facts: dict[str, Any], entries: Sequence[Entry]) -> bool:
    """Put a store's entries in place of any that it had. Returns whether that changed anything."""
    digest = xxhash.xxh3_64_hexdigest(repr((facts, entries)).encode())
    with _connected(path, "rwc") as db:
        db.execute("BEGIN IMMEDIATE")  # closing without a commit undoes it all
        for statement in _SCHEMA if _is_new(db, path) else ():
            db.execute(statement)
        query = "SELECT id, digest FROM stores WHERE location = ?"
        store, before = db.execute(query, [location]).fetchone() or (None, None)
        if before == digest:
            return False
        old = db.execute("SELECT id FROM entries WHERE store = ?", [store]).fetchall()
        boxes = [[2 * number + side] for (number,) in old for side in (0, 1)]
        db.executemany("DELETE FROM boxes WHERE id = ?", boxes)
        db.execute("DELETE FROM entries WHERE store = ?", [store])
        row = store, location, digest, json.dumps(facts)
        store = db.execute("REPLACE INTO stores VALUES (?, ?, ?, ?)", row).lastrowid
        first = db.execute("SELECT coalesce(max(id), 0) + 1 FROM entries").fetchone()[0]
        rows = ((number, store, *entry) for number, entry in enumerate(entries, first))
        db.executemany("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        db.executemany("INSERT INTO boxes VALUES (?, ?, ?, ?, ?, ?, ?)", _boxes(first, entries))
        db.execute("COMMIT")
    return True


def _halves(box: Box) -> list[Box]:
    west, south, east, north = box
    return [box] if west <= east else [(west, south, 180, north), (-180, south, east, north)]


def find(path: Path, box: Box | None, start: float | None, end: float | None) -> list[Found]:
    """In order of time. The tree's rounded bounds only narrow the search; the rest is exact."""
    if not path.is_file():
        raise InputError(f"There is no archive at {path}. Make one with `tircal archive add`.")
    conditions = ["boxes.id / 2 = entries.id", "entries.store = stores.id"]
    if start is not None:
        conditions.append(f"late >= :start / {_SECONDS_TO_A_UNIT}.0 AND last >= :start")
    if end is not None:
        conditions.append(f"early <= :end / {_SECONDS_TO_A_UNIT}.0 AND first <= :end")
    if box is not None:
        conditions.append("east >= :west AND west <= :east AND north >= :south AND south <= :north")
    query = (
        "SELECT entries.id, location, facts, frame, first, last, footprint, health "
        f"FROM boxes CROSS JOIN entries CROSS JOIN stores WHERE {' AND '.join(conditions)}"
    )
    found: dict[int, Found] = {}
    # Open for writing where that is allowed, so that SQLite can undo an add that was killed.
    with _connected(path, "rw") as db:
        db.execute("BEGIN")
        if _is_new(db, path):
            return []
        for half in _halves(box) if box else [None]:
            edges = dict(zip(("west", "south", "east", "north"), half or (), strict=False))
            rows = db.execute(query, {"start": start, "end": end, **edges}).fetchall()
            entries, touch = [Entry(*row[3:]) for row in rows], np.ones(len(rows), bool)
            if half and rows:
                footprints = shapely.from_wkb([entry.footprint for entry in entries])
                area = shapely.multipoints(shapely.box(*half).exterior.coords).convex_hull
                touch = shapely.intersects(area, footprints)
            for index in np.flatnonzero(touch):
                number, location, facts = rows[index][:3]
                found[number] = Found(location, json.loads(facts), entries[index])
    return sorted(found.values(), key=lambda f: (f.entry.first or 0, f.location, f.entry.frame))

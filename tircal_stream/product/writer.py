"""A product's life: begun or resumed, filled, and only then marked complete.

The order of writes is what makes a kill at any moment harmless. The root says `complete: 0` before
anything else changes, and says 1 in the very last write.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.io import ownership
from tircal_stream.io.arrays.chunked import Index, chunk_at
from tircal_stream.io.arrays.zarr_metadata import Document
from tircal_stream.io.arrays.zarr_writer import (
    ARRAY_KEYS,
    ROOT_KEYS,
    Encoding,
    Variable,
    as_characters,
    serialise,
)
from tircal_stream.io.stores.store import Store
from tircal_stream.product import journal
from tircal_stream.product.additions import Additions
from tircal_stream.product.chunks import ChunkWriter
from tircal_stream.product.layout import (
    ATTRIBUTES,
    FLAG_IMAGES,
    FORMAT,
    MARKER,
    PASSED_THROUGH,
    Member,
    is_complete,
)
from tircal_stream.scratch import Scratch


class Existing(NamedTuple):
    """The product that an output already holds."""

    zarr_format: int
    attributes: Document


def existing_product(store: Store, overwrite: bool, resume: bool) -> Existing | None:
    """Refuses one that the call does not allow for, and anything that is not ours."""
    try:
        root = ownership.occupant(store, ownership.StoreKind("product", MARKER))
    except InputError:
        if not journal.root_is_lost(store):
            raise
        root = journal.zarr_format(store), {MARKER: FORMAT, "complete": 0}
    if root is None:
        return None
    found = Existing(*root)
    if not (overwrite or resume):
        state = "" if is_complete(found.attributes) else " (unfinished)"
        raise InputError(
            f"The output {store.label} exists{state}. Use --resume to finish or mend it, "
            "or --overwrite to replace it."
        )
    return found


def own_members(store: Store) -> list[str]:
    """The names in a product that are not a user's, with the flags before their values.

    A name such as `latitude` is ours only if the product's record says that we wrote it.
    """
    written = {key.partition("/")[0] for key in journal.replay(store).checksums}
    names = dict.fromkeys((journal.FOLDER, *FLAG_IMAGES, *ATTRIBUTES))
    return [name for name in names if name in written or name not in PASSED_THROUGH]


class ProductWriter:
    def __init__(
        self,
        chunks: ChunkWriter,
        attributes: Document,
        members: Sequence[Member],
        opening: journal.Opening,
    ) -> None:
        self.chunks, self.record = chunks, journal.Record()
        self._store, self._encoding = chunks.store, chunks.encoding
        self._attributes, self._opening = attributes, opening
        if self._encoding.zarr_format == 2:
            members = [as_characters(*each) if each[0].dtype == "str" else each for each in members]
        self._members = members
        self._variables = [
            *chunks.layout.variables.values(),
            *(variable for variable, _ in members),
        ]
        self._additions = Additions()
        self._open = self._whole = False
        self._records_written = 0
        self._scratch = Scratch()

    def clear(self, old: Existing) -> None:
        """Clear away the old product. Files that a user has put beside its members stay."""
        self._mark_unfinished(Encoding(old.zarr_format), {MARKER: old.attributes[MARKER]})
        names = [*own_members(self._store), *(variable.name for variable in self._variables)]
        if self._store.can_list:
            present = set(self._store.names())
            doomed = [name for name in dict.fromkeys(names) if name in present]
        else:
            doomed = self._recorded_chunks(journal.replay(self._store))
            arrays = [name for name in dict.fromkeys(names) if name != journal.FOLDER]
            doomed += [f"{name}/{key}" for name in arrays for key in ARRAY_KEYS]
            doomed += [f"{journal.FOLDER}/{key}" for key in ROOT_KEYS]
        for key in doomed:
            self._store.delete(key)

    def start_again(self, record: journal.Record) -> None:
        """Keep nothing of an earlier run but what a user has added to it."""
        self._keep_additions(record)
        self._mark_unfinished(self._encoding, {**self._additions.root, MARKER: FORMAT})
        doomed = self._recorded_chunks(record)
        if self._store.can_list:
            names = sorted({v.name for v in self._variables}, key=lambda n: n not in FLAG_IMAGES)
            inside = ((name, key) for name in names for key in self._store.names(name))
            doomed = [f"{name}/{key}" for name, key in inside if key not in ARRAY_KEYS]
        for key in doomed:
            self._store.delete(key)
        journal.condense(self._store, self.record)

    @staticmethod
    def _recorded_chunks(record: journal.Record) -> list[str]:
        """Flags first, so that none outlasts its values."""
        chunks = [k for k in record.checksums if k.rpartition("/")[2] not in ROOT_KEYS + ARRAY_KEYS]
        return sorted(chunks, key=lambda key: key.partition("/")[0] not in FLAG_IMAGES)

    def take_over(self, record: journal.Record, may_be_whole: bool) -> None:
        """Go on from an earlier run's record, with those of its chunks that are intact."""
        self.record = record
        faults = journal.audit(self._store, record.checksums)
        self._whole = may_be_whole and not faults and bool(record.checksums)
        if self._whole:
            return
        self._keep_additions(record)
        # All but the images is small, and is written again from the input as it is now.
        layout = self.chunks.layout
        images = {name for band in layout.bands for name in layout.image_names(band)}
        record.checksums = {
            key: checksum
            for key, checksum in record.checksums.items()
            if key not in faults and key.partition("/")[0] in images
        }

    def _keep_additions(self, record: journal.Record) -> None:
        names = [variable.name for variable in self._variables]
        found = Additions.found_in(self._store, self._encoding.zarr_format, names)
        if found.root.get("comment") == record.comment:  # the earlier run's own warnings
            found = replace(found, root={k: v for k, v in found.root.items() if k != "comment"})
        self._additions = found
        self._variables = [found.applied_to(variable) for variable in self._variables]

    @property
    def is_whole(self) -> bool:
        """Whether a resume has found nothing to do."""
        return self._whole

    def has(self, keys: Sequence[str]) -> bool:
        return all(key in self.record.checksums for key in keys)

    def discard(self, image_keys: Sequence[str]) -> None:
        """Take back one band's images of one chunk: without their flags they read as missing."""
        self.open()
        self._store.delete(image_keys[-1])
        self.record.checksums.pop(image_keys[-1], None)

    def _mark_unfinished(self, encoding: Encoding, attributes: Document) -> None:
        if encoding.zarr_format == 2:
            self._store.delete(".zmetadata")
        self._put(encoding.group_documents({**attributes, "complete": 0}))

    def _put(self, documents: dict[str, Document]) -> None:
        for key, document in documents.items():
            self._store.write(key, serialise(document))

    def open(self) -> None:
        """Prepare for writing chunks."""
        if self._open:
            return
        self._open, self._whole = True, False
        self._mark_unfinished(self._encoding, {**self._attributes, **self._additions.root})
        self.sweep()
        for key in set(ROOT_KEYS) - set(self._encoding.group_documents({})):
            self._store.delete(key)
        for variable in self._variables:
            self._put(self._encoding.array_documents(variable, finished=False))
        self._put(self._encoding.group_documents({}, f"{journal.FOLDER}/"))
        for key in self._encoding.finished_documents({}, self._variables):
            self.record.checksums.pop(key, None)
        self.record.opening, self.record.comment = self._opening, self._attributes.get("comment")
        # One record from here on, so that a chunk written again has no rival checksum.
        journal.condense(self._store, self.record)
        if self.record.checksums:
            self._discard_flags_without_values()

    def sweep(self) -> None:
        """Delete what a process that died has left half written. No other may be writing."""
        if self._open:
            for key in list(self._store.leftovers()):
                self._store.delete(key)

    def _discard_flags_without_values(self) -> None:
        layout = self.chunks.layout
        for chunk in range(layout.image_chunks):
            for band in layout.bands:
                keys = self.chunks.image_keys(band, chunk)
                if self.has(keys[-1:]) and not self.has(keys):
                    self.discard(keys)

    def write(
        self, variable: Variable, index: Index, values: NDArray[Any], record: journal.Record
    ) -> None:
        """Write a chunk of a small variable, unless the product is whole."""
        if not self._whole:
            self.open()
            self.chunks.write(variable, index, values, self._scratch, record)

    def commit(self, record: journal.Record) -> None:
        """What is committed before the product is opened is saved when it is."""
        if self._open and (record.checksums or record.reads):
            journal.append(self._store, record, self._records_written)
            self._records_written += 1
        self.record.merge(record)

    def finish(self, findings: Document) -> bool:
        """Mark the product complete, with `findings` among its attributes.

        False if it was whole already, and nothing was written.
        """
        if self._whole:
            return False
        self.open()
        for variable, values in self._members:
            self.write(variable, chunk_at(values.ndim), values, self.record)
        attributes = {**self._attributes, **self._additions.root, **findings, "complete": 1}
        documents = self._encoding.finished_documents(
            attributes, self._variables, self._additions.members
        )
        texts = {key: serialise(document) for key, document in documents.items()}
        self.record.checksums |= {key: journal.checksum(text) for key, text in texts.items()}
        journal.condense(self._store, self.record)
        for key, text in texts.items():
            self._store.write(key, text)
        return True

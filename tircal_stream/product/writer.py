"""A product's life: begun or resumed, filled, and only then marked complete.

The order of writes is what makes a kill at any moment harmless. The root says `complete: false`
before anything else changes, and says `true` in the very last write.
"""

import json
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.product import journal
from tircal_stream.product.chunks import ChunkWriter
from tircal_stream.product.layout import ATTRIBUTES, FLAG_IMAGES, FORMAT, MARKER, Small
from tircal_stream.scratch import Scratch
from tircal_stream.storage import outputs
from tircal_stream.storage.arrays import Index
from tircal_stream.storage.store import Store
from tircal_stream.storage.zarr_metadata import Document
from tircal_stream.storage.zarr_writer import ROOT_KEYS, Encoding, Variable, is_json, serialise

IDENTITY = "tircal_identity"


def existing_product(store: Store, overwrite: bool, resume: bool) -> tuple[int, Document] | None:
    """The format and attributes of the product already there, if the call allows for one."""
    try:
        found = outputs.occupant(store, MARKER, "product")
    except InputError:
        if not journal.root_is_lost(store):
            raise
        found = 3, {MARKER: FORMAT, "complete": False}
    if found is not None and not (overwrite or resume):
        state = "" if found[1].get("complete") is True else " (unfinished)"
        raise InputError(
            f"The output {store.label} exists{state}. Use --resume to finish or mend it, "
            "or --overwrite to replace it."
        )
    return found


def refuse_resume(store: Store, cause: str) -> InputError:
    return InputError(
        f"Cannot resume {store.label}: {cause}. Repeat the first run's call, or start again "
        "with --overwrite."
    )


class ProductWriter:
    def __init__(self, chunks: ChunkWriter, attributes: Document, small: Sequence[Small]) -> None:
        self.chunks, self.record = chunks, journal.Record()
        self._store, self._encoding = chunks.store, chunks.encoding
        self._attributes, self._small = attributes, small
        self._variables = [*chunks.layout.variables.values(), *(variable for variable, _ in small)]
        self._open = self._whole = False
        self._scratch = Scratch()

    def clear(self, old: tuple[int, Document]) -> None:
        """Clear away the old product. Files that a user has put beside its members stay."""
        self._mark_unfinished(Encoding(old[0]), {MARKER: old[1][MARKER]})
        names = set(self._store.names())
        for name in dict.fromkeys((journal.FOLDER, *FLAG_IMAGES, *ATTRIBUTES)):
            if name in names:
                self._store.delete(name)

    def resume(self, old: Document) -> None:
        """Take over the record of what is there and intact. If refused, this writes nothing."""
        if old.keys() == {MARKER, "complete"}:  # nothing says what it was made from
            self.clear((self._encoding.zarr_format, old))
            return
        try:
            theirs = dict(json.loads(old[IDENTITY]))
        except (KeyError, ValueError, TypeError) as error:
            raise refuse_resume(self._store, "its attributes are damaged") from error
        for what, ours in json.loads(self._attributes[IDENTITY]).items():
            if theirs.get(what) != ours:
                values = "" if "digest" in what else f" ({theirs.get(what)!r} then, {ours!r} now)"
                raise refuse_resume(
                    self._store, f"its {what.removesuffix(' digest')} differs{values}"
                )
        # A user's own attributes stay, and so does the history of the first run.
        kept = {
            key: old[key]
            for key in ("history", "source", "calibration")
            if isinstance(old.get(key), str)
        }
        self._attributes = {
            **{k: v for k, v in old.items() if is_json(v)},
            **self._attributes,
            **kept,
        }
        self.record = journal.replay(self._store)
        faults = journal.audit(self._store, self.record.checksums)
        for key in faults:
            del self.record.checksums[key]
        self._whole = old.get("complete") is True and not faults and bool(self.record.checksums)

    def has(self, keys: Sequence[str]) -> bool:
        return all(key in self.record.checksums for key in keys)

    def _mark_unfinished(self, encoding: Encoding, attributes: Document) -> None:
        self._store.delete(".zmetadata")
        self._put(encoding.group_documents({**attributes, "complete": False}))

    def _put(self, documents: dict[str, Document]) -> None:
        for key, document in documents.items():
            self._store.write(key, serialise(document))

    def open(self) -> None:
        """Prepare for writing chunks."""
        if self._open:
            return
        self._open, self._whole = True, False
        self._mark_unfinished(self._encoding, self._attributes)
        for key in set(ROOT_KEYS) - set(self._encoding.group_documents({})):
            self._store.delete(key)
        for variable in self._variables:
            self._put(self._encoding.array_documents(variable, finished=False))
        self._put(self._encoding.group_documents({}, f"{journal.FOLDER}/"))
        for key in self._encoding.finished_documents({}, self._variables):
            self.record.checksums.pop(key, None)
        if self.record.checksums:
            # One record from here on, so that a chunk written again has no rival checksum.
            journal.condense(self._store, self.record)
            self._forget_flags_of_damaged_values()

    def _forget_flags_of_damaged_values(self) -> None:
        layout = self.chunks.layout
        for row in range(layout.rows):
            for band in layout.bands:
                keys = self.chunks.image_keys(band, row)
                if self.has(keys[-1:]) and not self.has(keys):
                    del self.record.checksums[keys[-1]]
                    self._store.delete(keys[-1])

    def write(
        self, variable: Variable, index: Index, values: NDArray[Any], record: journal.Record
    ) -> None:
        """Write a chunk of a small variable unless it is there already."""
        if not self.has([self._encoding.chunk_key(variable, index)]):
            self.open()
            self.chunks.write(variable, index, values, self._scratch, record)

    def commit(self, record: journal.Record) -> None:
        if record.checksums:
            journal.append(self._store, record)
        self.record.merge(record)

    def finish(self, findings: Document) -> bool:
        """Mark the product complete, with `findings` among its attributes.

        False if it was whole already, and nothing was written.
        """
        if self._whole:
            return False
        self.open()
        for variable, values in self._small:
            self.write(variable, (0,), values, self.record)
        documents = self._encoding.finished_documents(
            {**self._attributes, **findings, "complete": True}, self._variables
        )
        self.record.checksums |= {k: journal.checksum(serialise(v)) for k, v in documents.items()}
        journal.condense(self._store, self.record)
        for key in list(self._store.leftovers()):
            self._store.delete(key)
        self._put(documents)
        return True

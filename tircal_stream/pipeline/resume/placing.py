"""Where a run writes its product: at the output itself, or in a draft that will replace it.

A new or unfinished product is written in place, so that a resume finds it. A finished one stays as
it is until its replacement is whole, unless the store cannot rename.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack

from tircal_stream.errors import InputError
from tircal_stream.io import lock
from tircal_stream.io.drafts import Draft
from tircal_stream.io.stores.local import Folder, disk_errors
from tircal_stream.io.stores.store import Store
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.resume import resuming
from tircal_stream.product.layout import is_complete
from tircal_stream.product.writer import Existing, ProductWriter, existing_product, own_members

_log = logging.getLogger("tircal_stream")


class Placement:
    """It holds the output's locks in `locks`, and has a `writer` that is ready to go on."""

    def __init__(
        self,
        job: Job,
        output: Store,
        new_writer: Callable[[Store], ProductWriter],
        locks: ExitStack,
    ) -> None:
        self._job, self._output, self._new_writer = job, output, new_writer
        self._draft: Draft | None = None
        self._to_clear: Existing | None = None
        with disk_errors("write", output.label):
            if output.path is not None:
                output.path.mkdir(parents=True, exist_ok=True)
                locks.enter_context(lock.exclusive(output.path))
            self.writer = self._choose(locks)

    @property
    def is_draft(self) -> bool:
        return self._draft is not None

    def _choose(self, locks: ExitStack) -> ProductWriter:
        options, output = self._job.options, self._output
        old = existing_product(output, options.overwrite, options.resume)
        if not isinstance(output, Folder):
            return self._in_place(old)
        draft = Draft.of_store(output.path)
        is_replacing = options.overwrite and old is not None and is_complete(old.attributes)
        if is_replacing or draft.folder.exists():
            locks.enter_context(draft.claimed(resumable=True))
        if options.resume and draft.new.exists():
            try:
                return self._in_draft(draft)
            except InputError as refusal:
                # The call is not the one that began the draft, but may be the old product's.
                try:
                    writer = self._in_place(old)
                except InputError:
                    raise refusal from None
                _log.warning("An unfinished replacement of %s is dropped.", output.label)
                draft.discard()
                return writer
        draft.discard()
        return self._in_draft(draft) if is_replacing else self._in_place(old)

    def _in_place(self, old: Existing | None) -> ProductWriter:
        writer = self._new_writer(self._output)
        if old is not None and self._job.options.resume:
            resuming.resume(self._job, writer, old)
        else:
            self._to_clear = old
        return writer

    def _in_draft(self, draft: Draft) -> ProductWriter:
        draft.new.mkdir(exist_ok=True)
        writer = self._new_writer(folder := Folder(draft.new))
        if (begun := existing_product(folder, overwrite=False, resume=True)) is not None:
            resuming.resume(self._job, writer, begun)
        self._draft = draft
        return writer

    def make_room(self) -> None:
        """Clear away a product that is overwritten in place."""
        if self._to_clear is not None:
            self.writer.clear(self._to_clear)

    def after_failure(self) -> str:
        """What to tell the user of the output."""
        if self._draft is None:
            return "The product is unfinished; --resume will finish it."
        return (
            "The old product is as it was. --resume will finish its replacement, or you can "
            f"delete that: {self._draft.folder}"
        )

    def finish(self) -> None:
        """Put a finished draft in the old product's place."""
        if self._draft is not None:
            with disk_errors("replace", self._output.label):
                self._draft.replace_store(own_members(self._output))

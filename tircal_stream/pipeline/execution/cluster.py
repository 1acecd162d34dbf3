"""Blocks on a Dask cluster. Tasks carry paths and coefficients, never pixels or handles."""

import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from tircal_stream.calibration.chain.building import Chain
from tircal_stream.errors import InputError, ProcessingError, TircalError
from tircal_stream.extras import require
from tircal_stream.io.arrays import zarr_metadata
from tircal_stream.io.arrays.zarr_writer import Encoding
from tircal_stream.io.stores.credentials import without_credentials
from tircal_stream.io.stores.locations import Location, open_store, portable
from tircal_stream.io.stores.store import Store
from tircal_stream.pipeline.coefficients.first_pass import Segment
from tircal_stream.pipeline.execution.blocks import Outcome, run_task
from tircal_stream.pipeline.execution.plan import Task
from tircal_stream.pipeline.job import Job
from tircal_stream.product.chunks import ChunkWriter
from tircal_stream.product.layout import IDENTITY, Layout
from tircal_stream.readers import Source
from tircal_stream.scratch import Scratch

_CONNECT_SECONDS = 5


@dataclass(frozen=True, repr=False)  # Dask logs a failed task's arguments; these hold credentials
class _Recipe:
    """How a worker opens the run's input and output for itself."""

    open_input: Callable[[], Source]
    open_output: Callable[[], Store]
    layout: Layout
    encoding: Encoding
    chain: Chain
    identity: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


# On a worker: the handles and buffers of each run, by its token and the thread that uses them.
_open_runs: dict[tuple[str, int], tuple[Source, ChunkWriter, Scratch]] = {}


def _opened(recipe: _Recipe) -> tuple[Source, ChunkWriter, Scratch]:
    key = recipe.token, threading.get_ident()
    if key not in _open_runs:
        _release(thread=key[1])  # in case the last run's client died
        store = recipe.open_output()
        root = zarr_metadata.read_root(store)
        if root is None or root[1].get(IDENTITY) != recipe.identity:
            raise ProcessingError(
                f"A Dask worker does not see this run's product at {store.label}. Every worker "
                "needs the input and the output at the same paths: use a shared disk or a bucket."
            )
        source = recipe.open_input()
        _open_runs[key] = source, ChunkWriter(store, recipe.layout, recipe.encoding), Scratch()
    return _open_runs[key]


def _release(token: str | None = None, thread: int | None = None) -> None:
    """Close the inputs of one run, or of one thread."""
    for key in list(_open_runs):
        if (key[0] == token or key[1] == thread) and (opened := _open_runs.pop(key, None)):
            opened[0].close()


class Cluster:
    def __init__(self, job: Job, out: Location) -> None:
        self._job, self._out = job, portable(out)
        self._recipe: _Recipe | None = None
        options = job.options
        for location in (job.raw, self._out):
            if not isinstance(location, str) or location.startswith("memory://"):
                raise InputError(
                    "Dask workers cannot reach an open or in-memory store. Give a path or a URL."
                )
        distributed = require("distributed", "dask", "Running on a cluster")
        self._client, self._owned = options.client, options.client is None
        try:
            if self._owned:
                self._client = distributed.Client(
                    options.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            self.workers = sum(self._client.nthreads().values())
        except (OSError, ValueError, RuntimeError, AttributeError) as error:
            address = without_credentials(str(options.scheduler or "behind this client"))
            raise InputError(
                f"Cannot reach the Dask scheduler {address}: {without_credentials(str(error))}. "
                "Check that it is running."
            ) from None
        if not self.workers:
            job.warnings.append("The cluster had no workers when the run began.")
        # An adaptive cluster grows only when it sees work waiting.
        self.workers = self.workers or options.workers or 4

    def submit(self, writer: ChunkWriter, task: Task, segment: Segment) -> Future[Outcome]:
        job, options = self._job, self._job.options
        if self._recipe is None:
            out = str(writer.store.path or self._out)  # which may be a draft
            self._recipe = _Recipe(
                partial(job.open_source, instrument=job.source.instrument),
                partial(open_store, out, options.output_storage_options or options.storage_options),
                writer.layout,
                writer.encoding,
                job.chain,
                job.attributes()[IDENTITY],
            )
        call = _Call(self._recipe, task, segment)
        return _Relay(self._client.submit(call, key=f"tircal-{uuid.uuid4().hex}"))

    def close(self, pending: Sequence[Future[Outcome]]) -> None:
        # Dask cannot interrupt a running task; let those finish, so none writes after we return.
        _, unfinished = wait(pending, timeout=_CONNECT_SECONDS)
        for future in unfinished:
            future.cancel()
        if self._recipe is not None and not unfinished and self._client.status == "running":
            with suppress(OSError):  # an open input would stay locked on the workers
                self._client.run(_release, self._recipe.token, on_error="ignore")
        if self._owned:
            self._client.close()


@dataclass(frozen=True, repr=False)
class _Call:
    """A task as one opaque callable, so that Dask does not take its arguments apart."""

    recipe: _Recipe
    task: Task
    segment: Segment

    def __call__(self) -> Outcome:
        source, writer, scratch = _opened(self.recipe)
        return run_task(source, writer, self.recipe.chain, self.task, self.segment, scratch)


class _Relay(Future[Outcome]):
    """A Dask future as a standard one, with the cluster's own failures as our errors."""

    def __init__(self, remote: Any) -> None:
        super().__init__()
        self._remote = remote
        remote.add_done_callback(self._settle)

    def _settle(self, remote: Any) -> None:
        try:
            outcome = remote.result()
        except BaseException as error:  # cancellation is not an Exception
            cause = without_credentials(repr(error))
            ours = isinstance(error, TircalError)
            if not self.cancelled():
                self.set_exception(
                    error if ours else ProcessingError(f"The Dask cluster failed: {cause}.")
                )
        else:
            if not self.cancelled():
                self.set_result(outcome)

    def cancel(self) -> bool:
        if self._remote.client.status == "running" and not self.done():
            self._remote.cancel()
        return super().cancel()

"""Run blocks on this process's threads. `cluster.Cluster` has the same methods."""

import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from tircal_stream.pipeline.coefficients.first_pass import Segment
from tircal_stream.pipeline.execution.blocks import Outcome, run_task
from tircal_stream.pipeline.execution.plan import Task
from tircal_stream.pipeline.job import Job
from tircal_stream.product.chunks import ChunkWriter
from tircal_stream.scratch import Scratch


class Threads:
    def __init__(self, job: Job, workers: int) -> None:
        self._job, self.workers = job, workers
        self._pool = ThreadPoolExecutor(workers, thread_name_prefix="tircal")
        self._local, self._stop = threading.local(), threading.Event()

    def submit(self, writer: ChunkWriter, task: Task, segment: Segment) -> Future[Outcome]:
        def work() -> Outcome:
            scratch = self._local.__dict__.setdefault("scratch", Scratch())
            job = self._job
            return run_task(
                job.source, writer, job.chain, task, segment, scratch, self._stop.is_set
            )

        return self._pool.submit(work)

    def close(self, pending: Sequence[Future[Outcome]]) -> None:
        """Returns once no thread can write any more."""
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)

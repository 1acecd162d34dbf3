"""A whole run, from the checks before it to the summary after it."""

import json
import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from dataclasses import asdict

from msgspec.structs import replace

from tircal_stream.calibration._jit import compiler, strips
from tircal_stream.calibration.telemetry.health import DetectorHealth
from tircal_stream.errors import ProcessingError, TircalError
from tircal_stream.flags import Quality, count_flags
from tircal_stream.instrument import Band
from tircal_stream.io import outputs
from tircal_stream.io.arrays.chunked import chunk_at
from tircal_stream.io.arrays.zarr_writer import Encoding
from tircal_stream.io.stores.locations import Location
from tircal_stream.io.stores.store import Store
from tircal_stream.pipeline import preflight, summary
from tircal_stream.pipeline.coefficients.first_pass import Segment
from tircal_stream.pipeline.execution import dry_run, plan
from tircal_stream.pipeline.execution.blocks import Outcome, made_with
from tircal_stream.pipeline.execution.cluster import Cluster
from tircal_stream.pipeline.execution.runners import Threads
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import Options
from tircal_stream.pipeline.resume.arrivals import opening_of
from tircal_stream.pipeline.resume.placing import Placement
from tircal_stream.product import journal
from tircal_stream.product.chunks import ChunkWriter
from tircal_stream.product.verdict import Evidence, Finding, judge, worst
from tircal_stream.product.writer import ProductWriter, existing_product
from tircal_stream.readers.opening import before_work
from tircal_stream.scratch import Scratch

_log = logging.getLogger("tircal_stream")
_POLL_SECONDS = 0.2  # a wait with no timeout cannot be interrupted on Windows

Tallies = dict[str, dict[int, int]]  # how many of each band's pixels have each flag byte


def calibrate(
    raw: Location, out: Location, options: Options, observe: Callable[[Outcome], None] | None = None
) -> summary.Summary:
    with ExitStack() as stack:
        started = time.perf_counter(), time.process_time()
        with before_work():
            job = stack.enter_context(Job(raw, options))
            store = outputs.open_output(
                out, options.output_storage_options or options.storage_options
            )
            preflight.refuse_own_input(job, out, store)
            existing_product(store, options.overwrite, options.resume)
        return _Run(job, store, out, stack, observe).execute(started)


class _Run:
    def __init__(
        self,
        job: Job,
        store: Store,
        out: Location,
        stack: ExitStack,
        observe: Callable[[Outcome], None] | None,
    ) -> None:
        """Everything that can be refused is refused here, before the output is touched."""
        self._job, self._store, self._observe = job, store, observe
        # On an object store, bytes cost more than the time to compress them.
        compressor = job.options.compressor or ("lz4" if store.path is None else "fast")
        job.options = options = replace(job.options, compressor=compressor)
        clustered = bool(options.scheduler) or options.client is not None
        missing = dry_run.missing_kernels(job, with_images=not clustered)
        self._plan = job.plan(clustered or store.path is None, compiling=bool(missing))
        compiler.compile_ahead(missing, self._plan.compilers)
        if self._plan.compiles_first:
            compiler.finish_compiling()
        self._first_record = job.new_record()
        job.align(self._first_record)
        self._first: Segment | None = job.segment(job.layout.segments()[0], self._first_record)
        if options.packed:
            job.choose_packing(self._first)
        if missing:
            compiler.finish_compiling()  # which leaves its memory to the workers
            strips.linked_loop()  # compiled in this process, so before the workers fill it
        encoding = Encoding(options.zarr_format, compressor)
        contents = job.attributes(), job.members(), opening_of(job.source)
        self._pending: set[Future[Outcome]] = set()
        # Entered before the runner, so that the lock outlasts the last write.
        locks = stack.enter_context(ExitStack())
        self._runner = Cluster(job, out) if clustered else Threads(job, self._plan.workers)
        stack.callback(lambda: self._runner.close(list(self._pending)))

        def new_writer(place: Store) -> ProductWriter:
            return ProductWriter(ChunkWriter(place, job.layout, encoding), *contents)

        self._placement = Placement(job, store, new_writer, locks)
        self._writer = self._placement.writer
        self._health = {band.name: DetectorHealth(job.layout.lines) for band in job.layout.bands}
        self._scratches = {name: Scratch() for name in job.layout.geolocation}
        self._stages: Counter[str] = Counter()
        self._warnings: list[str] = []
        self._done = self._computed = 0

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            _log.warning("%s", message)
        self._warnings += messages

    def execute(self, started: tuple[float, float]) -> summary.Summary:
        job = self._job
        self._warn(job.opening_warnings() + job.gain_warnings() + job.warnings)
        try:
            self._placement.make_room()
            if not self._writer.record.checksums:
                self._warn(preflight.name_warnings(self._store))
                self._warn(preflight.space_warnings(job, self._store))
            self._advance(0)
            for number, scans in enumerate(job.layout.segments()):
                self._run_segment(number, scans)
            self._collect(leave=0)
            if isinstance(self._runner, Cluster):  # whose workers may have died and been replaced
                self._writer.sweep()
            tallies = self._tallies()
            findings = judge(self._evidence(tallies))
            excursions = summary.gain_excursions(job.histories, job.layout.scans)
            changed = self._writer.finish(
                {
                    "suspect_detectors": json.dumps(summary.suspect_detectors(self._health)),
                    "gain_excursions": json.dumps(excursions, default=asdict),
                    "verdict": worst(findings),
                    "findings": json.dumps(findings, default=asdict),
                }
            )
            self._placement.finish()
        except (TircalError, MemoryError) as error:
            cause = (
                "Out of memory: lower --max-memory." if isinstance(error, MemoryError) else error
            )
            kind = type(error) if isinstance(error, ProcessingError) else ProcessingError
            raise kind(f"{cause} {self._placement.after_failure()}") from error
        return self._summarise(started, changed or self._placement.is_draft, findings, tallies)

    def _run_segment(self, number: int, scans: range) -> None:
        job, writer = self._job, self._writer
        record = journal.Record() if number else self._first_record
        segment, self._first = self._first or job.segment(scans, record), None
        writer.commit(record)
        located = -1
        for whole in plan.tasks(job.source, job.layout, job.chain, self._plan, scans):
            task = self._remainder(whole, segment)
            self._advance(self._pixels(whole) - self._pixels(task))
            if task.wanted:
                writer.open()
                self._collect(leave=2 * self._runner.workers - 1)
                coefficients = segment.cut(task.scans, task.bands)
                self._pending.add(self._runner.submit(writer.chunks, task, coefficients))
            for chunk in (chunk for chunk, _ in whole.wanted if chunk > located):
                self._write_geolocation(located := chunk)
        # Last, so that the workers do not wait for these.
        self._write_coefficients(number, segment)
        for name, health in self._health.items():
            health.add(segment.bands[name])

    def _write_geolocation(self, chunk: int) -> None:
        job, layout, record = self._job, self._job.layout, journal.Record()
        if layout.geolocation and not self._writer.is_whole:
            for name in layout.geolocation:
                scans = layout.scans_of(chunk, chunk + 1)
                degrees = job.geolocation(name, scans, self._scratches[name], record)
                self._writer.write(layout.variables[name], (chunk, 0), degrees, record)
            self._writer.commit(record)

    def _write_coefficients(self, number: int, segment: Segment) -> None:
        layout, record = self._job.layout, journal.Record()
        for index, arrays in self._job.first_pass.coefficient_chunks(
            number, segment, layout.thermal
        ):
            for name, values in arrays.items():
                chunk = chunk_at(values.ndim, 0, index)
                self._writer.write(layout.variables[name], chunk, values, record)
        self._writer.commit(record)

    def _remainder(self, task: plan.Task, segment: Segment) -> plan.Task:
        """The task, less the images that an earlier run has made with the same coefficients."""
        job, writer = self._job, self._writer

        def is_kept(chunk: int, band: Band) -> bool:
            if writer.is_whole:
                return True
            keys = writer.chunks.image_keys(band, chunk)
            if not writer.has(keys):
                return False
            digest = made_with(job.chain, segment, band, job.layout.scans_of(chunk, chunk + 1))
            if writer.record.made_with.get(keys[-1]) == digest:
                return True
            writer.discard(keys)
            return False

        missing = [
            (chunk, tuple(band for band in bands if not is_kept(chunk, band)))
            for chunk, bands in task.wanted
        ]
        return replace(task, wanted=tuple((chunk, bands) for chunk, bands in missing if bands))

    def _pixels(self, task: plan.Task) -> int:
        layout = self._job.layout
        scans = sum(
            len(layout.scans_of(chunk, chunk + 1)) * len(bands) for chunk, bands in task.wanted
        )
        return scans * layout.image_lines * layout.columns

    def _advance(self, pixels: int) -> None:
        self._done += pixels
        if self._job.options.progress is not None:
            self._job.options.progress(self._done, self._job.layout.pixels)

    def _collect(self, leave: int) -> None:
        """Record finished blocks, waiting until no more than `leave` are pending."""
        while True:
            timeout = _POLL_SECONDS if len(self._pending) > leave else 0
            finished, _ = wait(self._pending, timeout, FIRST_COMPLETED)
            for future in sorted(finished, key=lambda future: future.exception() is not None):
                self._pending.remove(future)
                outcome = future.result()
                self._writer.commit(outcome.record)
                self._stages.update(outcome.stage_seconds)
                self._computed += (pixels := self._pixels(outcome.task))
                self._advance(pixels)
                if self._observe is not None:
                    self._observe(outcome)
            if len(self._pending) <= leave:
                return

    def _tallies(self) -> Tallies:
        layout, writer = self._job.layout, self._writer
        if not layout.image_chunks:
            return {}
        return {
            band.name: journal.add_up(
                writer.record.tallies[writer.chunks.image_keys(band, chunk)[-1]]
                for chunk in range(layout.image_chunks)
            )
            for band in layout.bands
        }

    def _evidence(self, of_pixels: Tallies) -> Evidence:
        job, layout = self._job, self._job.layout
        tallies = of_pixels or {n: dict(h.line_flags) for n, h in self._health.items()}
        counts_arrived = any(
            flags & Quality.UNCALIBRATED and not flags & Quality.MISSING
            for flags in journal.add_up(tallies.values())
        )
        suspects = summary.suspect_detectors(self._health)
        return Evidence(
            tallies=tallies,
            thermal_bands=[band.name for band in layout.thermal],
            dead_detectors=suspects["dead"],
            noisy_detectors=suspects["noisy"],
            blackbodies=job.first_pass.blackbodies(layout.thermal, counts_arrived),
            excursions=summary.gain_excursions(job.histories, layout.scans)
            if job.histories
            else None,
            input_warnings=job.input_warnings() + summary.input_warnings(self._writer.record),
            advice=job.advice(),
            unit="pixel" if layout.image_chunks else "line",
            switched_off=job.switched_off(),
        )

    def _summarise(
        self, started: tuple[float, float], changed: bool, findings: list[Finding], tallies: Tallies
    ) -> summary.Summary:
        job, layout, record = self._job, self._job.layout, self._writer.record
        warnings, notes = summary.flag_remarks(tallies)
        if not changed:
            notes.append(summary.NOTHING_WRITTEN)
        dead, noisy = summary.suspect_detectors(self._health).values()
        warnings += summary.detector_warnings(self._health, job.source.instrument)
        self._warn(summary.input_warnings(record) + warnings)
        seconds = time.perf_counter() - started[0]
        return summary.Summary(
            output=self._store.label,
            instrument=job.source.instrument.name,
            bands=[band.name for band in layout.bands],
            scans=len(layout.scans),
            pixels=layout.pixels,
            pixels_computed=self._computed,
            seconds=seconds,
            cpu_seconds=time.process_time() - started[1],
            mpixels_per_second=self._computed / seconds / 1e6,
            workers=self._runner.workers,
            planned_memory_bytes=self._plan.peak_bytes,
            flag_counts=summary.flag_totals(tallies),
            band_flag_counts={name: count_flags(tally) for name, tally in tallies.items()},
            dead_detectors=dead,
            noisy_detectors=noisy,
            absent_chunks=sorted(record.absent),
            damaged_chunks=sorted(record.damaged),
            warnings=self._warnings,
            notes=notes,
            verdict=worst(findings),
            findings=findings,
            stage_seconds=dict(self._stages),
            gain_excursions=summary.gain_excursions(job.histories, layout.scans),
            ground_offsets=job.offsets,
            kind=job.source.instrument.kind,
        )
